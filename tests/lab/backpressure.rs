//! Large values and slow clients: everyone waits their turn, in bounded memory.

use std::io::Read;
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use crate::support::*;

const MEGABYTE: usize = 1_000_000;

/// A lab with one queue. With `--cores 0` one thread then has all the connections, so that its
/// limit on buffers is the whole appliance's.
fn lab_with_one_queue() -> Option<Lab> {
    lab().map(|_| Lab::new(1).unwrap())
}

fn large_value(key: usize) -> String {
    format!("{key:08}").repeat(MEGABYTE / 8)
}

/// Stores 32 large values, and returns a get of them all and memcached's own reply to it.
fn store_large_values(lab: &Lab) -> (String, Vec<u8>) {
    let mut tcp = Tcp::connect(&lab.client, SERVER);
    (0..32).for_each(|key| tcp.set(&format!("large{key}"), &large_value(key)));
    let get = format!("get{}\r\n", (0..32).map(|key| format!(" large{key}")).collect::<String>());
    tcp.send(&get);
    let reply = tcp.read_until(b"END\r\n");
    assert!(reply.len() > 32 * MEGABYTE);
    (get, reply)
}

/// Reads exactly `expected`, no faster than this many bytes a second.
fn read_slowly(tcp: &mut Tcp, expected: &[u8], rate: f64) {
    let (started, mut chunk) = (Instant::now(), vec![0; 64 << 10]);
    // Its turn may be long in coming on a busy machine.
    tcp.0.set_read_timeout(Some(6 * TIMEOUT)).unwrap();
    for (number, part) in expected.chunks(chunk.len()).enumerate() {
        let due = Duration::from_secs_f64((number * chunk.len()) as f64 / rate);
        sleep(due.saturating_sub(started.elapsed()));
        tcp.0.read_exact(&mut chunk[..part.len()]).expect("the whole reply");
        assert!(chunk[..part.len()] == *part);
    }
}

/// Runs `clients` at once. None may be dropped, and the buffers must stay within one thread's limit.
fn run_within_limit(appliance: &Appliance, clients: usize, client: impl Fn(usize) + Sync) {
    let mut most: f64 = 0.0;
    thread::scope(|scope| {
        let client = &client;
        let threads: Vec<_> =
            (0..clients).map(|number| scope.spawn(move || client(number))).collect();
        while !threads.iter().all(|thread| thread.is_finished()) {
            most = most.max(metric(appliance, "buffered_bytes", &[]));
        }
    });
    assert!((MEGABYTE as f64..=buffer_limit(clients)).contains(&most), "{most} bytes buffered");
    assert_eq!(metric(appliance, "drops_total", &[("reason", "memory")]), 0.0);
}

#[test]
fn slow_readers_of_large_values_all_get_them_whole() {
    let Some(lab) = lab_with_one_queue() else { return };
    let _memcached = memcached(&lab);
    // Before the start, so that their sizes come as a surprise.
    let (get, expected) = store_large_values(&lab);
    let appliance = appliance(&lab, "--cores 0");
    run_within_limit(&appliance, 32, |_| {
        let mut tcp = Tcp::connect(&lab.client, SERVER);
        tcp.send(&get);
        read_slowly(&mut tcp, &expected, 1e9 / 8.0 / 32.0);
    });
}

#[test]
fn more_large_values_than_fit_wait_their_turn_both_ways() {
    const CLIENTS: usize = 150;
    let Some(lab) = lab_with_one_queue() else { return };
    let _memcached = lab.memcached("-t 2 -m 512", None).unwrap();
    let appliance = appliance(&lab, "--cores 0");
    let (connected, stored) = (std::sync::Barrier::new(CLIENTS), std::sync::Barrier::new(CLIENTS));
    run_within_limit(&appliance, CLIENTS, |client| {
        let (mut tcp, key) = (Tcp::connect(&lab.client, SERVER), format!("large{client}"));
        let value = large_value(client);
        connected.wait();
        for part in set(&key, &value).as_bytes().chunks(100_000) {
            tcp.send(part);
            sleep(Duration::from_millis(100));
        }
        read_slowly(&mut tcp, b"STORED\r\n", 1.0);
        stored.wait();
        tcp.send(format!("get {key}\r\n").repeat(2));
        read_slowly(&mut tcp, found(&key, &value).repeat(2).as_bytes(), 2e6);
    });
    assert!(metric(&appliance, "memory_waits_total", &[]) > 0.0);
}

#[test]
fn large_values_and_other_clients_small_requests_do_not_share_a_connection() {
    let lab = lab!();
    let _memcached = memcached(&lab);
    let (get, expected) = store_large_values(&lab);
    let _appliance = appliance(&lab, "");
    let mut small: Vec<Tcp> = (0..32).map(|_| Tcp::connect(&lab.client, SERVER)).collect();
    let mut large = Tcp::connect(&lab.client, SERVER);
    thread::scope(|scope| {
        let large = scope.spawn(|| {
            for _ in 0..3 {
                large.send(&get);
                read_slowly(&mut large, &expected, f64::INFINITY);
            }
        });
        for round in (0..).take_while(|&round| round < 50 || !large.is_finished()) {
            for tcp in &mut small {
                tcp.send(format!("get absent{round}\r\n"));
                assert_eq!(tcp.read_until(b"\n"), b"END\r\n");
            }
        }
    });
    // The appliance's connections to memcached, as the kernel counts them.
    let sockets = lab.server.run("ss -tinOH state established dport = :11211").unwrap();
    let count = |line: &str, name: &str| {
        line.split(' ')
            .find_map(|field| field.strip_prefix(name)?.parse::<usize>().ok())
            .unwrap_or(0)
    };
    // Only the first get, which finds out the sizes, may take the backend connection of the small requests.
    let is_bulk = |line: &&str| count(line, "bytes_sent:") < 8000;
    let bulk_bytes: usize =
        sockets.lines().filter(is_bulk).map(|line| count(line, "bytes_received:")).sum();
    assert!(bulk_bytes >= 64 * MEGABYTE, "{sockets}");
}
