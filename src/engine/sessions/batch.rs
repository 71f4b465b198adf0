//! Keeps the replies to a batch of pipelined requests together.
//!
//! A write waits until the hits before it have been checked, so a batch with writes takes several
//! trips to memcached. Sending the replies of each trip would cost a packet each, and the client
//! would answer each packet with a smaller batch. So they are sent together, as memcached sends them.
//!
//! A batch of reads alone is never held back. After a crash its connection has to be rebuilt from
//! the replies that have left and the reads that are unanswered, and held replies would be neither.

use super::replies::Replies;
use crate::engine::buffer::SMALL;
use crate::engine::ids::Slot;

/// Output that nearly fills a packet gains nothing by waiting.
const MAX_HELD: usize = 1200;

#[derive(Default)]
pub struct Batch {
    /// It has a command that only memcached can run.
    pub has_write: bool,
    /// The slot after its last reply, once all its requests have been run. Requests that arrive
    /// later belong to the next batch, so they cannot delay these replies.
    end: Option<Slot>,
    is_held: bool,
}

impl Batch {
    /// Whether the session's output should wait for more replies.
    #[inline]
    pub fn is_held(&self) -> bool {
        self.is_held
    }

    /// Decides whether to hold the output, once the session has stopped running. It has stopped
    /// either at the end of its input, or to wait for replies, or for some other reason.
    #[inline]
    pub fn update(&mut self, replies: &Replies, has_run_all: bool, awaits_replies: bool) {
        if replies.awaited() == 0 {
            *self = Self::default();
            return;
        }
        let is_answered = self.end.take_if(|end| replies.first_slot() >= *end).is_some();
        if has_run_all {
            self.end.get_or_insert(replies.next_slot());
        }
        self.is_held = self.has_write
            && !is_answered
            && (has_run_all || awaits_replies)
            && replies.output.len() <= MAX_HELD
            && replies.backlog() + replies.expected_bytes() <= SMALL;
        self.has_write &= !is_answered;
    }
}
