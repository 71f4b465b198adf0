//! Any entry leaves, with equal chance.

use rand::{RngExt, SeedableRng};
use rand_xoshiro::SplitMix64;

use super::containers::Containers;
use super::{Access, Params, Policy, Way};

pub struct Random<C: Containers> {
    occupied: C::PerWay<bool>,
    ways: u32,
    len: u32,
    rng: SplitMix64,
}

impl<C: Containers> Policy for Random<C> {
    fn new(params: Params) -> Self {
        let rng = SplitMix64::seed_from_u64(0);
        Self { occupied: C::per_way(params.ways), ways: params.ways as u32, len: 0, rng }
    }

    fn hit(&mut self, _way: Way, _access: Access) {}

    fn evict(&mut self) -> Option<Way> {
        while self.len > 0 {
            let way = self.rng.random_range(0..self.ways) as Way;
            if self.occupied[way] {
                self.remove(way);
                return Some(way);
            }
        }
        None
    }

    fn insert(&mut self, way: Way, access: Access) {
        if self.len == 0 {
            // Or every set would draw the same sequence.
            self.rng = SplitMix64::seed_from_u64(access.hash);
        }
        self.occupied[way] = true;
        self.len += 1;
    }

    fn remove(&mut self, way: Way) {
        self.occupied[way] = false;
        self.len -= 1;
    }

    fn settled(&self) -> u32 {
        u32::MAX
    }
}
