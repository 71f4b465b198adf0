//! The part of a shard that readers see: set headers, then the arena.
//!
//! A set's header is a word of settled ways, a one-byte tag for each way (0 when empty) and a
//! two-byte arena offset for each way. At 16 ways that is one cache line.

use super::entry::Entry;
use super::geometry::Geometry;
use super::sync::{AtomicU64, Ordering::Relaxed};
use crate::policy::Way;

const LOW_BITS: u64 = 0x7f7f_7f7f_7f7f_7f7f;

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
    headers: &'a [AtomicU64],
    pub arena: &'a [AtomicU64],
    geometry: &'a Geometry,
}

impl<'a> Shard<'a> {
    #[inline]
    pub fn new(table: &'a [AtomicU64], geometry: &'a Geometry, index: usize) -> Self {
        let words = &table[index * geometry.shard_words..][..geometry.shard_words];
        let (headers, arena) = words.split_at(geometry.sets * geometry.set_words);
        Self { headers, arena, geometry }
    }

    #[inline]
    pub fn set(self, index: usize) -> Set<'a> {
        let Geometry { set_words, params, .. } = *self.geometry;
        Set { words: &self.headers[index * set_words..][..set_words], ways: params.ways }
    }

    #[inline(always)]
    pub fn find(self, set: Set<'_>, hash: u64, key: &[u8]) -> Option<(Way, Entry<'a>)> {
        let mut candidates = set.matching(tag(hash));
        while candidates != 0 {
            let way = candidates.trailing_zeros() as Way;
            if let Some(entry) =
                Entry::at(self.arena, set.offset(way)).filter(|entry| entry.has_key(key))
            {
                return Some((way, entry));
            }
            candidates &= candidates - 1;
        }
        None
    }

    pub fn empty_all_sets(self) {
        self.headers.iter().for_each(|word| word.store(0, Relaxed));
    }
}

#[derive(Clone, Copy)]
pub struct Set<'a> {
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

    /// A bit for each way with this tag, comparing eight at a time.
    #[inline(always)]
    pub fn matching(self, tag: u8) -> u32 {
        let wanted = u64::from_ne_bytes([tag; 8]);
        let eight = |word: &AtomicU64| {
            let difference = word.load(Relaxed) ^ wanted;
            let equal = !(((difference & LOW_BITS) + LOW_BITS) | difference | LOW_BITS);
            // The product gathers each byte's top bit into the highest byte.
            (equal.wrapping_mul(0x0002_0408_1020_4081) >> 56) as u32
        };
        match &self.words[1..self.first_offset_word()] {
            [low, high] => eight(low) | eight(high) << 8,
            words => words.iter().rev().fold(0, |ways, word| ways << 8 | eight(word)),
        }
    }

    fn empty_ways(self) -> u32 {
        self.matching(0) & (u32::MAX >> (32 - self.ways))
    }

    pub fn free_way(self) -> Option<Way> {
        Some(self.empty_ways()).filter(|&ways| ways != 0).map(|ways| ways.trailing_zeros() as Way)
    }

    pub fn population(self) -> usize {
        self.ways - self.empty_ways().count_ones() as usize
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

    pub fn set_settled(self, ways: u32) {
        self.words[0].store(ways.into(), Relaxed);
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
