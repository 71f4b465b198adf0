//! What a start does with the connections that memcached already has.

use super::{spawn_appliance, stop, ways_in};
use crate::like_linux::{expect, get, store};
use crate::support::*;

fn wait_for_metric(appliance: &Appliance, name: &str, value: f64) {
    eventually(&format!("{name} to be {value}"), || {
        appliance.scrape().is_ok_and(|scrape| scrape.sum(name, &[]) == value)
    });
}

/// Reads `k` until the connection has moved to the appliance, which must have reset nothing.
fn assert_moves(appliance: &mut Appliance, tcp: &mut Tcp, value: &str) {
    eventually("the connection to move", || {
        get(tcp, "k", value);
        appliance.scrape().unwrap().sum("connections_moved_total", &[]) == 1.0
    });
    appliance.wait_for_readiness(200).unwrap();
    assert_eq!(metric(appliance, "connections_reset_total", &[]), 0.0);
}

#[test]
fn a_write_on_a_held_connection_is_never_followed_by_a_stale_read() {
    let lab = moving_lab!();
    let (_memcached, udp) = (memcached(&lab), Udp::connect(&lab.client, SERVER));
    let mut old = ways_in(&lab).map(|(from, to)| Tcp::connect(from, to));
    old.iter_mut().for_each(|tcp| store(tcp, "k", "0"));
    let appliance = appliance(&lab, "");
    wait_for_metric(&appliance, "held_connections", 4.0);
    for (count, tcp) in (0..).zip(&mut old) {
        let hits = metric(&appliance, "hits_total", &[]);
        assert_eq!(udp.heat("k"), found("k", &count.to_string()));
        assert!(metric(&appliance, "hits_total", &[]) > hits, "the old value is cached");
        tcp.send("incr k 1\r\n");
        expect(tcp, &format!("{}\r\n", count + 1));
        assert_eq!(udp.ask("get k\r\n"), found("k", &(count + 1).to_string()));
    }
    wait_for_metric(&appliance, "connections_moved_total", 4.0);
    wait_for_metric(&appliance, "held_connections", 0.0);
    assert_eq!(metric(&appliance, "bypassing_connections", &[]), 0.0);
}

#[test]
fn a_held_connection_stays_held_after_the_movers_death_until_the_cache_is_off() {
    let lab = moving_lab!();
    let (_memcached, mut tcp) = (memcached(&lab), Tcp::connect(&lab.client, SERVER));
    store(&mut tcp, "k", "0");
    let mut appliance = appliance(&lab, "");
    wait_for_metric(&appliance, "held_connections", 1.0);
    let is_mover = |&pid: &Pid| is_named(pid, "xdp-cache-move");
    let mover = children(&appliance.process).into_iter().find(is_mover).unwrap();
    // The appliance is stopped, so that it cannot yet learn of the death.
    appliance.process.signal(Signal::SIGSTOP).unwrap();
    nix::sys::signal::kill(mover, Signal::SIGKILL).unwrap();
    eventually("the mover's death", || status(mover).contains("(zombie)"));
    tcp.send("incr k 1\r\n");
    std::thread::sleep(std::time::Duration::from_millis(300));
    tcp.0.set_nonblocking(true).unwrap();
    assert!(tcp.0.peek(&mut [0]).is_err(), "memcached ran a write that the cache could not see");
    tcp.0.set_nonblocking(false).unwrap();
    appliance.process.signal(Signal::SIGCONT).unwrap();
    assert_eq!(exit_code(&mut appliance.process), Some(1));
    expect(&mut tcp, "1\r\n");
}

#[test]
fn a_connection_that_has_just_moved_retransmits_as_soon_as_any_other() {
    let lab = moving_lab!();
    let (_memcached, mut tcp) = (memcached(&lab), Tcp::connect(&lab.client, SERVER));
    let timeout_ms = || {
        let socket = lab.server.run("ss -Htni dst 192.0.2.1").unwrap();
        socket.split_whitespace().find_map(|word| word.strip_prefix("rto:")?.parse::<f64>().ok())
    };
    store(&mut tcp, "k", "0");
    let (bare, appliance) = (timeout_ms().unwrap(), appliance(&lab, ""));
    wait_for_metric(&appliance, "held_connections", 1.0);
    // It gets no reply, from whose acknowledgement the new socket could learn the round-trip time.
    tcp.send("delete k noreply\r\n");
    wait_for_metric(&appliance, "connections_moved_total", 1.0);
    assert!(timeout_ms().unwrap() < 4.0 * bare, "{:?} against {bare}", timeout_ms());
    stop(appliance, 1);
    assert!(timeout_ms().unwrap() < 4.0 * bare, "{:?} against {bare}", timeout_ms());
}

#[test]
#[allow(unsafe_code, reason = "no crate sets this socket option")]
fn a_write_behind_an_ipv6_extension_header_is_held_too() {
    let lab = moving_lab!();
    let (_memcached, udp) = (memcached(&lab), Udp::connect(&lab.client, SERVER));
    let mut tcp = Tcp::connect(&lab.client, SERVER_V6);
    // A destination options header with nothing but padding.
    let header: [u8; 8] = [0, 0, 1, 4, 0, 0, 0, 0];
    let (fd, value) = (std::os::fd::AsRawFd::as_raw_fd(&tcp.0), header.as_ptr().cast());
    // SAFETY: the pointer is to as many bytes as the length says.
    assert_eq!(unsafe { libc::setsockopt(fd, libc::SOL_IPV6, libc::IPV6_DSTOPTS, value, 8) }, 0);
    store(&mut tcp, "k", "0");
    let appliance = appliance(&lab, "");
    wait_for_metric(&appliance, "held_connections", 1.0);
    assert_eq!(udp.heat("k"), found("k", "0"));
    store(&mut tcp, "k", "1");
    assert_eq!(udp.ask("get k\r\n"), found("k", "1"));
    wait_for_metric(&appliance, "connections_moved_total", 1.0);
}

#[test]
fn connections_that_stay_silent_remain_memcacheds_through_a_stop_and_a_kill() {
    let lab = moving_lab!();
    let _memcached = memcached(&lab);
    let mut old = ways_in(&lab).map(|(from, to)| Tcp::connect(from, to));
    // One has never spoken at all.
    old[1..].iter_mut().for_each(|tcp| store(tcp, "k", "v"));
    for signal in [Signal::SIGTERM, Signal::SIGKILL] {
        let mut appliance = appliance(&lab, "");
        wait_for_metric(&appliance, "held_connections", 4.0);
        assert_eq!(metric(&appliance, "connections_moved_total", &[]), 0.0);
        appliance.process.signal(signal).unwrap();
        exit_code(&mut appliance.process);
        old.iter_mut().for_each(|tcp| get(tcp, "k", "v"));
    }
}

#[test]
fn half_a_line_from_before_the_start_is_finished_by_memcached() {
    let lab = moving_lab!();
    let (_memcached, udp) = (memcached(&lab), Udp::connect(&lab.client, SERVER));
    for (first, rest) in [("app", "end k 0 0 1\r\n!\r\n"), ("append k 0 0 1\r", "\n!\r\n")] {
        let mut old = Tcp::connect(&lab.client, SERVER);
        store(&mut old, "k", "v");
        old.send(first);
        // memcached shows such a connection as idle, so the cache comes on.
        let mut appliance = appliance(&lab, "");
        assert_eq!(udp.heat("k"), found("k", "v"));
        old.send(rest);
        expect(&mut old, "STORED\r\n");
        assert_eq!(udp.ask("get k\r\n"), found("k", "v!"));
        assert_moves(&mut appliance, &mut old, "v!");
        assert_eq!(udp.heat("k"), found("k", "v!"));
        stop(appliance, 1);
    }
}

#[test]
fn half_a_value_from_before_the_start_keeps_the_cache_off_until_it_is_whole() {
    let lab = moving_lab!();
    let (_memcached, udp) = (memcached(&lab), Udp::connect(&lab.client, SERVER));
    let mut old = Tcp::connect(&lab.client, SERVER);
    store(&mut old, "k", "v");
    old.send("append k 0 0 6\r\n!");
    let mut appliance = spawn_appliance(&lab, "");
    wait_for_metric(&appliance, "bypassing_connections", 1.0);
    assert_eq!(udp.heat("k"), found("k", "v"));
    assert_eq!(metric(&appliance, "hits_total", &[]), 0.0);
    appliance.wait_for_readiness(503).unwrap();
    // The rest of the value looks like a command.
    old.send("get k\r\n");
    expect(&mut old, "STORED\r\n");
    assert_eq!(udp.ask("get k\r\n"), found("k", "v!get k"));
    assert_moves(&mut appliance, &mut old, "v!get k");
}

#[test]
fn take_over_resets_only_the_connections_that_cannot_move() {
    let lab = moving_lab!();
    let _memcached = memcached(&lab);
    let [mut idle, mut watcher, mut stuck] = [(); 3].map(|()| Tcp::connect(&lab.client, SERVER));
    store(&mut idle, "k", "v");
    watcher.send("watch evictions\r\n");
    expect(&mut watcher, "OK\r\n");
    stuck.send("set k 0 0 3\r\nn");
    let appliance = appliance(&lab, "--take-over");
    [watcher, stuck].iter_mut().for_each(|tcp| assert_eq!(tcp.read_until(b"\n"), b""));
    get(&mut idle, "k", "v");
    wait_for_metric(&appliance, "connections_reset_total", 2.0);
    wait_for_metric(&appliance, "connections_moved_total", 1.0);
}

/// The findings of `check` on the topic `handover`.
fn findings(lab: &Lab, arguments: &str) -> Vec<String> {
    let report = lab.server.run(&format!("{BINARY} check {arguments}")).unwrap();
    let is_wanted = |line: &&str| line.split_whitespace().nth(1) == Some("handover");
    report.lines().filter(is_wanted).map(Into::into).collect()
}

#[test]
fn check_says_whether_connections_move_and_whether_memcached_has_room_for_them() {
    let lab = moving_lab!();
    let _memcached = custom_memcached(&lab.server, "-c 2000", listens(LOOPBACK));
    let warns = |findings: &[String], word: &str| {
        findings.iter().any(|line| line.starts_with("warn") && line.contains(word))
    };
    let with_room = findings(&lab, "--max-connections 1000");
    assert!(matches!(&with_room[..], [line] if line.starts_with("ok")), "{with_room:?}");
    let without_room = findings(&lab, "--max-connections 2001");
    assert!(warns(&without_room, "`-c") || warns(&without_room, " -c"), "{without_room:?}");
    assert_eq!(findings(&lab, ""), with_room);
    forbid_moves(&lab);
    let forbidden = findings(&lab, "--max-connections 1000");
    assert!(forbidden.len() == 1 && warns(&forbidden, "tcp_syncookies"), "{forbidden:?}");
}
