//! `sim --memory`, against the rules of the live cache worked out by hand.

use serde_json::Value;

use super::{json, sim};

/// Hits, absences among them, and misses, for rows of time, operation, value size and TTL for one key.
fn counts(rows: &[(u32, &str, usize, u32)], flags: &str) -> [u64; 3] {
    let row = |&(time, operation, size, ttl)| format!("{time},k,20,{size},1,{operation},{ttl}\n");
    let trace: String = rows.iter().map(|own: &(u32, &str, usize, u32)| row(own)).collect();
    let document = json(&format!("--trace - --memory 4M{flags}"), trace.as_bytes());
    ["hits", "absent_hits", "misses"].map(|name| document["results"][0][name].as_u64().unwrap())
}

fn get(time: u32, size: usize) -> (u32, &'static str, usize, u32) {
    (time, "get", size, 0)
}

#[test]
fn an_entry_lives_for_its_ttl_less_two_seconds_and_at_most_max_age() {
    assert_eq!(
        counts(&[(0, "set", 9, 10), get(0, 9), get(7, 9), get(8, 9), get(8, 9)], ""),
        [1, 0, 3]
    );
    let reads = [get(0, 9), get(30, 9), get(59, 9), get(60, 9)];
    assert_eq!(counts(&reads, ""), [2, 0, 2]);
    assert_eq!(counts(&reads, " --max-age 30s"), [1, 0, 3]);
    assert_eq!(counts(&[get(0, 9), get(90, 9), get(5, 9)], ""), [1, 0, 2], "time never goes back");
}

#[test]
fn absence_is_cached_until_the_key_is_added() {
    assert_eq!(
        counts(&[get(0, 0), get(0, 0), (1, "add", 9, 0), get(1, 9), get(1, 9)], ""),
        [2, 1, 2]
    );
}

#[test]
fn a_failing_add_keeps_an_entry_a_set_replaces_it_and_other_writes_drop_it() {
    for (write, read, hits) in [
        ("set", "get", 1),
        ("set", "gets", 0),
        ("add", "gets", 1),
        ("cas", "get", 0),
        ("replace", "get", 0),
        ("append", "get", 0),
        ("incr", "get", 0),
        ("delete", "get", 0),
    ] {
        let rows = [get(0, 9), (1, write, 9, 0), (2, read, 9, 0)];
        assert_eq!(counts(&rows, ""), [hits, 0, 2 - hits], "{write}, {read}");
    }
}

#[test]
fn writes_of_other_keys_leave_an_entry_alone() {
    let trace =
        format!("0,k,1,9,1,get,0\n{}1,k,1,9,1,get,0\n", "0,other,5,50000,1,set,0\n".repeat(9));
    assert_eq!(json("--trace - --memory 4M", trace.as_bytes())["results"][0]["hits"], 1);
}

#[test]
fn a_large_value_is_cached_from_its_second_miss_up_to_128_kib() {
    for (size, misses) in [(4096, 1), (4097, 2), (128 << 10, 2), ((128 << 10) + 1, 5), (1 << 30, 5)]
    {
        assert_eq!(counts(&[get(0, size); 5], ""), [5 - misses, 0, misses], "{size}");
    }
}

#[test]
fn what_a_trace_does_not_tell_comes_from_the_flags_with_a_note() {
    let trace = "k\n".repeat(100);
    let run = |flags: &str| json(&format!("--trace - --memory 4M {flags}"), trace.as_bytes());
    // 100 seconds hold two lives of 60.
    assert_eq!(run("--rate 1")["results"][0]["misses"], 2);
    let large = run("--value-size 200K");
    assert_eq!(large["results"][0]["misses"], 100);
    assert!(
        large["notes"]
            .to_string()
            .contains("100.0% of the requests lack a value size; assumed 204800 bytes")
    );
    assert!(large["results"][0]["estimated_speed_up"].as_f64() < Some(1.0));
    let result = &run("--value-size 32")["results"][0];
    assert!(result["hit_ratio"] == 0.99 && result["estimated_speed_up"].as_f64() > Some(2.0));
}

#[test]
fn a_full_table_that_nearly_never_hits_is_bypassed() {
    let document = json("--zipf 0 --keys 1G --requests 60K --value-size 500 --memory 1M", b"");
    assert!(document["results"][0]["bypassed_reads"].as_u64() > Some(30_000), "{document}");
}

#[test]
fn every_output_marks_the_speed_up_as_an_estimate() {
    let page = tempfile::NamedTempFile::new().unwrap();
    let base = "--zipf 1 --requests 2K --writes 25% --memory 1M,2M";
    assert!(sim(base, b"").unwrap().contains("is an estimate"));
    let csv =
        sim(&format!("{base} --policy all --csv --html {}", page.path().display()), b"").unwrap();
    assert!(csv.contains(",estimated_speed_up,") && csv.lines().count() == 1 + 2 * 18, "{csv}");
    let html = std::fs::read_to_string(page).unwrap();
    assert!(
        html.contains("is an estimate")
            && html.matches("<svg").count() == 2
            && !html.contains("NaN")
    );
    let document: Value = json(base, b"");
    assert!((document["results"][1]["write_share"].as_f64().unwrap() - 0.25).abs() < 0.04);
}

#[test]
fn what_cannot_be_combined_or_read_is_refused_with_the_fix() {
    for (flags, words) in [
        ("--seed 1", "--memory"),
        ("--memory 1M --entries 64", "cannot be used with"),
        ("--memory 1M --analyse", "cannot be used with"),
        ("--entries 64 --max-age 5s", "cannot be used with"),
        ("--memory 1M --policy belady", "give --entries"),
        ("--memory 1M --ways full", "give --entries"),
        ("--entries 64 --value-size 5000", "give --memory"),
        ("--memory 64", "at least 1M"),
        ("--memory 900T", "is free"),
    ] {
        let error = sim(&format!("--zipf 1 {flags}"), b"").unwrap_err();
        assert!(error.contains(words), "{flags}: {error}");
    }
    let error = sim("--trace - --memory 1M", b"0,k,1,9,1,get,0\n4e9,k,1,9,1,get,0\n").unwrap_err();
    assert!(error.contains("request 2") && error.contains("in seconds"), "{error}");
    let trace = b"0,k,1,9,1,get,0\n0,k,1,-9,1,get,0\n";
    let error = sim("--trace - --memory 1M", trace).unwrap_err();
    assert!(error.contains("line 2") && error.contains("value size"), "{error}");
    assert_eq!(json("--trace - --entries 16", trace)["results"][0]["hits"], 1);
}
