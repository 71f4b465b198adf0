//! S3-FIFO: new keys wait in a small queue (10%); those hit twice there, or remembered by the ghost
//! queue, go to the main one, where each hit earns a reinsertion, up to three.

use super::containers::{Class, Containers, Ghosts, Queues, mask_of};
use super::{Access, Params, Policy, Way};

const SMALL: Class = 0;
const MAIN: Class = 1;
const MAX_HITS: u8 = 3;
const HITS_TO_PROMOTE: u8 = 2;

pub struct S3Fifo<C: Containers> {
    queues: C::Queues,
    hits: C::PerWay<u8>,
    fingerprints: C::PerWay<C::Fingerprint>,
    ghosts: C::Ghosts,
    ways: u32,
    entering: Class,
    has_evicted: bool,
}

impl<C: Containers> S3Fifo<C> {
    fn small_share(&self) -> usize {
        (self.ways as usize / 10).max(1)
    }
}

impl<C: Containers> Policy for S3Fifo<C> {
    fn new(params: Params) -> Self {
        Self {
            queues: Queues::new(params.ways),
            hits: C::per_way(params.ways),
            fingerprints: C::per_way(params.ways),
            ghosts: Ghosts::new(),
            ways: params.ways as u32,
            entering: SMALL,
            has_evicted: false,
        }
    }

    fn hit(&mut self, way: Way, _access: Access) {
        self.hits[way] = MAX_HITS.min(self.hits[way] + 1);
    }

    fn admit(&mut self, access: Access, full: bool) -> bool {
        let remembered = self.ghosts.take(C::fingerprint(access.hash)).is_some();
        let overflows_while_filling =
            !full && !self.has_evicted && self.queues.len(SMALL) >= self.small_share();
        self.entering = if remembered || overflows_while_filling { MAIN } else { SMALL };
        true
    }

    fn evict(&mut self) -> Option<Way> {
        self.has_evicted = true;
        if self.queues.len(SMALL) >= self.small_share() || self.queues.len(MAIN) == 0 {
            while let Some(way) = self.queues.pop(SMALL) {
                if std::mem::take(&mut self.hits[way]) < HITS_TO_PROMOTE {
                    self.ghosts.push(self.fingerprints[way], 0, self.ways as usize * 9 / 10);
                    return Some(way);
                }
                self.queues.push(way, MAIN);
            }
        }
        loop {
            let way = self.queues.pop(MAIN)?;
            if self.hits[way] == 0 {
                return Some(way);
            }
            self.hits[way] -= 1;
            self.queues.push(way, MAIN);
        }
    }

    fn insert(&mut self, way: Way, access: Access) {
        self.hits[way] = 0;
        self.fingerprints[way] = C::fingerprint(access.hash);
        self.queues.push(way, std::mem::replace(&mut self.entering, SMALL));
    }

    fn remove(&mut self, way: Way) {
        self.queues.remove(way);
    }

    fn settled(&self) -> u32 {
        mask_of(&self.hits, MAX_HITS)
    }
}
