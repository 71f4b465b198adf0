//! BMC's own rule: one way, and every miss replaces what is there.

use super::{Access, Params, Policy, Way};

pub struct Bmc {
    occupied: bool,
}

impl Policy for Bmc {
    fn new(_params: Params) -> Self {
        Self { occupied: false }
    }

    fn hit(&mut self, _way: Way, _access: Access) {}

    fn evict(&mut self) -> Option<Way> {
        std::mem::take(&mut self.occupied).then_some(0)
    }

    fn insert(&mut self, _way: Way, _access: Access) {
        self.occupied = true;
    }

    fn remove(&mut self, _way: Way) {
        self.occupied = false;
    }

    fn settled(&self) -> u32 {
        1
    }
}
