//! The engine against a scripted memcached, on virtual time.

use std::time::Duration;

use super::*;
use crate::cache::{Config, Geometry, Table};
use crate::protocol::Protocol;

pub struct Harness {
    pub engine: Engine,
    pub now: Timestamp,
}

pub fn harnesses<const N: usize>() -> [Harness; N] {
    let table = Table::new(Geometry::new(&Config::new(1 << 20)).unwrap(), 0).unwrap();
    let shared = Arc::new(Shared::new(table, ReplyLimiter::default(), Duration::from_secs(60)));
    std::array::from_fn(|_| Harness { engine: Engine::new(shared.clone()), now: Timestamp(0) })
}

impl Harness {
    /// Sends on a new connection.
    pub fn send(&mut self, input: &str) -> SessionId {
        let id = self.engine.open_stream();
        self.engine.stream_received(id, input.as_bytes());
        self.settle();
        id
    }

    fn settle(&mut self) {
        while self.engine.ready() > 0 {
            self.engine.next_ready(self.now);
        }
    }

    fn asked(&mut self) -> String {
        let asked = String::from_utf8(self.engine.unsent(Protocol::Text).to_vec()).unwrap();
        self.engine.sent(Protocol::Text, asked.len());
        asked
    }

    fn reply(&mut self, bytes: &str) {
        self.asked();
        for byte in bytes.bytes() {
            self.engine.received(Protocol::Text, &[byte], self.now).unwrap();
        }
        self.settle();
    }

    pub fn output(&mut self, id: SessionId) -> String {
        String::from_utf8(self.engine.stream_output(id).to_vec()).unwrap()
    }

    pub fn is_cached_at(&mut self, millis: u64) -> bool {
        let key = self.engine.shared().table.key(b"k");
        self.engine.look_up(key, Timestamp(millis * 1_000_000)).is_some()
    }
}

pub const OLD: &str = "VA 3 f0 t-1 c1 kk\r\nold\r\n";

#[test]
fn a_write_that_lands_while_a_fill_is_in_flight_wins() {
    let [mut reader, mut writer] = harnesses();
    let early = reader.send("get k\r\n");
    writer.send("set k 0 0 3\r\nnew\r\n");
    writer.reply("STORED\r\n");
    let late = reader.send("get k\r\n");
    assert_eq!(
        reader.asked(),
        "mg k v f t c k\r\n".repeat(2),
        "the later read must not share the fetch"
    );
    reader.reply(OLD);
    assert!(!reader.is_cached_at(0));
    reader.reply("VA 3 f0 t-1 c2 kk\r\nnew\r\n");
    assert_eq!(reader.output(early), "VALUE k 0 3\r\nold\r\nEND\r\n");
    assert_eq!(reader.output(late), "VALUE k 0 3\r\nnew\r\nEND\r\n");
    assert!(reader.is_cached_at(0));
}

#[test]
fn misses_are_coalesced_and_hits_wait_their_turn() {
    let [mut harness] = harnesses();
    let (first, second) = (harness.send("get k\r\n"), harness.send("mg k s v\r\n"));
    assert_eq!(harness.asked(), "mg k v f t c k\r\n");
    harness.reply(OLD);
    assert_eq!(harness.output(first), "VALUE k 0 3\r\nold\r\nEND\r\n");
    assert_eq!(harness.output(second), "VA 3 s3\r\nold\r\n");
    let third = harness.send("get other\r\ngets k\r\n");
    assert_eq!(harness.output(third), "");
    harness.reply("EN kother\r\n");
    assert_eq!(harness.output(third), "END\r\nVALUE k 0 3 1\r\nold\r\nEND\r\n");
}

#[test]
fn an_entry_lives_for_its_ttl_less_two_seconds_and_at_most_max_age() {
    for (ttl, lifetime) in [("10", 8000), ("-1", 60_000), ("2", 0), ("4294967234", 0)] {
        let [mut harness] = harnesses();
        harness.send("get k\r\n");
        harness.reply(&OLD.replace("-1", ttl));
        assert_eq!(harness.is_cached_at(lifetime.max(1) - 1), lifetime > 0, "{ttl}");
        assert!(!harness.is_cached_at(lifetime), "{ttl}");
    }
}

#[test]
fn nothing_is_cached_across_a_delayed_flush() {
    let [mut harness] = harnesses();
    harness.send("flush_all 10\r\n");
    harness.reply("OK\r\n");
    for (second, cached_until) in [(1, 7000), (9, 0), (13, 73_000)] {
        harness.now = Timestamp(second * 1_000_000_000);
        harness.send("get k\r\n");
        harness.reply(OLD);
        assert_eq!(harness.is_cached_at(cached_until.max(second * 1000 + 1) - 1), cached_until > 0);
        assert!(!harness.is_cached_at(cached_until.max(second * 1000)));
    }
}

#[test]
fn a_token_taken_by_accident_is_returned_and_not_taken_again() {
    let [mut harness] = harnesses();
    harness.send("get k\r\n");
    harness.reply("VA 3 f0 t-1 c7 kk X W\r\nold\r\n");
    assert_eq!(harness.asked(), "md k I C7\r\n");
    harness.reply("HD\r\n");
    harness.send("get k\r\n");
    assert_eq!(harness.asked(), "get k\r\n");
}

#[test]
fn losing_memcached_leaves_no_hold_and_closes_the_waiting() {
    let [mut harness] = harnesses();
    let id = harness.send("mn\r\ndelete k\r\nflush_all\r\nget k\r\n");
    assert!(harness.engine.lost(Protocol::Text, harness.now));
    assert_eq!(harness.output(id), "MN\r\n");
    harness.engine.stream_sent(id, 4);
    assert!(harness.engine.stream_needs(id).closing);
    assert_eq!(
        (harness.engine.shared().table.holds(), harness.engine.shared().table.is_paused()),
        (0, false)
    );
}

#[test]
fn a_client_that_does_not_read_is_held_back() {
    let [mut harness] = harnesses();
    harness.send("get k\r\n");
    harness.reply(OLD);
    let id = harness.send(&"get k\r\n".repeat(100_000));
    assert!(harness.output(id).len() < memory::MAX_BACKLOG + 100);
    assert!(!harness.engine.stream_needs(id).input);
}
