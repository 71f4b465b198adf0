//! The least frequently used entry leaves, the oldest on ties. An entry's class is its hit count.

use super::containers::{Containers, MAX_CLASS, Queues};
use super::{Access, Params, Policy, Way};

pub struct Lfu<C: Containers>(C::Queues);

impl<C: Containers> Policy for Lfu<C> {
    fn new(params: Params) -> Self {
        Self(Queues::new(params.ways))
    }

    fn hit(&mut self, way: Way, _access: Access) {
        let hits = self.0.class(way).unwrap_or(0);
        self.0.push(way, MAX_CLASS.min(hits + 1));
    }

    fn evict(&mut self) -> Option<Way> {
        self.0.pop_lowest()
    }

    fn insert(&mut self, way: Way, _access: Access) {
        self.0.push(way, 0);
    }

    fn remove(&mut self, way: Way) {
        self.0.remove(way);
    }
}
