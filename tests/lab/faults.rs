//! memcached, the link and the interface misbehave. `soak` covers the same under load.

use std::time::Duration;

use crate::support::*;

#[test]
fn a_restarted_memcached_empties_the_cache() {
    let lab = lab!();
    let (first, mut appliance) = (memcached(&lab), appliance(&lab, ""));
    let (mut tcp, udp) = (Tcp::connect(&lab.client, SERVER), Udp::connect(&lab.client, SERVER));
    tcp.set("k", "v");
    udp.heat("k");
    drop(first);
    appliance.wait_for_readiness(503).unwrap();
    assert_eq!(tcp.read_until(b"\n"), b"");
    let second = memcached(&lab);
    appliance.wait_for_readiness(200).unwrap();
    assert_eq!(udp.heat("k"), "END\r\n");
    let mut tcp = Tcp::connect(&lab.client, SERVER);
    tcp.set("k", "again");
    assert_eq!(udp.heat("k"), found("k", "again"));
    assert_eq!(tcp.stat("get_hits"), 1);

    drop(second);
    let _elsewhere = lab.server.spawn("memcached", "-u root -l 127.0.0.1", None).unwrap();
    assert_eq!(exit_code(&mut appliance.process), Some(1));
    assert!(appliance.process.log().contains("other addresses"));
}

#[test]
fn a_hung_memcached_leaves_no_hold_or_frame_behind() {
    let lab = lab!();
    let (memcached, mut appliance) = (memcached(&lab), appliance(&lab, ""));
    let (mut tcp, udp) = (Tcp::connect(&lab.client, SERVER), Udp::connect(&lab.client, SERVER));
    tcp.set("k", "old");
    udp.heat("k");
    memcached.signal(Signal::SIGSTOP).unwrap();
    tcp.send(set("k", "new"));
    (0..100).for_each(|id| udp.send(id, format!("get {id}\r\n")));
    appliance.wait_for_readiness(503).unwrap();
    eventually("the datagrams to be dropped", || {
        appliance.scrape().unwrap().sum("drops_total", &[("reason", "timeout")]) == 100.0
    });
    memcached.signal(Signal::SIGCONT).unwrap();
    assert_eq!(tcp.read_until(b"\n"), b"STORED\r\n");
    appliance.wait_for_readiness(200).unwrap();
    assert_eq!(udp.heat("k"), found("k", "new"));
    assert_eq!(
        ["holds", "frames_sending", "sessions"].map(|name| metric(&appliance, name, &[])),
        [0.0, 0.0, 1.0]
    );
}

#[test]
fn memcacheds_idle_timeout_does_not_cost_the_cache() {
    let lab = lab!();
    let (_memcached, _appliance) =
        (lab.memcached("-o idle_timeout=1", None).unwrap(), appliance(&lab, ""));
    let (mut binary_tcp, udp) =
        (Tcp::connect(&lab.client, SERVER), Udp::connect(&lab.client, SERVER));
    for key in ["a", "b"] {
        binary_tcp.send(
            [
                binary(0x11, &[0; 8], key.as_bytes(), b"value"),
                binary(0x00, b"", key.as_bytes(), b""),
            ]
            .concat(),
        );
        assert!(binary_tcp.read_until(b"value").ends_with(b"value"));
        assert_eq!(udp.heat("a"), found("a", "value"));
        std::thread::sleep(Duration::from_secs(if key == "a" { 4 } else { 0 }));
    }
    assert_eq!(Tcp::connect(&lab.client, SERVER).stat("cmd_get"), 2);
}

#[test]
fn a_link_flap_and_a_new_address_are_followed_and_a_removed_interface_is_a_clear_exit() {
    let lab = lab!();
    let (_memcached, mut appliance, name) = (memcached(&lab), appliance(&lab, ""), &lab.interface);
    Tcp::connect(&lab.client, SERVER).set("k", "v");
    for (steps, to) in [
        (["link set {} down", "link set {} up"], "192.0.2.2:11211"),
        (["address flush dev {}", "address add 192.0.2.9/24 dev {}"], "192.0.2.9:11211"),
    ] {
        lab.server.run(&format!("ip {}", steps[0].replace("{}", name))).unwrap();
        eventually("the change to be noticed", || {
            let scrape = appliance.scrape().unwrap();
            scrape.sum("link_up", &[]) * scrape.sum("fast_path_open", &[]) == 0.0
        });
        lab.server.run(&format!("ip {}", steps[1].replace("{}", name))).unwrap();
        appliance.wait_for_readiness(200).unwrap();
        let fast_hits = || {
            ["0", "1"]
                .iter()
                .map(|queue| metric(&appliance, "hits_total", &[("queue", queue)]))
                .sum::<f64>()
        };
        let (udp, before) = (Udp::connect(&lab.client, to), fast_hits());
        eventually("hits on the fast path", || {
            udp.heat("k") == found("k", "v") && fast_hits() > before
        });
    }
    lab.server.run(&format!("ip link delete {name}")).unwrap();
    assert_eq!(exit_code(&mut appliance.process), Some(1));
    assert!(appliance.process.log().contains("was removed"), "{}", appliance.process.log());
}

#[test]
fn the_short_soak_passes() {
    let lab = lab!();
    let summary = lab.client.run(&format!("{BINARY} soak --duration 0")).unwrap();
    assert!(
        summary.starts_with("6 faults survived") && summary.contains("0 stale, 0 wrong"),
        "{summary}"
    );
}
