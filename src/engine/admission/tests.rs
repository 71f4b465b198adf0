//! Large values and thrashing, through an engine.

use super::*;
use crate::engine::tests::{Harness, harnesses};
use crate::engine::{BackendId, Counter};

/// Reads a key whose value has `len` bytes, and returns whether it hit.
fn read(harness: &mut Harness, key: &str, len: usize) -> bool {
    let (id, value) = (harness.send(&format!("get {key}\r\n")), &key.repeat(len)[..len]);
    let backend =
        BackendId::ALL.into_iter().find(|&backend| harness.engine.backend(backend).in_flight() > 0);
    if let Some(backend) = backend {
        let line = match harness.engine.backend(backend).unsent() {
            [b'm', ..] => format!("VA {len} f0 t-1 c1 k{key}\r\n{value}\r\n"),
            _ => format!("VALUE {key} 0 {len}\r\n{value}\r\nEND\r\n"),
        };
        let len = harness.engine.backend(backend).unsent().len();
        harness.engine.backend(backend).sent(len, harness.now);
        harness.engine.backend_received(backend, line.as_bytes(), harness.now).unwrap();
    }
    assert!(harness.output(id) == format!("VALUE {key} 0 {len}\r\n{value}\r\nEND\r\n"));
    harness.engine.close(id);
    backend.is_none()
}

fn misses_until_cached(harness: &mut Harness, key: &str, len: usize) -> Option<usize> {
    (0..40).find(|_| read(harness, key, len))
}

#[test]
fn a_large_value_earns_its_place_by_its_size_once_the_log_is_full() {
    let [mut harness] = harnesses();
    let shared = harness.engine.shared().clone();
    for (len, misses) in [(4096, Some(1)), (4097, Some(2)), (131_072, Some(2)), (131_073, None)] {
        assert_eq!(misses_until_cached(&mut harness, &format!("k{len}"), len), misses, "{len}");
    }
    (0..5).for_each(|key| _ = misses_until_cached(&mut harness, &format!("f{key}"), 100_000));
    assert_eq!(misses_until_cached(&mut harness, "k4097", 4097), Some(2), "it was overwritten");
    assert_eq!(misses_until_cached(&mut harness, "k", 40_000), Some(10));
    for minute in 1..=2 {
        assert!(shared.large_value_bytes() > 0);
        shared.large.tick(&shared.table, Timestamp(minute * 60_000_000_000));
    }
    assert_eq!(shared.large_value_bytes(), 0);
}

#[test]
fn only_a_table_that_overflows_without_hits_is_bypassed_and_popular_keys_end_that() {
    let [mut harness] = harnesses();
    let mut bypassed = |keys: std::ops::Range<usize>, distinct: usize| {
        let before = harness.engine.metrics().counters[Counter::BypassedReads];
        keys.for_each(|key| _ = read(&mut harness, &format!("k{}", key % distinct), 32));
        harness.engine.metrics().counters[Counter::BypassedReads] - before
    };
    assert_eq!(bypassed(0..4096, usize::MAX), 0);
    bypassed(4096..5 * 4096, usize::MAX);
    assert_eq!(bypassed(5 * 4096..7 * 4096, usize::MAX), 8192 * 31 / 32);
    assert!(bypassed(0..200, 10) <= 20, "a key that comes again is cached at once");
    bypassed(0..8000, 1000);
    assert_eq!(bypassed(0..2000, 1000), 0);
}

#[test]
fn misses_that_bypass_the_cache_share_a_line_and_each_gets_its_own_answer() {
    let [mut harness] = harnesses();
    harness.engine.bypass_cache(true, 100);
    let ids =
        ["get a b\r\n", "get c a\r\n", "gets d\r\n", "mg e v\r\n"].map(|get| harness.send(get));
    assert_eq!(harness.asked(), "get a b c\r\nget a\r\ngets d\r\nmg e v f t c k\r\n");
    harness.reply("VALUE b 7 1\r\nB\r\nEND\r\nVALUE a 0 1\r\nA\r\nEND\r\nVALUE d 0 1 9\r\nD\r\nEND\r\nEN ke\r\n");
    assert_eq!(
        ids.map(|id| harness.output(id)),
        [
            "VALUE b 7 1\r\nB\r\nEND\r\n",
            "VALUE a 0 1\r\nA\r\nEND\r\n",
            "VALUE d 0 1 9\r\nD\r\nEND\r\n",
            "EN\r\n"
        ]
    );
}

#[test]
fn a_value_that_no_key_of_the_line_asked_for_is_taken_neither_for_a_hit_nor_for_a_miss() {
    for reply in ["VALUE c 0 1\r\nC\r\n", "VALUE ab 0 1\r\nC\r\n", "VALUE a 0 1\r\nxyz", "EN\r\n"] {
        let [mut harness] = harnesses();
        harness.engine.bypass_cache(true, 100);
        let id = harness.send("get a\r\n");
        harness.send("get b\r\ngets c\r\n");
        assert!(
            harness
                .engine
                .backend_received(BackendId::MAIN, reply.as_bytes(), harness.now)
                .is_err()
        );
        assert_eq!(harness.output(id), "");
    }
}
