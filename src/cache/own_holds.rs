//! Tells the holds that one queue of requests has taken from everybody else's.
//!
//! memcached runs the requests on a connection in order. A write is therefore no threat to a read
//! whose place in the same queue is known, although it moves the key's write version:
//! - A hit that takes effect at some place in the queue is not undone by a write queued later.
//! - A fetch that is queued behind a write brings what that write has stored.
//!
//! Both hold only if nobody else has held the key meanwhile. A counter numbers its holds, so it is
//! enough to remember an unbroken run of numbers that were all taken for this queue.

use super::holds::{Hold, WriteVersion, in_force, taken};

/// A run that is pushed out by another only costs a fill or a repeated read.
const RUNS: usize = 256;

/// The latest holds on one counter. None was in force when the first of them was taken.
#[derive(Clone, Copy)]
struct Run {
    stripe: usize,
    /// The number of holds that had ever been taken, after the last of the run.
    end: u32,
    len: u32,
}

pub struct OwnHolds(Box<[Option<Run>; RUNS]>);

impl Default for OwnHolds {
    fn default() -> Self {
        Self(Box::new([None; RUNS]))
    }
}

impl OwnHolds {
    /// Notes the hold of a write that is being put at the end of the queue.
    #[inline]
    pub fn note(&mut self, &Hold { stripe, before }: &Hold) {
        let len = match self.run_up_to(stripe, before) {
            Some(len) => len.saturating_add(1),
            None if in_force(before) == 0 => 1,
            None => return,
        };
        self.0[stripe % RUNS] = Some(Run { stripe, end: taken(before).wrapping_add(1), len });
    }

    /// To be called every few seconds at least, so that no counter wraps round to an old run's end.
    pub fn forget(&mut self) {
        self.0.fill(None);
    }

    /// The length of the run that ends with the last hold on a counter, which has this value.
    #[inline]
    fn run_up_to(&self, stripe: usize, counter: u64) -> Option<u32> {
        let run = self.0[stripe % RUNS]?;
        (run.stripe == stripe && run.end == taken(counter)).then_some(run.len)
    }

    /// What the counters `now` will be once this queue's holds are released, if no other is in force.
    #[inline]
    pub(super) fn once_released(&self, stripe: usize, now: WriteVersion) -> Option<WriteVersion> {
        let is_own = in_force(now.key) == 0 || self.run_up_to(stripe, now.key).is_some();
        (is_own && in_force(now.all) == 0)
            .then_some(WriteVersion { key: now.key - in_force(now.key), ..now })
    }

    /// Whether this queue took all the holds that moved the counters from `then` to `now`.
    #[inline]
    pub(super) fn took_all(&self, stripe: usize, then: WriteVersion, now: WriteVersion) -> bool {
        let count = taken(now.key).wrapping_sub(taken(then.key));
        now.all == then.all
            && (count == 0 || self.run_up_to(stripe, now.key).is_some_and(|len| len >= count))
    }
}
