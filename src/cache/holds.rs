//! Holds and write versions: the rule that keeps a slow fill from undoing a write.
//!
//! A write holds its key from before it is sent until it is confirmed. A fetch takes a write version
//! before it is sent, and its answer may be stored only if the write version is still good: no hold
//! existed at any time in between. Keys share counters, which can only refuse a fill needlessly.

use super::sync::{AtomicU64, Ordering::SeqCst};

/// A counter's low half is the holds in force, its high half all that were ever taken.
const TAKE: u64 = 1 << 32 | 1;

/// A write in flight. It must go back to the table.
#[derive(Debug)]
#[must_use]
pub struct Hold {
    pub(super) stripe: usize,
    /// The value of the key's counter just before this hold was taken.
    pub(super) before: u64,
}

/// A hold on every key at once. It must go back to the table.
#[derive(Debug)]
#[must_use]
pub struct Pause(());

/// The state of a key's counters when its fetch began.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WriteVersion {
    pub(super) key: u64,
    pub(super) all: u64,
}

impl WriteVersion {
    pub(super) fn epoch(self) -> u32 {
        (self.all >> 32) as u32
    }
}

pub struct Holds {
    stripes: Box<[AtomicU64]>,
    all: AtomicU64,
}

#[inline]
pub fn in_force(counter: u64) -> u64 {
    counter & 0xffff_ffff
}

#[inline]
pub fn taken(counter: u64) -> u32 {
    (counter >> 32) as u32
}

impl Holds {
    pub fn new(stripes: usize) -> Self {
        Self { stripes: (0..stripes).map(|_| AtomicU64::new(0)).collect(), all: AtomicU64::new(0) }
    }

    #[inline]
    fn stripe(&self, hash: u64) -> usize {
        (((hash >> 32) * self.stripes.len() as u64) >> 32) as usize
    }

    /// Where the key's counter is, for prefetching.
    #[inline]
    pub fn address(&self, hash: u64) -> usize {
        self.stripes.as_ptr().addr() + self.stripe(hash) * size_of::<AtomicU64>()
    }

    pub fn hold(&self, hash: u64) -> Hold {
        let stripe = self.stripe(hash);
        Hold { stripe, before: self.stripes[stripe].fetch_add(TAKE, SeqCst) }
    }

    /// Returns whether no other hold on the key remains.
    pub fn release(&self, hold: Hold) -> bool {
        in_force(self.stripes[hold.stripe].fetch_sub(1, SeqCst)) == 1
    }

    /// Also begins a new epoch, which empties the table.
    pub fn pause(&self) -> Pause {
        self.all.fetch_add(TAKE, SeqCst);
        Pause(())
    }

    pub fn resume(&self, _pause: Pause) {
        self.all.fetch_sub(1, SeqCst);
    }

    #[inline]
    pub fn epoch(&self) -> u32 {
        (self.all.load(SeqCst) >> 32) as u32
    }

    pub fn is_paused(&self) -> bool {
        in_force(self.all.load(SeqCst)) > 0
    }

    /// `None` while the key is held.
    #[inline]
    pub fn write_version(&self, hash: u64) -> Option<WriteVersion> {
        let (_, version) = self.counters(hash);
        (in_force(version.key | version.all) == 0).then_some(version)
    }

    /// The number of the key's counter, and the counters' values even if a hold is in force.
    #[inline]
    pub fn counters(&self, hash: u64) -> (usize, WriteVersion) {
        let stripe = self.stripe(hash);
        (
            stripe,
            WriteVersion { key: self.stripes[stripe].load(SeqCst), all: self.all.load(SeqCst) },
        )
    }

    /// Holds on single keys now in force.
    pub fn count(&self) -> u64 {
        self.stripes.iter().map(|stripe| in_force(stripe.load(SeqCst))).sum()
    }
}
