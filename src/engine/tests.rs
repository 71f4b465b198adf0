//! The engine against a scripted memcached, on virtual time.

mod pipelines;

use std::time::Duration;

use super::dispatch::{Caller, Destination, Ran, Reply};
use super::sessions::{MAX_BACKLOG, Session, Wait};
use super::*;
use crate::cache::{Config, Geometry, Table};
use crate::protocol::{Protocol, ReplyFormat};

const MAIN: BackendId = BackendId::MAIN;

pub struct Harness {
    pub engine: Engine,
    pub now: Timestamp,
}

pub fn harnesses<const N: usize>() -> [Harness; N] {
    let table = Table::new(Geometry::new(&Config::new(1 << 20)).unwrap(), 0).unwrap();
    let shared = Arc::new(Shared::new(table, ReplyLimiter::default(), Duration::from_secs(60)));
    std::array::from_fn(|_| Harness {
        engine: Engine::connected(shared.clone()),
        now: Timestamp(0),
    })
}

impl Harness {
    /// Sends on a new connection.
    pub fn send(&mut self, input: &str) -> SessionId {
        let id = self.engine.open_stream();
        self.engine.stream_received(id, input.as_bytes(), self.now);
        self.settle();
        id
    }

    fn settle(&mut self) {
        while self.engine.ready() > 0 {
            self.engine.next_ready(self.now);
        }
    }

    pub fn asked(&mut self) -> String {
        let asked = String::from_utf8(self.engine.backend(MAIN).unsent().to_vec()).unwrap();
        self.engine.backend(MAIN).sent(asked.len(), self.now);
        asked
    }

    pub fn reply(&mut self, bytes: &str) {
        self.asked();
        for byte in bytes.bytes() {
            self.engine.backend_received(MAIN, &[byte], self.now).unwrap();
        }
        self.settle();
    }

    pub fn output(&mut self, id: SessionId) -> String {
        String::from_utf8(self.engine.stream_output(id).to_vec()).unwrap()
    }

    pub fn is_cached_at(&mut self, millis: u64) -> bool {
        let key = self.engine.shared().table.key(b"k");
        let format = ReplyFormat::Classic { cas: false, last: true };
        let now = self.engine.sessions.time();
        let is_hit = self
            .engine
            .split(Timestamp(millis * 1_000_000))
            .0
            .read(key, format, &mut Probe)
            .is_ok();
        self.engine.sessions.set_time(now);
        is_hit
    }
}

/// Takes a hit, and has no session for a miss.
struct Probe;

impl Destination for Probe {
    fn transport(&self) -> Transport {
        Transport::Udp
    }

    fn admits_large_reply(&self) -> bool {
        true
    }

    fn write_now(&mut self, _: Reply<'_>) -> bool {
        true
    }

    fn with_session(
        &mut self,
        _: impl FnOnce(&mut Caller<'_>) -> Result<Ran, Wait>,
    ) -> Result<Ran, Wait> {
        Err(Wait::Replies)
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
    let id = harness.send("bogus\r\ndelete k\r\nflush_all\r\nget k\r\n");
    harness.asked();
    harness.engine.backend_closed(MAIN, &"it hung up", harness.now);
    assert!(harness.engine.backend(MAIN).should_connect(harness.now));
    harness.reply("MN\r\n");
    assert_eq!(harness.output(id), "ERROR\r\n");
    harness.engine.stream_sent(id, 7);
    assert!(harness.engine.stream_needs(id).closing);
    assert_eq!(
        (harness.engine.shared().table.holds(), harness.engine.shared().table.is_paused()),
        (0, false)
    );
    harness.send("get k\r\n");
    harness.reply(OLD);
    assert!(!harness.is_cached_at(0), "the lost writes may yet be applied");
}

#[test]
fn a_client_that_does_not_read_is_held_back() {
    let [mut harness] = harnesses();
    harness.send("get k\r\n");
    harness.reply(OLD);
    let id = harness.send(&"get k\r\n".repeat(100_000));
    assert!(harness.output(id).len() < MAX_BACKLOG + 100);
    assert!(!harness.engine.stream_needs(id).input);
}

/// With `k` cached, a session of the first whose hit on it waits behind an `add`.
fn a_hit_behind_a_write(rest: &str) -> ([Harness; 2], SessionId) {
    let [mut first, second] = harnesses();
    first.send("get k\r\n");
    first.reply(OLD);
    let id = first.send(&format!("add lock 0 0 0\r\n\r\nget k\r\n{rest}"));
    ([first, second], id)
}

#[test]
fn no_write_is_sent_behind_a_hit_until_that_is_checked() {
    let ([mut harness, _], id) = a_hit_behind_a_write("delete lock\r\n");
    assert_eq!(harness.asked(), "add lock 0 0 0\r\n\r\n");
    harness.reply("STORED\r\n");
    assert_eq!(harness.asked(), "delete lock\r\n");
    assert_eq!(harness.output(id), "STORED\r\nVALUE k 0 3\r\nold\r\nEND\r\n");
}

#[test]
fn a_hit_whose_key_is_written_before_its_turn_is_repeated_with_the_reads_behind_it() {
    let ([mut reader, mut writer], id) = a_hit_behind_a_write("get other\r\n");
    writer.send("delete k\r\n");
    writer.reply("DELETED\r\n");
    reader.reply("STORED\r\n");
    assert_eq!(reader.asked(), "mg k v f t c k\r\nmg other v f t c k\r\n");
    reader.reply("VA 1 f0 t-1 c5 kother\r\nx\r\nEN kk\r\nEN kother\r\n");
    assert_eq!(reader.output(id), "STORED\r\nEND\r\nEND\r\n");
}

#[test]
fn a_miss_does_not_join_a_fetch_that_runs_before_its_sessions_own_request() {
    let [mut harness] = harnesses();
    harness.send("get k\r\n");
    harness.send("delete other\r\nget k\r\n");
    assert_eq!(harness.asked(), "mg k v f t c k\r\ndelete other\r\nmg k v f t c k\r\n");
}

#[test]
fn a_noop_is_answered_here_only_at_the_end_of_a_batch() {
    let [mut harness] = harnesses();
    harness.send("get k\r\n");
    harness.reply(OLD);
    let (batch, lone) = (harness.send("mg k v q\r\nmn\r\n"), harness.send("mn\r\n"));
    assert_eq!([batch, lone].map(|id| harness.output(id)), ["VA 3\r\nold\r\nMN\r\n", ""]);
    harness.reply("MN\r\n");
    assert_eq!(harness.output(lone), "MN\r\n");
}

#[test]
fn a_small_miss_is_answered_while_a_large_value_is_on_its_way() {
    let [mut harness] = harnesses();
    let bulk = BackendId { protocol: Protocol::Text, bulk: true };
    harness.send(&format!("set large 0 0 100000\r\n{}\r\n", "v".repeat(100_000)));
    harness.send("get large\r\n");
    let small = harness.send("get k\r\n");
    assert_eq!(
        (harness.engine.backend(bulk).in_flight(), harness.asked().as_str()),
        (2, "mg k v f t c k\r\n")
    );
    harness.reply("EN kk\r\n");
    assert_eq!(harness.output(small), "END\r\n");
}

#[test]
fn a_stalled_client_is_closed_only_when_others_need_its_memory_and_a_slow_one_never() {
    let [mut harness] = harnesses();
    let upload = format!("set k 0 0 900000\r\n{}", "v".repeat(100_000));
    let (stalled, slow) = (harness.send(&upload), harness.send(&upload));
    for second in 1..20 {
        harness.now = Timestamp(second * 1_000_000_000);
        if second == 10 {
            harness.engine.shared().set_buffer_limit(100_000);
        }
        if harness.engine.stream_needs(slow).input {
            harness.engine.stream_received(slow, b"v", harness.now);
        }
        harness.engine.tick(harness.now);
        harness.settle();
        let closing = [stalled, slow].map(|id| harness.engine.stream_needs(id).closing);
        assert_eq!(closing, [second >= 10, false], "at {second} s");
    }
}

#[test]
fn a_client_that_trickles_a_large_value_is_closed_once_it_holds_up_another() {
    for (bytes_per_second, is_closed) in [(1, true), (60_000, false)] {
        let [mut harness] = harnesses();
        harness.engine.shared().set_buffer_limit(50_000);
        harness.engine.tick(harness.now);
        let upload = format!("set k 0 0 900000\r\n{}", "v".repeat(100_000));
        let (first, second) = (harness.send(&upload), harness.send(&upload));
        assert_eq!([first, second].map(|id| harness.engine.stream_needs(id).input), [true, false]);
        for _ in 0..8 {
            harness.now.0 += 1_000_000_000;
            harness.engine.stream_received(first, &vec![b'v'; bytes_per_second], harness.now);
            harness.settle();
            harness.engine.tick(harness.now);
        }
        assert_eq!(harness.engine.stream_needs(first).closing, is_closed);
        assert_eq!(harness.engine.stream_needs(second).input, is_closed);
    }
}

#[test]
fn an_idle_connection_gives_its_buffers_back_and_needs_no_timer() {
    let [mut harness] = harnesses();
    let id = harness.send(&"get k\r\n".repeat(30));
    harness.reply(&OLD.replace("VA 3", "VA 300").replace("old", &"v".repeat(300)));
    let len = harness.output(id).len();
    harness.engine.stream_sent(id, len);
    let size =
        |engine: &mut Engine| engine.sessions.get(id).unwrap().capacity() + size_of::<Session>();
    assert!(size(&mut harness.engine) > 4096);
    harness.engine.tick(Timestamp(1_000_000_000));
    assert!(size(&mut harness.engine) < 1024);
    assert_eq!(harness.engine.sessions.get(id).unwrap().timer, None);
}

#[test]
fn while_memcached_evicts_it_sees_an_items_second_read_and_one_in_each_generation() {
    let [mut harness] = harnesses();
    let shared = harness.engine.shared().clone();
    let evict = |evicted| {
        let classes = [(1, SlabClass { sizes: 0..97, items: 100, evicted })].into();
        shared.observe_memory(
            MemoryReport { limit: 1 << 30, classes, ..MemoryReport::default() },
            Timestamp(0),
        );
    };
    evict(0);
    evict(1);
    for (was_read, is_cached) in [("kk h0", false), ("kk h1", true)] {
        harness.send("get k\r\n");
        assert_eq!(harness.asked(), "mg k v f t c k h\r\n");
        harness.reply(&OLD.replace("kk", was_read));
        assert_eq!(harness.is_cached_at(0), is_cached);
    }
    // Far enough for the generation's number to come round again.
    for turnover in 1..=u64::from(eviction::GENERATIONS) {
        evict(turnover * 100);
        assert!(!harness.is_cached_at(0), "{turnover}");
    }
}
