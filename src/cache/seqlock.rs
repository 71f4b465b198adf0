//! A shard's seqlock (sequence lock): readers write nothing, and retry if a write overlapped them.

use super::sync::Ordering::{Acquire, Relaxed, Release};
use super::sync::{AtomicU64, fence};

/// What a reader needs to know before it looks into a shard.
#[derive(Clone, Copy)]
pub struct ShardShape {
    /// The table's epoch when the shard was last emptied. In any other, the shard counts as empty.
    pub epoch: u32,
    /// How many of its sets the shard uses.
    pub sets: usize,
}

pub struct SeqLock {
    /// Odd while the shard is being changed.
    version: AtomicU64,
    shape: AtomicU64,
}

impl SeqLock {
    pub fn new(shape: ShardShape) -> Self {
        Self { version: AtomicU64::new(0), shape: AtomicU64::new(pack(shape)) }
    }

    #[inline]
    pub fn shape(&self) -> ShardShape {
        let word = self.shape.load(Relaxed);
        ShardShape { epoch: (word >> 32) as u32, sets: word as u32 as usize }
    }

    /// Only between [`SeqLock::begin_write`] and [`SeqLock::end_write`].
    pub fn set_shape(&self, shape: ShardShape) {
        self.shape.store(pack(shape), Relaxed);
    }

    /// Starts a read; `None` during a write.
    #[inline]
    pub fn begin_read(&self) -> Option<u64> {
        Some(self.version.load(Acquire)).filter(|version| version % 2 == 0)
    }

    /// Whether no write has begun since [`SeqLock::begin_read`], so the reads were consistent.
    #[inline]
    pub fn validate(&self, version: u64) -> bool {
        fence(Acquire);
        self.version.load(Relaxed) == version
    }

    /// Starts a change. The caller holds the shard's lock.
    pub fn begin_write(&self) {
        self.version.store(self.version.load(Relaxed) + 1, Relaxed);
        fence(Release);
    }

    pub fn end_write(&self) {
        self.version.store(self.version.load(Relaxed) + 1, Release);
    }
}

fn pack(shape: ShardShape) -> u64 {
    u64::from(shape.epoch) << 32 | shape.sets as u64
}
