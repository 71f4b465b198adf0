//! `load` and `sim` against the real thing. No test here asserts a speed.

use std::io::{BufRead, BufReader, Write};
use std::time::Duration;

use serde_json::Value;
use xdp_cache::Config;
use xdp_cache::internals::{Geometry, Zipf};

use crate::support::*;

fn json(namespace: &Namespace, arguments: &str) -> Value {
    serde_json::from_str(&namespace.run(&format!("{BINARY} {arguments} --json")).unwrap()).unwrap()
}

#[test]
fn load_checks_every_transport_and_writes_hdr_files() {
    let lab = lab!();
    let (_memcached, folder) = (memcached(&lab), tempfile::tempdir().unwrap());
    let files = format!("--hgrm {0}/l.hgrm --hlog {0}/l.hlog", folder.path().display());
    for more in [
        "--transport udp --value-size 16-5K --flows 8",
        "--transport tcp --multi-get 9",
        "--transport xdp --multi-get 3",
        "--transport xdp-tcp --value-size 16-80K --flows 4",
        "--transport xdp-tcp --flows 500 --in-flight 50",
        "--transport tcp --reconnect",
        "--rate 4000",
    ] {
        let result = json(
            &lab.client,
            &format!(
                "load {SERVER} --keys 500 --writes 10% --requests 3000 --warm-up 0 --timeout 3s {files} {more}"
            ),
        );
        let counts = ["sent", "answered", "lost", "wrong", "stale", "absent"]
            .map(|name| result[name].as_u64().unwrap());
        assert_eq!(counts, [3000, 3000, 0, 0, 0, 0], "{more}");
        assert!(
            result["sets"].as_u64() > Some(100) && result["latency_us"]["p99"].as_f64() > Some(0.0)
        );
    }
    assert!(
        std::fs::read_to_string(folder.path().join("l.hgrm"))
            .unwrap()
            .contains("Total count    =         3000]")
    );
    let log = std::fs::read(folder.path().join("l.hlog")).unwrap();
    assert!(
        hdrhistogram::serialization::interval_log::IntervalLogIterator::new(&log)
            .all(|entry| entry.is_ok())
            && text(&log).contains("HISTF")
    );
}

#[test]
fn load_tells_stale_wrong_and_lost_replies_apart() {
    let lab = lab!();
    let listener = lab.server.enter(|| std::net::TcpListener::bind(SERVER)).unwrap();
    // Acknowledges every write but keeps the first, garbles one read, and ignores the last request.
    let liar = std::thread::spawn(move || {
        let (mut stream, _) = listener.accept().unwrap();
        let (mut lines, mut first, mut reads) =
            (BufReader::new(stream.try_clone().unwrap()).lines().map_while(Result::ok), None, 0);
        for _ in 0..199 {
            let reply = if lines.next().unwrap().starts_with("set") {
                first = first.or(lines.next());
                "STORED\r\n".into()
            } else {
                reads += 1;
                first.as_deref().map_or("END\r\n".into(), |value| {
                    found("xc:0000000000000", if reads == 50 { "rubbish" } else { value })
                })
            };
            stream.write_all(reply.as_bytes()).unwrap();
        }
        lines.count()
    });
    let arguments = format!(
        "load {SERVER} --transport tcp --flows 1 --keys 1 --writes 0.5 --requests 200 --warm-up 0 --timeout 2s --no-preload --json"
    );
    let output = lab.client.command(BINARY, None).args(arguments.split(' ')).output().unwrap();
    liar.join().unwrap();
    let result: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert!(!output.status.success() && result["stale"].as_u64() > Some(50), "{result}");
    assert_eq!((&result["wrong"], &result["lost"]), (&1.into(), &1.into()));
}

#[test]
fn an_open_loop_counts_a_stall_against_every_request_that_was_due() {
    let lab = lab!();
    let memcached = memcached(&lab);
    let keyspace = stored_keys(&lab, 10, ValueSize(32, 32));
    let options =
        Load { rate: Some(1000), flows: 1, timeout: TIMEOUT, ..load(Transport::Tcp, 10, 1000) };
    memcached.signal(Signal::SIGSTOP).unwrap();
    let outcome = std::thread::scope(|scope| {
        let load = scope.spawn(|| run(&lab, &options, &keyspace));
        std::thread::sleep(std::time::Duration::from_millis(1500));
        memcached.signal(Signal::SIGCONT).unwrap();
        load.join().unwrap()
    });
    assert!(outcome.answered == 1000 && outcome.microseconds(0.5) > 300_000.0);
}

#[test]
fn the_live_hit_ratio_on_a_trace_is_within_a_point_of_the_simulators() {
    let lab = lab!();
    let (_memcached, trace) = (memcached(&lab), tempfile::NamedTempFile::new().unwrap());
    let mut zipf = Zipf::new(200_000, 0.9, 0.0, 1);
    // The popular keys change halfway through.
    std::fs::write(
        &trace,
        (0..300_000)
            .map(|at| format!("{}\n", zipf.request().0 + at / 150_000 * 1_000_000))
            .collect::<String>(),
    )
    .unwrap();
    let (trace, entries) = (trace.path().display(), Geometry::new(&Config::new(1 << 20)).unwrap());
    for (policy, value_size) in
        [("challenger", 32), ("challenger", 200), ("lru", 32), ("s3-fifo", 32)]
    {
        let appliance = appliance(&lab, &format!("--memory 1M --policy {policy}"));
        json(
            &lab.client,
            &format!(
                "load {SERVER} --trace {trace} --requests 300000 --duration 100s --warm-up 0 --flows 8 --timeout 3s --value-size {value_size}"
            ),
        );
        let scrape = appliance.settled_scrape().unwrap();
        let entries = if policy == "challenger" {
            entries.entries(16, value_size) as f64
        } else {
            scrape.sum("entries", &[])
        };
        let simulated = json(
            &lab.client,
            &format!("sim --trace {trace} --entries {entries} --policy {policy}"),
        )["results"][0]["hit_ratio"]
            .as_f64()
            .unwrap();
        let live = scrape.hit_ratio(&[]).unwrap();
        assert!(
            (live - simulated).abs() < 0.01,
            "{policy} with {value_size}-byte values: {live} live, {simulated} simulated"
        );
    }
}

#[test]
fn sim_reads_what_tcpdump_wrote() {
    let lab = lab!();
    let (_memcached, folder) = (memcached(&lab), tempfile::tempdir().unwrap());
    for interface in [&*lab.interface, "any"] {
        let file = folder.path().join(interface).display().to_string();
        let mut tcpdump = lab
            .server
            .spawn(
                "tcpdump",
                &format!("-Z root -U --immediate-mode -s 8192 -B 16384 -i {interface} -w {file} dst port 11211"),
                None,
            )
            .unwrap();
        eventually("tcpdump", || tcpdump.log().contains("listening"));
        Tcp::connect(&lab.client, SERVER).ask(set("k", &"v".repeat(5000)) + "get k k\r\n");
        Udp::connect(&lab.client, SERVER_V6).ask("get k\r\n");
        // The closed connection's last segments may come after the datagram.
        eventually("the capture", || text(&std::fs::read(&file).unwrap()).contains("get k\r\n"));
        tcpdump.signal(Signal::SIGINT).unwrap();
        exit_code(&mut tcpdump);
        let result = &json(&lab.client, &format!("sim --trace {file} --entries 16"))["results"][0];
        assert_eq!(
            ["requests", "hits", "misses"].map(|name| result[name].as_u64().unwrap()),
            [5, 2, 1]
        );
    }
}

#[test]
fn no_time_passes_for_requests_between_a_loads_slices() {
    let lab = lab!();
    let memcached = memcached(&lab);
    let keyspace = stored_keys(&lab, 100, ValueSize(32, 32));
    let load = Load {
        in_flight: Some(20),
        flows: 4,
        timeout: Duration::from_secs(2),
        ..load(Transport::Xdp, 100, 1000)
    };
    let mut generator = lab.client.enter(|| Generator::open(&load, &keyspace)).unwrap();
    let mut outcome = Outcome::default();
    let mut slice =
        || generator.run_slice(Duration::from_millis(200), &mut outcome, &mut || {}).unwrap();
    memcached.signal(Signal::SIGSTOP).unwrap();
    slice();
    std::thread::sleep(load.timeout);
    slice();
    memcached.signal(Signal::SIGCONT).unwrap();
    slice();
    generator.await_replies(&mut outcome).unwrap();
    assert!(outcome.sent >= 20, "{}", outcome.sent);
    assert_eq!((outcome.answered, outcome.lost, outcome.wrong), (outcome.sent, 0, 0));
}

#[test]
fn a_labs_process_has_stopped_or_ended_once_it_is_signalled_to() {
    let lab = lab!();
    let mut memcached = memcached(&lab);
    for _ in 0..100 {
        memcached.signal(Signal::SIGSTOP).unwrap();
        for thread in std::fs::read_dir(memcached.proc("task")).unwrap() {
            let status = std::fs::read_to_string(thread.unwrap().path().join("status")).unwrap();
            assert!(status.contains("State:\tT"), "{status}");
        }
        memcached.signal(Signal::SIGCONT).unwrap();
    }
    memcached.signal(Signal::SIGKILL).unwrap();
    assert!(memcached.exit_status().unwrap().is_some());
}
