//! The containers that policies are written against, in two builds.

mod linked;
mod packed;

use std::ops::DerefMut;

pub use linked::Linked;
pub use packed::Packed;

use super::Way;

/// A queue's label. Lower classes come first in [`Queues::lowest`].
pub type Class = u8;

/// The highest class that a policy may use.
pub const MAX_CLASS: Class = 254;
const ABSENT: Class = 255;

/// A family of containers.
pub trait Containers: 'static {
    /// What is remembered of a key that has left.
    type Fingerprint: Copy + Default + Eq + Send;
    /// One value for each way, or a few more.
    type PerWay<T: Copy + Default + Send>: DerefMut<Target = [T]> + Send;
    type Queues: Queues;
    type Ghosts: Ghosts<Self::Fingerprint>;

    fn fingerprint(hash: u64) -> Self::Fingerprint;
    fn per_way<T: Copy + Default + Send>(ways: usize) -> Self::PerWay<T>;
}

/// Labelled queues of ways. A way is in at most one.
pub trait Queues: Send {
    fn new(ways: usize) -> Self;
    /// Makes `way` the newest of `class`, wherever it was.
    fn push(&mut self, way: Way, class: Class);
    fn remove(&mut self, way: Way);
    fn class(&self, way: Way) -> Option<Class>;
    fn len(&self, class: Class) -> usize;
    fn total(&self) -> usize;
    fn oldest(&self, class: Class) -> Option<Way>;
    fn newest(&self, class: Class) -> Option<Way>;
    /// The way that joined the same queue next after this one.
    fn newer(&self, way: Way) -> Option<Way>;
    /// The oldest way of the lowest class.
    fn lowest(&self) -> Option<Way>;
    /// Renames every class. Queues that meet are merged by age.
    fn relabel(&mut self, rename: impl Fn(Class) -> Class);
    /// A bit for each of the first 32 ways that is in `class`.
    fn members(&self, class: Class) -> u32;

    /// Removes and returns the oldest of `class`.
    fn pop(&mut self, class: Class) -> Option<Way> {
        self.oldest(class).inspect(|&way| self.remove(way))
    }

    /// Removes and returns [`Queues::lowest`].
    fn pop_lowest(&mut self) -> Option<Way> {
        self.lowest().inspect(|&way| self.remove(way))
    }
}

/// A FIFO of evicted keys (a ghost list), each with a four-bit counter. Holds up to twice the ways.
pub trait Ghosts<Fingerprint>: Send {
    fn new() -> Self;
    fn len(&self) -> usize;
    /// Adds a key, then forgets the oldest until at most `limit` remain.
    fn push(&mut self, fingerprint: Fingerprint, counter: u8, limit: usize);
    /// Removes a key, and returns its counter and how many keys were pushed after it. Those that
    /// have since been taken count in the linked build, and not in the packed one.
    fn take(&mut self, fingerprint: Fingerprint) -> Option<(u8, usize)>;
    /// Forgets the oldest until at most `limit` remain.
    fn trim(&mut self, limit: usize);
    fn halve_counters(&mut self);
}

/// A bit for each of the first 32 values that equals `wanted`.
pub fn mask_of<T: PartialEq + Copy>(values: &[T], wanted: T) -> u32 {
    let values = values.iter().take(32).enumerate();
    values.fold(0, |mask, (way, &value)| mask | u32::from(value == wanted) << way)
}
