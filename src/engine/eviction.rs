//! Keeps hot items warm in memcached, and evicted ones out of the cache.
//!
//! memcached does not see hits, so it would evict the hottest items first. It evicts from each slab
//! class separately. Each time an eighth of a class turns over, a new *generation* begins for the
//! item sizes of that class, and entries of older ones are fetched again when they are next read.
//! That bumps the items that are in use. An item that is evicted has not been fetched for about a
//! whole turnover, so its entry is no longer served.
//!
//! Turnover is measured from memcached's statistics, and between two reports of those is estimated
//! from the bytes written. While memcached is under half full and evicts nothing, there is none.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use super::time::Timestamp;
use crate::cache::{MAX_LARGE_VALUE, Table};
use crate::protocol::MAX_KEY;

/// As many as an entry has room to tell apart.
pub const GENERATIONS: u16 = 2048;
const GENERATIONS_PER_TURNOVER: u64 = 8;
/// What memcached adds to an item's key and value, if it has a cas and no flags.
pub const ITEM_OVERHEAD: usize = 59;
/// The sizes of slab classes are multiples of this.
const CHUNK_ALIGNMENT: usize = 8;
const ALL_SIZES: Range<usize> = 0..usize::MAX;
/// memcached counts as evicting for this long after it last did.
const EVICTING_FOR: Duration = Duration::from_secs(60);
/// Threads report what they have written in steps of this many bytes.
pub const WRITE_STEP: usize = 32 << 10;

/// The bytes that an item takes in memcached, which decide its slab class.
#[inline(always)]
pub fn item_size(key_len: usize, value_len: usize, flags: u32, cas: u64) -> usize {
    ITEM_OVERHEAD + key_len + value_len + 4 * usize::from(flags != 0) - 8 * usize::from(cas == 0)
}

/// What memcached's statistics say of its memory.
#[derive(Clone, Debug, Default)]
pub struct MemoryReport {
    pub limit: u64,
    pub used: u64,
    pub classes: BTreeMap<u32, SlabClass>,
    /// Items that were lost other than from the end of an LRU list, as when a slab page is
    /// reassigned, or that memcached gave a new cas by itself.
    pub other_changes: u64,
}

#[derive(Clone, Debug, Default)]
pub struct SlabClass {
    /// The item sizes that an eviction from this class may concern.
    pub sizes: Range<usize>,
    pub items: u64,
    pub evicted: u64,
}

/// When the next generation of some sizes begins, unless a report comes first.
struct Forecast {
    sizes: Range<usize>,
    /// The count of bytes written at which it begins, and how many more begin each one after it.
    next_at: u64,
    step: u64,
}

struct Turnover {
    /// The share of the class that has been evicted since its generation began.
    share: f64,
    evicted_at: Timestamp,
}

#[derive(Default)]
struct State {
    last: Option<MemoryReport>,
    written_at_last: u64,
    /// The least memory in use since the last generation for all sizes began.
    least_used: u64,
    evicting: BTreeMap<u32, Turnover>,
    forecasts: Vec<Forecast>,
}

pub struct Eviction {
    /// One for every [`CHUNK_ALIGNMENT`] item sizes.
    generations: Box<[AtomicU16]>,
    is_evicting: AtomicBool,
    /// The bytes written so far, and the count at which the earliest forecast is due.
    written: AtomicU64,
    next_at: AtomicU64,
    state: Mutex<State>,
}

impl Default for Eviction {
    fn default() -> Self {
        let slots = slot(item_size(MAX_KEY, MAX_LARGE_VALUE, 1, 1)) + 1;
        Self {
            generations: (0..slots).map(|_| 0.into()).collect(),
            is_evicting: false.into(),
            written: 0.into(),
            next_at: u64::MAX.into(),
            state: Mutex::default(),
        }
    }
}

#[inline(always)]
fn slot(item_size: usize) -> usize {
    item_size.div_ceil(CHUNK_ALIGNMENT)
}

impl Eviction {
    #[inline(always)]
    pub fn generation(&self, item_size: usize) -> u16 {
        self.generations.get(slot(item_size)).map_or(0, |generation| generation.load(Relaxed))
    }

    /// Whether memcached has lately evicted items of a size that is cached.
    #[inline]
    pub fn is_evicting(&self) -> bool {
        self.is_evicting.load(Relaxed)
    }

    pub fn note_written(&self, bytes: usize, table: &Table) {
        let written = self.written.fetch_add(bytes as u64, Relaxed) + bytes as u64;
        if written < self.next_at.load(Relaxed) {
            return;
        }
        let forecasts = &mut self.state().forecasts;
        for due in forecasts.iter_mut().filter(|forecast| written >= forecast.next_at) {
            due.next_at = written.saturating_add(due.step);
            self.next_generation(&due.sizes, table);
        }
        self.publish(forecasts);
    }

    /// Classes whose items are all larger than a value of `largest_cached` bytes are ignored.
    pub fn observe(
        &self,
        report: MemoryReport,
        largest_cached: usize,
        table: &Table,
        now: Timestamp,
    ) {
        let state = &mut *self.state();
        let last = state.last.take().unwrap_or_else(|| {
            state.least_used = report.used;
            report.clone()
        });
        let written = self.written.load(Relaxed);
        let lately = written - std::mem::replace(&mut state.written_at_last, written);
        let forecast = |sizes, first: u64, step| Forecast {
            sizes,
            next_at: written.saturating_add(first),
            step,
        };
        state.forecasts.clear();
        state.evicting.retain(|_, turnover| now.since(turnover.evicted_at) < EVICTING_FOR);

        let largest_item = item_size(MAX_KEY, largest_cached, 1, 1);
        for (id, class) in &report.classes {
            let before = last.classes.get(id).map_or(0, |class| class.evicted);
            // A count that has fallen was reset.
            let evicted = class.evicted.checked_sub(before).unwrap_or(class.evicted);
            if evicted == 0 || class.sizes.start > largest_item {
                continue;
            }
            let share = evicted as f64 / class.items.max(1) as f64;
            // A class that has only now begun to evict counts as having turned over.
            let total = share + state.evicting.get(id).map_or(1.0, |turnover| turnover.share);
            let is_due = total * GENERATIONS_PER_TURNOVER as f64 >= 1.0;
            if is_due {
                self.next_generation(&class.sizes, table);
            }
            let turnover = Turnover { share: if is_due { 0.0 } else { total }, evicted_at: now };
            state.evicting.insert(*id, turnover);
            if lately > 0 {
                let step = (lately as f64 / share) as u64 / GENERATIONS_PER_TURNOVER;
                state.forecasts.push(forecast(class.sizes.clone(), step, step));
            }
        }
        let is_evicting = !state.evicting.is_empty();
        self.is_evicting.store(is_evicting, Relaxed);

        // While memcached fills up, or is written to very fast, any class may be the next to evict.
        let (step, half) = (report.limit / GENERATIONS_PER_TURNOVER, report.limit / 2);
        state.least_used = state.least_used.min(report.used);
        if report.other_changes != last.other_changes
            || (report.used >= half && report.used - state.least_used > step)
        {
            self.next_generation(&ALL_SIZES, table);
            state.least_used = report.used;
        }
        let headroom = if is_evicting { 0 } else { half.saturating_sub(report.used) };
        state.forecasts.push(forecast(ALL_SIZES, step.max(headroom), step));
        self.publish(&state.forecasts);
        state.last = Some(report);
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn publish(&self, forecasts: &[Forecast]) {
        let earliest = forecasts.iter().map(|forecast| forecast.next_at).min();
        self.next_at.store(earliest.unwrap_or(u64::MAX), Relaxed);
    }

    /// The caller holds the state's lock.
    fn next_generation(&self, sizes: &Range<usize>, table: &Table) {
        // An item can take a few bytes more than `item_size` says, if memcached was built with
        // 64-bit flags or a client chose a cas of 0. So the slot below the class is included.
        let slots = self.generations.iter().take(slot(sizes.end.saturating_sub(1)) + 1);
        let mut has_wrapped = false;
        for generation in slots.skip(slot(sizes.start).saturating_sub(1)) {
            let next = (generation.load(Relaxed) + 1) % GENERATIONS;
            generation.store(next, Relaxed);
            has_wrapped |= next == 0;
        }
        if has_wrapped {
            // Otherwise entries that have not been read since the number was last used would pass
            // as new.
            table.clear();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cache::{Config, Geometry};

    const MIB: u64 = 1 << 20;
    /// Two of memcached's default slab classes, as `memcached -vv` prints them.
    const SMALL: Range<usize> = 97..121;
    const HUGE: Range<usize> = 82_697..103_377;

    /// The generations that each step begins for items of `watched` bytes. A step is so many MiB
    /// written, and then a report of the MiB used of 64, and of the evictions so far from a class
    /// of 1,000 items of these sizes.
    fn generations<const N: usize>(
        sizes: Range<usize>,
        watched: usize,
        steps: [(u64, u64, u64); N],
    ) -> [u16; N] {
        let table = Table::new(Geometry::new(&Config::new(1 << 20)).unwrap(), 0).unwrap();
        let eviction = Eviction::default();
        steps.map(|(written, used, evicted)| {
            let before = eviction.generation(watched);
            (0..written).for_each(|_| eviction.note_written(MIB as usize, &table));
            let classes = [(1, SlabClass { sizes: sizes.clone(), items: 1000, evicted })].into();
            let report =
                MemoryReport { limit: 64 * MIB, used: used * MIB, classes, other_changes: 0 };
            eviction.observe(report, 4096, &table, Timestamp(0));
            eviction.generation(watched) - before
        })
    }

    #[test]
    fn overwrites_and_old_evictions_cost_nothing() {
        assert_eq!(generations(SMALL, 100, [(0, 10, 900), (20, 10, 900), (20, 10, 900)]), [0; 3]);
        assert_eq!(generations(SMALL, 100, [(0, 60, 0), (7, 60, 0), (7, 60, 0)]), [0; 3]);
    }

    #[test]
    fn filling_up_is_seen_before_the_first_eviction_however_fast() {
        let slowly = [(0, 20, 0), (7, 27, 0), (4, 31, 0), (5, 36, 0), (5, 41, 0), (5, 46, 0)];
        assert_eq!(generations(SMALL, 1000, slowly), [0, 0, 0, 1, 0, 1]);
        // At 32, 40 and 48 MiB, and when the report confirms it.
        assert_eq!(generations(SMALL, 1000, [(0, 0, 0), (50, 50, 0)]), [0, 4]);
    }

    #[test]
    fn evictions_count_by_their_share_of_a_class_that_is_cached() {
        let steps = [(0, 60, 0), (0, 60, 1), (0, 60, 100), (0, 60, 130), (0, 60, 140)];
        assert_eq!(generations(SMALL, 100, steps), [0, 1, 0, 1, 0]);
        assert_eq!(generations(HUGE, 100_000, steps), [0; 5]);
        // The class turned over in 4 MiB, so every MiB now begins a generation.
        assert_eq!(generations(SMALL, 100, [(0, 60, 0), (4, 60, 1000), (3, 60, 1000)]), [0, 1, 3]);
    }

    #[test]
    fn evictions_cost_only_the_sizes_of_their_class() {
        let steps = [(0, 60, 0), (4, 60, 1000), (3, 60, 2000)];
        for (size, expected) in [(88, [0; 3]), (97, [0, 1, 4]), (120, [0, 1, 4]), (121, [0; 3])] {
            assert_eq!(generations(SMALL, size, steps), expected, "{size}");
        }
    }
}
