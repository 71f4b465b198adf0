use std::collections::HashMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use clap::ValueEnum;
use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use super::*;
use crate::cache::policy::PolicyKind;

const MIB: usize = 1 << 20;
const FOREVER: Meta = Meta { expires: u64::MAX, cas: 7, flags: 9, marks: 3 };

fn table() -> Table {
    Table::new(Geometry::new(&Config::new(MIB)).unwrap(), 1).unwrap()
}

fn read(table: &Table, key: &[u8], now: u64) -> Lookup {
    table.read(table.key(key), now, &mut [0; MAX_VALUE])
}

#[test]
fn every_policy_returns_the_latest_value_or_nothing_and_counts_correctly() {
    for &policy in PolicyKind::value_variants().iter().filter(|&&kind| kind != PolicyKind::Belady) {
        for ways in
            [1, 3, 16, 32].into_iter().filter(|&ways| ways == 1 || !policy.is_direct_mapped())
        {
            let cache =
                Cache::new(Config { policy, ways: Some(ways), ..Config::new(MIB) }).unwrap();
            let mut rng = Xoshiro256PlusPlus::seed_from_u64(ways as u64);
            let mut model = HashMap::new();
            for step in 0..60_000_usize {
                let id = rng.random_range(0..20_000_usize) >> rng.random_range(0..4);
                let key = format!("{id:0width$}", width = if id % 97 == 0 { 250 } else { id % 20 });
                let longest = [40, MAX_VALUE + 100, 300, 10][step / 15_000];
                match rng.random_range(0..10) {
                    0 => {
                        cache.remove(key.as_bytes());
                        model.remove(&key);
                    }
                    1..6 => {
                        let value = vec![step as u8; rng.random_range(0..longest)];
                        cache.insert(key.as_bytes(), &value, None);
                        model.insert(key, value);
                    }
                    _ => {
                        let found = cache.get(key.as_bytes());
                        assert!(found.is_none() || found.as_ref() == model.get(&key), "{policy}");
                    }
                }
            }
            let (stats, bytes) = (cache.stats(), cache.table.stats().1);
            let present = model.keys().filter(|key| cache.get(key.as_bytes()).is_some()).count();
            assert_eq!(stats.size, present as u64, "{policy} at {ways} ways");
            assert_eq!(stats.size, stats.adds - stats.evictions - stats.removals, "{policy}");
            assert!(stats.hits > 0 && stats.evictions > 0 && stats.peak_size >= stats.size);
            assert!(bytes < MIB as u64);
        }
    }
}

#[test]
fn a_fill_is_refused_if_any_hold_overlapped_its_fetch() {
    let table = table();
    let key = table.key(b"k");
    let early = table.write_version(key.hash).unwrap();
    let hold = table.hold(key);
    assert_eq!(table.write_version(key.hash), None);
    assert!(!table.fill(key, early, FOREVER, b"old"));
    assert!(table.release(hold));
    assert!(!table.fill(key, early, FOREVER, b"old"));

    let before_clear = table.write_version(key.hash).unwrap();
    table.clear();
    assert!(!table.fill(key, before_clear, FOREVER, b"old"));
    assert!(table.fill(key, table.write_version(key.hash).unwrap(), FOREVER, b"new"));
    table.clear();
    assert_eq!(read(&table, b"k", 0), Lookup::Miss);
    assert_eq!(table.stats().0.size, 0);
}

#[test]
fn an_entry_expires_on_its_millisecond() {
    let table = table();
    let (key, meta) = (table.key(b"k"), Meta { expires: 500, ..FOREVER });
    table.fill(key, table.write_version(key.hash).unwrap(), meta, b"value");
    assert_eq!(read(&table, b"k", 499), Lookup::Hit(meta, 5));
    assert_eq!(read(&table, b"k", 500), Lookup::Expired);
}

#[test]
fn memory_stays_full_as_value_sizes_shift() {
    let cache = Cache::new(Config::new(4 * MIB)).unwrap();
    for (round, size) in [32, 1000, 200, 32].into_iter().enumerate() {
        for id in 0..400_000 {
            cache.insert(format!("{round}{id:015}").as_bytes(), &vec![0; size], None);
        }
        let promised = cache.table.geometry().entries(16, size) as f64;
        let share = cache.stats().size as f64 / promised;
        assert!(
            (0.9..1.1).contains(&share),
            "{size}-byte values fill {share} of the expected entries"
        );
    }
}

#[test]
fn a_small_entry_costs_at_most_96_bytes() {
    let geometry = Geometry::new(&Config::new(256 * MIB)).unwrap();
    assert!(geometry.bytes() <= 256 * MIB);
    assert!(geometry.entries(16, 32) * 96 >= 256 * MIB, "{}", geometry.entries(16, 32));
}

#[derive(Default)]
struct Register(Mutex<Option<Vec<u8>>>);

impl Store for Register {
    type Error = ();
    fn load(&self, _: &[u8]) -> Result<Option<Vec<u8>>, ()> {
        let value = self.0.lock().unwrap().clone();
        std::thread::yield_now();
        Ok(value)
    }
    fn save(&self, _: &[u8], value: &[u8]) -> Result<(), ()> {
        *self.0.lock().unwrap() = Some(value.to_vec());
        Ok(())
    }
    fn delete(&self, _: &[u8]) -> Result<(), ()> {
        *self.0.lock().unwrap() = None;
        Ok(())
    }
}

#[test]
fn the_wrapper_is_never_stale_beside_a_writer() {
    let through = Through::new(Cache::new(Config::new(MIB)).unwrap(), Register::default(), None);
    let acknowledged = AtomicU64::new(0);
    through.set(b"k", &0_u64.to_be_bytes()).unwrap();
    std::thread::scope(|scope| {
        for _ in 0..2 {
            scope.spawn(|| {
                for _ in 0..50_000 {
                    let floor = acknowledged.load(SeqCst);
                    assert!(through.get(b"k").unwrap().unwrap() >= floor.to_be_bytes().to_vec());
                }
            });
        }
        for version in 1..20_000_u64 {
            through.set(b"k", &version.to_be_bytes()).unwrap();
            acknowledged.store(version, SeqCst);
        }
    });
    through.delete(b"k").unwrap();
    assert_eq!(through.get(b"k"), Ok(None));
}

#[test]
fn only_a_sets_own_tags_match_at_any_number_of_ways() {
    for ways in 1..=32 {
        let config = Config { ways: Some(ways), ..Config::new(MIB) };
        let geometry = Geometry::new(&config).unwrap();
        let words: Vec<_> = (0..geometry.shard_words).map(|_| AtomicU64::new(0)).collect();
        let set = shard::Shard::new(&words, &geometry, 0).set(0);
        // Offsets that look like tags lie right behind the tags.
        (0..ways).for_each(|way| set.set_offset(way, 0x0707));
        for way in 0..ways {
            assert_eq!((set.free_way(), set.population()), (Some(way), way));
            set.set_tag(way, 7);
            assert_eq!(set.matching(7), u32::MAX >> (31 - way));
        }
        assert_eq!(set.free_way(), None);
    }
}

#[test]
fn the_log_and_the_entries_share_memory_and_never_spoil_each_other() {
    let table = Table::new(Geometry::new(&Config::new(1 << 20)).unwrap(), 0).unwrap();
    let (log, limit) = (ValueLog::default(), table.geometry().log_words() * 8);
    let fill_up = || {
        let mut value = [0; MAX_VALUE];
        for number in 0..40_000_u32 {
            let name = number.to_le_bytes().repeat(4);
            let key = table.key(&name);
            if let Lookup::Hit(_, len) = table.read(key, 0, &mut value) {
                assert_eq!(value[..len], name.repeat(2));
            }
            table.fill(key, table.write_version(key.hash).unwrap(), FOREVER, &name.repeat(2));
        }
        table.stats().1 as usize
    };
    let all = fill_up();
    let values: Vec<Vec<u8>> = (0..60_usize)
        .map(|number| (0..4097 + number * 2001).map(|at| (at % 251 + number) as u8).collect())
        .collect();
    let mut extents = Vec::new();
    for value in &values {
        extents.push(log.append(&table, value).unwrap());
        if extents.len() % 10 == 0 {
            assert!(fill_up() + log.bytes(&table) <= all);
        }
        // The newest values are all there, up to nearly the limit, and no more than that.
        let mut newer = 0;
        for (extent, value) in extents.iter().zip(&values).rev() {
            newer += value.len().next_multiple_of(8);
            match log.read(&table, *extent, &mut Vec::new()) {
                Some(read) => assert!(read == value && newer <= limit),
                None => assert!(newer > limit - MAX_LARGE_VALUE),
            }
        }
    }
    assert_eq!(log.append(&table, &[0; MAX_LARGE_VALUE + 1]), None);
    log.start_over(&table);
    assert_eq!(log.read(&table, extents[59], &mut Vec::new()), Some(&values[59][..]));
    log.start_over(&table);
    assert_eq!((log.bytes(&table), log.read(&table, extents[59], &mut Vec::new())), (0, None));
    fill_up();
    assert_eq!(fill_up(), all);
}
