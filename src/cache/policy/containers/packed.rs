//! Containers for a set of at most `N` ways: fixed arrays, scanned whole and without branches,
//! by vector instructions.

use std::ops::{Deref, DerefMut};

use wide::u8x16;

use super::{ABSENT, Class, Containers, Ghosts, Queues, Way};

pub struct Packed<const N: usize>;

impl<const N: usize> Containers for Packed<N> {
    type Fingerprint = u16;
    type PerWay<T: Copy + Default + Send> = Array<T, N>;
    type Queues = Ranks<N>;
    type Ghosts = GhostArray<N>;

    /// Twelve bits that choose neither the set nor the tag.
    fn fingerprint(hash: u64) -> u16 {
        (hash >> 8) as u16 & 0xfff
    }

    fn per_way<T: Copy + Default + Send>(_ways: usize) -> Array<T, N> {
        Array([T::default(); N])
    }
}

pub struct Array<T, const N: usize>([T; N]);

impl<T, const N: usize> Deref for Array<T, N> {
    type Target = [T];
    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<T, const N: usize> DerefMut for Array<T, N> {
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.0
    }
}

/// Each way's class, and its rank among all ways by time of last push (0 is newest).
pub struct Ranks<const N: usize> {
    class: [Class; N],
    age: [u8; N],
}

/// Up to sixteen values as a vector. Left to itself, the compiler works on them in pieces.
#[inline(always)]
fn vector(values: &[u8], padding: u8) -> u8x16 {
    let mut lanes = [padding; 16];
    lanes[..values.len()].copy_from_slice(values);
    u8x16::from_array(lanes)
}

/// The bits of masks for sixteen ways each.
#[inline(always)]
fn ways_of(masks: impl Iterator<Item = u8x16>) -> u32 {
    masks.enumerate().fold(0, |ways, (at, mask)| ways | mask.to_bitmask() << (16 * at))
}

impl<const N: usize> Ranks<N> {
    #[inline(always)]
    fn classes(&self) -> impl Iterator<Item = u8x16> {
        self.class.chunks(16).map(|classes| vector(classes, ABSENT))
    }

    /// The way in `class` with the highest non-zero score. Ages differ, so scores do.
    #[inline(always)]
    fn best(&self, class: Class, score: impl Fn(u8x16) -> u8x16) -> Option<Way> {
        let scores = || {
            let ways = self.classes().zip(self.age.chunks(16));
            ways.map(|(own, ages)| score(vector(ages, 0)) & own.simd_eq(class))
        };
        let top = scores().fold(u8x16::ZERO, u8x16::max).reduce_max();
        let ways = ways_of(scores().map(|scores| scores.simd_eq(top)));
        (top != 0).then_some(ways.trailing_zeros() as Way)
    }
}

impl<const N: usize> Queues for Ranks<N> {
    fn new(_ways: usize) -> Self {
        Self { class: [ABSENT; N], age: std::array::from_fn(|way| way as u8) }
    }

    #[inline]
    fn push(&mut self, way: Way, class: Class) {
        // Whole-array writes: a byte store followed by a vector load would stall the core.
        let was = self.age[way];
        for (ages, classes) in self.age.chunks_mut(16).zip(self.class.chunks_mut(16)) {
            let (old_ages, len) = (vector(ages, 0), ages.len());
            let moved = old_ages.simd_eq(was);
            let new_classes = moved.select(u8x16::splat(class), vector(classes, ABSENT));
            // True is minus one.
            let new_ages = (old_ages - old_ages.simd_lt(was)) & !moved;
            classes.copy_from_slice(&new_classes.to_array()[..len]);
            ages.copy_from_slice(&new_ages.to_array()[..len]);
        }
    }

    #[inline]
    fn remove(&mut self, way: Way) {
        self.push(way, ABSENT);
    }

    #[inline]
    fn class(&self, way: Way) -> Option<Class> {
        Some(self.class[way]).filter(|&class| class != ABSENT)
    }

    #[inline]
    fn len(&self, class: Class) -> usize {
        self.members(class).count_ones() as usize
    }

    #[inline]
    fn total(&self) -> usize {
        ways_of(self.classes().map(|own| own.simd_ne(ABSENT))).count_ones() as usize
    }

    #[inline]
    fn oldest(&self, class: Class) -> Option<Way> {
        self.best(class, |ages| ages + 1)
    }

    #[inline]
    fn newest(&self, class: Class) -> Option<Way> {
        self.best(class, |ages| !ages)
    }

    fn newer(&self, way: Way) -> Option<Way> {
        let own = self.age[way];
        self.best(self.class[way], |ages| (ages + 1) & ages.simd_lt(own))
    }

    #[inline]
    fn lowest(&self) -> Option<Way> {
        let class = self.classes().fold(u8x16::MAX, u8x16::min).reduce_min();
        self.oldest(class).filter(|_| class != ABSENT)
    }

    fn relabel(&mut self, rename: impl Fn(Class) -> Class) {
        for class in self.class.iter_mut().filter(|class| **class != ABSENT) {
            *class = rename(*class);
        }
    }

    #[inline]
    fn members(&self, class: Class) -> u32 {
        ways_of(self.classes().map(|own| own.simd_eq(class)))
    }
}

/// Oldest first; each cell is a fingerprint above a counter.
pub struct GhostArray<const N: usize> {
    cells: [[u16; N]; 2],
    len: u8,
}

impl<const N: usize> GhostArray<N> {
    #[inline]
    fn forget(&mut self, from: usize, count: usize) {
        self.cells.as_flattened_mut().copy_within(from + count..self.len.into(), from);
        self.len -= count as u8;
    }
}

impl<const N: usize> Ghosts<u16> for GhostArray<N> {
    fn new() -> Self {
        Self { cells: [[0; N]; 2], len: 0 }
    }

    fn len(&self) -> usize {
        self.len.into()
    }

    #[inline]
    fn push(&mut self, fingerprint: u16, counter: u8, limit: usize) {
        self.trim(limit.saturating_sub(1));
        if limit > 0 {
            self.cells.as_flattened_mut()[usize::from(self.len)] =
                fingerprint << 4 | u16::from(counter);
            self.len += 1;
        }
    }

    #[inline]
    fn take(&mut self, fingerprint: u16) -> Option<(u8, usize)> {
        let cells = self.cells.as_flattened();
        // Most keys are absent, and a scan without an early exit is a few vector compares.
        if !cells.iter().fold(false, |seen, cell| seen | (cell >> 4 == fingerprint)) {
            return None;
        }
        let at = cells[..self.len()].iter().position(|cell| cell >> 4 == fingerprint)?;
        let counter = cells[at] as u8 & 0xf;
        self.forget(at, 1);
        Some((counter, self.len() - at))
    }

    #[inline]
    fn trim(&mut self, limit: usize) {
        if self.len() > limit {
            self.forget(0, self.len() - limit);
        }
    }

    fn halve_counters(&mut self) {
        for cell in self.cells.as_flattened_mut() {
            *cell = *cell & !0xf | (*cell & 0xf) >> 1;
        }
    }
}
