//! Decides whether another key may be added to the `get` line that was queued last.

use crate::protocol::multi_get;

/// This gives the filter eight bits for each key of a full line.
const FILTER_WORDS: usize = multi_get::MAX_KEYS / 8;

#[derive(Default)]
pub struct GetLine {
    hashes: Vec<u64>,
    /// A Bloom filter of `hashes`, which spares most keys the search through them.
    filter: Vec<u64>,
    /// The length of the line in bytes.
    len: usize,
    has_cas: bool,
}

impl GetLine {
    #[inline]
    pub fn begin(&mut self, has_cas: bool) {
        self.hashes.clear();
        self.filter.clear();
        self.filter.resize(FILTER_WORDS, 0);
        (self.len, self.has_cas) = (0, has_cas);
    }

    /// Notes a key that has made the line `len` bytes longer.
    #[inline]
    pub fn add(&mut self, hash: u64, len: usize) {
        let (word, bit) = filter_bit(hash);
        self.filter[word] |= bit;
        self.hashes.push(hash);
        self.len += len;
    }

    /// Whether the line can take a key, if the last `unsent` bytes of the pipeline are still here.
    #[inline]
    pub fn can_take(&self, hash: u64, wants_cas: bool, unsent: usize) -> bool {
        let (word, bit) = filter_bit(hash);
        unsent >= self.len
            && self.hashes.len() < multi_get::MAX_KEYS
            && self.len < multi_get::MAX_LEN
            && (self.has_cas || !wants_cas)
            // If a key were in the line twice, a single answer could be meant for either place.
            && (self.filter[word] & bit == 0 || !self.hashes.contains(&hash))
    }
}

#[inline]
fn filter_bit(hash: u64) -> (usize, u64) {
    ((hash >> 6) as usize % FILTER_WORDS, 1 << (hash % 64))
}
