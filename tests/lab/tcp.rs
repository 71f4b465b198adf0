//! Which connections the workers borrow, and what becomes of them. `like_linux` compares their
//! behaviour with bare memcached's.

use std::io::{ErrorKind, Read};
use std::time::Duration;

use etherparse::PacketBuilder;
use socket2::{Domain, Socket, TcpKeepalive, Type};

use crate::like_linux::{expect, get, store, value};
use crate::support::*;

fn by_path(appliance: &Appliance, name: &str) -> [f64; 2] {
    let scrape = appliance.settled_scrape().unwrap();
    ["xdp", "relay"].map(|path| scrape.sum(name, &[("path", path)]))
}

/// Reads `k` on each connection until so many are borrowed.
#[track_caller]
pub fn borrow(appliance: &Appliance, clients: &mut [Tcp], count: usize) {
    eventually("the connections to be borrowed", || {
        for _ in 0..20 {
            clients.iter_mut().for_each(|tcp| tcp.send("get k\r\n"));
            clients.iter_mut().for_each(|tcp| expect(tcp, &found("k", "v")));
        }
        by_path(appliance, "tcp_connections")[0] == count as f64
    });
}

pub fn borrowed(lab: &Lab, appliance: &Appliance, count: usize) -> Vec<Tcp> {
    let mut clients: Vec<Tcp> = (0..count).map(|_| Tcp::connect(&lab.client, SERVER)).collect();
    clients[0].set("k", "v");
    borrow(appliance, &mut clients, count);
    clients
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

/// The child processes that freeze and restore the workers' sockets.
fn helpers(appliance: &Appliance) -> Vec<Pid> {
    children(&appliance.process).into_iter().filter(|&pid| is_named(pid, "xdp-cache-tcp")).collect()
}

#[test]
fn busy_connections_from_allowed_sources_are_borrowed_and_the_relay_keeps_the_rest() {
    let lab = lab!();
    lab.client.run(&format!("ip address add 203.0.113.1/32 dev {}", lab.interface)).unwrap();
    let _memcached = custom_memcached(&lab.server, "", listens(LOOPBACK));
    for (arguments, count) in
        [("", 3), ("--tcp-path relay", 0), ("--xdp-mode generic", 0), ("--allow 203.0.113.1", 1)]
    {
        let appliance = appliance(&lab, arguments);
        let mut clients = [
            connect_from(&lab.client, "192.0.2.1:0", "192.0.2.2:11211"),
            connect_from(&lab.client, "[2001:db8::1]:0", SERVER_V6),
            connect_from(&lab.client, "203.0.113.1:0", "192.0.2.2:11211"),
            Tcp::connect(&lab.server, LOOPBACK),
        ];
        clients.iter_mut().for_each(|tcp| store(tcp, "k", "v"));
        assert_eq!(by_path(&appliance, "tcp_connections"), [0.0, 4.0], "one request is too few");
        borrow(&appliance, &mut clients, count);
        for name in ["tcp_connections", "tcp_accepted_total"] {
            assert_eq!(by_path(&appliance, name), [count as f64, (4 - count) as f64]);
        }
        assert_eq!(interface(&lab.server, &lab).xdp_program.is_some(), count > 0);
        assert_eq!(helpers(&appliance).len(), if count > 0 { 2 } else { 0 });
        drop(clients);
        eventually("all to be closed", || metric(&appliance, "tcp_connections", &[]) == 0.0);
        assert_eq!(metric(&appliance, "tcp_returns_total", &[("reason", "closing")]), count as f64);
    }
}

#[test]
fn a_connection_that_negotiated_ecn_stays_in_the_kernel() {
    let lab = lab!();
    let (_memcached, appliance) = (memcached(&lab), appliance(&lab, ""));
    let plain = Tcp::connect(&lab.client, SERVER);
    lab.client.run("sysctl net.ipv4.tcp_ecn=1").unwrap();
    let mut clients = [Tcp::connect(&lab.client, SERVER), plain];
    (0..200).for_each(|_| store(&mut clients[0], "k", "v"));
    borrow(&appliance, &mut clients, 1);
    assert_eq!(metric(&appliance, "tcp_borrows_total", &[]), 1.0);
}

#[test]
fn a_quiet_connection_answers_keepalive_probes_and_then_goes_back() {
    let lab = lab!();
    let (_memcached, appliance) = (memcached(&lab), appliance(&lab, ""));
    let (mut clients, second) = (borrowed(&lab, &appliance, 2), Duration::from_secs(1));
    let probes = TcpKeepalive::new().with_time(second).with_interval(second).with_retries(2);
    socket2::SockRef::from(&clients[0].0).set_tcp_keepalive(&probes).unwrap();
    eventually("the silent one to go back", || {
        metric(&appliance, "tcp_returns_total", &[("reason", "expired")]) == 1.0
    });
    assert_eq!(by_path(&appliance, "tcp_connections"), [1.0, 1.0]);
    clients.iter_mut().for_each(|tcp| get(tcp, "k", "v"));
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
        (0..30).for_each(|_| store(&mut tcp, "k", "v"));
        match round % 3 {
            0 => assert_eq!(tcp.ask("quit\r\n"), ""),
            1 => socket2::SockRef::from(&tcp.0).set_linger(Some(Duration::ZERO)).unwrap(),
            _ => {}
        }
    }
    eventually("all to be closed", || metric(&appliance, "tcp_connections", &[]) == 0.0);
    assert_eq!(metric(&appliance, "tcp_returns_total", &[("reason", "closing")]), 30.0);
}

#[test]
fn without_moves_clients_are_closed_by_a_stop_and_reset_after_a_kill_and_no_helper_is_left() {
    let lab = lab!();
    forbid_moves(&lab);
    let _memcached = memcached(&lab);
    for signal in [Signal::SIGTERM, Signal::SIGKILL] {
        let mut appliance = appliance(&lab, "");
        let (mut clients, helpers) =
            (borrowed(&lab, &appliance, 300), children(&appliance.process));
        // systemd and a terminal signal them all.
        helpers.iter().for_each(|&pid| nix::sys::signal::kill(pid, Signal::SIGTERM).unwrap());
        appliance.process.signal(signal).unwrap();
        exit_code(&mut appliance.process);
        for tcp in &mut clients {
            if signal == Signal::SIGKILL {
                tcp.send("mn\r\n");
                assert_eq!(tcp.0.read(&mut [0]).unwrap_err().kind(), ErrorKind::ConnectionReset);
            } else {
                assert_eq!(tcp.0.read(&mut [0]).unwrap(), 0);
            }
        }
        get(&mut Tcp::connect(&lab.client, SERVER), "k", "v");
        let is_gone = |&pid: &Pid| status(pid).is_empty() || status(pid).contains("zombie");
        eventually("the helpers to exit", || helpers.iter().all(is_gone));
    }
}

#[test]
fn only_the_helpers_keep_a_privilege_and_the_loss_of_one_ends_the_appliance() {
    let lab = lab!();
    let (_memcached, mut appliance) = (memcached(&lab), appliance(&lab, "--user nobody"));
    let (mut clients, helpers) = (borrowed(&lab, &appliance, 1), helpers(&appliance));
    store(&mut clients[0], "long", &value(100_000));
    for &pid in &helpers {
        // CAP_NET_ADMIN is bit 12, and CAP_NET_BIND_SERVICE bit 10.
        for line in ["Uid:\t65534\t65534\t65534", "CapPrm:\t0000000000001400", "NoNewPrivs:\t1"] {
            assert!(status(pid).contains(line), "{}", status(pid));
        }
    }
    nix::sys::signal::kill(helpers[0], Signal::SIGKILL).unwrap();
    assert_eq!(exit_code(&mut appliance.process), Some(1));
    assert!(appliance.process.log().contains("moves its TCP connections has ended"));
    get(&mut Tcp::connect(&lab.client, SERVER), "k", "v");
}

#[test]
fn memcached_can_bind_its_port_again_while_connections_that_were_borrowed_linger() {
    let lab = lab!();
    let (first, mut appliance) = (memcached(&lab), appliance(&lab, ""));
    let mut clients = borrowed(&lab, &appliance, 2);
    store(&mut clients[0], "long", &value(100_000));
    drop(first);
    clients.iter_mut().for_each(|tcp| assert_eq!(tcp.read_until(b"\n"), b""));
    let _second = memcached(&lab);
    appliance.wait_for_readiness(200).unwrap();
    Tcp::connect(&lab.client, SERVER).set("k", "v");
}

#[test]
fn an_idle_connection_keeps_at_most_16_kib_whatever_it_has_moved() {
    const COUNT: u64 = 800;
    let lab = lab!();
    let (_memcached, appliance) = (memcached(&lab), appliance(&lab, "--borrow-after 0"));
    let busy = |len: usize| {
        let (mut tcp, value) = (Tcp::connect(&lab.client, SERVER), value(len));
        (0..4).for_each(|_| store(&mut tcp, "k", "v"));
        store(&mut tcp, "k", &value);
        get(&mut tcp, "k", &value);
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
    assert!(metric(&appliance, "tcp_borrows_total", &[]) >= (3 * COUNT) as f64);
}

#[test]
fn syns_never_reach_a_worker_and_blind_segments_harm_nobody() {
    let lab = lab!();
    let (_memcached, appliance) = (memcached(&lab), appliance(&lab, ""));
    // Frames made by hand must come on their connection's queue. On another they go to the kernel,
    // which drops a damaged one uncounted.
    lab.client.run(&format!("ethtool -L {} tx 1", lab.interface)).unwrap();
    let mut clients = borrowed(&lab, &appliance, 1);
    let [from, to] = [&lab.client, &lab.server].map(|side| interface(side, &lab).mac.unwrap());
    let segment = |host: u8, port: u16, change: &dyn Fn(&mut etherparse::TcpHeader)| {
        let mut header = etherparse::TcpHeader::new(port, SERVER.port(), 7, 1000);
        change(&mut header);
        let mut frame = Vec::new();
        let ip = PacketBuilder::ethernet2(from, to).ipv4([192, 0, 2, host], [192, 0, 2, 2], 9);
        ip.tcp_header(header).write(&mut frame, b"").unwrap();
        frame
    };
    let port = clients[0].0.local_addr().unwrap().port();
    let mut damaged = segment(1, port, &|header| header.ack = true);
    *damaged.last_mut().unwrap() ^= 1;
    for blind in [
        damaged,
        segment(1, port, &|header| header.rst = true),
        segment(1, port, &|header| header.syn = true),
        segment(1, port, &|header| (header.ack, header.fin) = (true, true)),
    ] {
        exchange_frames(&lab, &[blind]);
        borrow(&appliance, &mut clients, 1);
    }
    assert_eq!(metric(&appliance, "drops_total", &[("reason", "malformed")]), 1.0);
    assert_eq!(metric(&appliance, "tcp_returns_total", &[]), 3.0);

    // From addresses that nobody has, so that no handshake ends.
    let flood: Vec<Vec<u8>> = (0..8000)
        .map(|n| segment(100 + (n % 100) as u8, 20_000 + n, &|header| header.syn = true))
        .collect();
    let before = metric(&appliance, "frames_redirected_total", &[]);
    exchange_frames(&lab, &flood);
    assert_eq!(metric(&appliance, "frames_redirected_total", &[]), before);
    get(&mut clients[0], "k", "v");
    get(&mut Tcp::connect(&lab.client, SERVER), "k", "v");
}

#[test]
fn borrowed_connections_count_towards_the_limit() {
    let lab = lab!();
    let (_memcached, appliance) = (memcached(&lab), appliance(&lab, "--max-connections 40"));
    let mut clients = borrowed(&lab, &appliance, 40);
    let refusal = Tcp::connect(&lab.client, SERVER).read_until(b"\n");
    assert_eq!(refusal, b"ERROR Too many open connections\r\n");
    clients.pop();
    eventually("a place", || Tcp::connect(&lab.client, SERVER).ask("mn\r\n") == "MN\r\n");
}

#[test]
fn a_connection_follows_its_flow_to_another_queue_and_goes_on_if_that_has_no_worker() {
    let lab = lab!();
    let _memcached = memcached(&lab);
    // A veth delivers to the queue that its peer sends on, and this can be chosen for each core.
    let use_queue = |queue: u32| {
        for own in 0..2 {
            let path = format!("class/net/{}/queues/tx-{own}/xps_cpus", lab.interface);
            let cores = (1_u64 << std::thread::available_parallelism().unwrap().get().min(32)) - 1;
            lab.client
                .write_sysfs(&path, &format!("{:x}", if own == queue { cores } else { 0 }))
                .unwrap();
        }
    };
    for (queues, served_by) in [("0-1", 20.0), ("1", 0.0)] {
        lab.client.run(&format!("ethtool -L {} tx 2", lab.interface)).unwrap();
        use_queue(1);
        let appliance = appliance(&lab, &format!("--queues {queues}"));
        let mut clients = borrowed(&lab, &appliance, 20);
        lab.client.run(&format!("ethtool -L {} tx 1", lab.interface)).unwrap();
        eventually("every connection to be served where it now arrives", || {
            let before = appliance.settled_scrape().unwrap();
            (0..20).for_each(|_| clients.iter_mut().for_each(|tcp| get(tcp, "k", "v")));
            let gained = appliance.settled_scrape().unwrap().since(&before);
            assert_eq!(gained.sum("frames_received_total", &[("queue", "1")]), 0.0);
            gained.sum("hits_total", &[("queue", "0")]) == 20.0 * served_by
        });
    }
}
