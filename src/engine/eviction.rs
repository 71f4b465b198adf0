//! Keeps hot items warm in memcached, and evicted ones out of the cache.
//!
//! memcached does not see hits, so it would evict the hottest items first. Each time an eighth of
//! its memory turns over, a new *generation* begins, and entries of older ones are fetched again
//! when they are next read. That bumps the items that are in use. An item that is evicted has not
//! been fetched for about a whole turnover, so its entry is no longer served.
//!
//! Turnover is measured from memcached's statistics, and between two looks at those is estimated
//! from the bytes written. While memcached is under half full and evicts nothing, there is none.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use super::Timestamp;
use crate::cache::Table;

/// As many as an entry has room to tell apart.
pub const GENERATIONS: u8 = 64;
const GENERATIONS_PER_TURNOVER: u64 = 8;
/// What memcached adds to an item's key and value, roughly.
pub const ITEM_OVERHEAD: usize = 56;
/// memcached counts as evicting for this long after it last did.
const EVICTING_FOR: Duration = Duration::from_secs(60);
/// Threads report what they have written in steps of this many bytes.
pub const WRITE_STEP: usize = 32 << 10;

/// What memcached's statistics say of its memory.
#[derive(Clone, Debug, Default)]
pub struct MemoryReport {
    pub limit: u64,
    pub used: u64,
    pub classes: BTreeMap<u32, SlabClass>,
    /// Items lost other than from the end of an LRU list, as when a slab page is reassigned.
    pub other_losses: u64,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct SlabClass {
    pub items: u64,
    pub bytes: u64,
    pub evicted: u64,
}

#[derive(Default)]
struct State {
    last: Option<MemoryReport>,
    written_at_last: u64,
    /// Since the generation began: the share of each class evicted, and the least memory in use.
    turnover: BTreeMap<u32, f64>,
    least_used: u64,
    evicted_at: Option<Timestamp>,
}

pub struct Eviction {
    generation: AtomicU8,
    is_evicting: AtomicBool,
    /// Bytes written, how many begin the next generation, and how many more each one after it.
    written: AtomicU64,
    next_at: AtomicU64,
    step: AtomicU64,
    state: Mutex<State>,
}

impl Default for Eviction {
    fn default() -> Self {
        Self {
            generation: 0.into(),
            is_evicting: false.into(),
            written: 0.into(),
            next_at: u64::MAX.into(),
            step: 0.into(),
            state: Mutex::default(),
        }
    }
}

impl Eviction {
    #[inline]
    pub fn generation(&self) -> u8 {
        self.generation.load(Relaxed) % GENERATIONS
    }

    /// Whether memcached has lately evicted items of a size that is cached.
    #[inline]
    pub fn is_evicting(&self) -> bool {
        self.is_evicting.load(Relaxed)
    }

    pub fn note_written(&self, bytes: usize, table: &Table) {
        let written = self.written.fetch_add(bytes as u64, Relaxed) + bytes as u64;
        let next = |at| (written >= at).then(|| written.saturating_add(self.step.load(Relaxed)));
        if self.next_at.fetch_update(Relaxed, Relaxed, next).is_ok() {
            self.next_generation(table);
        }
    }

    pub fn observe(
        &self,
        report: MemoryReport,
        largest_cached: usize,
        table: &Table,
        now: Timestamp,
    ) {
        // A slab class whose items are larger on average has none that are cached.
        let largest_item = 2 * largest_cached as u64;
        let state = &mut *self.state.lock().unwrap_or_else(PoisonError::into_inner);
        let last = state.last.take().unwrap_or_else(|| {
            state.least_used = report.used;
            report.clone()
        });
        let mut fastest: f64 = 0.0;
        for (id, class) in &report.classes {
            let before = last.classes.get(id).map_or(0, |class| class.evicted);
            // A count that has fallen was reset.
            let evicted = class.evicted.checked_sub(before).unwrap_or(class.evicted);
            if evicted > 0 && class.bytes <= class.items.saturating_mul(largest_item) {
                let share = evicted as f64 / class.items.max(1) as f64;
                *state.turnover.entry(*id).or_default() += share;
                (fastest, state.evicted_at) = (fastest.max(share), Some(now));
            }
        }
        let is_evicting = state.evicted_at.is_some_and(|at| now.since(at) < EVICTING_FOR);
        let was_evicting = self.is_evicting.swap(is_evicting, Relaxed);
        let (mut step, half) = (report.limit / GENERATIONS_PER_TURNOVER, report.limit / 2);
        state.least_used = state.least_used.min(report.used);
        if (is_evicting && !was_evicting)
            || report.other_losses > last.other_losses
            || (report.used >= half && report.used - state.least_used > step)
            || state.turnover.values().any(|share| share * GENERATIONS_PER_TURNOVER as f64 >= 1.0)
        {
            self.next_generation(table);
            state.turnover.clear();
            state.least_used = report.used;
        }

        let written = self.written.load(Relaxed);
        let lately = written - std::mem::replace(&mut state.written_at_last, written);
        if fastest > 0.0 && lately > 0 {
            // A small class turns over long before the whole does.
            step = step.min((lately as f64 / fastest) as u64 / GENERATIONS_PER_TURNOVER);
        }
        let headroom = if is_evicting { 0 } else { half.saturating_sub(report.used) };
        self.step.store(step, Relaxed);
        self.next_at.store(written.saturating_add(step.max(headroom)), Relaxed);
        state.last = Some(report);
    }

    fn next_generation(&self, table: &Table) {
        if self.generation.fetch_add(1, Relaxed) % GENERATIONS == GENERATIONS - 1 {
            // Or entries that have not been read since would pass as new.
            table.clear();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cache::{Config, Geometry};

    const MIB: u64 = 1 << 20;

    /// The generations begun by each step: MiB written, then a report of the MiB used of 64 and of
    /// the evictions so far from a class of 1,000 items of this size.
    fn generations<const N: usize>(item_size: u64, steps: [(u64, u64, u64); N]) -> [u8; N] {
        let table = Table::new(Geometry::new(&Config::new(1 << 20)).unwrap(), 0).unwrap();
        let eviction = Eviction::default();
        steps.map(|(written, used, evicted)| {
            let before = eviction.generation();
            (0..written).for_each(|_| eviction.note_written(MIB as usize, &table));
            let classes = [(1, SlabClass { items: 1000, bytes: 1000 * item_size, evicted })].into();
            let report =
                MemoryReport { limit: 64 * MIB, used: used * MIB, classes, other_losses: 0 };
            eviction.observe(report, 4096, &table, Timestamp(0));
            eviction.generation() - before
        })
    }

    #[test]
    fn overwrites_and_old_evictions_cost_nothing() {
        assert_eq!(generations(100, [(0, 10, 900), (20, 10, 900), (20, 10, 900)]), [0; 3]);
        assert_eq!(generations(100, [(0, 60, 0), (7, 60, 0), (7, 60, 0)]), [0; 3]);
    }

    #[test]
    fn filling_up_is_seen_before_the_first_eviction_however_fast() {
        let slowly = [(0, 20, 0), (7, 27, 0), (4, 31, 0), (5, 36, 0), (5, 41, 0), (5, 46, 0)];
        assert_eq!(generations(100, slowly), [0, 0, 0, 1, 0, 1]);
        // At 32, 40 and 48 MiB, and when the report confirms it.
        assert_eq!(generations(100, [(0, 0, 0), (50, 50, 0)]), [0, 4]);
    }

    #[test]
    fn evictions_count_by_their_share_of_a_class_that_is_cached() {
        let steps = [(0, 60, 0), (0, 60, 1), (0, 60, 100), (0, 60, 130), (0, 60, 140)];
        assert_eq!(generations(100, steps), [0, 1, 0, 1, 0]);
        assert_eq!(generations(100_000, steps), [0; 5]);
        // The class turned over in 4 MiB, so every MiB now begins a generation.
        assert_eq!(generations(100, [(0, 60, 0), (4, 60, 1000), (3, 60, 1000)]), [0, 1, 3]);
    }
}
