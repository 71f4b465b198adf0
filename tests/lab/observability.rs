//! Metrics, `top`, `check`, and the files in deploy/ that depend on them.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use xdp_cache::internals::{DEFAULT_METRICS, http_get};

use crate::support::*;

#[test]
fn the_metrics_are_well_formed_documented_and_what_the_dashboard_and_alerts_use() {
    let lab = lab!();
    let (_memcached, appliance) = (memcached(&lab), appliance(&lab, ""));
    Tcp::connect(&lab.client, SERVER).set("k", "v");
    Udp::connect(&lab.client, SERVER).heat("k");
    let counts = [
        "hits_total",
        "misses_total",
        "fills_total",
        "entries",
        "hit_duration_seconds_count",
        "miss_duration_seconds_count",
    ];
    let scrape = appliance.settled_scrape().unwrap();
    assert_eq!(counts.map(|name| scrape.sum(name, &[])), [1.0; 6]);
    let get = |path: &str| lab.server.enter(|| http_get(DEFAULT_METRICS, path)).unwrap();
    assert_eq!(["/healthz", "/readyz", "/nothing"].map(|path| get(path).0), [200, 200, 404]);

    let (page, file) = (get("/metrics").1, tempfile::NamedTempFile::new().unwrap());
    std::fs::write(&file, &page).unwrap();
    let checked = lab
        .server
        .command("promtool", None)
        .args(["check", "metrics"])
        .stdin(file.reopen().unwrap())
        .output()
        .unwrap();
    assert!(checked.status.success(), "{}", text(&checked.stderr));
    lab.server.run("promtool check rules deploy/alerts.yml").unwrap();
    lab.server.run("promtool test rules tests/alerts.yml").unwrap();

    let names = |text: &str| -> Vec<String> {
        let words = text.split(|letter: char| !letter.is_ascii_alphanumeric() && letter != '_');
        words.filter(|word| word.starts_with("xdp_cache_")).map(Into::into).collect()
    };
    let [dashboard, alerts, manual] =
        ["deploy/dashboard.json", "deploy/alerts.yml", "docs/command-line.md"]
            .map(|path| std::fs::read_to_string(path).unwrap());
    serde_json::from_str::<serde_json::Value>(&dashboard).unwrap();
    for used in [names(&dashboard), names(&alerts)] {
        assert!(used.len() > 5);
        used.iter().for_each(|name| assert!(names(&page).contains(name), "{name} is not served"));
    }
    for name in
        page.lines().filter_map(|line| line.strip_prefix("# TYPE xdp_cache_")?.split(' ').next())
    {
        assert!(manual.contains(&format!("`{name}`")), "{name} is not in the manual");
    }
}

#[test]
fn top_shows_rates_queues_and_the_hottest_keys_as_text() {
    let lab = lab!();
    let (_memcached, _appliance) = (memcached(&lab), appliance(&lab, ""));
    let (udp, done) = (Udp::connect(&lab.client, SERVER), AtomicBool::new(false));
    udp.ask(&set("hot\x1b[2J", "v"));
    udp.heat("hot\x1b[2J");
    std::thread::sleep(std::time::Duration::from_millis(400));
    let view = std::thread::scope(|scope| {
        scope.spawn(|| {
            (0..1_000_000)
                .take_while(|_| !done.load(Relaxed))
                .for_each(|_| drop(udp.heat("hot\x1b[2J")))
        });
        let view = lab.server.run(&format!("{BINARY} top --keys"));
        done.store(true, Relaxed);
        view.unwrap()
    });
    for part in ["copy mode", "queue 1", "p99.9", "100.0%  hot\\x1b[2J"] {
        assert!(view.contains(part), "{view}");
    }
    assert!(view.lines().any(|line| line.starts_with(" all") && line.contains("100.0%")), "{view}");
}

#[test]
fn check_finds_what_is_wrong_and_changes_nothing() {
    let lab = lab!();
    let check = format!("{BINARY} check");
    assert!(lab.server.run(&check).unwrap_err().to_string().contains("FAIL  memcached"));
    let _memcached = memcached(&lab);
    let report = lab.server.run(&check).unwrap();
    for topic in [
        "kernel",
        "privileges",
        "driver",
        "queues",
        "MTU",
        "RSS",
        "memlock",
        "firewall",
        "memcached",
        "fast path",
    ] {
        assert!(report.contains(&format!("ok    {topic}")), "{report}");
    }
    lab.server.run(&format!("ip link set {} mtu 1300", lab.interface)).unwrap();
    lab.server.run("nft table inet filter { chain input { type filter hook input priority 0 ; udp dport 9 drop ; } ; }").unwrap();
    forbid_moves(&lab);
    let (_old, before) = (Tcp::connect(&lab.client, SERVER), interface(&lab.server, &lab));
    let report = lab.server.run(&check).unwrap();
    for fix in ["mtu 1500`", "`--allow CIDR`", "`--take-over`"] {
        assert!(report.contains(fix), "{report}");
    }
    assert_eq!(interface(&lab.server, &lab), before);
}

#[test]
fn systemd_is_told_when_it_serves() {
    let lab = lab!();
    let (_memcached, folder) = (memcached(&lab), tempfile::tempdir().unwrap());
    let socket = std::os::unix::net::UnixDatagram::bind(folder.path().join("notify")).unwrap();
    socket.set_read_timeout(Some(TIMEOUT)).unwrap();
    let _appliance = Process::start(
        lab.server
            .command(BINARY, None)
            .args(["--memory", "8M"])
            .env("NOTIFY_SOCKET", folder.path().join("notify")),
    )
    .unwrap();
    let mut message = [0; 512];
    socket.recv(&mut message).unwrap();
    assert!(message.starts_with(b"READY=1\n"));
    assert!(interface(&lab.server, &lab).xdp_program.is_some());
}
