//! What stops the appliance from starting, or from caching at first.

use std::path::Path;

use xdp_cache::internals::{Interface, ServerStats, Sockets};

use crate::support::*;

#[test]
fn bad_input_gets_one_line_with_the_cause_and_the_fix() {
    let lab = lab!();
    refuses(&lab, BINARY, "", &["no memcached", "start it"]);
    let _memcached = memcached(&lab);
    for (arguments, words) in [
        ("--interface nope", ["no interface \"nope\"", "--interface"]),
        ("--queues 0-7", ["no queue 2", "--queues within 0-1"]),
        ("--cores 999", ["no core 999", "--cores"]),
        ("--memory 4K", ["too few", "1M"]),
        ("--memory 900T", ["is free", "--memory"]),
        ("--ways 33", ["33 ways", "1 to 32"]),
        ("--policy belady", ["future", "simulator"]),
        ("--user no-such-user", ["no user", "useradd"]),
        ("--backend 127.0.0.1:9", ["no memcached answers", "--backend"]),
        ("--listen 203.0.113.9:11300", ["cannot serve", "--listen"]),
        ("--xdp-mode zero-copy", ["zero-copy", "--xdp-mode auto"]),
        ("--metrics 127.0.0.1:11211", ["cannot serve metrics", "--metrics"]),
    ] {
        let line = refuses(&lab, BINARY, arguments, &words);
        // Only attaching shows whether a driver has a mode.
        if !arguments.starts_with("--xdp-mode") {
            let report = lab.server.run(&format!("{BINARY} check {arguments}")).unwrap_err();
            // The amount of free memory, which comes first, may have changed between the two runs.
            let start = line.find("of memory is free").unwrap_or("xdp-cache: ".len());
            assert!(report.to_string().contains(&line[start..]), "{report}");
        }
    }
    refuses(
        &lab,
        "setpriv",
        &format!("--bounding-set -all --inh-caps -all {BINARY}"),
        &["no privilege", "root"],
    );
    let _first = appliance(&lab, "");
    refuses(&lab, BINARY, "", &["another xdp-cache", "stop it"]);
    refuses(&lab, BINARY, "--interface lo", &["another xdp-cache", "stop it"]);
}

#[test]
fn a_memcached_that_cannot_be_fronted_safely_is_refused() {
    let lab = lab!();
    let folder = tempfile::tempdir().unwrap();
    let file = |name: &str| folder.path().join(name).display().to_string();
    std::fs::write(file("users"), "name:secret\n").unwrap();
    let tls = tls(&lab, folder.path());
    for (arguments, reason) in [
        (&*format!("-Y {}", file("users")), "authentication"),
        (&tls, "TLS"),
        ("-B binary", "binary"),
    ] {
        let _memcached = custom_memcached(&lab.server, arguments, listens(LOOPBACK));
        refuses(&lab, BINARY, "", &["cannot front", reason]);
    }
    // How a memcached from before the meta commands answers.
    let listener = lab.server.enter(|| std::net::TcpListener::bind(LOOPBACK)).unwrap();
    let old = std::thread::spawn(move || {
        use std::io::{BufRead, Write};
        let (stream, _) = listener.accept().unwrap();
        for line in std::io::BufReader::new(&stream).lines().map_while(Result::ok) {
            (&stream)
                .write_all(if line == "version" { b"VERSION 1.5.6\r\n" } else { b"ERROR\r\n" })
                .unwrap();
        }
    });
    refuses(&lab, BINARY, "", &["meta commands", "upgrade"]);
    old.join().unwrap();
}

#[test]
fn without_moves_connections_from_before_the_start_keep_the_cache_off_until_they_are_gone() {
    let lab = lab!();
    forbid_moves(&lab);
    let _memcached = memcached(&lab);
    let (mut old, udp) = (Tcp::connect(&lab.client, SERVER), Udp::connect(&lab.client, SERVER));
    let mut appliance =
        Appliance::spawn(&lab.server, Path::new(BINARY), "--memory 8M", None).unwrap();
    eventually("the warning", || appliance.process.log().contains("bypass the relay"));
    appliance.wait_for_readiness(503).unwrap();
    for value in ["one", "two"] {
        old.set("k", value);
        assert_eq!(udp.heat("k"), found("k", value));
    }
    assert_eq!(metric(&appliance, "hits_total", &[]), 0.0);
    drop(old);
    appliance.wait_for_readiness(200).unwrap();
    udp.heat("k");
    assert_eq!(metric(&appliance, "hits_total", &[]), 1.0);
}

#[test]
fn without_moves_take_over_resets_them() {
    let lab = lab!();
    forbid_moves(&lab);
    let _memcached = memcached(&lab);
    let old = [Tcp::connect(&lab.client, SERVER), Tcp::connect(&lab.client, SERVER_V6)];
    let _appliance = appliance(&lab, "--take-over");
    old.into_iter().for_each(|mut connection| assert_eq!(connection.read_until(b"\n"), b""));
}

#[test]
fn flags_come_from_the_environment_too() {
    let lab = lab!();
    let _memcached = memcached(&lab);
    let variables = [
        ("XDP_CACHE_POLICY", "sieve"),
        ("XDP_CACHE_MEMORY", "2M"),
        ("XDP_CACHE_TAKE_OVER", "1"),
        ("XDP_CACHE_ALLOW", ""),
        ("XDP_CACHE_LOG_FORMAT", "json"),
    ];
    let process = Process::start(lab.server.command(BINARY, None).envs(variables)).unwrap();
    eventually("the log", || process.log().contains("attached"));
    let lines: Vec<serde_json::Value> =
        process.log().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(lines.iter().any(|line| line["policy"] == "sieve"));
}

#[test]
fn it_finds_where_a_memcached_under_udp_load_listens() {
    let lab = lab!();
    let _memcached = memcached(&lab);
    let keyspace = stored_keys(&lab, 100, ValueSize(32, 32));
    let mut tcp = Tcp::connect(&lab.client, SERVER);
    let mut stats = |kind| ServerStats::parse(tcp.ask(format!("stats {kind}\r\n")).as_bytes());
    let settings = stats("settings");
    let at_rest = Sockets::of(&stats("conns"), &settings).unwrap().endpoints;
    assert_eq!(at_rest.iter().filter(|endpoint| endpoint.udp).count(), 2);
    let (mut whole, load) = (0, Load { flows: 2, ..load(Transport::Udp, 100, 30_000) });
    std::thread::scope(|scope| {
        let load = scope.spawn(|| run(&lab, &load, &keyspace));
        while !load.is_finished() {
            if let Some(sockets) = Sockets::of(&stats("conns"), &settings) {
                assert_eq!(sockets.endpoints, at_rest);
                whole += 1;
            }
        }
    });
    assert!(whole > 0);
}

#[test]
fn the_default_route_is_found_whatever_attributes_it_has() {
    let lab = lab!();
    let ip = |arguments: &str| lab.server.run(&format!("ip {arguments}")).unwrap();
    ip("link add one up type veth peer name two");
    ip("link set two up");
    ip("route flush exact 0.0.0.0/0");
    ip("-6 route flush exact ::/0");
    // Each route is preferred to those before it.
    for (route, expected) in [
        ("-6 route add default dev one metric 5 congctl reno", "one"),
        ("route add default dev two metric 30 congctl cubic", "two"),
        ("route add default metric 20 congctl reno nexthop dev one nexthop dev two", "one"),
        ("route add default dev two mtu lock 1400 quickack 1 features ecn", "two"),
    ] {
        ip(route);
        assert_eq!(lab.server.enter(|| Interface::find(None)).unwrap().name, expected, "{route}");
    }
}
