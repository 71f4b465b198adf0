//! The requests on one connection to memcached, which answers them in order.

use std::collections::VecDeque;

use smallvec::SmallVec;

use super::buffer::Buffer;
use super::replies::Slot;
use super::{SessionId, Timestamp};
use crate::cache::{Hold, Pause, WriteVersion};
use crate::protocol::fetch::PING;
use crate::protocol::{Change, Delivery, Framing, ReplyFormat};

const MAX_IN_FLIGHT: usize = 8192;
const KEPT_JOBS: usize = 512;
const MAX_UNSENT: usize = 8 << 20;

/// Who gets a reply.
#[derive(Clone, Copy)]
pub struct Waiter {
    pub session: SessionId,
    pub slot: Slot,
}

pub struct Fetch {
    pub key: SmallVec<[u8; 48]>,
    pub hash: u64,
    pub write_version: Option<WriteVersion>,
    pub sent: Timestamp,
    pub readers: SmallVec<[(Waiter, ReplyFormat); 1]>,
}

/// What is held until memcached has answered.
pub enum Invalidation {
    None,
    Key { hold: Hold, hash: u64, change: Change },
    All { pause: Pause, delay_seconds: Option<u64>, sent: Timestamp },
}

pub enum Job {
    Fetch(Fetch),
    Forward { held: Invalidation, waiter: Option<Waiter>, framing: Framing, delivery: Delivery },
    Ping,
}

#[derive(Default)]
pub struct Pipeline {
    pub unsent: Buffer,
    /// The start of a reply whose end has not arrived.
    pub partial: Buffer,
    jobs: VecDeque<Job>,
    /// Jobs ever finished, which is the number of the first in `jobs`.
    finished: u64,
}

impl Pipeline {
    pub fn len(&self) -> usize {
        self.jobs.len()
    }

    pub fn is_full(&self) -> bool {
        self.jobs.len() >= MAX_IN_FLIGHT || self.unsent.len() >= MAX_UNSENT
    }

    /// Returns the job's number.
    #[inline]
    pub fn push(&mut self, job: Job) -> u64 {
        self.jobs.push_back(job);
        self.finished + self.jobs.len() as u64 - 1
    }

    #[inline]
    pub fn job(&mut self, number: u64) -> Option<&mut Job> {
        self.jobs.get_mut(number.checked_sub(self.finished)? as usize)
    }

    /// For the text protocol.
    pub fn ping(&mut self) {
        self.unsent.tail().extend_from_slice(PING);
        self.push(Job::Ping);
    }

    /// Gives back what a backlog made it take.
    pub fn shed(&mut self) {
        self.jobs.shrink_to(KEPT_JOBS.max(2 * self.jobs.len()));
        self.unsent.consume(0);
        self.partial.consume(0);
    }

    /// Only while nothing has been sent.
    pub fn ping_first(&mut self) {
        let rest = std::mem::take(&mut self.unsent);
        self.unsent.tail().extend([PING, rest.bytes()].concat());
        self.jobs.push_front(Job::Ping);
    }

    /// The key hashes of the fetches that one read is likely to answer.
    pub fn next_fetches(&self) -> impl Iterator<Item = u64> {
        self.jobs
            .iter()
            .take(48)
            .filter_map(|job| if let Job::Fetch(fetch) = job { Some(fetch.hash) } else { None })
    }

    /// The job that memcached answers next.
    #[inline]
    pub fn front(&self) -> Option<&Job> {
        self.jobs.front()
    }

    #[inline]
    pub fn pop(&mut self) -> Option<Job> {
        let job = self.jobs.pop_front()?;
        self.finished += 1;
        if self.jobs.is_empty() {
            // Back to the start of its memory, which is still in the caches.
            self.jobs.clear();
        }
        Some(job)
    }
}
