//! Concurrent, pipelining clients see what one memcached could have shown them.
//!
//! `APPLIANCE=path` runs these tests against another build.

#[path = "../common/commands.rs"]
mod commands;
#[path = "../common/history.rs"]
mod history;

use std::collections::HashSet;
use std::io::Read;
use std::path::Path;
use std::thread;
use std::time::Instant;

use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use crate::support::*;
use commands::{ABSENT, Command, SYNTAXES};
use history::{NEVER, Operation};

/// Counts the anomalies that `run` finds with bare memcached, and then through the appliance.
fn assert_no_anomalies(what: &str, run: impl Fn(&Lab) -> (usize, usize)) {
    let lab = lab!();
    let _memcached = memcached(&lab);
    let bare = run(&lab);
    let binary = std::env::var("APPLIANCE").unwrap_or(BINARY.into());
    let appliance = Appliance::start(&lab.server, Path::new(&binary), "", None).unwrap();
    let ours = run(&lab);
    let hits = metric(&appliance, "hits_total", &[]);
    println!(
        "{what}: bare {} of {}, through {} of {}, with {hits} hits",
        bare.0, bare.1, ours.0, ours.1
    );
    assert_eq!((bare.0, ours.0), (0, 0), "{what}");
    assert!(hits > 100.0, "only {hits} hits");
}

fn in_parallel<T: Send>(count: usize, work: impl Fn(usize) -> T + Sync) -> Vec<T> {
    thread::scope(|scope| {
        let work = &work;
        let threads: Vec<_> = (0..count).map(|number| scope.spawn(move || work(number))).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

const CLIENTS: usize = 9;
/// Each client sets its own key to rising numbers and all increment these, so a number is a version.
const COUNTERS: [usize; 2] = [CLIENTS, CLIENTS + 1];
const NEVER_STORED: usize = CLIENTS + 2;

fn random_batch(own_key: usize, number: &mut u64, random: &mut Xoshiro256PlusPlus) -> Vec<Command> {
    let mut batch = Vec::new();
    for _ in 0..random.random_range(1..=6) {
        batch.push(match random.random_range(0..10) {
            0 | 1 => {
                *number += 1;
                Command::Set { key: own_key, number: *number, len: 0, silent: random.random() }
            }
            2 => Command::Increment(COUNTERS[random.random_range(0..2)]),
            _ => {
                let mut keys: Vec<usize> = (0..=NEVER_STORED).collect();
                keys.shuffle(random);
                keys.truncate(random.random_range(1..=6));
                Command::Get { keys, touch: false }
            }
        });
    }
    if let Some(Command::Set { silent: true, .. }) = batch.last() {
        batch.push(Command::Noop);
    }
    batch
}

/// Two of three clients use TCP. Each protocol is used on both transports.
fn run_client(
    lab: &Lab,
    client: usize,
    names: &[String],
    seed: u64,
    started: Instant,
) -> Vec<Operation> {
    let (syntax, mut random) = (SYNTAXES[client % 3], Xoshiro256PlusPlus::seed_from_u64(seed));
    let udp = Udp::connect(&lab.client, SERVER);
    let mut tcp = (client >= 3).then(|| Tcp::connect(&lab.client, SERVER));
    let now = || started.elapsed().as_nanos() as u64;
    let (mut history, mut number) = (Vec::new(), 1);
    for id in 0..200 {
        let (batch, mut request) = (random_batch(client, &mut number, &mut random), Vec::new());
        batch.iter().for_each(|command| command.write(syntax, names, &mut request));
        let (sent, mut received) = (now(), Vec::new());
        match &mut tcp {
            Some(tcp) => tcp.send(request),
            None => udp.send(id, request),
        }
        for command in batch {
            let numbers = loop {
                let mut rest = &received[..];
                if let Some(numbers) = command.take_reply(syntax, names, &mut rest) {
                    received = rest.to_vec();
                    break numbers;
                }
                if let Some(tcp) = &mut tcp {
                    let mut chunk = [0; 4096];
                    let len = tcp.0.read(&mut chunk).unwrap();
                    assert!(len > 0, "hung up on");
                    received.extend(&chunk[..len]);
                } else {
                    received.extend(&udp.receive(TIMEOUT).expect("a reply")[udp::HEADER..]);
                }
            };
            let answered =
                if let Command::Set { silent: true, .. } = command { NEVER } else { now() };
            let (session, is_write) = (client as u64, !matches!(command, Command::Get { .. }));
            let operation =
                |(key, version)| Operation { session, key, version, is_write, sent, answered };
            history.extend(numbers.into_iter().map(operation));
        }
    }
    history
}

#[test]
fn histories_of_pipelining_clients_are_ones_that_memcached_could_have_produced() {
    const ROUNDS: usize = 20;
    assert_no_anomalies("impossible histories", |lab| {
        let names: Vec<String> = (0..=NEVER_STORED).map(|key| format!("k{key}")).collect();
        let is_impossible = |&round: &usize| {
            let mut tcp = Tcp::connect(&lab.client, SERVER);
            names[..NEVER_STORED].iter().for_each(|name| tcp.set(name, "1"));
            let (started, seed) = (Instant::now(), |client| (round * CLIENTS + client) as u64);
            let history = in_parallel(CLIENTS, |client| {
                run_client(lab, client, &names, seed(client), started)
            })
            .concat();
            let writes = history.iter().filter(|operation| operation.is_write);
            let written: HashSet<_> = writes.map(|write| (write.key, write.version)).collect();
            for &Operation { key, version, .. } in &history {
                let first = if key == NEVER_STORED { ABSENT } else { 1 };
                assert!(version == first || written.contains(&(key, version)), "{key}: {version}");
            }
            let outcome = history::check(&history);
            outcome
                .inspect_err(|cycle| {
                    println!("a cycle of {} operations from {:?}", cycle.len(), cycle[0])
                })
                .is_err()
        };
        ((0..ROUNDS).filter(is_impossible).count(), ROUNDS)
    });
}

fn values(reply: &str) -> Vec<usize> {
    reply.lines().filter_map(|line| line.parse().ok()).collect()
}

#[test]
fn a_counter_under_an_add_lock_loses_no_update() {
    assert_no_anomalies("lost updates", |lab| {
        let mut admin = Tcp::connect(&lab.client, SERVER);
        admin.set("n", "0");
        let updates = in_parallel(6, |_| {
            let mut tcp = Tcp::connect(&lab.client, SERVER);
            let update = |_: &usize| {
                tcp.send("add lock 0 0 1\r\nx\r\nget n\r\n");
                let reply = text(&tcp.read_until(b"END\r\n"));
                let has_lock = reply.starts_with("STORED");
                if has_lock {
                    tcp.send(set("n", &(values(&reply)[0] + 1).to_string()) + "delete lock\r\n");
                    tcp.read_until(b"DELETED\r\n");
                }
                has_lock
            };
            (0..4000).filter(update).count()
        });
        let updates: usize = updates.iter().sum();
        (updates - values(&admin.ask("get n\r\n"))[0], updates)
    });
}

#[test]
fn a_multi_get_never_sees_a_later_write_without_an_earlier_one() {
    const READS: usize = 5000;
    assert_no_anomalies("reads with `a` ahead", |lab| {
        Tcp::connect(&lab.client, SERVER).ask(set("a", "0") + &set("b", "0"));
        let ahead = in_parallel(7, |client| {
            let mut tcp = Tcp::connect(&lab.client, SERVER);
            let step = |number: &usize| {
                if client == 0 {
                    tcp.set(["a", "b"][number % 2], &number.div_ceil(2).to_string());
                    return false;
                }
                tcp.send("get a b\r\n");
                let read = values(&text(&tcp.read_until(b"END\r\n")));
                read[0] > read[1]
            };
            (1..=READS).filter(step).count()
        });
        (ahead.iter().sum(), 6 * READS)
    });
}

#[test]
fn a_multi_get_that_mixes_hits_and_misses_keeps_its_hits() {
    let lab = lab!();
    let _memcached = memcached(&lab);
    let (get, mut bare) = ("get x a y b c z\r\n", Tcp::connect(&lab.client, SERVER));
    ["a", "b", "c"].iter().for_each(|key| bare.set(key, key));
    let expected = bare.ask(get);
    drop(bare);
    let appliance = appliance(&lab, "");
    let mut tcp = Tcp::connect(&lab.client, SERVER);
    for _ in 0..=100 {
        // Or their absence would be cached.
        tcp.ask("delete x\r\ndelete y\r\ndelete z\r\n");
        tcp.send(get);
        assert_eq!(text(&tcp.read_until(b"END\r\n")), expected);
    }
    assert_eq!(
        ["hits_total", "fetches_total"].map(|name| metric(&appliance, name, &[])),
        [300.0, 306.0]
    );
}
