//! The default: a short window for recency, hit points for frequency, and a memory of losers.
//!
//! New and newly hit entries pass through a window, at first a quarter of the set, where they are
//! safe and earn nothing, so a burst counts once. A hit outside the window earns 1 HP. The lowest HP
//! outside the window loses its place and waits among the challengers; if it is asked for again it
//! returns with that HP plus 1. All HP halves now and then, so that past popularity decays.
//!
//! A challenger that returns at once shows that the window is too narrow; one that returns just
//! before it would be forgotten, that frequency matters more. The window follows.

use super::containers::{Class, Containers, Ghosts, Queues};
use super::{Access, Params, Policy, Way};

const MAX_HP: u8 = 15;
/// Outside the window an entry's class is its HP, so the lowest class is the loser.
const WINDOW: Class = MAX_HP + 1;
const MISSES_PER_WAY_TO_HALVE: u32 = 16;
/// The window is measured in sixteenths of a way.
const PARTS: usize = 16;
const WIDEN: usize = PARTS / 4;
const NARROW: usize = PARTS;

pub struct Challenger<C: Containers> {
    queues: C::Queues,
    hp: C::PerWay<u8>,
    fingerprints: C::PerWay<C::Fingerprint>,
    challengers: C::Ghosts,
    entering_hp: u8,
    ways: u32,
    misses: u32,
    window: usize,
}

impl<C: Containers> Challenger<C> {
    #[inline]
    fn enter_window(&mut self, way: Way) {
        self.queues.push(way, WINDOW);
        while self.queues.len(WINDOW) > (self.window + PARTS / 2) / PARTS {
            let Some(oldest) = self.queues.oldest(WINDOW) else { break };
            self.queues.push(oldest, self.hp[oldest]);
        }
    }

    /// `age` is the number of losers since the one that has returned.
    fn adapt(&mut self, age: usize) {
        let ways = self.ways as usize;
        if age * 4 < ways {
            self.window = (self.window + WIDEN).min(ways * PARTS * 3 / 4);
        } else if age * 4 >= ways * 7 {
            self.window = self.window.saturating_sub(NARROW).max(ways * PARTS / 16);
        }
    }

    fn halve(&mut self) {
        self.hp.iter_mut().for_each(|hp| *hp /= 2);
        self.queues.relabel(|class| if class == WINDOW { class } else { class / 2 });
        self.challengers.halve_counters();
    }
}

impl<C: Containers> Policy for Challenger<C> {
    fn new(params: Params) -> Self {
        Self {
            queues: Queues::new(params.ways),
            hp: C::per_way(params.ways),
            fingerprints: C::per_way(params.ways),
            challengers: Ghosts::new(),
            entering_hp: 1,
            ways: params.ways as u32,
            misses: 0,
            window: params.ways * PARTS / 4,
        }
    }

    #[inline]
    fn hit(&mut self, way: Way, _access: Access) {
        if self.queues.class(way) != Some(WINDOW) {
            self.hp[way] = MAX_HP.min(self.hp[way] + 1);
            self.enter_window(way);
        }
    }

    fn admit(&mut self, access: Access, _full: bool) -> bool {
        self.misses += 1;
        if self.misses / MISSES_PER_WAY_TO_HALVE >= self.ways {
            self.misses = 0;
            self.halve();
        }
        if let Some((hp, age)) = self.challengers.take(C::fingerprint(access.hash)) {
            self.entering_hp = MAX_HP.min(hp + 1);
            self.adapt(age);
        }
        true
    }

    fn evict(&mut self) -> Option<Way> {
        self.queues.lowest().inspect(|&way| self.remove(way))
    }

    fn insert(&mut self, way: Way, access: Access) {
        self.hp[way] = std::mem::replace(&mut self.entering_hp, 1);
        self.fingerprints[way] = C::fingerprint(access.hash);
        self.enter_window(way);
    }

    /// A written key keeps its HP as a challenger: it is as popular as it was.
    fn remove(&mut self, way: Way) {
        self.queues.remove(way);
        self.challengers.push(self.fingerprints[way], self.hp[way], 2 * self.ways as usize);
    }

    fn next_victim(&self) -> Option<Way> {
        self.queues.lowest()
    }

    fn settled(&self) -> u32 {
        self.queues.members(WINDOW)
    }
}
