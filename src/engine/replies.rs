//! A session's replies, kept in the order of its requests.
//!
//! A hit behind unanswered requests is copied at once, but takes effect only after them. So it is
//! *unchecked* until they are answered, and is then sent only if its key was not written meanwhile.

use std::collections::VecDeque;

use super::buffer::Buffer;
use crate::cache::WriteVersion;
use crate::protocol::Ending;

/// A place in the order of a session's replies.
pub type Slot = u64;

/// What must still be true when a hit's turn comes.
#[derive(Clone, Copy)]
pub struct HitCheck {
    pub hash: u64,
    /// Taken before the entry was read.
    pub write_version: WriteVersion,
    pub expires: u64,
    pub is_absent: bool,
}

#[derive(Clone, Copy)]
enum Queued {
    Awaited {
        expected_size: usize,
    },
    /// Its bytes are in `parked`.
    Ready {
        len: usize,
        ending: Ending,
        check: Option<HitCheck>,
    },
}

#[derive(Default)]
pub struct Replies {
    /// What may be sent now.
    pub output: Buffer,
    /// For a datagram session, the lengths of the messages in `output`.
    pub messages: Option<VecDeque<usize>>,
    /// Whether a message has gone out since memcached would last have flushed.
    mid_flush: bool,
    /// From the first reply still awaited on.
    queue: VecDeque<Queued>,
    parked: Buffer,
    first_slot: Slot,
    awaited: usize,
    expected_bytes: usize,
    unchecked: usize,
}

impl Replies {
    /// Readies an empty queue for a new session.
    #[inline]
    pub fn begin(&mut self, is_datagram: bool) {
        if is_datagram != self.messages.is_some() {
            self.messages = is_datagram.then(VecDeque::new);
        }
        self.mid_flush = false;
    }

    /// Replies that memcached has yet to give.
    #[inline]
    pub fn awaited(&self) -> usize {
        self.awaited
    }

    /// The size that those are expected to have.
    #[inline]
    pub fn expected_bytes(&self) -> usize {
        self.expected_bytes
    }

    #[inline]
    pub fn has_unchecked_hits(&self) -> bool {
        self.unchecked > 0
    }

    /// Memory in use, which limits how far a session runs ahead.
    #[inline]
    pub fn backlog(&self) -> usize {
        let records = self.queue.len() + self.messages.as_ref().map_or(0, VecDeque::len);
        self.output.len() + self.parked.len() + records * size_of::<Queued>()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.backlog() == 0
    }

    /// The first that is not yet in `output`.
    #[inline]
    pub fn first_slot(&self) -> Slot {
        self.first_slot
    }

    #[inline]
    fn last_slot(&self) -> Slot {
        self.first_slot + self.queue.len() as u64 - 1
    }

    /// Adds a reply behind all earlier ones.
    #[inline(always)]
    pub fn push(&mut self, write: impl FnOnce(&mut Vec<u8>) -> Ending) {
        if self.queue.is_empty() {
            self.emit(write);
        } else {
            self.park(None, write);
        }
    }

    /// Only behind a reply that is awaited.
    pub fn push_unchecked(
        &mut self,
        check: HitCheck,
        write: impl FnOnce(&mut Vec<u8>) -> Ending,
    ) -> Slot {
        self.unchecked += 1;
        self.park(Some(check), write);
        self.last_slot()
    }

    #[inline]
    pub fn reserve(&mut self, expected_size: usize) -> Slot {
        self.awaited += 1;
        self.expected_bytes += expected_size;
        self.queue.push_back(Queued::Awaited { expected_size });
        self.last_slot()
    }

    /// The size expected of a slot's reply; `None` if that is no longer wanted. A session's
    /// requests are on one link, so their replies come in order.
    #[inline]
    pub fn expected_size(&self, slot: Slot) -> Option<usize> {
        debug_assert!(slot <= self.first_slot);
        match self.queue.front() {
            Some(&Queued::Awaited { expected_size }) if slot == self.first_slot => {
                Some(expected_size)
            }
            _ => None,
        }
    }

    /// Gives the first reply that is awaited.
    #[inline]
    pub fn complete(&mut self, write: impl FnOnce(&mut Vec<u8>) -> Ending) {
        if let Some(Queued::Awaited { expected_size }) = self.queue.pop_front() {
            self.first_slot += 1;
            self.awaited -= 1;
            self.expected_bytes -= expected_size;
            self.emit(write);
        }
    }

    /// Moves to `output` the replies whose turn has come. Returns false at a hit that fails `passes`.
    #[inline]
    pub fn release(&mut self, mut passes: impl FnMut(&HitCheck) -> bool) -> bool {
        while let Some(&Queued::Ready { len, ending, check }) = self.queue.front() {
            if let Some(check) = &check {
                if !passes(check) {
                    return false;
                }
                self.unchecked -= 1;
            }
            self.queue.pop_front();
            self.first_slot += 1;
            self.output.tail().extend_from_slice(&self.parked.bytes()[..len]);
            self.parked.consume(len);
            self.end_message(len, ending);
        }
        true
    }

    /// Forgets all replies that are not yet in `output`.
    pub fn abandon_queued(&mut self) {
        self.first_slot += self.queue.len() as u64;
        self.queue.clear();
        self.queue.shrink_to(64);
        self.parked.clear();
        (self.awaited, self.expected_bytes, self.unchecked) = (0, 0, 0);
    }

    pub fn clear(&mut self) {
        self.abandon_queued();
        self.output.clear();
        if let Some(messages) = &mut self.messages {
            messages.clear();
            messages.shrink_to(64);
        }
    }

    #[inline]
    pub fn capacity(&self) -> usize {
        self.output.capacity()
            + self.parked.capacity()
            + self.queue.capacity() * size_of::<Queued>()
    }

    pub fn shrink(&mut self) {
        self.output.shrink();
        self.parked.shrink();
        self.queue.shrink_to_fit();
    }

    #[inline(always)]
    fn emit(&mut self, write: impl FnOnce(&mut Vec<u8>) -> Ending) {
        let before = self.output.len();
        let ending = write(self.output.tail());
        self.end_message(self.output.len() - before, ending);
    }

    fn park(&mut self, check: Option<HitCheck>, write: impl FnOnce(&mut Vec<u8>) -> Ending) {
        let before = self.parked.len();
        let ending = write(self.parked.tail());
        self.queue.push_back(Queued::Ready { len: self.parked.len() - before, ending, check });
    }

    /// memcached sends an empty message only when it is the first of a flush.
    #[inline]
    fn end_message(&mut self, len: usize, ending: Ending) {
        if let Some(messages) = self.messages.as_mut().filter(|_| ending != Ending::Silent) {
            if len > 0 || !self.mid_flush {
                messages.push_back(len);
            }
            self.mid_flush = ending == Ending::Message;
        }
    }
}
