//! An LRU half over an LFU half: new and newly hit entries stay in the first, its overflow sinks
//! into the second, and the least often hit there leaves.

use super::containers::{Class, Containers, MAX_CLASS, Queues};
use super::{Access, Params, Policy, Way};

/// Below this class an entry's class is its hit count.
const PRIVILEGED: Class = MAX_CLASS;

pub struct Lfru<C: Containers> {
    queues: C::Queues,
    hits: C::PerWay<u8>,
}

impl<C: Containers> Lfru<C> {
    fn promote(&mut self, way: Way, hits: u8) {
        self.hits[way] = hits;
        self.queues.push(way, PRIVILEGED);
        while self.queues.len(PRIVILEGED) > self.queues.total() / 2 {
            let Some(oldest) = self.queues.oldest(PRIVILEGED) else { break };
            self.queues.push(oldest, self.hits[oldest]);
        }
    }
}

impl<C: Containers> Policy for Lfru<C> {
    fn new(params: Params) -> Self {
        Self { queues: Queues::new(params.ways), hits: C::per_way(params.ways) }
    }

    fn hit(&mut self, way: Way, _access: Access) {
        self.promote(way, (self.hits[way] + 1).min(PRIVILEGED - 1));
    }

    fn evict(&mut self) -> Option<Way> {
        self.queues.pop_lowest()
    }

    fn insert(&mut self, way: Way, _access: Access) {
        self.promote(way, 0);
    }

    fn remove(&mut self, way: Way) {
        self.queues.remove(way);
    }
}
