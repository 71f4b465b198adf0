//! First in, first out.

use super::containers::{Containers, Queues};
use super::{Access, Params, Policy, Way};

pub struct Fifo<C: Containers>(C::Queues);

impl<C: Containers> Policy for Fifo<C> {
    fn new(params: Params) -> Self {
        Self(Queues::new(params.ways))
    }

    fn hit(&mut self, _way: Way, _access: Access) {}

    fn evict(&mut self) -> Option<Way> {
        self.0.pop(0)
    }

    fn insert(&mut self, way: Way, _access: Access) {
        self.0.push(way, 0);
    }

    fn remove(&mut self, way: Way) {
        self.0.remove(way);
    }

    fn settled(&self) -> u32 {
        u32::MAX
    }
}
