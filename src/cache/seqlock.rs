//! A shard's sequence lock: readers write nothing, and learn afterwards whether they were disturbed.

use super::sync::Ordering::{Acquire, Relaxed, Release};
use super::sync::{AtomicU64, fence};

/// What a reader needs to know before it looks into a shard.
#[derive(Clone, Copy)]
pub struct Plan {
    /// The table's epoch when the shard was last emptied. In any other, the shard counts as empty.
    pub epoch: u32,
    /// How many of its sets the shard uses.
    pub sets: usize,
}

pub struct Gate {
    /// Odd while the shard is being changed.
    version: AtomicU64,
    plan: AtomicU64,
}

impl Gate {
    pub fn new(plan: Plan) -> Self {
        Self { version: AtomicU64::new(0), plan: AtomicU64::new(pack(plan)) }
    }

    #[inline]
    pub fn plan(&self) -> Plan {
        let word = self.plan.load(Relaxed);
        Plan { epoch: (word >> 32) as u32, sets: word as u32 as usize }
    }

    /// Only between [`Gate::close`] and [`Gate::open`].
    pub fn set_plan(&self, plan: Plan) {
        self.plan.store(pack(plan), Relaxed);
    }

    /// Starts a read; `None` while a writer is inside.
    #[inline]
    pub fn enter(&self) -> Option<u64> {
        Some(self.version.load(Acquire)).filter(|version| version % 2 == 0)
    }

    /// Whether all that was read since [`Gate::enter`] belongs together.
    #[inline]
    pub fn undisturbed(&self, version: u64) -> bool {
        fence(Acquire);
        self.version.load(Relaxed) == version
    }

    /// Starts a change. The caller holds the shard's lock.
    pub fn close(&self) {
        self.version.store(self.version.load(Relaxed) + 1, Relaxed);
        fence(Release);
    }

    pub fn open(&self) {
        self.version.store(self.version.load(Relaxed) + 1, Release);
    }
}

fn pack(plan: Plan) -> u64 {
    u64::from(plan.epoch) << 32 | plan.sets as u64
}
