//! Never stale.

use std::thread;

use crate::support::*;

#[test]
fn a_million_reads_beside_writers_on_both_transports_are_never_stale() {
    let lab = lab!();
    let (_memcached, appliance) = (memcached(&lab), appliance(&lab, "--queues 0-1"));
    let keyspace = stored_keys(&lab, 300, ValueSize(32, 32));
    let loads =
        [(Transport::Udp, 1), (Transport::Udp, 2), (Transport::Tcp, 3), (Transport::Tcp, 4)].map(
            |(transport, seed)| Load {
                seed,
                writes: 0.04,
                in_flight: Some(64),
                ..load(transport, 300, 280_000)
            },
        );
    let outcomes = thread::scope(|scope| {
        loads
            .each_ref()
            .map(|load| scope.spawn(|| run(&lab, load, &keyspace)))
            .map(|load| load.join().unwrap())
    });
    assert!(outcomes.iter().all(|outcome| outcome.sets > 1000));
    assert!(
        outcomes.iter().map(|outcome| outcome.answered - outcome.sets).sum::<u64>() >= 1_000_000
    );
    let scrape = appliance.settled_scrape().unwrap();
    for queue in ["0", "1", "relay"] {
        assert!(scrape.hit_ratio(&[("queue", queue)]).unwrap() > 0.5, "{queue}");
    }
}

#[test]
fn a_write_that_lands_while_a_fill_is_in_flight_wins() {
    let lab = lab!();
    let (memcached, appliance) = (memcached(&lab), appliance(&lab, ""));
    let (mut tcp, udp) = (Tcp::connect(&lab.client, SERVER), Udp::connect(&lab.client, SERVER));
    tcp.set("k", "old");
    memcached.signal(Signal::SIGSTOP).unwrap();
    udp.send(1, "get k\r\n");
    eventually("the fetch", || appliance.scrape().unwrap().sum("fetches_total", &[]) == 1.0);
    tcp.send(set("k", "new"));
    eventually("the hold", || appliance.scrape().unwrap().sum("holds", &[]) == 1.0);
    memcached.signal(Signal::SIGCONT).unwrap();
    assert_eq!(tcp.read_until(b"\n"), b"STORED\r\n");
    udp.drain();
    assert_eq!(metric(&appliance, "fills_total", &[]), 0.0);
    assert_eq!(udp.heat("k"), found("k", "new"));
}

#[test]
fn a_broadcast_write_which_cannot_be_steered_is_applied_once_and_seen() {
    let lab = lab!();
    let (_memcached, _appliance) = (memcached(&lab), appliance(&lab, ""));
    let udp = Udp::connect(&lab.client, SERVER);
    udp.ask(&set("k", "1"));
    udp.heat("k");
    Udp::connect(&lab.client, "192.0.2.255:11211").send(1, "incr k 1 noreply\r\n");
    eventually("the new value", || udp.ask("get k\r\n") != found("k", "1"));
    assert_eq!(udp.heat("k"), found("k", "2"));
}
