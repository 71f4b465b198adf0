//! Model-checks the table's own source with loom: every interleaving, and every weak-memory outcome.
#![allow(dead_code, unused_imports, reason = "only part of the included source is exercised")]

#[path = "../src/cache"]
mod cache {
    pub mod config;
    pub mod entry;
    pub mod geometry;
    pub mod holds;
    pub mod policy;
    pub mod seqlock;
    pub mod shard;
    pub mod table;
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
use loom::sync::atomic::{AtomicU8, Ordering::*};
use loom::thread::Builder;

const KEY: Key = Key { bytes: b"k", hash: 1 };
const OTHER: Key = Key { bytes: b"o", hash: 1 };

/// Room for one entry, so that every store reuses the same words.
fn table() -> Table {
    let params = cache::policy::Params { ways: 1, hp: 1 };
    let geometry = cache::geometry::Geometry {
        policy: cache::policy::PolicyKind::Bmc,
        params,
        shards: 1,
        sets: 1,
        set_words: 4,
        capacity: 6,
        shard_words: 10,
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

/// Runs two threads beside a reader in every order.
fn explore<S: Send + Sync + 'static>(
    state: fn() -> S,
    first: impl Fn(&S) + Copy + Send + Sync + 'static,
    second: fn(&S),
    reader: fn(&S),
) {
    let mut model = loom::model::Builder::new();
    (model.preemption_bound, model.max_branches) = (Some(2), 10_000);
    model.check(move || {
        let run = move || {
            let [state, for_first, for_second] = std::array::repeat(Arc::new(state()));
            let threads = [spawn(move || first(&for_first)), spawn(move || second(&for_second))];
            reader(&state);
            threads.into_iter().for_each(|thread| thread.join().unwrap());
            reader(&state);
        };
        spawn(run).join().unwrap();
    });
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
            table: table(),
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
            let table = table();
            fill(&table, KEY, || 1);
            table
        },
        |table| fill(table, OTHER, || 7),
        |_| {},
        |table| assert_ne!(read(table), Some(7)),
    );
}
