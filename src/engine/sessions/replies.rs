//! A session's replies, kept in the order of its requests.
//!
//! A hit behind unanswered requests is copied at once, but takes effect only after them. So it is
//! *unchecked* until they are answered, and is then sent only if no write to its key
//! can have run before it.

use std::collections::VecDeque;

use crate::cache::WriteVersion;
use crate::engine::buffer::Buffer;
use crate::engine::ids::{Slot, Transport};
use crate::protocol::{Ending, udp};

/// What must still be true when a hit's turn comes.
#[derive(Clone, Copy)]
pub struct HitCheck {
    pub hash: u64,
    /// The key's write version from just before the entry was read.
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

/// How the output of a datagram's session is cut into datagrams.
#[derive(Default)]
struct Datagrams {
    request_id: u16,
    /// The lengths of the messages in the output.
    messages: VecDeque<usize>,
    /// How many datagrams of the first message have been sent.
    sequence: usize,
    /// Whether a message has gone out since memcached would last have flushed.
    mid_flush: bool,
}

#[derive(Default)]
pub struct Replies {
    /// What may be sent now.
    pub output: Buffer,
    /// A connection has none.
    datagrams: Option<Box<Datagrams>>,
    /// The first reply that is still awaited, and all that follow it.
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
    pub fn begin(&mut self, transport: Transport) {
        if transport != self.transport() {
            self.datagrams = (transport == Transport::Udp).then(Box::default);
        }
    }

    #[inline]
    pub fn transport(&self) -> Transport {
        if self.datagrams.is_some() { Transport::Udp } else { Transport::Tcp }
    }

    /// Says which request a new datagram session answers.
    #[inline]
    pub fn set_request_id(&mut self, request_id: u16) {
        if let Some(own) = &mut self.datagrams {
            (own.request_id, own.sequence, own.mid_flush) = (request_id, 0, false);
        }
    }

    /// The header and body of the next datagram to send.
    #[inline]
    pub fn next_datagram(&self) -> Option<([u8; udp::HEADER], &[u8])> {
        let Datagrams { request_id, messages, sequence, .. } = self.datagrams.as_deref()?;
        let (len, start) = (*messages.front()?, sequence * udp::CHUNK);
        let body = &self.output.bytes()[start..len.min(start + udp::CHUNK)];
        Some((udp::header(*request_id, *sequence, len), body))
    }

    /// Moves past [`Replies::next_datagram`], which has been sent.
    #[inline]
    pub fn pass_datagram(&mut self) {
        let Some(own) = &mut self.datagrams else { return };
        own.sequence += 1;
        if let Some(&len) = own.messages.front().filter(|&&len| own.sequence * udp::CHUNK >= len) {
            own.messages.pop_front();
            own.sequence = 0;
            self.output.consume(len);
        }
    }

    /// Replies that memcached has yet to give.
    #[inline]
    pub fn awaited(&self) -> usize {
        self.awaited
    }

    /// The total size that the awaited replies are expected to have.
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
        let records =
            self.queue.len() + self.datagrams.as_ref().map_or(0, |own| own.messages.len());
        self.output.len() + self.parked.len() + records * size_of::<Queued>()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.backlog() == 0
    }

    /// The slot of the first reply that is not yet in `output`.
    #[inline]
    pub fn first_slot(&self) -> Slot {
        self.first_slot
    }

    /// The slot that the next reply to be queued will have.
    #[inline]
    pub fn next_slot(&self) -> Slot {
        self.first_slot + self.queue.len() as u64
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

    /// Adds a hit behind a reply that is awaited, and returns its slot.
    pub fn push_unchecked(
        &mut self,
        check: HitCheck,
        write: impl FnOnce(&mut Vec<u8>) -> Ending,
    ) -> Slot {
        self.unchecked += 1;
        self.park(Some(check), write);
        self.next_slot() - 1
    }

    #[inline]
    pub fn reserve(&mut self, expected_size: usize) -> Slot {
        self.awaited += 1;
        self.expected_bytes += expected_size;
        self.queue.push_back(Queued::Awaited { expected_size });
        self.next_slot() - 1
    }

    /// The size expected of a slot's reply; `None` if that is no longer wanted. A session's
    /// requests are on one backend connection, so their replies come in order.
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
        if let Some(Datagrams { messages, .. }) = self.datagrams.as_deref_mut() {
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
        if let Some(datagrams) = self.datagrams.as_mut().filter(|_| ending != Ending::Silent) {
            if len > 0 || !datagrams.mid_flush {
                datagrams.messages.push_back(len);
            }
            datagrams.mid_flush = ending == Ending::Message;
        }
    }
}
