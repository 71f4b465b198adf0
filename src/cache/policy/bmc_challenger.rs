//! One way, whose entry has hit points. A key that misses twice running starts to lower them;
//! a hit restores them and clears the challenger.

use super::{Access, Params, Policy, Way};

pub struct BmcChallenger {
    challenger: Option<u32>,
    hp: u8,
    max_hp: u8,
    occupied: bool,
}

impl Policy for BmcChallenger {
    fn new(params: Params) -> Self {
        Self { challenger: None, hp: params.hp, max_hp: params.hp, occupied: false }
    }

    fn hit(&mut self, _way: Way, _access: Access) {
        self.hp = self.max_hp;
        self.challenger = None;
    }

    fn admit(&mut self, access: Access, full: bool) -> bool {
        let fingerprint = Some(access.hash as u32);
        if std::mem::replace(&mut self.challenger, fingerprint) == fingerprint {
            self.hp = self.hp.saturating_sub(1);
        }
        !full || self.hp == 0
    }

    fn evict(&mut self) -> Option<Way> {
        std::mem::take(&mut self.occupied).then_some(0)
    }

    fn insert(&mut self, way: Way, access: Access) {
        self.occupied = true;
        self.hit(way, access);
    }

    fn remove(&mut self, _way: Way) {
        self.occupied = false;
    }

    fn settled(&self) -> u32 {
        (self.challenger.is_none() && self.hp == self.max_hp).into()
    }
}
