//! The part of a shard that readers see: set headers, then the arena.
//!
//! A set's header is a word of the policy's hints, a one-byte tag for each way (0 when empty) and a
//! two-byte arena offset for each way. At 16 ways that is one cache line.

use wide::u8x16;

use super::entry::Entry;
use super::geometry::Geometry;
use super::sync::{AtomicU64, Ordering::Relaxed};
use crate::cache::policy::Way;

/// A key's tag, never 0.
#[inline]
pub fn tag(hash: u64) -> u8 {
    (hash as u8).max(1)
}

/// The shard that a hash belongs to, and what is left of the hash to choose a set with.
#[inline]
pub fn place(hash: u64, shards: usize) -> (usize, u32) {
    let product = (hash >> 32) * shards as u64;
    ((product >> 32) as usize, product as u32)
}

/// The set among `sets` for the second half of [`place`].
#[inline]
pub fn set_index(selector: u32, sets: usize) -> usize {
    ((u64::from(selector) * sets as u64) >> 32) as usize
}

#[derive(Clone, Copy)]
pub struct Shard<'a> {
    table: &'a [AtomicU64],
    start: usize,
    geometry: &'a Geometry,
}

impl<'a> Shard<'a> {
    #[inline]
    pub fn new(table: &'a [AtomicU64], geometry: &'a Geometry, index: usize) -> Self {
        Self { table, start: index * geometry.shard_words, geometry }
    }

    #[inline]
    fn arena_start(self) -> usize {
        self.start + self.geometry.sets * self.geometry.set_words
    }

    #[inline]
    pub fn arena(self) -> &'a [AtomicU64] {
        &self.table[self.arena_start()..self.start + self.geometry.shard_words]
    }

    /// Where the entry at `offset` is, for prefetching.
    #[inline]
    pub fn entry_address(self, offset: usize) -> usize {
        self.table.as_ptr().addr() + (self.arena_start() + offset) * 8
    }

    #[inline]
    pub fn set(self, index: usize) -> Set<'a> {
        let Geometry { set_words, params, .. } = *self.geometry;
        Set { words: &self.table[self.start + index * set_words..], ways: params.ways }
    }

    #[inline(always)]
    pub fn find(self, set: Set<'_>, hash: u64, key: &[u8]) -> Option<(Way, Entry<'a>)> {
        let mut candidates = set.matching(tag(hash));
        while candidates != 0 {
            let way = candidates.trailing_zeros() as Way;
            if let Some(entry) =
                Entry::at(self.arena(), set.offset(way)).filter(|entry| entry.has_key(key))
            {
                return Some((way, entry));
            }
            candidates &= candidates - 1;
        }
        None
    }

    pub fn empty_all_sets(self) {
        self.table[self.start..self.arena_start()].iter().for_each(|word| word.store(0, Relaxed));
    }
}

#[derive(Clone, Copy)]
pub struct Set<'a> {
    /// The header and all that follows it.
    words: &'a [AtomicU64],
    ways: usize,
}

impl Set<'_> {
    #[inline]
    pub fn address(self) -> usize {
        self.words.as_ptr().addr()
    }

    #[inline]
    fn first_offset_word(self) -> usize {
        1 + self.ways.div_ceil(8)
    }

    /// A bit for each way with this tag, comparing sixteen at a time.
    #[inline(always)]
    pub fn matching(self, tag: u8) -> u32 {
        let sixteen = |first: usize| {
            let (high, low) =
                (self.words[first + 1].load(Relaxed), self.words[first].load(Relaxed));
            let tags = (u128::from(high) << 64 | u128::from(low)).to_le_bytes();
            u8x16::from_array(tags).simd_eq(u8x16::splat(tag)).to_bitmask()
        };
        // No header is so short that this reads beyond it; what is not a tag is masked off.
        let ways = if self.ways > 16 { sixteen(3) << 16 | sixteen(1) } else { sixteen(1) };
        ways & (u32::MAX >> (32 - self.ways))
    }

    #[inline]
    pub fn free_way(self) -> Option<Way> {
        Some(self.matching(0)).filter(|&ways| ways != 0).map(|ways| ways.trailing_zeros() as Way)
    }

    pub fn population(self) -> usize {
        self.ways - self.matching(0).count_ones() as usize
    }

    #[inline]
    pub fn offset(self, way: Way) -> usize {
        let word = self.words[self.first_offset_word() + way / 4].load(Relaxed);
        ((word >> (way % 4 * 16)) as u16).into()
    }

    #[inline]
    pub fn is_settled(self, way: Way) -> bool {
        self.words[0].load(Relaxed) >> way & 1 == 1
    }

    /// The way that the next fill is likely to take, for prefetching.
    #[inline]
    pub fn next_victim(self) -> Option<Way> {
        ((self.words[0].load(Relaxed) >> 32) as Way).checked_sub(1)
    }

    pub fn set_hints(self, settled: u32, next_victim: Option<Way>) {
        let victim = next_victim.map_or(0, |way| way as u64 + 1);
        self.words[0].store(victim << 32 | u64::from(settled), Relaxed);
    }

    pub fn set_tag(self, way: Way, tag: u8) {
        replace_field(&self.words[1 + way / 8], 0xff, way % 8 * 8, tag.into());
    }

    pub fn set_offset(self, way: Way, offset: usize) {
        let word = &self.words[self.first_offset_word() + way / 4];
        replace_field(word, 0xffff, way % 4 * 16, offset as u64);
    }
}

fn replace_field(word: &AtomicU64, mask: u64, shift: usize, value: u64) {
    word.store(word.load(Relaxed) & !(mask << shift) | value << shift, Relaxed);
}
