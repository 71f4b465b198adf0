//! Lazy adaptive replacement: LRU that, once full, admits a key on its second miss. The list of
//! first misses shrinks with hits and grows with misses, between 10% and 90% of the set.

use super::containers::{Containers, Ghosts};
use super::lru::Lru;
use super::{Access, Params, Policy, Way};

pub struct Larc<C: Containers> {
    lru: Lru<C>,
    candidates: C::Ghosts,
    limit: f64,
    ways: f64,
}

impl<C: Containers> Policy for Larc<C> {
    fn new(params: Params) -> Self {
        let ways = params.ways as f64;
        Self { lru: Lru::new(params), candidates: Ghosts::new(), limit: 0.1 * ways, ways }
    }

    fn hit(&mut self, way: Way, access: Access) {
        self.limit = (self.limit - self.ways / (self.ways - self.limit)).max(0.1 * self.ways);
        self.lru.hit(way, access);
    }

    fn admit(&mut self, access: Access, full: bool) -> bool {
        self.limit = (self.limit + self.ways / self.limit).min(0.9 * self.ways);
        let fingerprint = C::fingerprint(access.hash);
        let admitted = self.candidates.take(fingerprint).is_some() || !full;
        if !admitted {
            self.candidates.push(fingerprint, 0, self.limit.ceil() as usize);
        }
        admitted
    }

    fn evict(&mut self) -> Option<Way> {
        self.lru.evict()
    }

    fn insert(&mut self, way: Way, access: Access) {
        self.lru.insert(way, access);
    }

    fn remove(&mut self, way: Way) {
        self.lru.remove(way);
    }
}
