//! Never stale, whether an item is written or evicted.

use std::thread;
use std::time::Duration;

use crate::support::*;

#[test]
fn a_million_reads_beside_writers_on_both_transports_are_never_stale() {
    let lab = lab!();
    let (_memcached, appliance) = (memcached(&lab), appliance(&lab, "--queues 0-1"));
    let keyspace = stored_keys(&lab, 300, ValueSize(32, 32));
    // From the server itself, so that the relay has a share on either TCP path.
    let side = &lab.server;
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
            .map(|load| {
                scope.spawn(|| {
                    run_from(if load.seed == 4 { side } else { &lab.client }, load, &keyspace)
                })
            })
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

const HOT_KEYS: usize = 100;

/// Stores the hot keys, and has `megabytes` of other items of their size pass through memcached.
/// `between` runs after every quarter of a megabyte.
fn churn(lab: &Lab, megabytes: usize, mut between: impl FnMut(usize, &mut Tcp)) -> Tcp {
    let (mut writer, mut reader) =
        (Tcp::connect(&lab.client, SERVER), Tcp::connect(&lab.client, SERVER));
    let value = "v".repeat(1000);
    (0..HOT_KEYS).for_each(|key| writer.set(&format!("hot{key}"), &value));
    for round in 0..4 * megabytes {
        between(round, &mut reader);
        let sets = (0..250).map(|key| format!("set {round}-{key} 0 0 1000 noreply\r\n{value}\r\n"));
        writer.ask(sets.collect::<String>());
        // memcached moves items that are read on a thread of its own, which has to keep up.
        thread::sleep(Duration::from_millis(8));
    }
    reader
}

/// How many of the hot keys a `get` finds, or an `me`, which always goes to memcached.
fn count_hot_keys(tcp: &mut Tcp, command: &str) -> usize {
    let reply =
        tcp.ask((0..HOT_KEYS).map(|key| format!("{command} hot{key}\r\n")).collect::<String>());
    reply.matches(" hot").count()
}

#[test]
fn keys_that_are_read_stay_in_memcached_and_evicted_ones_are_not_served() {
    for is_read_throughout in [true, false] {
        let labs = [lab!(), lab!()];
        let _servers = labs.each_ref().map(|lab| lab.memcached("-t 2 -m 32", None).unwrap());
        let appliance = appliance(&labs[1], "");
        let outcome = |lab| {
            let mut tcp = churn(lab, if is_read_throughout { 100 } else { 50 }, |round, tcp| {
                if is_read_throughout || round == 0 {
                    count_hot_keys(tcp, "get");
                }
            });
            assert!(tcp.stat("evictions") > 10_000);
            ["get", "me"].map(|command| count_hot_keys(&mut tcp, command))
        };
        let [bare, ours] = labs.each_ref().map(outcome);
        assert_eq!(bare, [if is_read_throughout { HOT_KEYS } else { 0 }; 2]);
        assert_eq!(ours, bare);
        if is_read_throughout {
            let hit_ratio = appliance.settled_scrape().unwrap().hit_ratio(&[]).unwrap();
            assert!(hit_ratio > 0.7, "{hit_ratio}");
        }
    }
}

#[test]
fn nothing_is_fetched_again_while_memcached_has_room() {
    let lab = lab!();
    let (_memcached, appliance) = (lab.memcached("-t 2 -m 64", None).unwrap(), appliance(&lab, ""));
    churn(&lab, 20, |_, tcp| assert_eq!(count_hot_keys(tcp, "get"), HOT_KEYS));
    let scrape = appliance.settled_scrape().unwrap();
    assert_eq!(scrape.sum("revalidations_total", &[]), 0.0);
    assert!(scrape.hit_ratio(&[]).unwrap() > 0.95);
}
