//! `sim --memory` on a capture, against the live cache on the same traffic.

use std::time::{Duration, Instant};

use serde_json::Value;
use xdp_cache::internals::{Zipf, mix};

use crate::support::*;

const KEYS: u64 = 20_000;
const REQUESTS: u32 = 24_000;
/// Long enough for the short TTLs and `--max-age` to run out more than once.
const DURATION: Duration = Duration::from_secs(7);
const CACHE: &str = "--memory 2M --max-age 3s";

/// With fewer and larger entries, a table's random hash would move the hit ratio by half a point.
fn value(key: u64) -> String {
    let random = mix(key + 1) as usize;
    "v".repeat(if key % 50 == 21 { 4097 + random % 8000 } else { 20 + random % 500 })
}

/// A fifth of the keys are never stored, and a quarter get short TTLs when they are written.
fn command(zipf: &mut Zipf, dice: u64) -> String {
    let number = zipf.request().0;
    let key = format!("key:{number}");
    // The two memcacheds' clocks tick at different moments, which must not decide a hot key's hits.
    let ttl = [0, 600, 0, 600, 0, 600, 2, if number < 50 { 2 } else { 4 }][number as usize % 8];
    let store = |verb: &str| {
        let value = value(number);
        format!("{verb} {key} 0 {ttl} {}\r\n{value}\r\n", value.len())
    };
    match dice % 100 {
        0..8 if number % 5 != 4 => store("set"),
        8..11 if number % 5 != 4 => store("add"),
        11..13 => format!("touch {key} {ttl}\r\n"),
        13..15 => format!("gat {ttl} {key}\r\n"),
        15 => format!("delete {key} noreply\r\n"),
        16..21 => format!("gets {key}\r\n"),
        21..26 => format!("mg {key} v k q\r\n"),
        26..46 => {
            let others: String = (0..9).map(|_| format!(" key:{}", zipf.request().0)).collect();
            format!("get {key}{others}\r\n")
        }
        _ => format!("get {key}\r\n"),
    }
}

#[test]
fn the_hit_ratio_from_a_capture_is_within_a_point_of_the_live_caches() {
    let (vanilla, live) = (lab!(), lab!());
    let _memcacheds = [&vanilla, &live].map(memcached);
    // Before the capture, so that only the replies tell these keys' sizes.
    let stored: Vec<u64> = (0..KEYS).filter(|key| key % 5 != 4).collect();
    for lab in [&vanilla, &live] {
        let mut client = Tcp::connect(&lab.client, SERVER);
        for keys in stored.chunks(100) {
            client.ask(
                keys.iter().map(|&key| set(&format!("key:{key}"), &value(key))).collect::<String>(),
            );
        }
    }
    let mut direct = Tcp::connect(&vanilla.client, SERVER);
    let appliance = appliance(&live, CACHE);
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("traffic.pcap").display().to_string();
    let arguments =
        format!("-Z root -U -s 0 -B 131072 -i {} -w {file} port 11211", vanilla.interface);
    let mut tcpdump = vanilla.server.spawn("tcpdump", &arguments, None).unwrap();
    eventually("tcpdump", || tcpdump.log().contains("listening"));

    // Each request goes to both in turn, so that they see the same times however busy the machine is.
    let mut cached = Tcp::connect(&live.client, SERVER);
    let (mut zipf, start) = (Zipf::new(KEYS, 0.9, 0.0, 1), Instant::now());
    for at in (0..REQUESTS).take_while(|&at| at < REQUESTS / 2 || start.elapsed() < DURATION) {
        std::thread::sleep((DURATION * at / REQUESTS).saturating_sub(start.elapsed()));
        let command = command(&mut zipf, mix(at.into())) + "mn\r\n";
        [&mut direct, &mut cached].into_iter().for_each(|client| client.send(&command));
        [&mut direct, &mut cached]
            .into_iter()
            .for_each(|client| drop(client.read_until(b"MN\r\n")));
    }
    direct.send("version\r\n");
    eventually("the capture", || {
        let capture = std::fs::read(&file).unwrap();
        text(&capture[capture.len().saturating_sub(2000)..]).contains("VERSION")
    });
    tcpdump.signal(Signal::SIGINT).unwrap();
    exit_code(&mut tcpdump);

    let output =
        vanilla.client.run(&format!("{BINARY} sim --trace {file} {CACHE} --json")).unwrap();
    let document: Value = serde_json::from_str(&output).unwrap();
    let simulated = |name: &str| document["results"][0][name].as_f64().unwrap();
    let scrape = appliance.settled_scrape().unwrap();
    let [hits, misses, absent_hits, evictions] =
        ["hits_total", "misses_total", "absent_hits_total", "evictions_total"]
            .map(|name| scrape.sum(name, &[]));
    let reads = hits + misses;
    println!(
        "live: {} of {reads} hit, {absent_hits} absent, {evictions} evictions; {output}",
        hits / reads
    );
    assert!(evictions > 300.0 && absent_hits > 1000.0 && simulated("expiries") > 0.0);
    assert!((simulated("hit_ratio") - hits / reads).abs() < 0.01);
    assert!((simulated("absent_hits") - absent_hits).abs() < 0.01 * reads);
    assert!((simulated("hits") + simulated("misses") - reads).abs() < 0.001 * reads);
}
