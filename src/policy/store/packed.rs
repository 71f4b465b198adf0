//! Containers for a set of at most `N` ways: fixed arrays, scanned whole and without branches,
//! which the compiler turns into vector instructions.

use std::ops::{Deref, DerefMut};

use super::{ABSENT, Class, Ghosts, Queues, Store, Way, mask_of};

pub struct Packed<const N: usize>;

impl<const N: usize> Store for Packed<N> {
    type Print = u16;
    type PerWay<T: Copy + Default + Send> = Array<T, N>;
    type Queues = Ranks<N>;
    type Ghosts = Prints<N>;

    /// Twelve bits that choose neither the set nor the tag.
    fn print(hash: u64) -> u16 {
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

impl<const N: usize> Ranks<N> {
    /// The way in `class` with the highest non-zero score. Ages differ, so scores do.
    #[inline]
    fn best(&self, class: Class, score: impl Fn(u8) -> u8) -> Option<Way> {
        let scores: [u8; N] = std::array::from_fn(|way| {
            score(self.age[way]) & u8::from(self.class[way] == class).wrapping_neg()
        });
        let top = scores.iter().fold(0, |top, &score| top.max(score));
        let ways = scores.iter().zip(0u8..);
        let way = ways
            .fold(0, |found, (&score, way)| found | (way & u8::from(score == top).wrapping_neg()));
        (top != 0).then_some(way.into())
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
        for (age, label) in self.age.iter_mut().zip(&mut self.class) {
            let moved = u8::from(*age == was).wrapping_neg();
            *label = (*label & !moved) | (class & moved);
            *age = age.wrapping_add(u8::from(*age < was)) & !moved;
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
        let count = |sum: u8, &other: &Class| sum.wrapping_add(u8::from(other == class));
        self.class.iter().fold(0, count).into()
    }

    #[inline]
    fn total(&self) -> usize {
        N - self.len(ABSENT)
    }

    #[inline]
    fn oldest(&self, class: Class) -> Option<Way> {
        self.best(class, |age| age.wrapping_add(1))
    }

    #[inline]
    fn newest(&self, class: Class) -> Option<Way> {
        self.best(class, |age| !age)
    }

    fn newer(&self, way: Way) -> Option<Way> {
        let own = self.age[way];
        self.best(self.class[way], |age| if age < own { age + 1 } else { 0 })
    }

    #[inline]
    fn lowest(&self) -> Option<Way> {
        let class = self.class.iter().fold(ABSENT, |low, &class| low.min(class));
        self.oldest(class).filter(|_| class != ABSENT)
    }

    fn relabel(&mut self, rename: impl Fn(Class) -> Class) {
        for class in self.class.iter_mut().filter(|class| **class != ABSENT) {
            *class = rename(*class);
        }
    }

    #[inline]
    fn members(&self, class: Class) -> u32 {
        mask_of(&self.class, class)
    }
}

/// Oldest first; each cell is a print above a note.
pub struct Prints<const N: usize> {
    cells: [[u16; N]; 2],
    len: u8,
}

impl<const N: usize> Prints<N> {
    fn forget(&mut self, from: usize, count: usize) {
        self.cells.as_flattened_mut().copy_within(from + count..self.len.into(), from);
        self.len -= count as u8;
    }
}

impl<const N: usize> Ghosts<u16> for Prints<N> {
    fn new() -> Self {
        Self { cells: [[0; N]; 2], len: 0 }
    }

    fn len(&self) -> usize {
        self.len.into()
    }

    fn push(&mut self, print: u16, note: u8, limit: usize) {
        self.trim(limit.saturating_sub(1));
        if limit > 0 {
            self.cells.as_flattened_mut()[usize::from(self.len)] = print << 4 | u16::from(note);
            self.len += 1;
        }
    }

    fn take(&mut self, print: u16) -> Option<(u8, usize)> {
        let cells = self.cells.as_flattened();
        // Most keys are strangers, and a scan without an early exit is a few vector compares.
        if !cells.iter().fold(false, |seen, cell| seen | (cell >> 4 == print)) {
            return None;
        }
        let at = cells[..self.len()].iter().position(|cell| cell >> 4 == print)?;
        let note = cells[at] as u8 & 0xf;
        self.forget(at, 1);
        Some((note, self.len() - at))
    }

    fn trim(&mut self, limit: usize) {
        if self.len() > limit {
            self.forget(0, self.len() - limit);
        }
    }

    fn halve_notes(&mut self) {
        for cell in self.cells.as_flattened_mut() {
            *cell = *cell & !0xf | (*cell & 0xf) >> 1;
        }
    }
}
