//! The simulator's command line, and its figures against textbook cases, a closed form, a
//! reference model and libCacheSim.

mod reference;
mod replay;

use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};

use serde_json::Value;
use xdp_cache::internals::{Zipf, mix};

fn sim(arguments: &str, input: &[u8]) -> Result<String, String> {
    let mut command = Command::new(env!("CARGO_BIN_EXE_xdp-cache"));
    let mut child = command
        .arg("sim")
        .args(arguments.split(' '))
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    child.stdin.take().unwrap().write_all(input).unwrap();
    let output = child.wait_with_output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
}

fn json(arguments: &str, input: &[u8]) -> Value {
    serde_json::from_str(&sim(&format!("{arguments} --json"), input).unwrap()).unwrap()
}

fn hit_ratios(arguments: &str) -> Vec<f64> {
    json(arguments, b"")["results"]
        .as_array()
        .unwrap()
        .iter()
        .map(|result| result["hit_ratio"].as_f64().unwrap())
        .collect()
}

#[test]
fn the_textbook_string_gives_the_textbook_faults() {
    let string = "7 0 1 2 0 3 0 4 2 3 0 3 2 1 2 0 1 7 0 1".replace(' ', "\n");
    let document = json(
        "--trace - --entries 3 --ways full --policy fifo,lru,belady --analyse",
        string.as_bytes(),
    );
    let results = document["results"].as_array().unwrap();
    assert_eq!(
        results.iter().map(|result| result["misses"].as_u64().unwrap()).collect::<Vec<_>>(),
        [15, 12, 9]
    );
    let lru = ["policy", "entries", "ways", "requests", "hit_ratio", "evictions", "peak_size"]
        .map(|name| results[1][name].to_string());
    assert_eq!(lru, ["\"lru\"", "3", "\"full\"", "20", "0.4", "9", "3"]);
    assert_eq!(
        (&results[2]["miss_reduction_over_fifo"], &document["one_hit_wonder_ratio"]),
        (&0.4.into(), &(1.0 / 6.0).into())
    );
}

/// With independent requests, a one-way set holds the key that it was last asked for.
#[test]
fn one_way_matches_its_closed_form() {
    let (keys, sets) = (300_000_u64, 32_500);
    let mut sums = vec![(0.0, 0.0); sets];
    for rank in 0..keys {
        let (weight, set) =
            (((rank + 1) as f64).powf(-0.99), (u128::from(mix(rank)) * sets as u128) >> 64);
        sums[set as usize] =
            (sums[set as usize].0 + weight, sums[set as usize].1 + weight * weight);
    }
    let expected =
        sums.iter().filter(|sum| sum.0 > 0.0).map(|(sum, squares)| squares / sum).sum::<f64>()
            / sums.iter().map(|sum| sum.0).sum::<f64>();
    let simulated =
        hit_ratios("--zipf 0.99 --keys 300K --requests 20M --entries 32500 --policy bmc")[0];
    assert!((simulated - expected).abs() < 0.002, "{simulated} against {expected}");
}

/// The tables in docs/policies.md at a hundredth of their size.
#[test]
fn the_scaled_down_tables_match_a_reference_model_hit_for_hit() {
    const REQUESTS: usize = 2_000_000;
    let tables = [
        (300_000, "--entries 32500 --policy bmc,bmc-challenger,challenger --hp 1,2,3,4,100", 7),
        (700_000, "--entries 14K,70K --policy lru --ways 2,4", 4),
        (700_000, "--entries 14K,70K --policy lru-challenger,challenger --ways 4,8 --hp 1", 8),
    ];
    for (keys, caches, count) in tables {
        let mut zipf = Zipf::new(keys, 0.99, 0.0, 1);
        let hashes: Vec<u64> = (0..REQUESTS).map(|_| mix(zipf.request().0)).collect();
        let workload = format!("--zipf 0.99 --keys {keys} --requests {REQUESTS} --seed 1");
        let document = json(&format!("{workload} {caches}"), b"");
        let results = document["results"].as_array().unwrap();
        assert_eq!(results.len(), count);
        for result in results {
            let [entries, ways, hp] =
                ["entries", "ways", "hp"].map(|name| result[name].as_u64().unwrap_or(0) as usize);
            let policy = result["policy"].as_str().unwrap();
            assert_eq!(
                result["hits"],
                reference::hits(policy, entries, ways, hp, &hashes),
                "{result}"
            );
        }
    }
}

#[test]
fn seeds_writes_and_a_cold_start_do_what_they_say() {
    let base = "--zipf 0.99 --keys 10K --requests 50K --entries 1024 --analyse";
    let run = |more: &str| json(&format!("{base}{more}"), b"")["results"][0].clone();
    let (plain, cold, written) = (run(""), run(" --cold-start"), run(" --writes 20%"));
    assert!(plain == run("") && plain["hits"] != run(" --seed 2")["hits"]);
    assert!(
        cold["evictions"] == cold["adds"] && cold["timeline"][0]["make_up"][3].as_f64() > Some(0.5)
    );
    assert!(
        written["removals"].as_u64() > Some(1000)
            && written["hit_ratio"].as_f64() < plain["hit_ratio"].as_f64()
    );
    assert_eq!(plain["hot_keys_per_set"]["mean"], 500.0 / 64.0);
}

#[test]
fn every_output_is_whole_and_a_files_name_stays_text() {
    let folder = tempfile::tempdir().unwrap();
    let (trace, page) = (folder.path().join("<script>.txt"), folder.path().join("report.html"));
    std::fs::write(&trace, (0..5000).map(|at| format!("{}\n", at * at % 311)).collect::<String>())
        .unwrap();
    let csv = sim(
        &format!(
            "--trace {} --entries 64 --policy all --csv --html {}",
            trace.display(),
            page.display()
        ),
        b"",
    )
    .unwrap();
    assert!(
        csv.starts_with("policy,entries,ways,hp,requests,hit_ratio,") && csv.lines().count() == 20,
        "{csv}"
    );
    let html = std::fs::read_to_string(page).unwrap();
    assert!(
        html.contains("&lt;script&gt;.txt") && !html.contains("<script") && !html.contains("NaN")
    );
    assert_eq!(html.matches("<svg").count(), 3 + 19);
    assert!(sim("--zipf 1 --entries 8", b"").unwrap_err().contains("fewer --ways"));
}

/// The traces are public but not ours to ship: `TRACES` names a folder with them and reference.tsv.
#[test]
fn the_public_traces_match_libcachesim_and_the_default_beats_s3_fifo() {
    let Ok(folder) = std::env::var("TRACES") else {
        // Not `eprintln!`, which the test harness would hide.
        let notice =
            "SKIPPED: the check against libCacheSim; set TRACES to the public traces' folder";
        return writeln!(std::io::stderr(), "{notice}").unwrap();
    };
    let reference = std::fs::read_to_string(Path::new(&folder).join("reference.tsv"))
        .expect("TRACES names a folder with reference.tsv");
    let rows: Vec<Vec<&str>> = reference
        .lines()
        .skip(1)
        .map(|line| line.split('\t').collect())
        .filter(|row: &Vec<_>| row[4] != "W-TinyLFU")
        .collect();
    let mut lead = 0.0;
    for rows in rows.chunk_by(|a, b| a[..4] == b[..4]) {
        let workload = format!("--trace {folder}/{}.txt.zst --entries {}", rows[0][0], rows[0][3]);
        let policies = rows.iter().map(|row| row[4].to_lowercase()).collect::<Vec<_>>().join(",");
        for (row, hit_ratio) in
            rows.iter().zip(hit_ratios(&format!("{workload} --ways full --policy {policies}")))
        {
            let expected: f64 = row[5].parse().unwrap();
            let tolerance = if ["FIFO", "LRU", "Belady"].contains(&row[4]) { 1e-6 } else { 0.005 };
            assert!((1.0 - hit_ratio - expected).abs() < tolerance, "{row:?}: {}", 1.0 - hit_ratio);
            if row[4] == "S3-FIFO" {
                lead += expected - (1.0 - hit_ratios(&workload)[0]);
            }
        }
    }
    assert!(lead > 0.0, "{lead}");
}
