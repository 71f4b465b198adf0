//! TCP that ends in the workers, against Linux clients.

use std::io::{ErrorKind, Read};
use std::net::Shutdown;
use std::time::Duration;

use etherparse::PacketBuilder;
use socket2::{Domain, Socket, TcpKeepalive, Type};

use crate::support::*;

/// The connections that the workers have accepted, and the relay.
fn accepted(appliance: &Appliance) -> [f64; 2] {
    let scrape = appliance.settled_scrape().unwrap();
    ["xdp", "relay"].map(|path| scrape.sum("tcp_accepted_total", &[("path", path)]))
}

#[track_caller]
fn assert_accepted(appliance: &Appliance, expected: [f64; 2]) {
    let total = |counts: [f64; 2]| counts[0] + counts[1];
    eventually("the reports", || total(accepted(appliance)) >= total(expected));
    assert_eq!(accepted(appliance), expected);
}

fn kernel_count(namespace: &Namespace, name: &str) -> f64 {
    let counts = namespace.run(&format!("nstat -asz {name}")).unwrap();
    let count = |line: &str| line.strip_prefix(name)?.split_whitespace().next()?.parse().ok();
    counts.lines().find_map(count).unwrap()
}

/// A value in which no byte can stand in for another.
fn value(len: usize) -> String {
    (0..len / 8).map(|word| format!("{word:07x},")).collect()
}

#[test]
fn allowed_sources_take_the_workers_with_udp_off_and_the_relay_keeps_the_rest() {
    let lab = lab!();
    lab.client.run(&format!("ip address add 203.0.113.1/32 dev {}", lab.interface)).unwrap();
    let _memcached = custom_memcached(&lab.server, "", listens(LOOPBACK));
    let ask_from = |source: &str, to: &str| {
        let mut tcp = connect_from(&lab.client, source, to);
        tcp.set("k", source);
        (0..2).for_each(|_| assert_eq!(tcp.ask("get k\r\n"), found("k", source)));
    };
    for (arguments, paths) in [
        ("", [2.0, 2.0]),
        ("--tcp-path relay", [0.0, 4.0]),
        ("--xdp-mode generic", [0.0, 4.0]),
        ("--allow 203.0.113.1", [1.0, 3.0]),
    ] {
        let appliance = appliance(&lab, arguments);
        ask_from("192.0.2.1:0", "192.0.2.2:11211");
        ask_from("[2001:db8::1]:0", SERVER_V6);
        ask_from("203.0.113.1:0", "192.0.2.2:11211");
        Tcp::connect(&lab.server, LOOPBACK).set("k", "v");
        assert_accepted(&appliance, paths);
        assert_eq!(metric(&appliance, "hits_total", &[("transport", "tcp")]), 3.0);
        assert_eq!(interface(&lab.server, &lab).xdp_program.is_some(), paths[0] > 0.0);
        eventually("all to be closed", || metric(&appliance, "tcp_connections", &[]) == 0.0);
    }
}

fn connect_from(namespace: &Namespace, source: &str, to: &str) -> Tcp {
    let socket = namespace
        .enter(|| Socket::new(Domain::for_address(address(to)), Type::STREAM, None))
        .unwrap();
    socket.set_reuse_address(true).unwrap();
    socket.bind(&address(source).into()).unwrap();
    socket.connect_timeout(&address(to).into(), TIMEOUT).unwrap();
    socket.set_read_timeout(Some(TIMEOUT)).unwrap();
    Tcp(socket.into())
}

#[test]
fn a_firewall_rule_that_comes_later_ends_the_workers_connections() {
    let lab = lab!();
    let (_memcached, appliance) = (memcached(&lab), appliance(&lab, ""));
    let mut tcp = Tcp::connect(&lab.client, SERVER);
    tcp.set("k", "v");
    lab.server.run("nft table inet filter { chain input { type filter hook input priority 0 ; udp dport 9 drop ; } ; }").unwrap();
    eventually("the fast path to close", || metric(&appliance, "fast_path_open", &[]) == 0.0);
    assert_eq!(tcp.ask("get k\r\n"), "");
    assert_eq!(Tcp::connect(&lab.client, SERVER).ask("get k\r\n"), found("k", "v"));
    assert_accepted(&appliance, [1.0, 1.0]);
}

/// A second client on the server's subnet, behind `bad_link.py`.
fn behind_bad_link(lab: &Lab, share: f64, mtu: usize) -> (Namespace, Process) {
    let far = Namespace::new().unwrap();
    far.connect(&lab.client, "far", 1).unwrap();
    for line in [
        "ethtool -K far tx off",
        "ip address add 192.0.2.7/24 dev far",
        "ip address add 2001:db8::7/64 dev far nodad",
    ] {
        far.run(line).unwrap();
    }
    let arguments = format!("tests/lab/bad_link.py far {} {share} {mtu}", lab.interface);
    let link = lab.client.spawn("/usr/bin/python3", &arguments, None).unwrap();
    eventually("the link", || link.log().contains("joined"));
    (far, link)
}

#[test]
fn values_of_a_megabyte_get_through_loss_and_reordering() {
    let lab = lab!();
    let (_memcached, appliance) = (memcached(&lab), appliance(&lab, ""));
    // So that the link is given segments, whichever way they are sent.
    lab.server.run(&format!("ethtool -K {} tx off", lab.interface)).unwrap();
    let ((far, _link), value) = (behind_bad_link(&lab, 0.05, 1500), value(1_000_000));
    std::thread::scope(|scope| {
        for to in ["192.0.2.2:11211", SERVER_V6] {
            let (far, value) = (&far, &value);
            scope.spawn(move || {
                let mut tcp = Tcp::connect(far, to);
                tcp.0.set_read_timeout(Some(6 * TIMEOUT)).unwrap();
                tcp.set(to, value);
                assert!(tcp.ask(format!("get {to}\r\n")) == found(to, value));
            });
        }
    });
    assert_accepted(&appliance, [2.0, 0.0]);
    assert!(metric(&appliance, "tcp_retransmissions_total", &[("path", "xdp")]) > 20.0);
    assert!(metric(&appliance, "tcp_gso_packets_total", &[]) > 0.0);
}

#[test]
fn long_replies_leave_by_gso_and_shorter_ones_too_while_the_nic_has_tso() {
    let lab = lab!();
    let (_memcached, appliance) = (memcached(&lab), appliance(&lab, "--user nobody"));
    for (offloads, len, takes_gso) in [
        ("on", 3000, false),
        ("on", 10_000, true),
        ("on", 1_000_000, true),
        ("off", 10_000, false),
        ("off", 100_000, true),
    ] {
        lab.server.run(&format!("ethtool -K {} tx {offloads}", lab.interface)).unwrap();
        let value = value(len);
        Tcp::connect(&lab.server, LOOPBACK).set("k", &value);
        for to in ["192.0.2.2:11211", SERVER_V6] {
            // The appliance follows the NIC within a quarter of a second.
            eventually(&format!("{len} bytes to {to} with offloads {offloads}"), || {
                let before = metric(&appliance, "tcp_gso_packets_total", &[]);
                let mut tcp = Tcp::connect(&lab.client, to);
                (0..4).for_each(|_| assert!(tcp.ask("get k\r\n") == found("k", &value)));
                (metric(&appliance, "tcp_gso_packets_total", &[]) - before >= 4.0) == takes_gso
            });
        }
    }
    assert_eq!(accepted(&appliance)[1], 5.0);
    assert_eq!(kernel_count(&lab.client, "TcpInCsumErrors"), 0.0);
}

#[test]
fn long_replies_get_past_a_queueing_discipline_that_drops_everything() {
    let lab = lab!();
    let (_memcached, appliance) = (memcached(&lab), appliance(&lab, ""));
    let (mut tcp, value) = (Tcp::connect(&lab.client, SERVER), value(100_000));
    tcp.set("k", &value);
    lab.server.run(&format!("tc qdisc add dev {} root pfifo limit 0", lab.interface)).unwrap();
    assert!(tcp.ask("get k\r\n") == found("k", &value));
    assert!(metric(&appliance, "tcp_retransmissions_total", &[("path", "xdp")]) > 0.0);
    assert_eq!(metric(&appliance, "tcp_gso_packets_total", &[]), 0.0);
}

#[test]
fn a_path_that_drops_full_segments_still_carries_a_value() {
    let lab = lab!();
    let (_memcached, appliance) = (memcached(&lab), appliance(&lab, ""));
    let ((far, _link), value) = (behind_bad_link(&lab, 0.0, 1280), value(100_000));
    Tcp::connect(&lab.server, LOOPBACK).set("k", &value);
    for to in ["192.0.2.2:11211", SERVER_V6] {
        assert!(Tcp::connect(&far, to).ask("get k\r\n") == found("k", &value));
    }
    assert_accepted(&appliance, [2.0, 1.0]);
}

#[test]
fn a_client_may_stop_reading_probe_and_half_close() {
    let lab = lab!();
    let (_memcached, appliance) = (memcached(&lab), appliance(&lab, ""));
    let (mut slow, mut idle, value) =
        (Tcp::connect(&lab.client, SERVER), Tcp::connect(&lab.client, SERVER), value(1_000_000));
    slow.set("k", &value);
    let second = Duration::from_secs(1);
    let probes = TcpKeepalive::new().with_time(second).with_interval(second).with_retries(2);
    socket2::SockRef::from(&idle.0).set_tcp_keepalive(&probes).unwrap();
    slow.send("get k\r\n".repeat(12));
    slow.0.shutdown(Shutdown::Write).unwrap();
    std::thread::sleep(4 * second);
    let mut replies = String::new();
    slow.0.read_to_string(&mut replies).unwrap();
    assert!(replies == found("k", &value).repeat(12));
    assert_eq!(idle.ask("mn\r\n"), "MN\r\n");
    assert_accepted(&appliance, [2.0, 0.0]);
}

#[test]
fn a_port_can_be_used_again_at_once_whichever_side_closed() {
    let lab = lab!();
    let (_memcached, appliance) = (memcached(&lab), appliance(&lab, ""));
    for round in 0..30 {
        // The kernel frees the port once it has had the last segment.
        eventually("the port", || {
            lab.client.run("ss -Htn state connected exclude time-wait").unwrap().is_empty()
        });
        let mut tcp = connect_from(&lab.client, "192.0.2.1:4000", "192.0.2.2:11211");
        tcp.set("k", &round.to_string());
        match round % 3 {
            0 => assert_eq!(tcp.ask("quit\r\n"), ""),
            1 => socket2::SockRef::from(&tcp.0).set_linger(Some(Duration::ZERO)).unwrap(),
            _ => {}
        }
    }
    // A straggler makes no socket in the kernel, so none goes to the relay.
    assert_accepted(&appliance, [30.0, 0.0]);
}

#[test]
fn clients_are_reset_at_once_by_a_stop_and_at_their_next_segment_by_a_kill() {
    let lab = lab!();
    let _memcached = memcached(&lab);
    for signal in [Signal::SIGTERM, Signal::SIGKILL] {
        let mut appliance = appliance(&lab, "");
        let mut clients: Vec<Tcp> = (0..300).map(|_| Tcp::connect(&lab.client, SERVER)).collect();
        clients.iter_mut().for_each(|tcp| tcp.set("k", signal.as_str()));
        assert_accepted(&appliance, [300.0, 0.0]);
        appliance.process.signal(signal).unwrap();
        exit_code(&mut appliance.process);
        for tcp in &mut clients {
            if signal == Signal::SIGKILL {
                tcp.send("mn\r\n");
            }
            assert_eq!(tcp.0.read(&mut [0]).unwrap_err().kind(), ErrorKind::ConnectionReset);
        }
        assert_eq!(Tcp::connect(&lab.client, SERVER).ask("get k\r\n"), found("k", signal.as_str()));
    }
}

#[test]
fn an_idle_connection_keeps_at_most_16_kib_whatever_it_has_moved() {
    const COUNT: u64 = 800;
    let lab = lab!();
    let (_memcached, appliance) = (memcached(&lab), appliance(&lab, ""));
    let busy = |len: usize| {
        let (mut tcp, value) = (Tcp::connect(&lab.client, SERVER), value(len));
        tcp.set("k", &value);
        assert!(tcp.ask("get k\r\n") == found("k", &value));
        tcp
    };
    // Until the rings and each thread's own buffers have been touched.
    let _first: Vec<Tcp> = (0..20).map(|_| busy(200_000)).collect();
    for len in [1000, 12_000, 100_000] {
        let before = appliance.process.resident_bytes().unwrap();
        let idle: Vec<Tcp> = (0..COUNT).map(|_| busy(len)).collect();
        eventually(&format!("memory to be given back after {len} bytes"), || {
            appliance.process.resident_bytes().unwrap() <= before + COUNT * (16 << 10)
        });
        std::mem::forget(idle);
    }
    assert_accepted(&appliance, [(20 + 3 * COUNT) as f64, 0.0]);
}

#[test]
fn a_flood_of_syns_goes_to_the_kernel_and_bad_segments_harm_nobody() {
    let lab = lab!();
    let (_memcached, appliance) = (memcached(&lab), appliance(&lab, ""));
    let mut tcp = Tcp::connect(&lab.client, SERVER);
    tcp.set("k", "v");
    let [from, to] = [&lab.client, &lab.server].map(|side| interface(side, &lab).mac.unwrap());
    let segment = |host: u8, port: u16, change: &dyn Fn(&mut etherparse::TcpHeader)| {
        let mut header = etherparse::TcpHeader::new(port, SERVER.port(), 7, 1000);
        change(&mut header);
        let mut frame = Vec::new();
        let ip = PacketBuilder::ethernet2(from, to).ipv4([192, 0, 2, host], [192, 0, 2, 2], 9);
        ip.tcp_header(header).write(&mut frame, b"").unwrap();
        frame
    };

    // Blind ones for the open connection.
    let port = tcp.0.local_addr().unwrap().port();
    let blind = [
        segment(1, port, &|header| header.rst = true),
        segment(1, port, &|header| (header.ack, header.fin) = (true, true)),
    ];
    let mut damaged = segment(9, 5, &|header| header.syn = true);
    *damaged.last_mut().unwrap() ^= 1;
    let contradictory = segment(9, 6, &|header| (header.syn, header.fin) = (true, true));
    exchange_frames(&lab, &[&blind[..], &[damaged, contradictory]].concat());
    assert_eq!(metric(&appliance, "drops_total", &[("reason", "malformed")]), 2.0);
    assert_eq!(tcp.ask("get k\r\n"), found("k", "v"));

    // From addresses that nobody has, so that no handshake ends.
    let flood: Vec<Vec<u8>> = (0..8000)
        .map(|n| segment(100 + (n % 100) as u8, 20_000 + n, &|header| header.syn = true))
        .collect();
    let before = metric(&appliance, "frames_redirected_total", &[]);
    let overflow = || kernel_count(&lab.server, "TcpInSegs");
    let segments_before = overflow();
    exchange_frames(&lab, &flood);
    let taken = metric(&appliance, "frames_redirected_total", &[]) - before;
    assert!(
        (1024.0..7900.0).contains(&taken) && overflow() - segments_before >= 8000.0 - taken,
        "{taken}"
    );
    assert_eq!(tcp.ask("get k\r\n"), found("k", "v"));
    assert_eq!(Tcp::connect(&lab.client, SERVER).ask("get k\r\n"), found("k", "v"));
    let served = accepted(&appliance)[0];
    eventually("the workers to have room again", || {
        Tcp::connect(&lab.client, SERVER).set("k", "v");
        accepted(&appliance)[0] > served
    });
}

#[test]
fn past_a_workers_share_connections_go_to_the_relay_up_to_the_limit() {
    let lab = lab!();
    let (_memcached, appliance) = (memcached(&lab), appliance(&lab, "--max-connections 40"));
    let mut clients = Vec::new();
    for port in 4000..4040 {
        clients.push(connect_from(&lab.client, &format!("192.0.2.1:{port}"), "192.0.2.2:11211"));
        clients.last_mut().unwrap().set("k", "v");
    }
    assert_eq!(
        Tcp::connect(&lab.client, SERVER).read_until(b"\n"),
        b"ERROR Too many open connections\r\n"
    );
    clients.iter_mut().for_each(|tcp| assert_eq!(tcp.ask("get k\r\n"), found("k", "v")));
    eventually("the reports", || accepted(&appliance).iter().sum::<f64>() == 40.0);
    assert!(accepted(&appliance)[0] >= 20.0);
}

#[test]
fn a_connection_goes_on_when_its_flow_moves_to_another_queue() {
    let lab = lab!();
    let (_memcached, appliance) = (memcached(&lab), appliance(&lab, ""));
    let (mut tcp, value) = (Tcp::connect(&lab.client, SERVER), value(100_000));
    // With one queue to send on, a veth delivers everything to its peer's first.
    let mut others: Vec<Tcp> = (0..20).map(|_| Tcp::connect(&lab.client, SERVER)).collect();
    tcp.set("k", &value);
    lab.client.run(&format!("ethtool -L {} tx 1", lab.interface)).unwrap();
    let before = appliance.settled_scrape().unwrap();
    others.iter_mut().for_each(|tcp| assert!(tcp.ask("get k\r\n") == found("k", &value)));
    let gained = appliance.settled_scrape().unwrap().since(&before);
    assert_eq!(gained.sum("frames_received_total", &[("queue", "1")]), 0.0);
    let reads = ["hits_total", "misses_total"].map(|name| gained.sum(name, &[("queue", "1")]));
    assert!(reads[0] + reads[1] > 0.0);
}
