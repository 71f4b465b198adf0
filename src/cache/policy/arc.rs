//! Adaptive replacement: one LRU for keys seen once, one for keys seen again, and a ghost list
//! behind each. A hit in a ghost list moves the boundary in that list's favour.

use super::containers::{Class, Containers, Ghosts, Queues};
use super::{Access, Params, Policy, Way};

const ONCE: Class = 0;
const AGAIN: Class = 1;

pub struct Arc<C: Containers> {
    queues: C::Queues,
    fingerprints: C::PerWay<C::Fingerprint>,
    ghosts: [C::Ghosts; 2],
    /// The wanted size of `ONCE`.
    target: f64,
    ways: u32,
    /// The ghost list in which the entering key was found.
    returning_from: Option<Class>,
    /// `ONCE` fills the set, so its victim leaves no ghost.
    forget_victim: bool,
}

impl<C: Containers> Policy for Arc<C> {
    fn new(params: Params) -> Self {
        Self {
            queues: Queues::new(params.ways),
            fingerprints: C::per_way(params.ways),
            ghosts: [Ghosts::new(), Ghosts::new()],
            target: 0.0,
            ways: params.ways as u32,
            returning_from: None,
            forget_victim: false,
        }
    }

    fn hit(&mut self, way: Way, _access: Access) {
        self.queues.push(way, AGAIN);
    }

    fn admit(&mut self, access: Access, full: bool) -> bool {
        let (ways, fingerprint) = (self.ways as usize, C::fingerprint(access.hash));
        let [once, again] = &mut self.ghosts;
        let ratio = again.len() as f64 / once.len() as f64;
        if once.take(fingerprint).is_some() {
            self.target = (self.target + ratio.max(1.0)).min(ways as f64);
            self.returning_from = Some(ONCE);
        } else if again.take(fingerprint).is_some() {
            self.target = (self.target - ratio.recip().max(1.0)).max(0.0);
            self.returning_from = Some(AGAIN);
        } else if self.queues.len(ONCE) + once.len() >= ways {
            self.forget_victim = full && once.len() == 0;
            once.trim((ways - 1).saturating_sub(self.queues.len(ONCE)));
        } else {
            again.trim((2 * ways - 1).saturating_sub(self.queues.total() + once.len()));
        }
        true
    }

    fn evict(&mut self) -> Option<Way> {
        let once = self.queues.len(ONCE) as f64;
        let over =
            once > self.target || (once == self.target && self.returning_from == Some(AGAIN));
        let class = if (over && once > 0.0) || self.queues.len(AGAIN) == 0 { ONCE } else { AGAIN };
        let way = self.queues.pop(class)?;
        if !std::mem::take(&mut self.forget_victim) {
            self.ghosts[usize::from(class)].push(self.fingerprints[way], 0, 2 * self.ways as usize);
        }
        Some(way)
    }

    fn insert(&mut self, way: Way, access: Access) {
        self.fingerprints[way] = C::fingerprint(access.hash);
        self.queues.push(way, if self.returning_from.take().is_some() { AGAIN } else { ONCE });
    }

    fn remove(&mut self, way: Way) {
        self.queues.remove(way);
    }

    fn settled(&self) -> u32 {
        self.queues.newest(AGAIN).map_or(0, |way| 1 << way)
    }
}
