//! Keys that memcached may have marked stale.
//!
//! Any `mg` of such an item takes its one recache token, so a plain read of it is forwarded as it
//! came instead of being fetched. A key that is forgotten here costs a token that must be handed
//! back; one that is remembered wrongly is served uncached.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};

const SLOTS: usize = 1 << 16;

pub struct StaleMarks {
    fingerprints: Box<[AtomicU32]>,
    /// Most applications never mark an item, and their misses need not look.
    ever_used: AtomicBool,
}

impl Default for StaleMarks {
    fn default() -> Self {
        Self {
            fingerprints: (0..SLOTS).map(|_| AtomicU32::new(0)).collect(),
            ever_used: false.into(),
        }
    }
}

impl StaleMarks {
    fn slot(&self, hash: u64) -> (&AtomicU32, u32) {
        (&self.fingerprints[hash as usize % SLOTS], (hash >> 32) as u32 | 1)
    }

    pub fn mark(&self, hash: u64) {
        let (slot, fingerprint) = self.slot(hash);
        slot.store(fingerprint, SeqCst);
        self.ever_used.store(true, SeqCst);
    }

    #[inline]
    pub fn contains(&self, hash: u64) -> bool {
        let (slot, fingerprint) = self.slot(hash);
        self.ever_used.load(SeqCst) && slot.load(SeqCst) == fingerprint
    }

    pub fn unmark(&self, hash: u64) {
        if self.contains(hash) {
            self.slot(hash).0.store(0, SeqCst);
        }
    }
}
