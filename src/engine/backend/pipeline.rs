//! The requests on one connection to memcached, which answers them in order.
//!
//! Each request has a number, and the numbers rise in the order in which memcached runs them.

use std::collections::VecDeque;

use super::get_line::GetLine;
use super::request::{Completion, Fetch, Forwarded, Get, Invalidation, Pending, Purpose};
use crate::engine::buffer::Buffer;
use crate::engine::ids::Waiter;
use crate::protocol::fetch::{self, PING, PONG};
use crate::protocol::stats::StatsCommand;
use crate::protocol::{Delivery, Ending, Forward, Framing, Garbled, Sentinel, multi_get};

const MAX_IN_FLIGHT: usize = 8192;
const KEPT_REQUESTS: usize = 512;
const MAX_UNSENT: usize = 8 << 20;

pub struct Pipeline {
    pub(super) unsent: Buffer,
    /// The start of a reply whose end has not arrived.
    partial: Buffer,
    requests: VecDeque<Pending>,
    /// The number of the first in `requests`.
    first: u64,
    /// Requests from this number on are kept for the next connection.
    connection_end: u64,
    get_line: GetLine,
    sentinel: Sentinel,
}

/// Queueing requests. Each method that queues one returns its number.
impl Pipeline {
    pub(super) fn new(sentinel: Sentinel) -> Self {
        Self {
            unsent: Buffer::default(),
            partial: Buffer::default(),
            requests: VecDeque::new(),
            // `ping_first` needs numbers below the first.
            first: 1 << 32,
            connection_end: u64::MAX,
            get_line: GetLine::default(),
            sentinel,
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.requests.len()
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.requests.len() >= MAX_IN_FLIGHT || self.unsent.len() >= MAX_UNSENT
    }

    #[inline(always)]
    fn push(&mut self, request: Pending) -> u64 {
        self.requests.push_back(request);
        self.first + self.requests.len() as u64 - 1
    }

    /// Queues a fetch, whose command `write` appends to the bytes for memcached.
    #[inline(always)]
    pub fn push_fetch(
        &mut self,
        fetch: Fetch,
        purpose: Purpose,
        write: impl FnOnce(&mut Vec<u8>),
    ) -> u64 {
        write(self.unsent.tail());
        self.push(Pending::Fetch(fetch, purpose))
    }

    /// The request with this number, if it is a fetch and is still unanswered.
    #[inline]
    pub fn fetch(&mut self, number: u64) -> Option<(&mut Fetch, &Purpose)> {
        match self.requests.get_mut(number.checked_sub(self.first)? as usize)? {
            Pending::Fetch(fetch, purpose) => Some((fetch, purpose)),
            _ => None,
        }
    }

    /// Whether the last request is a `get` line that is wholly unsent, and can take this key.
    #[inline]
    pub fn may_extend_get(&self, hash: u64, wants_cas: bool) -> bool {
        matches!(self.requests.back(), Some(Pending::Get(_)))
            && self.get_line.can_take(hash, wants_cas, self.unsent.len())
    }

    /// Adds a key to the last line if `extends`, which [`Pipeline::may_extend_get`] must have
    /// allowed. Otherwise it starts a new line.
    #[inline]
    pub fn push_get(&mut self, get: Get, extends: bool) -> u64 {
        let before = self.unsent.len();
        match self.requests.back_mut() {
            Some(Pending::Get(last)) if extends => {
                last.ends_line = false;
                multi_get::extend(&get.key, self.unsent.tail());
            }
            _ => {
                let wants_cas = get.reader.1.wants_cas();
                self.get_line.begin(wants_cas);
                multi_get::begin(&get.key, wants_cas, self.unsent.tail());
            }
        }
        self.get_line.add(get.hash, self.unsent.len() - before);
        self.push(Pending::Get(get))
    }

    pub fn push_forward(
        &mut self,
        forward: Forward<'_>,
        invalidation: Invalidation,
        waiter: Option<Waiter>,
    ) -> u64 {
        let stats = StatsCommand::of(&forward);
        let Forward { head, body, framing, delivery, .. } = forward;
        for part in [head, body, framing.fence(&self.sentinel)] {
            self.unsent.tail().extend_from_slice(part);
        }
        self.push(Pending::Forward(Forwarded { invalidation, waiter, framing, delivery, stats }))
    }

    /// Queues a no-op on a text connection. If it stands for a client's no-op, that client is given
    /// the bytes in `answer` once memcached has replied.
    pub fn push_ping(&mut self, answer: Option<(Waiter, &[u8], Ending)>) -> u64 {
        self.unsent.tail().extend_from_slice(PING);
        self.push(ping(answer))
    }

    /// Puts a no-op before all other requests. None of those may have been sent.
    pub(super) fn ping_first(&mut self) {
        let rest = std::mem::take(&mut self.unsent);
        self.unsent.tail().extend([PING, rest.bytes()].concat());
        self.requests.push_front(ping(None));
        self.first -= 1;
    }

    /// The key hashes of the fetches that one read from memcached is likely to answer.
    pub fn next_fetches(&self) -> impl Iterator<Item = u64> {
        self.requests.iter().take(48).filter_map(|request| {
            if let Pending::Fetch(fetch, _) = request { Some(fetch.hash) } else { None }
        })
    }

    /// Gives back the memory that a backlog made it take.
    pub(super) fn shrink(&mut self) {
        self.requests.shrink_to(KEPT_REQUESTS.max(2 * self.requests.len()));
        self.unsent.consume(0);
        self.partial.consume(0);
    }
}

fn ping(answer: Option<(Waiter, &[u8], Ending)>) -> Pending {
    let (bytes, ending) = answer.map_or((&[][..], Ending::Silent), |(_, bytes, end)| (bytes, end));
    Pending::Ping(Forwarded {
        invalidation: Invalidation::None,
        waiter: answer.map(|(waiter, ..)| waiter),
        framing: Framing::Single,
        delivery: Delivery::Instead(bytes.into(), ending),
        stats: None,
    })
}

/// Completing requests.
impl Pipeline {
    /// Completes each request whose reply is whole with these bytes. Returns whether any was.
    #[inline]
    pub(super) fn receive(
        &mut self,
        bytes: &[u8],
        complete: &mut impl FnMut(Completion<'_>),
    ) -> Result<bool, Garbled> {
        let (first, mut partial) = (self.first, std::mem::take(&mut self.partial));
        let was_empty = partial.len() == 0;
        if !was_empty {
            partial.tail().extend_from_slice(bytes);
        }
        let (input, mut used) = (if was_empty { bytes } else { partial.bytes() }, 0);
        while used < input.len()
            && let Some(len) = self.complete_first(&input[used..], complete)?
        {
            used += len;
        }
        if was_empty {
            partial.tail().extend_from_slice(&bytes[used..]);
        } else {
            partial.advance(used);
        }
        self.partial = partial;
        Ok(self.first != first)
    }

    /// Completes the first request if `input` starts with its whole reply, and returns the length
    /// of that reply.
    #[inline(always)]
    fn complete_first(
        &mut self,
        input: &[u8],
        complete: &mut impl FnMut(Completion<'_>),
    ) -> Result<Option<usize>, Garbled> {
        let first = self.requests.front().filter(|_| !self.connection_is_answered());
        match first.ok_or(Garbled)? {
            Pending::Fetch(fetch, _) => {
                let Some((fetched, len)) = fetch::parse_reply(input, &fetch.key)? else {
                    return Ok(None);
                };
                if let Some(Pending::Fetch(fetch, purpose)) = self.pop() {
                    complete(Completion::Fetched(&fetch, purpose, fetched, &input[..len]));
                }
                Ok(Some(len))
            }
            Pending::Get(get) => {
                let Some((item, len)) =
                    multi_get::parse_reply(input, &get.key, get.ends_line, self.later_keys())?
                else {
                    return Ok(None);
                };
                if let Some(Pending::Get(get)) = &self.pop() {
                    complete(Completion::Got(get, item, len));
                }
                Ok(Some(len))
            }
            request @ (Pending::Forward(forwarded) | Pending::Ping(forwarded)) => {
                let Some((reply, len)) = forwarded.framing.split(input, &self.sentinel)? else {
                    return Ok(None);
                };
                if matches!(request, Pending::Ping(_)) && reply != PONG {
                    return Err(Garbled);
                }
                if let Some(Pending::Forward(forwarded) | Pending::Ping(forwarded)) = self.pop() {
                    complete(Completion::Forwarded(forwarded, reply));
                }
                Ok(Some(len))
            }
        }
    }

    /// The keys that follow the first request in its `get` line.
    fn later_keys(&self) -> impl Iterator<Item = &[u8]> {
        self.requests.iter().zip(self.requests.iter().skip(1)).map_while(|pair| match pair {
            (Pending::Get(Get { ends_line: false, .. }), Pending::Get(next)) => Some(&next.key[..]),
            _ => None,
        })
    }

    /// Completes every request as lost. Returns whether a write was among them.
    pub(super) fn lose_all(&mut self, complete: &mut impl FnMut(Completion<'_>)) -> bool {
        let had_write = self.requests.iter().any(Pending::is_write);
        while let Some(request) = self.pop() {
            complete(Completion::Lost(request));
        }
        self.unsent.clear();
        self.partial.clear();
        had_write
    }

    #[inline(always)]
    fn pop(&mut self) -> Option<Pending> {
        let request = self.requests.pop_front()?;
        self.first += 1;
        if self.requests.is_empty() {
            // This moves the queue back to the start of its memory, which is still in the caches.
            self.requests.clear();
        }
        Some(request)
    }

    /// Notes that no later request will be sent on the present connection.
    pub(super) fn end_connection_here(&mut self) {
        self.connection_end = self.first + self.requests.len() as u64;
    }

    /// Whether the connection has been ended, and all that was sent on it has been answered.
    #[inline]
    pub(super) fn connection_is_answered(&self) -> bool {
        self.first >= self.connection_end
    }

    pub(super) fn forget_connection(&mut self) {
        self.connection_end = u64::MAX;
        self.partial.clear();
    }
}
