//! A session's input, kept for as long as the reads in it may have to be repeated.

use std::collections::VecDeque;

use crate::engine::buffer::Buffer;
use crate::engine::ids::{Slot, Transport};
use crate::protocol::Decoder;

/// Where a read starts in the input.
struct Checkpoint {
    slot: Slot,
    decoder: Decoder,
    position: u64,
}

#[derive(Default)]
pub struct Input {
    pub decoder: Decoder,
    /// No more bytes will arrive.
    pub has_ended: bool,
    buffer: Buffer,
    /// The place in the stream at which `buffer` starts.
    start: u64,
    /// Bytes of `buffer` that have been run.
    retained: usize,
    /// Bytes yet to arrive that belong to a request already dealt with.
    skip: usize,
    /// There is a checkpoint for each unfinished read that is followed only by reads.
    checkpoints: VecDeque<Checkpoint>,
    /// The requests before this place in the stream have been run at least once.
    repeat_until: u64,
}

impl Input {
    /// Readies an empty input for a new session.
    #[inline]
    pub fn begin(&mut self, transport: Transport) {
        self.has_ended = transport == Transport::Udp;
        (self.decoder, self.skip, self.repeat_until) = (Decoder::default(), 0, 0);
    }

    /// What has not been run.
    #[inline]
    pub fn unread(&self) -> &[u8] {
        &self.buffer.bytes()[self.retained..]
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.buffer.len()
    }

    #[inline]
    pub fn retained(&self) -> usize {
        self.retained
    }

    /// It holds nothing, and no part of an earlier request is still to come.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0 && self.skip == 0
    }

    /// It has nothing, and the next bytes start a text command.
    #[inline]
    pub fn is_between_text_commands(&self) -> bool {
        self.is_empty() && self.decoder.is_between_text_commands()
    }

    /// The input from the read with this slot on, in the form that a new connection would need.
    /// Without a slot, it is all that has not been run. Returns `None` if it would repeat a write.
    #[inline]
    pub fn rest_from(&self, slot: Option<Slot>) -> Option<[&[u8]; 2]> {
        let (decoder, start) = match slot {
            None => (&self.decoder, self.retained),
            Some(slot) => {
                let first = self.checkpoints.front().filter(|first| first.slot == slot)?;
                (&first.decoder, (first.position - self.start) as usize)
            }
        };
        Some([decoder.resumption().filter(|_| self.skip == 0)?, &self.buffer.bytes()[start..]])
    }

    /// Whether the next request has been run before.
    #[inline]
    pub fn is_repeating(&self) -> bool {
        self.position() < self.repeat_until
    }

    /// Whether a command's line or header has come, and its value has not.
    pub fn is_in_value(&self) -> bool {
        self.skip > 0 || matches!(self.unread(), [0x80, ..]) || self.unread().contains(&b'\n')
    }

    #[inline]
    fn position(&self) -> u64 {
        self.start + self.retained as u64
    }

    pub fn receive(&mut self, bytes: &[u8]) {
        let skipped = self.skip.min(bytes.len());
        self.skip -= skipped;
        self.buffer.tail().extend_from_slice(&bytes[skipped..]);
    }

    /// Notes that the next request is a read whose reply has this slot.
    #[inline]
    pub fn checkpoint(&mut self, slot: Slot) {
        let position = self.position();
        self.checkpoints.push_back(Checkpoint { slot, decoder: self.decoder, position });
    }

    /// Moves past a request, which may be longer than what has arrived.
    #[inline]
    pub fn advance(&mut self, used: usize, decoder: Decoder) {
        self.decoder = decoder;
        self.skip = used.saturating_sub(self.unread().len());
        self.pass(used - self.skip);
    }

    /// Moves past one of [`Decoder::next_reads`], which ends `end` bytes into the unread input.
    #[inline(always)]
    pub fn pass_key(&mut self, end: usize) {
        self.decoder.pass_key(end);
        self.pass(end);
    }

    /// Takes a read that has already been run, with this slot, in case it has to be repeated.
    #[inline]
    pub fn keep_for_repeat(&mut self, request: &[u8], slot: Slot) {
        self.receive(request);
        self.checkpoint(slot);
        self.pass(request.len());
    }

    #[inline(always)]
    fn pass(&mut self, len: usize) {
        self.retained += len;
        if self.checkpoints.is_empty() {
            self.drop_front(self.retained);
        }
    }

    /// Forgets the reads before `slot`, which will not be repeated.
    #[inline]
    pub fn commit(&mut self, slot: Slot) {
        if self.checkpoints.is_empty() {
            return;
        }
        while self.checkpoints.front().is_some_and(|first| first.slot < slot) {
            self.checkpoints.pop_front();
        }
        let keep_from = self.checkpoints.front().map_or(self.position(), |first| first.position);
        self.drop_front((keep_from - self.start) as usize);
    }

    /// Goes back to the read with this slot, if it may still be repeated.
    #[cold]
    pub fn rewind(&mut self, slot: Slot) -> bool {
        self.commit(slot);
        let Some(first) = self.checkpoints.front().filter(|first| first.slot == slot) else {
            return false;
        };
        self.repeat_until = self.repeat_until.max(self.position());
        (self.decoder, self.retained) = (first.decoder, 0);
        self.checkpoints.clear();
        true
    }

    pub fn clear(&mut self) {
        self.checkpoints.clear();
        self.retained = self.buffer.len();
        self.drop_front(self.retained);
    }

    #[inline]
    fn drop_front(&mut self, count: usize) {
        self.buffer.consume(count);
        self.start += count as u64;
        self.retained -= count;
    }

    #[inline]
    pub fn capacity(&self) -> usize {
        self.buffer.capacity() + self.checkpoints.capacity() * size_of::<Checkpoint>()
    }

    pub fn shrink(&mut self) {
        self.buffer.shrink();
        self.checkpoints.shrink_to_fit();
    }
}
