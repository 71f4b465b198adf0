//! The statistics that every policy is judged by.

use serde::Serialize;

/// What has happened to a cache since it was made.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Stats {
    /// Reads that found their key.
    pub hits: u64,
    /// Reads that did not.
    pub misses: u64,
    /// Keys that entered.
    pub adds: u64,
    /// New values for keys that were present, expired ones included.
    pub replacements: u64,
    /// Entries that left to make room.
    pub evictions: u64,
    /// Keys that the policy turned away.
    pub rejections: u64,
    /// Entries that left because their key was written or removed.
    pub removals: u64,
    /// Times that the whole cache was emptied.
    pub clears: u64,
    /// Entries present now.
    pub size: u64,
    /// The most entries ever present at once.
    pub peak_size: u64,
}

impl Stats {
    /// Hits as a share of reads, from 0 to 1; 0 before the first read.
    pub fn hit_ratio(&self) -> f64 {
        self.hits as f64 / (self.hits + self.misses).max(1) as f64
    }
}
