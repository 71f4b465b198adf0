//! A session's replies, kept in the order of its requests.

use std::collections::VecDeque;
use std::ops::Range;

use super::buffer::Buffer;
use crate::protocol::Ending;

/// A place in the order, reserved for a reply that is yet to come.
pub type Slot = u64;

#[derive(Default)]
pub struct Replies {
    /// What may be sent now.
    pub output: Buffer,
    /// For a datagram session, the lengths of the messages in `output`.
    pub messages: Option<VecDeque<usize>>,
    /// Whether a message has gone out since memcached would last have flushed.
    mid_flush: bool,
    /// From the first reply still awaited on; the finished ones lie in `parked`.
    slots: VecDeque<Option<(Range<usize>, Ending)>>,
    parked: Buffer,
    first_slot: Slot,
    awaited: usize,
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

    /// Replies reserved and not yet given.
    pub fn awaited(&self) -> usize {
        self.awaited
    }

    /// Memory in use, by which a session is held back.
    #[inline]
    pub fn backlog(&self) -> usize {
        let records = self.slots.len() + self.messages.as_ref().map_or(0, VecDeque::len);
        self.output.len() + self.parked.len() + records * 32
    }

    pub fn is_empty(&self) -> bool {
        self.backlog() == 0
    }

    /// Adds a reply behind all earlier ones.
    #[inline]
    pub fn push(&mut self, write: impl FnOnce(&mut Vec<u8>) -> Ending) {
        if self.slots.is_empty() {
            self.emit(write);
        } else {
            let parked = self.park(write);
            self.slots.push_back(Some(parked));
        }
    }

    #[inline]
    pub fn reserve(&mut self) -> Slot {
        self.awaited += 1;
        self.slots.push_back(None);
        self.first_slot + self.slots.len() as u64 - 1
    }

    /// Gives a reserved reply. Returns false if it is no longer wanted.
    #[inline]
    pub fn complete(&mut self, slot: Slot, write: impl FnOnce(&mut Vec<u8>) -> Ending) -> bool {
        let Some(at) = slot.checked_sub(self.first_slot) else { return false };
        self.awaited -= 1;
        if at > 0 {
            self.slots[at as usize] = Some(self.park(write));
            return true;
        }
        self.emit(write);
        loop {
            self.slots.pop_front();
            self.first_slot += 1;
            let Some(Some((range, ending))) = self.slots.front().cloned() else { break };
            self.output.tail().extend_from_slice(&self.parked.bytes()[range.clone()]);
            self.end_message(range.len(), ending);
        }
        if self.slots.is_empty() {
            self.parked.clear();
        }
        true
    }

    /// Forgets the first reply still awaited and all behind it.
    pub fn abandon_awaited(&mut self) {
        self.first_slot += self.slots.len() as u64;
        self.slots.clear();
        self.slots.shrink_to(64);
        self.parked.clear();
        self.awaited = 0;
    }

    pub fn clear(&mut self) {
        self.abandon_awaited();
        self.output.clear();
        if let Some(messages) = &mut self.messages {
            messages.clear();
            messages.shrink_to(64);
        }
    }

    #[inline]
    fn emit(&mut self, write: impl FnOnce(&mut Vec<u8>) -> Ending) {
        let before = self.output.len();
        let ending = write(self.output.tail());
        self.end_message(self.output.len() - before, ending);
    }

    fn park(&mut self, write: impl FnOnce(&mut Vec<u8>) -> Ending) -> (Range<usize>, Ending) {
        let start = self.parked.len();
        let ending = write(self.parked.tail());
        (start..self.parked.len(), ending)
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
