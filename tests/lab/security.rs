//! Access control: it lets in nothing that memcached or the firewall would keep out.

use std::net::TcpStream;

use crate::support::*;

fn is_answered(udp: &Udp) -> bool {
    udp.send(1, "get k\r\n");
    !udp.drain().is_empty()
}

#[test]
fn debians_defaults_stay_closed_and_the_log_says_what_to_change() {
    let lab = lab!();
    for (arguments, flags, tcp_is_open, setting) in [
        ("-l 127.0.0.1", "", false, "-l ADDRESS"),
        ("-l 127.0.0.1 -U 11211", "", false, "-l ADDRESS"),
        ("", "--tcp-path relay", true, "-U 11211"),
        ("", "", true, "transports=\"TCP\""),
    ] {
        let (_memcached, appliance) =
            (custom_memcached(&lab.server, arguments, listens(LOOPBACK)), appliance(&lab, flags));
        let mut local = Tcp::connect(&lab.server, LOOPBACK);
        local.set("k", "v");
        (0..2).for_each(|_| assert_eq!(local.ask("get k\r\n"), found("k", "v")));
        assert_eq!(metric(&appliance, "hits_total", &[]), 1.0);
        assert!(!is_answered(&Udp::connect(&lab.client, SERVER)));
        assert_eq!(lab.client.enter(|| TcpStream::connect(SERVER)).is_ok(), tcp_is_open);
        assert_eq!(
            appliance.process.log().lines().filter(|line| line.contains(setting)).count(),
            1
        );
    }
}

#[test]
fn only_allowed_sources_skip_the_firewall() {
    let lab = lab!();
    let _memcached = memcached(&lab);
    for address in ["192.0.2.77/24", "203.0.113.1/32"] {
        lab.client.run(&format!("ip address add {address} dev {}", lab.interface)).unwrap();
    }
    let [friend, banned, foreign] = ["192.0.2.1:0", "192.0.2.77:0", "203.0.113.1:0"]
        .map(|source| Udp::bound(&lab.client, source, SERVER));
    let is_open =
        |appliance: &Appliance| appliance.scrape().unwrap().sum("fast_path_open", &[]) == 1.0;
    let ban = "nft table inet filter { chain input { type filter hook input priority 0 ; ip saddr 192.0.2.77 drop ; } ; }";

    // Rules that come later are followed, even without privileges.
    let first = appliance(&lab, "--user nobody");
    assert!(is_answered(&banned) && is_answered(&foreign));
    assert_eq!(relayed_reads(&first), 1.0, "another subnet goes through the kernel");
    lab.server.run(ban).unwrap();
    eventually("the fast path to close", || !is_open(&first));
    assert!(!is_answered(&banned));
    lab.server.run("nft flush ruleset").unwrap();
    eventually("the fast path to open", || is_open(&first));
    drop(first);

    lab.server.run(ban).unwrap();
    let second = appliance(&lab, "");
    assert!(is_answered(&friend) && !is_answered(&banned));
    assert!(
        relayed_reads(&second) == 1.0 && second.process.log().contains("firewall has input rules")
    );
    drop(second);

    let third = appliance(&lab, "--allow 192.0.2.1");
    assert!(is_answered(&friend) && !is_answered(&banned));
    assert_eq!(relayed_reads(&third), 0.0);
}

#[test]
fn nothing_is_reflected_and_other_hosts_traffic_is_left_alone() {
    let lab = lab!();
    let (_memcached, _appliance) =
        (memcached(&lab), appliance(&lab, "--allow 0.0.0.0/0 --allow ::/0"));
    let sources = [
        "192.0.2.255:4000",
        "255.255.255.255:4000",
        "224.0.0.1:4000",
        "192.0.2.1:11211",
        "192.0.2.2:4000",
        "127.0.0.1:4000",
    ];
    let mut frames = sources.map(|source| frame(&lab, source, SERVER, "get k\r\n")).to_vec();
    frames.push(frame(&lab, "[ff02::1]:4000", SERVER_V6, "get k\r\n"));
    frames.push(frame(&lab, "192.0.2.1:4000", "192.0.2.3:11211", "get k\r\n"));
    frames.push(frame(&lab, "192.0.2.1:4000", SERVER, "version\r\n"));
    let replies = exchange_frames(&lab, &frames);
    assert!(matches!(&replies[..], [only] if text(only).contains("VERSION")), "{replies:?}");
}

#[test]
fn replies_to_one_source_can_be_capped() {
    let lab = lab!();
    let (_memcached, appliance) = (memcached(&lab), appliance(&lab, "--reply-limit 10K"));
    Tcp::connect(&lab.client, SERVER).set("k", &"v".repeat(1000));
    let udp = Udp::connect(&lab.client, SERVER);
    udp.heat("k");
    (0..200).for_each(|id| udp.send(id, "get k\r\n"));
    let answered = udp.drain().len();
    assert!((5..40).contains(&answered), "{answered}");
    assert_eq!(
        metric(&appliance, "drops_total", &[("reason", "reply_limit")]),
        (200 - answered) as f64
    );
    assert!(is_answered(&Udp::connect(&lab.client, SERVER_V6)));
}

#[test]
fn user_drops_every_privilege_and_no_other_port_leads_in() {
    let lab = lab!();
    let (first, mut appliance) = (memcached(&lab), appliance(&lab, "--user nobody --metrics 9151"));
    for thread in std::fs::read_dir(appliance.process.proc("task")).unwrap() {
        let Ok(status) = std::fs::read_to_string(thread.unwrap().path().join("status")) else {
            continue;
        };
        for line in [
            "Uid:\t65534\t65534\t65534",
            "CapPrm:\t0000000000000000",
            "CapBnd:\t0000000000000000",
            "NoNewPrivs:\t1",
        ] {
            assert!(status.contains(line), "{status}");
        }
    }
    let listeners = lab.server.run("ss -Hltn").unwrap();
    for address in listeners
        .lines()
        .map(|line| line.split_whitespace().nth(3).unwrap())
        .filter(|address| !address.ends_with(":11211"))
    {
        assert!(self::address(address).ip().is_loopback());
        if !address.ends_with(":9151") {
            assert_eq!(Tcp::connect(&lab.server, address).read_until(b"\n"), b"");
        }
    }
    // Reconnecting needs no privilege either.
    drop(first);
    appliance.wait_for_readiness(503).unwrap();
    let _second = memcached(&lab);
    appliance.wait_for_readiness(200).unwrap();
    Tcp::connect(&lab.client, SERVER).set("k", "v");
}
