//! Tree pseudo-LRU: each fork of a binary tree over the ways points away from the latest use, and
//! the victim is found by following the pointers. A step costs the tree's depth.

use std::ops::Range;

use super::containers::Store;
use super::{Access, Params, Policy, Way};

#[derive(Clone, Copy, Default)]
struct Fork {
    points_right: bool,
    /// Entries to the left, so that the search never enters an empty branch.
    left_len: u32,
}

/// The fork over a range of ways is stored at the range's midpoint.
pub struct TreePlru<S: Store> {
    forks: S::PerWay<Fork>,
    ways: u32,
    len: u32,
}

impl<S: Store> TreePlru<S> {
    /// Walks from the root to a leaf; `goes_left` sees each fork and its midpoint.
    fn descend(&mut self, mut goes_left: impl FnMut(&mut Fork, Way) -> bool) -> Way {
        let mut range: Range<Way> = 0..self.ways as Way;
        while range.len() > 1 {
            let middle = range.start.midpoint(range.end);
            if goes_left(&mut self.forks[middle], middle) {
                range.end = middle;
            } else {
                range.start = middle;
            }
        }
        range.start
    }

    fn count(&mut self, way: Way, change: i32) {
        self.len = self.len.wrapping_add_signed(change);
        self.descend(|fork, middle| {
            if way < middle {
                fork.left_len = fork.left_len.wrapping_add_signed(change);
            }
            way < middle
        });
    }
}

impl<S: Store> Policy for TreePlru<S> {
    fn new(params: Params) -> Self {
        Self { forks: S::per_way(params.ways), ways: params.ways as u32, len: 0 }
    }

    fn hit(&mut self, way: Way, _access: Access) {
        self.descend(|fork, middle| {
            fork.points_right = way < middle;
            way < middle
        });
    }

    fn evict(&mut self) -> Option<Way> {
        let mut below = Some(self.len).filter(|&len| len > 0)?;
        let way = self.descend(|fork, _| {
            let right_len = below - fork.left_len;
            let left = right_len == 0 || (fork.left_len > 0 && !fork.points_right);
            below = if left { fork.left_len } else { right_len };
            left
        });
        self.remove(way);
        Some(way)
    }

    fn insert(&mut self, way: Way, access: Access) {
        self.count(way, 1);
        self.hit(way, access);
    }

    fn remove(&mut self, way: Way) {
        self.count(way, -1);
    }
}
