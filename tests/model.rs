//! Model-checks the table's own source with loom.
//!
//! The search is bounded: three threads, one set, one attempt for each read, and the schedules
//! that loom finds within one or two preemptions. Loads may return old values, but loom
//! does not model load buffering. Changing a shard's number of sets is not modelled.
#![allow(dead_code, unused_imports, reason = "only part of the included source is exercised")]

#[path = "../src/cache"]
mod cache {
    pub mod config;
    pub mod entry;
    pub mod geometry;
    pub mod holds;
    pub mod own_holds;
    pub mod policy;
    pub mod seqlock;
    pub mod shard;
    pub mod table;
    pub mod value_log;
    pub mod writer;

    pub mod sync {
        pub use loom::sync::atomic::{AtomicU64, Ordering, fence};
        pub use loom::sync::{Mutex, MutexGuard};

        pub const READ_ATTEMPTS: usize = 1;

        pub struct Words(Vec<AtomicU64>);

        impl Words {
            pub fn zeroed(count: usize) -> std::io::Result<Self> {
                Ok(Self((0..count).map(|_| AtomicU64::new(0)).collect()))
            }

            pub fn prefault(&self) {}
        }

        impl std::ops::Deref for Words {
            type Target = [AtomicU64];
            fn deref(&self) -> &[AtomicU64] {
                &self.0
            }
        }

        pub fn prefetch(_address: usize) {}
    }
}

use std::sync::Arc;

use cache::entry::{MAX_VALUE, Meta};
use cache::table::{Key, Lookup, Table};
use cache::value_log::ValueLog;
use loom::sync::atomic::{AtomicU8, Ordering::*};
use loom::thread::Builder;

const KEY: Key = Key { bytes: b"k", hash: 1 };
const OTHER: Key = Key { bytes: b"o", hash: 1 };

/// The words of an entry that [`fill`] stores.
const ENTRY_WORDS: usize = cache::entry::words(1, 9);

/// One set, with room for exactly `ways` entries, so that every store reuses the same words.
fn table(ways: usize) -> Table {
    let (set_words, capacity) = (4, ways * ENTRY_WORDS);
    let geometry = cache::geometry::Geometry {
        policy: cache::policy::PolicyKind::Fifo,
        params: cache::policy::Params { ways, hp: 1 },
        shards: 1,
        sets: 1,
        set_words,
        capacity,
        shard_words: set_words + capacity,
        block_words: ENTRY_WORDS,
        lent_blocks: 1,
    };
    Table::new(geometry, 0).unwrap()
}

fn fill(table: &Table, key: Key, fetch: impl FnOnce() -> u8) {
    if let Some(write_version) = table.write_version(key.hash) {
        let version = fetch();
        table.fill(
            key,
            write_version,
            Meta { expires: 9, cas: version.into(), ..Meta::default() },
            &[version; 9],
        );
    }
}

fn read(table: &Table) -> Option<u8> {
    let mut value = Box::new([0; MAX_VALUE]);
    let Lookup::Hit(meta, len) = table.read(KEY, 0, &mut value) else { return None };
    assert_eq!(value[..len], [meta.cas as u8; 9], "a torn entry");
    Some(value[0])
}

/// Runs two threads beside a reader, then the reader again.
///
/// Loom looks for a race only against an atomic's latest access, so a writer that loads a word
/// before it stores to it hides the reads that came earlier. Hence each thread gets to start first.
fn explore<S: Send + Sync + 'static>(
    state: fn() -> S,
    first: impl Fn(&S) + Copy + Send + Sync + 'static,
    second: fn(&S),
    reader: fn(&S),
) {
    let work = move |role: usize, state: &S| match role % 3 {
        0 => reader(state),
        1 => first(state),
        _ => second(state),
    };
    let mut model = loom::model::Builder::new();
    // A second preemption with a writer first takes minutes.
    for (leader, preemptions) in [(0, 2), (1, 1), (2, 1)] {
        (model.preemption_bound, model.max_branches) = (Some(preemptions), 10_000);
        model.check(move || {
            let run = move || {
                let state = Arc::new(state());
                let threads = [leader + 1, leader + 2].map(|role| {
                    let state = state.clone();
                    spawn(move || work(role, &state))
                });
                work(leader, &state);
                threads.into_iter().for_each(|thread| thread.join().unwrap());
                reader(&state);
            };
            spawn(run).join().unwrap();
        });
    }
}

fn spawn(work: impl FnOnce() + Send + 'static) -> loom::thread::JoinHandle<()> {
    Builder::new().stack_size(1 << 18).spawn(work).unwrap()
}

struct System {
    table: Table,
    memcached: loom::sync::Mutex<u8>,
    acknowledged: AtomicU8,
}

/// A write, wrapped in `protect`, races with a fill and with a read.
fn race(protect: fn(&Table, &dyn Fn())) {
    explore(
        || System {
            table: table(1),
            memcached: loom::sync::Mutex::new(1),
            acknowledged: AtomicU8::new(1),
        },
        move |system| {
            protect(&system.table, &|| *system.memcached.lock().unwrap() = 2);
            system.acknowledged.store(2, Release);
        },
        |system| fill(&system.table, KEY, || *system.memcached.lock().unwrap()),
        |system| {
            let floor = system.acknowledged.load(Acquire);
            assert!(read(&system.table).is_none_or(|version| version >= floor), "a stale read");
        },
    );
}

#[test]
fn no_read_after_an_acknowledged_write_is_stale() {
    race(|table, write| {
        let hold = table.hold(KEY);
        write();
        table.release(hold);
    });
}

#[test]
fn no_read_after_an_acknowledged_flush_is_stale() {
    race(|table, write| {
        let pause = table.pause();
        write();
        table.resume(pause);
    });
}

#[test]
#[should_panic = "a stale read"]
fn dropping_the_entry_without_holding_it_is_not_enough() {
    race(|table, write| {
        table.release(table.hold(KEY));
        write();
    });
}

#[test]
fn a_read_never_sees_a_torn_entry_or_another_keys() {
    explore(
        || {
            let table = table(1);
            fill(&table, KEY, || 1);
            table
        },
        |table| fill(table, OTHER, || 7),
        |_| {},
        |table| assert_ne!(read(table), Some(7)),
    );
}

/// A short entry lies before `KEY`'s. Its longer replacement fits neither its place nor the arena's
/// end, so `KEY`'s entry slides down and the replacement overwrites where it was.
#[test]
fn a_read_never_sees_an_entry_torn_by_compaction() {
    explore(
        || {
            let table = table(2);
            let write_version = table.write_version(OTHER.hash).unwrap();
            assert!(table.fill(OTHER, write_version, Meta::default(), b"short"));
            fill(&table, KEY, || 1);
            table
        },
        |table| {
            fill(table, OTHER, || 7);
            assert_eq!(table.stats().1, 2 * ENTRY_WORDS as u64 * 8, "the arena was not compacted");
            assert_eq!(read(table), Some(1), "the entry that moved was lost");
        },
        |_| {},
        |table| assert!(matches!(read(table), None | Some(1)), "another key's value"),
    );
}

/// The log has room for one value, and the block that it returns goes to an entry.
#[test]
fn a_read_of_the_log_never_sees_a_later_value_or_entry() {
    explore(
        || {
            let (table, log) = (table(2), ValueLog::default());
            let extent = log.append(&table, &[1; 32]).unwrap();
            (table, log, extent)
        },
        |(table, log, _)| _ = log.append(table, &[2; 32]),
        |(table, log, _)| {
            (0..2).for_each(|_| log.start_over(table));
            [KEY, OTHER].into_iter().for_each(|key| fill(table, key, || 7));
        },
        |(table, log, extent)| {
            assert!(log.read(table, *extent, &mut Vec::new()).is_none_or(|value| value == [1; 32]));
        },
    );
}
