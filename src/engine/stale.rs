//! Keys that memcached may have marked stale.
//!
//! Any `mg` of such an item takes its one recache token, so a plain read of it is forwarded as it
//! came instead of being fetched. A key that is forgotten here costs a token that must be handed
//! back; one that is remembered wrongly is served uncached.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};

const SETS: usize = 1 << 14;
const WAYS: usize = 4;

pub struct StaleMarks {
    /// A free way holds 0.
    sets: Box<[[AtomicU32; WAYS]]>,
    /// Most applications never mark an item, and their misses need not look.
    ever_used: AtomicBool,
}

impl Default for StaleMarks {
    fn default() -> Self {
        Self { sets: (0..SETS).map(|_| Default::default()).collect(), ever_used: false.into() }
    }
}

impl StaleMarks {
    fn place(&self, hash: u64) -> (&[AtomicU32; WAYS], u32) {
        (&self.sets[hash as usize % SETS], (hash >> 32) as u32 | 1)
    }

    /// A full set forgets one of its keys.
    pub fn mark(&self, hash: u64) {
        let (set, fingerprint) = self.place(hash);
        let take = |way: &AtomicU32| way.compare_exchange(0, fingerprint, SeqCst, SeqCst).is_ok();
        if !self.contains(hash) && !set.iter().any(take) {
            set[hash as usize / SETS % WAYS].store(fingerprint, SeqCst);
        }
        self.ever_used.store(true, SeqCst);
    }

    #[inline]
    pub fn contains(&self, hash: u64) -> bool {
        let (set, fingerprint) = self.place(hash);
        self.ever_used.load(SeqCst) && set.iter().any(|way| way.load(SeqCst) == fingerprint)
    }

    pub fn unmark(&self, hash: u64) {
        if self.contains(hash) {
            let (set, fingerprint) = self.place(hash);
            set.iter().for_each(|way| _ = way.compare_exchange(fingerprint, 0, SeqCst, SeqCst));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_that_share_a_set_are_all_remembered_until_it_is_full() {
        let (marks, hash) = (StaleMarks::default(), |key: u64| key << 33 | 7);
        let marked = || (0..6).filter(|&key| marks.contains(hash(key))).collect::<Vec<_>>();
        [0, 1, 1, 2, 3].into_iter().for_each(|key| marks.mark(hash(key)));
        assert_eq!(marked(), [0, 1, 2, 3]);
        marks.unmark(hash(1));
        marks.mark(hash(4));
        assert_eq!(marked(), [0, 2, 3, 4]);
        marks.mark(hash(5));
        assert!(marks.contains(hash(5)) && marked().len() == WAYS);
    }
}
