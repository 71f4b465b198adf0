//! FIFO with a second chance: an entry that was hit goes round again.

use super::containers::{Containers, Queues, mask_of};
use super::{Access, Params, Policy, Way};

pub struct Clock<C: Containers> {
    ring: C::Queues,
    visited: C::PerWay<bool>,
}

impl<C: Containers> Policy for Clock<C> {
    fn new(params: Params) -> Self {
        Self { ring: Queues::new(params.ways), visited: C::per_way(params.ways) }
    }

    fn hit(&mut self, way: Way, _access: Access) {
        self.visited[way] = true;
    }

    fn evict(&mut self) -> Option<Way> {
        loop {
            let way = self.ring.pop(0)?;
            if !std::mem::take(&mut self.visited[way]) {
                return Some(way);
            }
            self.ring.push(way, 0);
        }
    }

    fn insert(&mut self, way: Way, _access: Access) {
        self.visited[way] = false;
        self.ring.push(way, 0);
    }

    fn remove(&mut self, way: Way) {
        self.ring.remove(way);
    }

    fn settled(&self) -> u32 {
        mask_of(&self.visited, true)
    }
}
