//! memcached's own statistics and timeouts stay true of its clients.

use std::collections::BTreeMap;
use std::io::Read;
use std::time::{Duration, Instant};

use xdp_cache::internals::ServerStats;

use crate::support::*;

const STATISTICS: [&str; 7] = [
    "cmd_get",
    "get_hits",
    "get_misses",
    "curr_connections",
    "total_connections",
    "bytes_read",
    "bytes_written",
];

/// The hits that memcached itself has served, which `stats slabs` still shows.
pub fn hits_in_memcached(tcp: &mut Tcp) -> u64 {
    let slabs = tcp.ask("stats slabs\r\n");
    slabs.lines().filter_map(|line| line.split_once(":get_hits ")?.1.parse::<u64>().ok()).sum()
}

fn text_stats(tcp: &mut Tcp) -> [i64; 7] {
    tcp.send("stats\r\n");
    let stats = ServerStats::parse(&tcp.read_until(b"END\r\n"));
    STATISTICS.map(|name| stats.number(name).unwrap())
}

fn binary_stats(tcp: &mut Tcp) -> [i64; 7] {
    tcp.send(binary(0x10, b"", b"", b""));
    let mut stats = BTreeMap::new();
    loop {
        let mut header = [0; 24];
        tcp.0.read_exact(&mut header).unwrap();
        assert_eq!((&header[..2], &header[12..16]), (&[0x81, 0x10][..], &b"opaq"[..]));
        let mut body = vec![0; u32::from_be_bytes(header[8..12].try_into().unwrap()) as usize];
        tcp.0.read_exact(&mut body).unwrap();
        if body.is_empty() {
            return STATISTICS
                .map(|name| str::parse(stats.get(name).map(String::as_str).unwrap()).unwrap());
        }
        let (name, value) = body.split_at(header[3].into());
        stats.insert(text(name), text(value));
    }
}

/// A server counts a reply or a closed connection just after the client has seen it, and asking
/// whether it has done so would change the counts.
fn settle() {
    std::thread::sleep(Duration::from_millis(500));
}

/// Resets the statistics, has 200 clients read with 90% hits, and returns their connections.
fn read_with_many_clients(lab: &Lab, admin: &mut Tcp) -> Vec<Tcp> {
    settle();
    assert_eq!(admin.ask("stats reset\r\n"), "RESET\r\n");
    let mut clients: Vec<Tcp> = (0..200).map(|_| Tcp::connect(&lab.client, SERVER)).collect();
    clients[0].set("k", "value");
    // All ask before any is answered, so that fetches are coalesced.
    for request in ["get absent\r\n", "get k k k k\r\n", "mg k v\r\ngets k k k k\r\n"] {
        clients.iter_mut().for_each(|tcp| tcp.send(request));
        clients.iter_mut().for_each(|tcp| drop(tcp.read_until(b"END\r\n")));
    }
    let udp = Udp::connect(&lab.client, SERVER);
    for request in ["get k\r\n", "gets k\r\n", "mg k v\r\n", "gets absent\r\n"].repeat(10) {
        udp.ask(request);
    }
    settle();
    clients
}

#[test]
fn stats_count_what_clients_did_and_the_metrics_what_reached_memcached() {
    let labs = [lab!(), lab!()];
    let _servers = labs.each_ref().map(memcached);
    let appliance = appliance(&labs[1], "");
    for stats in [text_stats, binary_stats] {
        let [bare, ours] = labs.each_ref().map(|lab| {
            let [mut admin, mut reader] = [(); 2].map(|()| Tcp::connect(&lab.client, SERVER));
            // Or it might be accepted after the reset.
            stats(&mut reader);
            let _clients = read_with_many_clients(lab, &mut admin);
            stats(&mut reader)
        });
        assert_eq!(bare[..3], [2040, 1830, 210]);
        assert_eq!(ours, bare, "{STATISTICS:?}");
    }
    let scrape = appliance.settled_scrape().unwrap();
    let [hits, misses] = ["hits_total", "misses_total"].map(|name| scrape.sum(name, &[]));
    assert!(hits > 2000.0 && hits + misses >= 4080.0, "{hits} and {misses}");
    assert!(hits_in_memcached(&mut Tcp::connect(&labs[1].client, SERVER)) < 830);
}

#[test]
fn stats_carry_on_from_before_the_start_and_begin_again_with_memcached() {
    let lab = lab!();
    let first = memcached(&lab);
    let read_often = || {
        let mut tcp = Tcp::connect(&lab.client, SERVER);
        tcp.set("k", &"v".repeat(1000));
        (0..100).for_each(|_| drop(tcp.ask("get k\r\n")));
        let [_, hits, .., written] = text_stats(&mut tcp);
        (hits, written / 100_000)
    };
    assert_eq!(read_often(), (100, 1));
    let mut appliance = appliance(&lab, "");
    assert_eq!(read_often(), (200, 2));
    drop(first);
    appliance.wait_for_readiness(503).unwrap();
    let _second = memcached(&lab);
    appliance.wait_for_readiness(200).unwrap();
    assert_eq!(read_often(), (100, 1));
}

#[test]
fn idle_timeout_closes_idle_clients_and_no_others() {
    let labs = [lab!(), lab!()];
    let _servers =
        labs.each_ref().map(|lab| lab.memcached("-t 2 -o idle_timeout=2", None).unwrap());
    let _appliance = appliance(&labs[1], "");
    let outcome = |lab: &Lab| {
        let (connect, started) = (|| Tcp::connect(&lab.client, SERVER), Instant::now());
        let (mut busy, mut watcher, mut mid_value) = (connect(), connect(), connect());
        busy.set("k", "v");
        watcher.send("watch mutations\r\n");
        watcher.read_until(b"\n");
        mid_value.send("set slow 0 0 2\r\nx");
        let mut idle: Vec<Tcp> = (0..20).map(|_| connect()).collect();
        idle[..10].iter_mut().for_each(|tcp| drop(tcp.ask("get k\r\n")));
        idle.iter().for_each(|tcp| tcp.0.set_nonblocking(true).unwrap());
        eventually("the idle clients to be closed", || {
            // Hits alone must count as activity.
            busy.send("get k\r\n");
            assert_eq!(text(&busy.read_until(b"END\r\n")), found("k", "v"));
            idle.retain_mut(|tcp| !matches!(tcp.0.read(&mut [0]), Ok(0)));
            assert!(idle.len() == 20 || started.elapsed() > Duration::from_secs(2));
            idle.is_empty()
        });
        let stored = mid_value.ask("y\r\n");
        (
            stored,
            text(&watcher.read_until(b"\n")).contains("type=item_store"),
            busy.stat("idle_kicks"),
        )
    };
    let [bare, ours] = std::thread::scope(|scope| {
        labs.each_ref().map(|lab| scope.spawn(|| outcome(lab))).map(|thread| thread.join().unwrap())
    });
    assert_eq!(bare, ("STORED\r\n".into(), true, 20));
    assert_eq!(ours, bare);
}

#[test]
fn one_read_takes_a_whole_listing_as_it_does_without_the_appliance() {
    let lab = lab!();
    let _memcached = memcached(&lab);
    // The kernel then passes a reply of several segments across the veth as one packet.
    let offload = || lab.server.run(&format!("ethtool -K {} tx on tso on", lab.interface)).unwrap();
    let check = || {
        let binary_end = [&[0x81, 0x10][..], &[0; 10], b"opaq", &[0; 8]].concat();
        for (short, listing, end) in [
            (b"version\r\n".to_vec(), b"stats\r\n".to_vec(), &b"END\r\n"[..]),
            (b"version\r\n".to_vec(), b"stats settings\r\n".to_vec(), b"END\r\n"),
            (binary(0x0a, b"", b"", b""), binary(0x10, b"", b"", b""), &binary_end),
        ] {
            let (mut tcp, mut reply) = (Tcp::connect(&lab.client, SERVER), [0; 16384]);
            // The short replies get the connection borrowed.
            for request in [&short, &short, &short, &listing].repeat(100) {
                tcp.send(request);
                let len = tcp.0.read(&mut reply).unwrap();
                assert!(request == &short || reply[..len].ends_with(end), "{len} bytes");
            }
        }
    };
    offload();
    check();
    let _appliance = appliance(&lab, "");
    offload();
    check();
}
