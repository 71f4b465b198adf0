//! Which misses are worth caching. The table's policy has the last word on those that are.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use super::time::Timestamp;
use crate::cache::{MAX_LARGE_VALUE, MAX_VALUE, Table, ValueLog};

const SLOTS: usize = 1 << 14;
/// The log takes as much memory as is written to it in this time.
const LOG_PERIOD: Duration = Duration::from_secs(60);

/// A thread judges its hit ratio after so many misses.
const STEP: u32 = 256;
/// An overflowing table is thrashing once it has had so many misses more than its hits make up for.
const THRASHING: u64 = 4096;
const MISSES_PER_HIT: u64 = 15;
/// One step in so many is still cached then, so that a large set of popular keys gets in.
const SAMPLING: u32 = 32;
/// So is a key that comes again within about so many misses.
const RECENT_KEYS: usize = 4096;
/// memcached answers each `get` line with a system call, so lines that writes cut short cost more
/// than they save.
const MISSES_PER_WRITE: u64 = 16;

/// The large values of all threads, and the misses by which each earns its place.
pub struct LargeValues {
    pub log: ValueLog,
    /// A key's fingerprint above its misses. Another key's miss takes one off, and then the slot.
    misses: Box<[AtomicU32]>,
    /// When the log was last started over, and its laps then.
    started_at: AtomicU64,
    laps_at_start: AtomicU32,
}

impl Default for LargeValues {
    fn default() -> Self {
        Self {
            log: ValueLog::default(),
            misses: (0..SLOTS).map(|_| AtomicU32::new(0)).collect(),
            started_at: 0.into(),
            laps_at_start: 0.into(),
        }
    }
}

impl LargeValues {
    /// Counts a miss, and says whether the value has earned its place: by two while the log has
    /// room, and then by one for every [`MAX_VALUE`] bytes that it would overwrite.
    pub fn admits(&self, hash: u64, len: usize) -> bool {
        if len > MAX_LARGE_VALUE {
            return false;
        }
        let is_full = self.log.laps() != self.laps_at_start.load(Relaxed);
        let needed = if is_full { len.div_ceil(MAX_VALUE) as u32 } else { 2 };
        let (slot, own) = (&self.misses[hash as usize % SLOTS], (hash >> 32) as u32 & !0xff);
        let word = slot.load(Relaxed);
        let (word, is_admitted) = match (word & !0xff == own, word & 0xff) {
            (true, misses) if misses + 1 >= needed => (own, true),
            (true, _) => (word + 1, false),
            (false, 0) => (own + 1, false),
            (false, _) => (word - 1, false),
        };
        slot.store(word, Relaxed);
        is_admitted
    }

    /// To be called a few times a second, by one thread.
    pub fn tick(&self, table: &Table, now: Timestamp) {
        if now.since(Timestamp(self.started_at.load(Relaxed))) >= LOG_PERIOD {
            self.log.start_over(table);
            self.started_at.store(now.0, Relaxed);
            self.laps_at_start.store(self.log.laps(), Relaxed);
        }
    }
}

/// Notices when a thread's fills only evict each other. Most misses are then not cached, and so
/// need no TTL: they go to memcached as multi-key `get`s, which cost it far less than `mg`.
#[derive(Default)]
pub struct Bypass {
    /// The thread's totals as the step began: hits, misses and writes.
    start: [u64; 3],
    misses_left: u32,
    excess_misses: u64,
    steps: u32,
    is_on: bool,
    writes_are_rare: bool,
    /// Fingerprints of the keys last bypassed; empty until it first thrashes.
    recent: Vec<u32>,
}

impl Bypass {
    /// Counts a miss, and says whether it bypasses the cache. `totals` gives the thread's hits,
    /// misses and writes so far.
    #[inline]
    pub fn takes(
        &mut self,
        table: &Table,
        hash: u64,
        now: Timestamp,
        totals: impl FnOnce() -> [u64; 3],
    ) -> bool {
        if self.misses_left == 0 {
            self.judge(table, now, totals());
        }
        self.misses_left -= 1;
        let fingerprint = (hash >> 32) as u32;
        self.is_on
            && (self.recent.get_mut(hash as usize % RECENT_KEYS))
                .is_none_or(|slot| std::mem::replace(slot, fingerprint) != fingerprint)
    }

    /// Whether a `get` line that starts with a lone key is likely to gain more.
    #[inline]
    pub fn merges_lone_keys(&self) -> bool {
        self.writes_are_rare
    }

    #[cold]
    fn judge(&mut self, table: &Table, now: Timestamp, totals: [u64; 3]) {
        let start = std::mem::replace(&mut self.start, totals);
        let [hits, misses, writes] = [0, 1, 2].map(|at| totals[at] - start[at]);
        self.excess_misses = match table.is_overflowing(now.millis()) {
            true => (self.excess_misses + misses).saturating_sub(hits * MISSES_PER_HIT),
            false => 0,
        }
        .min(2 * THRASHING);
        self.steps = (self.steps + 1) % SAMPLING;
        self.is_on = self.excess_misses >= THRASHING && self.steps > 0;
        if self.is_on {
            self.recent.resize(RECENT_KEYS, 0);
        }
        (self.writes_are_rare, self.misses_left) = (writes * MISSES_PER_WRITE < misses, STEP);
    }

    #[cfg(any(test, feature = "internals"))]
    pub fn force(&mut self, is_on: bool, misses: u32) {
        (self.misses_left, self.is_on, self.writes_are_rare) = (misses, is_on, true);
        self.recent.clear();
    }
}

#[cfg(test)]
mod tests;
