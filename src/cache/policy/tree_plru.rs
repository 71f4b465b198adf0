//! Tree pseudo-LRU: each node of a binary tree over the ways points away from the latest use, and
//! the victim is found by following the pointers. A step costs the tree's depth.

use std::ops::Range;

use super::containers::Containers;
use super::{Access, Params, Policy, Way};

#[derive(Clone, Copy, Default)]
struct TreeNode {
    points_right: bool,
    /// Entries to the left, so that the search never enters an empty branch.
    left_len: u32,
}

/// The node over a range of ways is stored at the range's midpoint.
pub struct TreePlru<C: Containers> {
    nodes: C::PerWay<TreeNode>,
    ways: u32,
    len: u32,
}

impl<C: Containers> TreePlru<C> {
    /// Walks from the root to a leaf; `goes_left` sees each node and its midpoint.
    fn descend(&mut self, mut goes_left: impl FnMut(&mut TreeNode, Way) -> bool) -> Way {
        let mut range: Range<Way> = 0..self.ways as Way;
        while range.len() > 1 {
            let middle = range.start.midpoint(range.end);
            if goes_left(&mut self.nodes[middle], middle) {
                range.end = middle;
            } else {
                range.start = middle;
            }
        }
        range.start
    }

    fn count(&mut self, way: Way, change: i32) {
        self.len = self.len.wrapping_add_signed(change);
        self.descend(|node, middle| {
            if way < middle {
                node.left_len = node.left_len.wrapping_add_signed(change);
            }
            way < middle
        });
    }
}

impl<C: Containers> Policy for TreePlru<C> {
    fn new(params: Params) -> Self {
        Self { nodes: C::per_way(params.ways), ways: params.ways as u32, len: 0 }
    }

    fn hit(&mut self, way: Way, _access: Access) {
        self.descend(|node, middle| {
            node.points_right = way < middle;
            way < middle
        });
    }

    fn evict(&mut self) -> Option<Way> {
        let mut below = Some(self.len).filter(|&len| len > 0)?;
        let way = self.descend(|node, _| {
            let right_len = below - node.left_len;
            let left = right_len == 0 || (node.left_len > 0 && !node.points_right);
            below = if left { node.left_len } else { right_len };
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
