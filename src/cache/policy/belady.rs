//! Belady's optimum: the entry whose next use is furthest off leaves. It needs the future, so only
//! the simulator runs it, and a step costs the logarithm of the set's size.

use std::collections::BTreeSet;

use super::containers::Containers;
use super::{Access, Params, Policy, Way};

pub struct Belady<C: Containers> {
    by_next_use: BTreeSet<(u64, Way)>,
    next_use: C::PerWay<u64>,
}

impl<C: Containers> Policy for Belady<C> {
    fn new(params: Params) -> Self {
        Self { by_next_use: BTreeSet::new(), next_use: C::per_way(params.ways) }
    }

    fn hit(&mut self, way: Way, access: Access) {
        self.remove(way);
        self.insert(way, access);
    }

    fn evict(&mut self) -> Option<Way> {
        self.by_next_use.pop_last().map(|(_, way)| way)
    }

    fn insert(&mut self, way: Way, access: Access) {
        self.next_use[way] = access.next_use;
        self.by_next_use.insert((access.next_use, way));
    }

    fn remove(&mut self, way: Way) {
        self.by_next_use.remove(&(self.next_use[way], way));
    }
}
