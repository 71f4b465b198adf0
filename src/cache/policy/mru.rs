//! The most recently used entry leaves, which suits loops larger than the cache.

use super::containers::{Containers, Queues};
use super::{Access, Params, Policy, Way};

pub struct Mru<C: Containers>(C::Queues);

impl<C: Containers> Policy for Mru<C> {
    fn new(params: Params) -> Self {
        Self(Queues::new(params.ways))
    }

    fn hit(&mut self, way: Way, _access: Access) {
        self.0.push(way, 0);
    }

    fn evict(&mut self) -> Option<Way> {
        self.0.newest(0).inspect(|&way| self.0.remove(way))
    }

    fn insert(&mut self, way: Way, _access: Access) {
        self.0.push(way, 0);
    }

    fn remove(&mut self, way: Way) {
        self.0.remove(way);
    }

    fn settled(&self) -> u32 {
        self.0.newest(0).map_or(0, |way| 1 << way)
    }
}
