//! The simulator's command line, and its figures against known ones.

use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};

use serde_json::Value;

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
        let (weight, set) = (
            ((rank + 1) as f64).powf(-0.99),
            (u128::from(xdp_cache::internals::mix(rank)) * sets as u128) >> 64,
        );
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

/// The tables in docs/policies.md at a hundredth of their size, recorded from a build that gave
/// the full-size figures.
#[test]
fn the_scaled_down_tables_hold() {
    let tables: [(&str, &[f64]); 3] = [
        (
            "--keys 300K --entries 32500 --policy bmc,bmc-challenger,challenger --hp 1,2,3,4,100",
            &[69.9, 74.3, 74.6, 74.3, 73.9, 70.0, 78.6],
        ),
        ("--keys 700K --entries 14K,70K --policy lru --ways 2,4", &[59.2, 60.3, 72.8, 74.1]),
        (
            "--keys 700K --entries 14K,70K --policy lru-challenger,challenger --ways 4,8 --hp 1",
            &[66.3, 66.1, 65.2, 67.0, 76.3, 76.3, 76.1, 77.1],
        ),
    ];
    for (arguments, expected) in tables {
        let percentages: Vec<f64> = hit_ratios(&format!("--zipf 0.99 --requests 2M {arguments}"))
            .iter()
            .map(|ratio| ratio * 100.0)
            .collect();
        assert!(
            percentages.len() == expected.len()
                && percentages.iter().zip(expected).all(|(got, want)| (got - want).abs() < 0.5),
            "{percentages:.1?}"
        );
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
    let folder = std::env::var("TRACES").unwrap_or("../shared/traces".into());
    let Ok(reference) = std::fs::read_to_string(Path::new(&folder).join("reference.tsv")) else {
        return writeln!(
            std::io::stderr(),
            "SKIPPED: the public traces are absent; set TRACES to their folder"
        )
        .unwrap();
    };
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
