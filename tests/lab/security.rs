//! Access control: it lets in nothing that memcached or the firewall would keep out.

use std::io::ErrorKind;
use std::net::TcpStream;
use std::time::Duration;

use crate::support::*;

fn is_answered(udp: &Udp) -> bool {
    udp.send(1, "get k\r\n");
    !udp.drain().is_empty()
}

/// Whether a worker, and not the kernel, gets a datagram from this socket.
fn is_fast(appliance: &Appliance, udp: &Udp) -> bool {
    let redirected = || appliance.scrape().unwrap().sum("frames_redirected_total", &[]);
    let before = redirected();
    udp.send(1, "get k\r\n");
    metric(appliance, "frames_redirected_total", &[]) > before
}

/// The transports that the log has last called open.
fn open_transports(appliance: &Appliance) -> String {
    let log = appliance.process.log();
    log.rsplit_once("transports=\"").and_then(|(_, rest)| rest.split('"').next()).unwrap().into()
}

fn check(lab: &Lab, arguments: &str) -> String {
    let report = lab.server.run(&format!("{BINARY} check {arguments}")).unwrap();
    report.lines().filter(|line| line.contains(" fast path ")).collect::<Vec<_>>().join("\n")
}

#[test]
fn debians_defaults_stay_closed_and_the_log_says_what_to_change() {
    let lab = lab!();
    for (arguments, flags, tcp_is_open, setting) in [
        ("-l 127.0.0.1", "", false, "-l ADDRESS"),
        ("-l 127.0.0.1 -U 11211", "", false, "-l ADDRESS"),
        ("", "--tcp-path relay", true, "--tcp-path xdp"),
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
        assert!(!appliance.process.log().contains("UDP"), "{}", appliance.process.log());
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
    let ban = "nft table inet filter { chain input { type filter hook input priority 0 ; ip saddr 192.0.2.77 drop ; } ; }";

    // Rules that come later are followed, even without privileges.
    let first = appliance(&lab, "--user nobody");
    assert!(is_answered(&banned) && is_answered(&foreign));
    assert_eq!(relayed_reads(&first), 1.0, "another subnet goes through the kernel");
    lab.server.run(ban).unwrap();
    eventually("UDP to close", || open_transports(&first) == "TCP");
    assert_eq!(metric(&first, "fast_path_open", &[]), 1.0);
    assert!(!is_answered(&banned));
    lab.server.run("nft flush ruleset").unwrap();
    eventually("UDP to open", || open_transports(&first) == "TCP and UDP");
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
fn check_names_what_keeps_udp_in_the_kernel_and_allow_overrides_all_but_ipsec() {
    let lab = lab!();
    let (_memcached, name) = (memcached(&lab), &lab.interface);
    let run = |lines: &str| lines.split(" && ").for_each(|line| _ = lab.server.run(line).unwrap());
    let chain = |kind: &str, hook: &str, rule: &str| {
        format!(
            "nft table ip t {{ chain c {{ type {kind} hook {hook} priority 0 ; {rule} ; }} ; }}"
        )
    };
    let (flush, unroute, unrule) =
        ("nft flush ruleset", "ip route delete 192.0.2.64/26", "ip rule delete pref 9");
    let (closed, partly) = ("the relay serves UDP: ", "the relay serves some UDP: ");
    let part = "between 192.0.2.64/26 and 192.0.2.2";
    let policy = "ip xfrm policy add src 192.0.2.64/26 dst 192.0.2.2 proto udp dir in action block";
    // Each change, how to undo it, and the words that `check` then has for UDP.
    let cases: [(&str, &str, &[&str]); 15] = [
        (&chain("nat", "prerouting", "udp dport 9 redirect"), flush, &[closed, "NAT rules"]),
        (&chain("filter", "output", "udp sport 9 drop"), flush, &[closed, "output rules"]),
        (&chain("nat", "postrouting", "oifname != lo masquerade"), flush, &[]),
        (&chain("filter", "forward", "drop"), flush, &[]),
        ("ip route add blackhole 192.0.2.64/26", unroute, &[partly, part, "discards"]),
        ("ip route add 192.0.2.64/26 via 192.0.2.1", unroute, &[part, "gateway"]),
        ("ip route add 192.0.2.64/26 dev lo", unroute, &[part, "another interface"]),
        (&format!("ip route add 192.0.2.64/26 dev {name} mtu 1400"), unroute, &[part, "MTU"]),
        (&format!("ip route add 192.0.2.64/26 dev {name}"), unroute, &[]),
        ("ip rule add pref 9 to 192.0.2.64/26 prohibit", unrule, &[part, "discards"]),
        ("ip rule add pref 9 ipproto udp dport 4000 prohibit", unrule, &[partly, "port"]),
        (
            "ip rule add pref 10 lookup local && ip rule delete pref 0 && ip rule add pref 9 from 192.0.2.64/26 prohibit",
            unrule,
            &[part, "requests are refused"],
        ),
        (
            "ip route add unreachable 2001:db8::64/126",
            "ip route delete 2001:db8::64/126",
            &["2001:db8::64/126", "discards"],
        ),
        (policy, "ip xfrm policy flush", &[part, "IPsec"]),
        (
            "ip xfrm policy setdefault out block",
            "ip xfrm policy setdefault out accept",
            &[closed, "IPsec"],
        ),
    ];
    // Whether connections can be handed over depends on the kernel and on memcached's `-c`.
    let warns = |report: &str| {
        report.lines().any(|line| line.starts_with("warn") && !line.starts_with("warn  handover"))
    };
    for (change, undo, words) in cases {
        run(change);
        let report = check(&lab, "");
        assert!(words.iter().all(|word| report.contains(word)), "{change}: {report}");
        assert_eq!(warns(&report), !words.is_empty(), "{change}: {report}");
        let named = check(&lab, "--allow 192.0.2.0/24");
        assert_eq!(warns(&named), change.contains("xfrm"), "{change}: {named}");
        run(undo);
    }
}

#[test]
fn routes_and_ipsec_are_followed_without_privileges_and_other_clients_stay_fast() {
    let lab = lab!();
    lab.client.run(&format!("ip address add 192.0.2.77/24 dev {}", lab.interface)).unwrap();
    let (_memcached, appliance) = (memcached(&lab), appliance(&lab, "--user nobody"));
    let [affected, other] =
        ["192.0.2.77:0", "192.0.2.1:0"].map(|source| Udp::bound(&lab.client, source, SERVER));
    for (change, undo, word) in [
        ("ip route add prohibit 192.0.2.77", "ip route delete 192.0.2.77", "discards"),
        (
            "ip xfrm policy add src 192.0.2.2 dst 192.0.2.77 dir out tmpl proto esp",
            "ip xfrm policy flush",
            "TCP from 192.0.2.77/32: an IPsec policy",
        ),
    ] {
        eventually("the client to be fast", || is_fast(&appliance, &affected));
        lab.server.run(change).unwrap();
        eventually("the log", || appliance.process.log().contains(word));
        assert_eq!([&affected, &other].map(|udp| is_fast(&appliance, udp)), [false, true]);
        lab.server.run(undo).unwrap();
    }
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
        let at = self::address(address);
        assert!(at.ip().to_canonical().is_loopback());
        if at.ip() != at.ip().to_canonical() {
            // A worker's listener for diverted segments does not even answer.
            let connect = || TcpStream::connect_timeout(&at, Duration::from_millis(300));
            assert_eq!(lab.server.enter(connect).unwrap_err().kind(), ErrorKind::TimedOut);
        } else if at.port() != 9151 {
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
