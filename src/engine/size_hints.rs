//! The sizes of large items, as last written or fetched, so that memory can be set aside for a
//! read before it is sent. A hint that is lost or wrong costs a repeated read or a needless wait.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

use super::buffer::SMALL;

const SLOTS: usize = 1 << 16;

pub struct SizeHints {
    /// A key's fingerprint above its size in units of [`SMALL`].
    slots: Box<[AtomicU32]>,
    /// Many applications have no large item, and their misses need not look.
    ever_used: AtomicBool,
}

impl Default for SizeHints {
    fn default() -> Self {
        Self { slots: (0..SLOTS).map(|_| AtomicU32::new(0)).collect(), ever_used: false.into() }
    }
}

impl SizeHints {
    fn slot(&self, hash: u64) -> (&AtomicU32, u32) {
        (&self.slots[hash as usize % SLOTS], (hash >> 48) as u32)
    }

    /// 0 for an item that is small or unknown.
    #[inline]
    pub fn get(&self, hash: u64) -> usize {
        if !self.ever_used.load(Relaxed) {
            return 0;
        }
        let (slot, fingerprint) = self.slot(hash);
        let word = slot.load(Relaxed);
        if word >> 16 == fingerprint { usize::from(word as u16) * SMALL } else { 0 }
    }

    #[inline]
    pub fn note(&self, hash: u64, size: usize) {
        if size > SMALL || self.get(hash) > 0 {
            self.store(hash, if size > SMALL { size.div_ceil(SMALL) } else { 0 });
        }
    }

    #[cold]
    fn store(&self, hash: u64, units: usize) {
        let (slot, fingerprint) = self.slot(hash);
        slot.store(fingerprint << 16 | units.min(u16::MAX.into()) as u32, Relaxed);
        if !self.ever_used.load(Relaxed) {
            self.ever_used.store(true, Relaxed);
        }
    }
}
