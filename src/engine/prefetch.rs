//! Starts loading the parts of the table that requests will need, before those requests are run.
//!
//! An event loop reads from every client before it serves any. The keys are collected meanwhile,
//! so that their cache misses overlap instead of following one another.

use crate::cache::Table;
use crate::protocol::likely_keys;

/// Loading more keys than this ahead would push the first ones out of the processor's caches.
const MAX_KEYS: usize = 256;

#[derive(Default)]
pub struct Prefetcher {
    /// Each key's hash, and whether its command seems to be a read.
    keys: Vec<(u64, bool)>,
}

impl Prefetcher {
    /// Notes the keys in bytes that a client has just sent.
    #[inline]
    pub fn note(&mut self, table: &Table, input: &[u8]) {
        for (key, is_read) in likely_keys(input).take(MAX_KEYS - self.keys.len()) {
            let hash = table.key(key).hash;
            table.prefetch_shard(hash);
            self.keys.push((hash, is_read));
        }
    }

    /// Takes the remaining steps for all the keys that have been noted.
    #[inline]
    pub fn finish(&mut self, table: &Table) {
        if self.keys.is_empty() {
            return;
        }
        self.keys.iter().for_each(|&(hash, _)| table.prefetch_set(hash));
        for (hash, is_read) in self.keys.drain(..) {
            if is_read { table.prefetch_ordered_read(hash) } else { table.prefetch_hold(hash) }
        }
    }
}
