//! What a pipeline with writes is spared, and where that must stop.

use super::{OLD, a_hit_behind_a_write, harnesses};

const NEW: &str = "VA 3 f0 t-1 c2 kk\r\nnew\r\n";

#[test]
fn a_hit_is_not_repeated_for_a_write_that_is_queued_behind_it_on_the_same_connection() {
    let ([mut harness, _], id) = a_hit_behind_a_write("");
    harness.send("delete k\r\n");
    harness.send("delete k\r\n");
    harness.reply("STORED\r\n");
    assert_eq!(harness.asked(), "");
    assert_eq!(harness.output(id), "STORED\r\nVALUE k 0 3\r\nold\r\nEND\r\n");
}

#[test]
fn a_hit_is_repeated_if_any_write_to_its_key_took_another_connection() {
    let bulk_set = format!("set k 0 0 100000\r\n{}\r\n", "v".repeat(100_000));
    for writes in [
        &[(0, "delete k\r\n"), (1, "delete k\r\n")][..],
        &[(1, "delete k\r\n"), (0, "delete k\r\n")],
        &[(0, "delete k\r\n"), (1, "flush_all\r\n")],
        &[(0, &bulk_set)],
    ] {
        let (mut threads, id) = a_hit_behind_a_write("");
        for &(thread, write) in writes {
            threads[thread].send(write);
            if thread == 1 {
                threads[1].reply(if write == "flush_all\r\n" { "OK\r\n" } else { "DELETED\r\n" });
            }
        }
        threads[0].reply("STORED\r\n");
        assert_eq!(threads[0].output(id), "STORED\r\n");
    }
}

#[test]
fn a_fetch_behind_a_write_is_cached_only_if_no_other_write_overlaps_it() {
    for other_writes in [false, true] {
        let [mut harness, mut other] = harnesses();
        if other_writes {
            other.send("delete k\r\n");
        }
        harness.send("set k 0 0 3\r\nnew\r\nget k\r\n");
        if other_writes {
            other.reply("DELETED\r\n");
        }
        harness.reply(&format!("STORED\r\n{NEW}"));
        assert_eq!(harness.is_cached_at(0), !other_writes);
    }
    let [mut harness] = harnesses();
    harness.send("set k 0 0 3\r\nnew\r\nget k\r\ndelete k\r\n");
    harness.reply(&format!("STORED\r\n{NEW}"));
    assert!(!harness.is_cached_at(0));
}

#[test]
fn the_replies_to_a_batch_with_a_write_leave_together_and_wait_for_no_later_batch() {
    let ([mut harness, _], id) = a_hit_behind_a_write("delete lock\r\n");
    harness.reply("STORED\r\n");
    assert_eq!(harness.engine.stream_output_due(id), b"");
    harness.engine.stream_received(id, b"delete later\r\n", harness.now);
    harness.settle();
    harness.reply("DELETED\r\n");
    let batch = b"STORED\r\nVALUE k 0 3\r\nold\r\nEND\r\nDELETED\r\n";
    assert_eq!(harness.engine.stream_output_due(id), batch);
}

#[test]
fn the_replies_to_a_batch_of_reads_are_not_held_back() {
    let [mut harness] = harnesses();
    harness.send("get k\r\n");
    harness.reply(OLD);
    let id = harness.send("get k\r\nget other\r\n");
    assert_eq!(harness.engine.stream_output_due(id), b"VALUE k 0 3\r\nold\r\nEND\r\n");
}
