//! Static re-reference interval prediction with two bits: entries arrive predicted "long", a hit
//! predicts "near", and one predicted "distant" leaves. If there is none, all age by a step.

use super::containers::{Class, Containers, Queues};
use super::{Access, Params, Policy, Way};

const NEAR: u8 = 0;
const LONG: u8 = 2;
const DISTANT: u8 = 3;

pub struct Srrip<C: Containers> {
    queues: C::Queues,
    /// Ageing renames the four queues instead of visiting each entry.
    agings: u8,
}

impl<C: Containers> Srrip<C> {
    fn class(&self, prediction: u8) -> Class {
        prediction.wrapping_sub(self.agings) % 4
    }
}

impl<C: Containers> Policy for Srrip<C> {
    fn new(params: Params) -> Self {
        Self { queues: Queues::new(params.ways), agings: 0 }
    }

    fn hit(&mut self, way: Way, _access: Access) {
        if self.queues.class(way) != Some(self.class(NEAR)) {
            self.queues.push(way, self.class(NEAR));
        }
    }

    fn evict(&mut self) -> Option<Way> {
        for _ in NEAR..=DISTANT {
            if let Some(way) = self.queues.pop(self.class(DISTANT)) {
                return Some(way);
            }
            self.agings = self.agings.wrapping_add(1);
        }
        None
    }

    fn insert(&mut self, way: Way, _access: Access) {
        self.queues.push(way, self.class(LONG));
    }

    fn remove(&mut self, way: Way) {
        self.queues.remove(way);
    }

    fn settled(&self) -> u32 {
        self.queues.members(self.class(NEAR))
    }
}
