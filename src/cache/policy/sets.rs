//! Many sets under one policy, behind an interface that hides which.

use super::{Access, Params, Policy, Way};

/// The policy state of a run of sets. Each method is the policy's own, for the set named.
pub trait Sets: Send {
    /// Notes a hit.
    fn hit(&mut self, set: usize, way: Way, access: Access);
    /// Notes a miss and says whether the key may enter; `full` means at another entry's cost.
    fn admit(&mut self, set: usize, access: Access, full: bool) -> bool;
    /// Chooses an entry and forgets it; `None` only for an empty set.
    fn evict(&mut self, set: usize) -> Option<Way>;
    /// Notes an entry that was admitted.
    fn insert(&mut self, set: usize, way: Way, access: Access);
    /// Forgets an entry.
    fn remove(&mut self, set: usize, way: Way);
    /// A guess at the entry that will leave next.
    fn next_victim(&self, set: usize) -> Option<Way>;
    /// A bit for each way whose hits need not be reported. For at most 32 ways.
    fn settled(&self, set: usize) -> u32;
    /// Forgets everything.
    fn reset(&mut self);
    /// The address of the first set's state and the size of each, for prefetching and accounting.
    fn extent(&self) -> (usize, usize);
}

pub(super) struct SetsOf<P> {
    sets: Box<[P]>,
    params: Params,
}

impl<P: Policy> SetsOf<P> {
    pub(super) fn boxed(count: usize, params: Params) -> Box<dyn Sets> {
        Box::new(Self { sets: (0..count).map(|_| P::new(params)).collect(), params })
    }
}

impl<P: Policy> Sets for SetsOf<P> {
    fn hit(&mut self, set: usize, way: Way, access: Access) {
        self.sets[set].hit(way, access);
    }

    fn admit(&mut self, set: usize, access: Access, full: bool) -> bool {
        self.sets[set].admit(access, full)
    }

    fn evict(&mut self, set: usize) -> Option<Way> {
        self.sets[set].evict()
    }

    fn insert(&mut self, set: usize, way: Way, access: Access) {
        self.sets[set].insert(way, access);
    }

    fn remove(&mut self, set: usize, way: Way) {
        self.sets[set].remove(way);
    }

    fn next_victim(&self, set: usize) -> Option<Way> {
        self.sets[set].next_victim()
    }

    fn settled(&self, set: usize) -> u32 {
        self.sets[set].settled()
    }

    fn reset(&mut self) {
        self.sets.fill_with(|| P::new(self.params));
    }

    fn extent(&self) -> (usize, usize) {
        (self.sets.as_ptr().addr(), size_of::<P>())
    }
}
