//! Every kind of traffic, by every way in, goes on through starts and stops.

use std::io::Read;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, sleep};
use std::time::Duration;

use super::{serves, stop, ways_in};
use crate::like_linux::{expect, get, store, value};
use crate::support::*;

/// Makes some requests about a key that is a counter at first. It is given the count so far, and
/// returns the new one.
type Step = fn(&mut Tcp, &str, u64) -> u64;

const STEPS: [(&str, Step); 4] =
    [("binary", in_binary), ("noreply", noreply), ("pipeline", pipeline), ("long", long_value)];

fn in_binary(tcp: &mut Tcp, key: &str, count: u64) -> u64 {
    let mut body_of_reply = |opcode: u8, extras: &[u8]| {
        tcp.send(binary(opcode, extras, key.as_bytes(), b""));
        let mut header = [0; 24];
        tcp.0.read_exact(&mut header).unwrap();
        assert_eq!([header[0], header[1], header[6], header[7]], [0x81, opcode, 0, 0]);
        let mut body = vec![0; header[11].into()];
        tcp.0.read_exact(&mut body).unwrap();
        body
    };
    let (get, increment, by_one) = (0, 5, [&1_u64.to_be_bytes()[..], &[0; 12]].concat());
    assert_eq!(body_of_reply(increment, &by_one), (count + 1).to_be_bytes());
    (0..2).for_each(|_| assert_eq!(text(&body_of_reply(get, &[])[4..]), (count + 1).to_string()));
    count + 1
}

/// Most steps wait for nothing, so that a move meets writes which no reply accounts for.
fn noreply(tcp: &mut Tcp, key: &str, count: u64) -> u64 {
    (0..5).for_each(|_| tcp.send(format!("incr {key} 1 noreply\r\n")));
    if count.is_multiple_of(50) {
        get(tcp, key, &(count + 5).to_string());
    }
    count + 5
}

fn pipeline(tcp: &mut Tcp, key: &str, count: u64) -> u64 {
    tcp.send(format!("incr {key} 1\r\nget {key}\r\nget absent\r\n").repeat(16));
    let replies = |count: u64| format!("{count}\r\n{}END\r\n", found(key, &count.to_string()));
    expect(tcp, &(count + 1..=count + 16).map(replies).collect::<String>());
    count + 16
}

fn long_value(tcp: &mut Tcp, key: &str, count: u64) -> u64 {
    static VALUE: std::sync::LazyLock<String> = std::sync::LazyLock::new(|| value(100_000));
    let (long_key, value) = (format!("{key}:value"), format!("{count}{}", *VALUE));
    tcp.send(format!("{}incr {key} 1\r\nget {long_key}\r\n", set(&long_key, &value)));
    expect(tcp, &format!("STORED\r\n{}\r\n{}", count + 1, found(&long_key, &value)));
    count + 1
}

/// Ends the clients when it is dropped, so that a failure does not leave the test waiting for them.
struct EndOnDrop<'a>(&'a AtomicBool);

impl Drop for EndOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

fn assert_streams_go_on(lab: &Lab) {
    let (_memcached, done) = (memcached(lab), &AtomicBool::new(false));
    let connections = ways_in(lab).len() * STEPS.len();
    thread::scope(|scope| {
        let _end = EndOnDrop(done);
        let mut clients = Vec::new();
        for (from, to) in ways_in(lab) {
            for (name, step) in STEPS {
                let (mut tcp, key) = (Tcp::connect(from, to), format!("{name}@{to}"));
                store(&mut Tcp::connect(from, to), &key, "0");
                let builder = thread::Builder::new().name(key.clone());
                let client = move || {
                    let mut count = 0;
                    while !done.load(Relaxed) {
                        count = step(&mut tcp, &key, count);
                        sleep(Duration::from_millis(5));
                    }
                    // Both of these check the count, and a connection keeps to one protocol.
                    let last = if name == "binary" { in_binary } else { pipeline };
                    last(&mut tcp, &key, count);
                };
                clients.push(builder.spawn_scoped(scope, client).unwrap());
            }
        }
        for round in 0..2 {
            let appliance = appliance(lab, "");
            eventually(&format!("the streams to be served in round {round}"), || {
                let has_failed = clients.iter().any(|client| client.is_finished());
                assert!(!has_failed, "{}", appliance.process.log());
                serves(&appliance, connections)
            });
            stop(appliance, connections);
        }
    });
}

#[test]
fn streams_go_on() {
    assert_streams_go_on(&moving_lab!());
}

#[test]
fn streams_go_on_without_timestamps() {
    let lab = moving_lab!();
    lab.server.run("sysctl net.ipv4.tcp_timestamps=0").unwrap();
    assert_streams_go_on(&lab);
}

#[test]
fn streams_go_on_where_connection_tracking_drops_invalid_packets() {
    let lab = moving_lab!();
    for side in [&lab.client, &lab.server] {
        for hook in ["input", "output"] {
            let rules = format!("type filter hook {hook} priority 0 ; ct state invalid drop ;");
            side.run(&format!("nft table inet filter {{ chain {hook} {{ {rules} }} ; }}")).unwrap();
        }
    }
    assert_streams_go_on(&lab);
}
