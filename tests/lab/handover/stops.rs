//! A stop gives memcached the appliance's connections, and no others.

use std::io::Read;
use std::net::Shutdown;
use std::thread::sleep;
use std::time::Duration;

use etherparse::PacketBuilder;

use super::{assert_handed_over, stop, ways_in};
use crate::like_linux::{expect, get, packet_socket, store, value};
use crate::support::*;
use crate::tcp::{borrow, borrowed};

#[test]
fn idle_connections_go_on_with_memcached_though_every_process_is_signalled() {
    let lab = moving_lab!();
    let (_memcached, appliance) = (memcached(&lab), appliance(&lab, "--user nobody"));
    let mut clients = borrowed(&lab, &appliance, 300);
    clients.extend(ways_in(&lab).map(|(from, to)| Tcp::connect(from, to)));
    eventually("all to be accepted", || metric(&appliance, "tcp_connections", &[]) == 304.0);
    // systemd and a terminal signal them all.
    for pid in children(&appliance.process) {
        for signal in [Signal::SIGTERM, Signal::SIGINT] {
            nix::sys::signal::kill(pid, signal).unwrap();
        }
    }
    stop(appliance, clients.len());
    // They stay silent until nothing of the appliance is left to help them.
    eventually("only memcached to be left", || lab.server.processes().unwrap().len() == 1);
    clients.iter_mut().for_each(|tcp| get(tcp, "k", "v"));
    let long = value(100_000);
    for tcp in &mut clients[298..] {
        store(tcp, "long", &long);
        get(tcp, "long", &long);
    }
}

#[test]
fn half_a_command_goes_to_memcached_with_its_connection() {
    let lab = moving_lab!();
    let (_memcached, appliance) = (memcached(&lab), appliance(&lab, ""));
    // The length of each value, and how many bytes of its command are sent before the stop.
    let cuts = [(10, 3), (10, 15), (10, 25), (10, 30), (100_000, 60_000)];
    let connect = |(from, to)| cuts.map(|_| Tcp::connect(from, to));
    let mut clients: Vec<Tcp> = ways_in(&lab).into_iter().flat_map(connect).collect();
    store(&mut clients[0], "k", "v");
    borrow(&appliance, &mut clients, 2 * cuts.len());
    let mut unfinished = Vec::new();
    for ((number, mut tcp), (len, cut)) in (10..).zip(clients).zip(cuts.into_iter().cycle()) {
        let (key, value) = (format!("k{number}"), value(len));
        store(&mut tcp, &key, "<");
        // Unlike a `set`, an `append` shows whether it has run twice.
        let mut command = format!("append {key} 0 0 {len}\r\n{value}\r\n");
        let rest = command.split_off(cut);
        tcp.send(format!("append {key} 0 0 1\r\n>\r\n{command}"));
        expect(&mut tcp, "STORED\r\n");
        unfinished.push((tcp, key, rest, value));
    }
    stop(appliance, unfinished.len());
    for (mut tcp, key, rest, value) in unfinished {
        tcp.send(rest);
        expect(&mut tcp, "STORED\r\n");
        get(&mut tcp, &key, &format!("<>{value}"));
    }
}

#[test]
fn a_stop_waits_for_the_replies_that_memcached_owes() {
    let lab = moving_lab!();
    let (memcached, mut appliance) = (memcached(&lab), appliance(&lab, ""));
    let mut clients = borrowed(&lab, &appliance, 1);
    clients.push(Tcp::connect(&lab.server, LOOPBACK));
    (0..).zip(&mut clients).for_each(|(key, tcp)| store(tcp, &format!("n{key}"), "0"));
    memcached.signal(Signal::SIGSTOP).unwrap();
    (0..).zip(&mut clients).for_each(|(key, tcp)| tcp.send(format!("incr n{key} 1\r\n")));
    sleep(Duration::from_millis(50));
    appliance.process.signal(Signal::SIGTERM).unwrap();
    sleep(Duration::from_millis(200));
    memcached.signal(Signal::SIGCONT).unwrap();
    assert_eq!(exit_code(&mut appliance.process), Some(0));
    assert_handed_over(&appliance, 2);
    for (key, tcp) in (0..).zip(&mut clients) {
        expect(tcp, "1\r\n");
        get(tcp, &format!("n{key}"), "1");
    }
}

#[test]
fn requests_and_fins_that_wait_at_a_stop_reach_memcached_once() {
    let lab = moving_lab!();
    let (_memcached, mut appliance) = (memcached(&lab), appliance(&lab, ""));
    let mut clients = borrowed(&lab, &appliance, 1000);
    store(&mut Tcp::connect(&lab.server, LOOPBACK), "n", "0");
    // The mover is kept from its work until the clients have had to retransmit.
    let is_mover = |pid: &Pid| is_named(*pid, "xdp-cache-move");
    let mover = children(&appliance.process).into_iter().find(is_mover).unwrap();
    nix::sys::signal::kill(mover, Signal::SIGSTOP).unwrap();
    appliance.process.signal(Signal::SIGTERM).unwrap();
    sleep(Duration::from_millis(250));
    clients.iter_mut().for_each(|tcp| tcp.send("incr n 1 noreply\r\nget k\r\n"));
    clients.iter().step_by(10).for_each(|tcp| tcp.0.shutdown(Shutdown::Write).unwrap());
    sleep(Duration::from_millis(300));
    nix::sys::signal::kill(mover, Signal::SIGCONT).unwrap();

    clients.iter_mut().for_each(|tcp| expect(tcp, &found("k", "v")));
    assert_eq!(exit_code(&mut appliance.process), Some(0));
    for tcp in clients.iter_mut().step_by(10) {
        assert_eq!(tcp.0.read(&mut [0]).unwrap(), 0);
    }
    get(&mut clients[1], "n", "1000");
}

#[test]
fn a_borrowed_connection_that_cannot_move_is_closed_and_not_left_hanging() {
    let lab = moving_lab!();
    // No listener can be given a connection with so small a segment size.
    lab.client.run(&format!("ip route add 192.0.2.2 dev {} advmss 300", lab.interface)).unwrap();
    let (_memcached, mut appliance) = (memcached(&lab), appliance(&lab, ""));
    let mut clients = borrowed(&lab, &appliance, 1);
    appliance.process.stop().unwrap();
    assert!(appliance.process.log().contains("moved=0 closed=1"), "{}", appliance.process.log());
    assert_eq!(clients[0].0.read(&mut [0]).unwrap(), 0);
}

#[test]
fn a_forged_acknowledgement_makes_no_connection_during_a_stop() {
    let lab = moving_lab!();
    let chain = |hook: &str, rule: &str| {
        format!(
            "nft table inet t {{ chain c {{ type filter hook {hook} priority 0 ; {rule} ; }} ; }}"
        )
    };
    lab.server.run(&chain("input", "ip saddr 192.0.2.77 counter")).unwrap();
    let (_memcached, mut appliance) = (memcached(&lab), appliance(&lab, ""));
    let mut real = Tcp::connect(&lab.client, SERVER);
    store(&mut real, "k", "v");
    let port = real.0.local_addr().unwrap().port();
    let [from, to] = [&lab.client, &lab.server].map(|side| interface(side, &lab).mac.unwrap());
    let segment = |(host, port): (u8, u16), payload: &str| {
        let mut frame = Vec::new();
        let ip = PacketBuilder::ethernet2(from, to).ipv4([192, 0, 2, host], [192, 0, 2, 2], 9);
        let tcp = ip.tcp(port, SERVER.port(), 7, 1000).ack(7);
        tcp.write(&mut frame, payload.as_bytes()).unwrap();
        frame
    };
    // A stranger, the real client's port on another host, and the real flow with wrong numbers.
    let forged = [(77, 4000), (77, port), (1, port)]
        .map(|source| [segment(source, ""), segment(source, &set("k", "forged"))]);
    let wire = lab.client.enter(|| packet_socket(&lab.interface));

    // While the real client cannot answer, its connection waits to be adopted and the stop lasts.
    lab.client.run(&chain("output", "tcp dport 11211 drop")).unwrap();
    appliance.process.signal(Signal::SIGTERM).unwrap();
    for _ in 0..50 {
        for frame in forged.as_flattened() {
            wire.send(frame).unwrap();
        }
        sleep(Duration::from_millis(10));
    }
    let sockets = lab.server.run("ss -Htn state connected").unwrap();
    assert!(!sockets.contains("192.0.2.77"), "{sockets}");
    let rules = lab.server.run("nft list ruleset").unwrap();
    assert!(!rules.contains("packets 0 "), "the forged segments never arrived");
    lab.client.run("nft flush ruleset").unwrap();
    get(&mut real, "k", "v");
    assert_eq!(exit_code(&mut appliance.process), Some(0));
    assert_handed_over(&appliance, 1);
    get(&mut real, "k", "v");
}
