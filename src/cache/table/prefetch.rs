//! Starts loading the memory that reads, holds and fills will touch.
//!
//! A key's shard leads to its set, and its set to its entry. A caller with a batch of keys takes one
//! step for all of them before the next, so that the cache misses of each step overlap.

use super::super::policy::Way;
use super::super::shard;
use super::super::sync::prefetch;
use super::{Location, Table};

impl Table {
    /// Starts loading what says where the key's set is.
    #[inline(always)]
    pub fn prefetch_shard(&self, hash: u64) {
        let (index, _) = shard::place(hash, self.headers.len());
        prefetch(self.headers.as_ptr().wrapping_add(index).addr());
    }

    /// Takes both of the steps below for a batch of keys.
    #[inline(always)]
    pub fn prefetch_reads(&self, hashes: impl Iterator<Item = u64> + Clone) {
        hashes.clone().for_each(|hash| self.prefetch_set(hash));
        hashes.for_each(|hash| self.prefetch_entry(hash));
    }

    /// The first step of a batched read: starts loading the key's set.
    #[inline]
    pub fn prefetch_set(&self, hash: u64) {
        prefetch(self.locate(hash).set.address());
    }

    /// The second step, once the set has arrived: starts loading what the read will touch, or the
    /// write version that follows a miss.
    #[inline(always)]
    pub fn prefetch_entry(&self, hash: u64) {
        let location = self.locate(hash);
        match location.set.matching(shard::tag(hash)) {
            0 => prefetch(self.holds.address(hash)),
            candidates => {
                let way = candidates.trailing_zeros() as Way;
                location.prefetch_way(way);
                if !location.set.is_settled(way) {
                    self.prefetch_policy(&location);
                }
            }
        }
    }

    /// As [`Table::prefetch_entry`], for a read that may need its write version even if it hits.
    #[inline]
    pub fn prefetch_ordered_read(&self, hash: u64) {
        prefetch(self.holds.address(hash));
        self.prefetch_entry(hash);
    }

    /// The second step of a batched write: starts loading what its hold will change.
    #[inline]
    pub fn prefetch_hold(&self, hash: u64) {
        let location = self.locate(hash);
        prefetch(self.holds.address(hash));
        prefetch(self.states.as_ptr().wrapping_add(location.index).addr());
        if let candidates @ 1.. = location.set.matching(shard::tag(hash)) {
            location.prefetch_way(candidates.trailing_zeros() as Way);
            self.prefetch_policy(&location);
        }
    }

    /// The second step of a batched fill: starts loading what it will change.
    #[inline]
    pub fn prefetch_fill(&self, hash: u64) {
        let location = self.locate(hash);
        prefetch(self.holds.address(hash));
        self.prefetch_policy(&location);
        if let Some(way) = location.set.next_victim() {
            location.prefetch_way(way);
        }
    }

    #[inline(always)]
    fn prefetch_policy(&self, location: &Location<'_>) {
        let policy = location.header.policy_address + location.set_index * self.policy_bytes;
        for offset in [0, 64, 128, self.policy_bytes.saturating_sub(1)] {
            prefetch(policy + offset);
        }
        prefetch(location.header.dispatch_address);
        prefetch(self.states.as_ptr().wrapping_add(location.index).addr());
    }
}

impl Location<'_> {
    #[inline(always)]
    fn prefetch_way(&self, way: Way) {
        let entry = self.shard.entry_address(self.set.offset(way));
        prefetch(entry);
        prefetch(entry + 64);
    }
}
