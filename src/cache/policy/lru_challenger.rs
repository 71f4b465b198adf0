//! LRU with an admission filter: a full set admits a key only once it has missed HP more times
//! with no other miss in between.

use super::containers::Containers;
use super::lru::Lru;
use super::{Access, Params, Policy, Way};

pub struct LruChallenger<C: Containers> {
    lru: Lru<C>,
    challenger: Option<u32>,
    hp: u8,
    max_hp: u8,
}

impl<C: Containers> Policy for LruChallenger<C> {
    fn new(params: Params) -> Self {
        Self { lru: Lru::new(params), challenger: None, hp: params.hp, max_hp: params.hp }
    }

    fn hit(&mut self, way: Way, access: Access) {
        self.lru.hit(way, access);
    }

    fn admit(&mut self, access: Access, full: bool) -> bool {
        if !full {
            return true;
        }
        let fingerprint = Some(access.hash as u32);
        let again = std::mem::replace(&mut self.challenger, fingerprint) == fingerprint;
        self.hp = if again { self.hp.saturating_sub(1) } else { self.max_hp };
        if self.hp == 0 {
            self.challenger = None;
        }
        self.hp == 0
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

    fn settled(&self) -> u32 {
        self.lru.settled()
    }
}
