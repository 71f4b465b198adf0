//! How a memory budget is divided.
//!
//! The table is a row of shards. A shard is about 512 ways in sets, and an arena that the sets
//! share. The ways are sized for small entries; a shard that fills with larger ones uses fewer sets.

use super::config::{Config, ConfigError};
use super::entry;
use crate::cache::policy::{Params, PolicyKind};

const WAYS_PER_SHARD: usize = 512;
/// The entry that fills ways and arena at the same time: a 16-byte key and a 32-byte value.
const NOMINAL_WORDS: usize = entry::words(16, 32);
/// A shard's seqlock, mutex, counters and allocator headers, rounded up.
pub const SHARD_OVERHEAD: usize = 256;
pub const HOLD_STRIPES_PER_SHARD: usize = 64;
const BLOCK_WORDS: usize = 512;
/// A little over half of a shard's capacity.
const LENT_BLOCKS: usize = 5;

/// The dimensions of a table.
#[derive(Clone, Copy, Debug)]
pub struct Geometry {
    pub policy: PolicyKind,
    pub params: Params,
    pub shards: usize,
    /// Sets in each shard.
    pub sets: usize,
    /// Words in a set's header.
    pub set_words: usize,
    /// Words that a shard's entries may fill.
    pub capacity: usize,
    /// Words in a shard: headers, capacity, and slack that makes compaction rare.
    pub shard_words: usize,
    /// Words in a block that a shard lends to the log of large values, and the most that it lends.
    pub block_words: usize,
    pub lent_blocks: usize,
}

impl Geometry {
    pub fn new(config: &Config) -> Result<Self, ConfigError> {
        let params = config.params()?;
        let sets = WAYS_PER_SHARD.div_ceil(params.ways);
        // No header straddles more cache lines than it must.
        let set_words = (1 + params.ways.div_ceil(8) + params.ways.div_ceil(4)).next_power_of_two();
        let capacity = sets * params.ways * NOMINAL_WORDS;
        let shard_words = (sets * set_words + capacity + capacity / 10).next_multiple_of(8);
        let one = Self {
            policy: config.policy,
            params,
            shards: 1,
            sets,
            set_words,
            capacity,
            shard_words,
            block_words: BLOCK_WORDS,
            lent_blocks: LENT_BLOCKS,
        };
        Ok(Self { shards: config.memory / one.bytes(), ..one })
    }

    /// Everything that the table occupies.
    pub fn bytes(&self) -> usize {
        let (_, policy_bytes) = self.policy.sets(0, self.params).extent();
        let words = self.shard_words + HOLD_STRIPES_PER_SHARD;
        self.shards * (words * 8 + self.sets * policy_bytes + SHARD_OVERHEAD)
    }

    /// The most that the log of large values may borrow.
    pub fn log_words(&self) -> usize {
        (self.shards * self.lent_blocks * self.block_words).min(u32::MAX as usize)
    }

    /// How many entries of this size fit.
    pub fn entries(&self, key_len: usize, value_len: usize) -> usize {
        self.shards * (self.capacity / entry::words(key_len, value_len).max(NOMINAL_WORDS))
    }

    /// The memory in which a table like this one holds `entries` of this size.
    pub fn memory_for(&self, entries: usize, key_len: usize, value_len: usize) -> usize {
        let one = Self { shards: 1, ..*self };
        entries.div_ceil(one.entries(key_len, value_len).max(1)) * one.bytes()
    }
}
