//! SIEVE: a hand sweeps from old to new, sparing entries that were hit and leaving them in place.

use super::containers::{Containers, Queues, mask_of};
use super::{Access, Params, Policy, Way};

pub struct Sieve<C: Containers> {
    queue: C::Queues,
    visited: C::PerWay<bool>,
    hand: Option<u32>,
}

impl<C: Containers> Sieve<C> {
    fn move_hand_past(&mut self, way: Way) {
        self.hand = self.queue.newer(way).map(|next| next as u32);
    }
}

impl<C: Containers> Policy for Sieve<C> {
    fn new(params: Params) -> Self {
        Self { queue: Queues::new(params.ways), visited: C::per_way(params.ways), hand: None }
    }

    fn hit(&mut self, way: Way, _access: Access) {
        self.visited[way] = true;
    }

    fn evict(&mut self) -> Option<Way> {
        loop {
            let way = self.hand.map(|way| way as Way).or_else(|| self.queue.oldest(0))?;
            self.move_hand_past(way);
            if !std::mem::take(&mut self.visited[way]) {
                self.queue.remove(way);
                return Some(way);
            }
        }
    }

    fn insert(&mut self, way: Way, _access: Access) {
        self.visited[way] = false;
        self.queue.push(way, 0);
    }

    fn remove(&mut self, way: Way) {
        if self.hand == Some(way as u32) {
            self.move_hand_past(way);
        }
        self.queue.remove(way);
    }

    fn settled(&self) -> u32 {
        mask_of(&self.visited, true)
    }
}
