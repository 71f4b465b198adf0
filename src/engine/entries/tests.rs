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

#[test]
fn a_confirmed_set_of_a_cached_key_is_served_without_its_cas() {
    let [mut harness] = after_fetch(OLD);
    harness.send("set k 5 10 3 noreply\r\nnew\r\n");
    assert!(!harness.is_cached_at(START));
    harness.reply("STORED\r\n");
    assert_eq!(hit(&mut harness, "get k\r\n").unwrap(), "VALUE k 5 3\r\nnew\r\nEND\r\n");
    assert!(harness.is_cached_at(START + 7999) && !harness.is_cached_at(START + 8000));
    for request in ["gets k\r\n", "mg k c\r\n", "mg k t\r\n"] {
        let [mut harness] = after_fetch(OLD);
        harness.send("set k 5 10 3\r\nnew\r\n");
        harness.reply("STORED\r\n");
        assert_eq!(hit(&mut harness, request), None, "{request}");
    }
}

#[test]
fn a_set_is_not_cached_unless_its_outcome_is_certain_and_its_key_was_being_read() {
    let without_cas = OLD.replace("c1", "c0");
    for (fetched, command, reply) in [
        (OLD, "set k 0 0 3", "SERVER_ERROR out of memory storing object"),
        (OLD, "set k 0 -1 3", "STORED"),
        (OLD, "set k 0 2592001 3", "STORED"),
        (OLD, "set k 4294967296 0 3", "STORED"),
        (OLD, "append k 0 0 3", "STORED"),
        ("EN kk\r\n", "set k 0 0 3", "STORED"),
        (&without_cas, "set k 0 0 3", "STORED"),
    ] {
        let [mut harness] = after_fetch(fetched);
        harness.send(&format!("{command}\r\nnew\r\n"));
        harness.reply(&format!("{reply}\r\n"));
        assert!(!harness.is_cached_at(START), "{command} after {fetched}");
    }
    let [mut first, mut second] = after_fetch(OLD);
    first.send("set k 0 0 3\r\none\r\n");
    second.send("set k 0 0 3\r\ntwo\r\n");
    second.reply("STORED\r\n");
    first.reply("STORED\r\n");
    assert!(!first.is_cached_at(START), "either set may have run last");
}
