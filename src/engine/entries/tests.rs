//! What each kind of write leaves of an entry.

use crate::engine::Timestamp;
use crate::engine::tests::{Harness, OLD, harnesses};

const START: u64 = 10_000;

/// Engines on which a `get k` has had this reply at [`START`].
fn after_fetch<const N: usize>(reply: &str) -> [Harness; N] {
    let mut all = harnesses();
    all.iter_mut().for_each(|harness| harness.now = Timestamp(START * 1_000_000));
    all[0].send("get k\r\n");
    all[0].reply(reply);
    all
}

/// The reply, if it comes without memcached.
fn hit(harness: &mut Harness, request: &str) -> Option<String> {
    let id = harness.send(request);
    harness.asked().is_empty().then(|| harness.output(id))
}

#[test]
fn absence_is_cached_until_any_write_that_could_end_it() {
    for write in ["set k 0 0 0\r\n", "add k 0 0 0\r\n", "mg k N9", "ma k N9", "flush_all 9"] {
        let [mut reader, mut writer] = after_fetch("EN kk\r\n");
        assert_eq!(hit(&mut reader, "gets k\r\nmg k t k\r\n").unwrap(), "END\r\nEN kk\r\n");
        writer.send(&format!("{write}\r\n"));
        assert!(!reader.is_cached_at(START), "{write}");
    }
}

#[test]
fn a_read_that_failed_is_not_taken_for_absence() {
    let [mut harness] = after_fetch("SERVER_ERROR refcount overflow during fetch\r\n");
    assert!(!harness.is_cached_at(START));
}

#[test]
fn a_touch_keeps_the_value_but_not_past_the_new_ttl() {
    for (touch, reply, lifetime) in [
        ("touch k 1440", "TOUCHED\r\n", 60_000),
        ("touch k 0", "TOUCHED\r\n", 60_000),
        ("touch k 10 noreply", "TOUCHED\r\n", 8000),
        ("touch k 10 noreply", "NOT_FOUND\r\n", 0),
        ("mg k T10 q", "HD\r\nMN\r\n", 8000),
        ("mg k T10 q", "MN\r\n", 0),
        ("gat 10 k", OLD, 8000),
        ("gat 10 k", "EN kk\r\n", 0),
        ("mg k T10", "HD\r\n", 8000),
        ("touch k 2", "TOUCHED\r\n", 0),
        ("touch k -1", "TOUCHED\r\n", 0),
        ("touch k 2592001", "TOUCHED\r\n", 0),
        ("mg k T10 T-1", "CLIENT_ERROR duplicate flag\r\n", 0),
        ("touch k 1440", "NOT_FOUND\r\n", 0),
    ] {
        let [mut harness] = after_fetch(OLD);
        harness.send(&format!("{touch}\r\n"));
        assert!(!harness.is_cached_at(START + 8000) || !touch.contains("10"), "{touch}");
        harness.reply(reply);
        assert_eq!(harness.is_cached_at(START + lifetime.max(1) - 1), lifetime > 0, "{touch}");
        assert!(!harness.is_cached_at(START + lifetime), "{touch}");
        assert_eq!(hit(&mut harness, "mg k t\r\n").is_some(), touch == "touch k 0", "{touch}");
    }
}

#[test]
fn a_command_that_only_creates_keeps_the_entry_unless_it_did_create() {
    for (command, reply, is_kept) in [
        ("add k 0 0 0\r\n", "NOT_STORED", true),
        ("add k 0 0 0\r\n", "STORED", false),
        ("mg k N30", "HD", true),
        ("mg k N30", "HD W", false),
        ("mg k R30", "HD", false),
    ] {
        let [mut harness] = after_fetch(OLD);
        harness.send(&format!("{command}\r\n"));
        harness.reply(&format!("{reply}\r\n"));
        assert_eq!(harness.is_cached_at(START), is_kept, "{command} {reply}");
    }
}
