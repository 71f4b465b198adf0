//! The requests on one connection to memcached, which answers them in order.

use std::collections::VecDeque;

use smallvec::SmallVec;

use super::buffer::Buffer;
use super::replies::Slot;
use super::{SessionId, Timestamp};
use crate::cache::{Hold, Pause, WriteVersion};
use crate::protocol::fetch::PING;
use crate::protocol::stats::StatsCommand;
use crate::protocol::{Change, Delivery, Ending, Framing, Protocol, ReplyFormat, multi_get};

const MAX_IN_FLIGHT: usize = 8192;
const KEPT_REQUESTS: usize = 512;
const MAX_UNSENT: usize = 8 << 20;
/// Eight bits for each key of a `get` line.
const FILTER_WORDS: usize = multi_get::MAX_KEYS / 8;

/// Names one of a thread's links to memcached.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LinkId {
    pub protocol: Protocol,
    /// Large values have links of their own, so that small requests do not queue behind them.
    pub bulk: bool,
}

impl LinkId {
    /// Carries the fetches, and is always open.
    pub const MAIN: Self = Self { protocol: Protocol::Text, bulk: false };
    pub const ALL: [Self; 4] = [
        Self::MAIN,
        Self { protocol: Protocol::Binary, bulk: false },
        Self { protocol: Protocol::Text, bulk: true },
        Self { protocol: Protocol::Binary, bulk: true },
    ];

    /// Its place in [`LinkId::ALL`].
    #[inline]
    pub fn index(self) -> usize {
        self.protocol as usize + 2 * usize::from(self.bulk)
    }
}

impl From<Protocol> for LinkId {
    #[inline]
    fn from(protocol: Protocol) -> Self {
        Self { protocol, bulk: false }
    }
}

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

/// One key of a `get` line, for one reader. Its answer is not cached.
pub struct Get {
    pub key: SmallVec<[u8; 48]>,
    pub hash: u64,
    pub sent: Timestamp,
    pub reader: (Waiter, ReplyFormat),
    pub ends_line: bool,
}

/// The `get` line that was queued last.
#[derive(Default)]
struct GetLine {
    /// Its keys' hashes, and a filter of them.
    hashes: Vec<u64>,
    filter: Vec<u64>,
    len: usize,
    has_cas: bool,
}

/// What is held until memcached has answered.
pub enum Invalidation {
    None,
    Key { hold: Hold, hash: u64, change: Change, is_kept: bool },
    All { pause: Pause, delay_seconds: Option<u64>, sent: Timestamp },
}

pub type NoopAnswer = (Waiter, Box<[u8]>, Ending);

/// A request that memcached has yet to answer.
pub enum Pending {
    Fetch(Fetch),
    /// A fetch that also sets the TTL.
    Touch(Box<(Fetch, Invalidation)>),
    Get(Get),
    Forward {
        invalidation: Invalidation,
        waiter: Option<Waiter>,
        framing: Framing,
        delivery: Delivery,
        stats: Option<StatsCommand>,
    },
    /// A no-op, perhaps on behalf of a client, which then gets this answer.
    Ping(Option<NoopAnswer>),
}

pub struct Pipeline {
    pub unsent: Buffer,
    /// The start of a reply whose end has not arrived.
    pub partial: Buffer,
    requests: VecDeque<Pending>,
    /// The number of the first in `requests`. Numbers rise in the order that memcached runs them.
    first: u64,
    /// Requests from this number on are kept for the next connection.
    connection_end: u64,
    get_line: GetLine,
}

impl Default for Pipeline {
    fn default() -> Self {
        Self {
            unsent: Buffer::default(),
            partial: Buffer::default(),
            requests: VecDeque::new(),
            // Leaves room for `ping_first`.
            first: 1 << 32,
            connection_end: u64::MAX,
            get_line: GetLine::default(),
        }
    }
}

impl Pipeline {
    /// Changes whenever a request is finished.
    #[inline]
    pub fn finished(&self) -> u64 {
        self.first
    }

    /// Notes that no later request will be sent on the present connection.
    pub fn end_connection_here(&mut self) {
        self.connection_end = self.first + self.requests.len() as u64;
    }

    #[inline]
    pub fn connection_is_answered(&self) -> bool {
        self.first >= self.connection_end
    }

    pub fn forget_connection(&mut self) {
        self.connection_end = u64::MAX;
        self.partial.clear();
    }

    pub fn len(&self) -> usize {
        self.requests.len()
    }

    pub fn is_full(&self) -> bool {
        self.requests.len() >= MAX_IN_FLIGHT || self.unsent.len() >= MAX_UNSENT
    }

    /// Returns the request's number.
    #[inline]
    pub fn push(&mut self, request: Pending) -> u64 {
        self.requests.push_back(request);
        self.first + self.requests.len() as u64 - 1
    }

    #[inline]
    pub fn request(&mut self, number: u64) -> Option<&mut Pending> {
        self.requests.get_mut(number.checked_sub(self.first)? as usize)
    }

    /// Whether the last request is a `get` line that is all unsent, and can take this key.
    #[inline]
    pub fn may_extend_get(&self, hash: u64, wants_cas: bool) -> bool {
        let line = &self.get_line;
        let (word, bit) = filter_bit(hash);
        matches!(self.requests.back(), Some(Pending::Get(_)))
            && self.unsent.len() >= line.len
            && line.hashes.len() < multi_get::MAX_KEYS
            && line.len < multi_get::MAX_LEN
            && (line.has_cas || !wants_cas)
            // Of a key that is there twice, one answer could be for either.
            && (line.filter[word] & bit == 0 || !line.hashes.contains(&hash))
    }

    /// Adds a key to the last line, if [`Pipeline::may_extend_get`] said so, or else starts one.
    #[inline]
    pub fn push_get(&mut self, get: Get, extends: bool) -> u64 {
        let (line, before) = (&mut self.get_line, self.unsent.len());
        match self.requests.back_mut() {
            Some(Pending::Get(last)) if extends => {
                last.ends_line = false;
                multi_get::extend(&get.key, self.unsent.tail());
            }
            _ => {
                line.hashes.clear();
                line.filter.clear();
                line.filter.resize(FILTER_WORDS, 0);
                (line.len, line.has_cas) = (0, get.reader.1.wants_cas());
                multi_get::begin(&get.key, line.has_cas, self.unsent.tail());
            }
        }
        let (word, bit) = filter_bit(get.hash);
        line.filter[word] |= bit;
        line.hashes.push(get.hash);
        line.len += self.unsent.len() - before;
        self.push(Pending::Get(get))
    }

    /// The keys that follow the first request in its `get` line.
    pub fn later_keys(&self) -> impl Iterator<Item = &[u8]> {
        self.requests.iter().zip(self.requests.iter().skip(1)).map_while(|pair| match pair {
            (Pending::Get(Get { ends_line: false, .. }), Pending::Get(next)) => Some(&next.key[..]),
            _ => None,
        })
    }

    /// Only for a text link.
    pub fn ping(&mut self) {
        self.ping_for(None);
    }

    pub fn ping_for(&mut self, answer: Option<NoopAnswer>) -> u64 {
        self.unsent.tail().extend_from_slice(PING);
        self.push(Pending::Ping(answer))
    }

    /// Gives back what a backlog made it take.
    pub fn shrink(&mut self) {
        self.requests.shrink_to(KEPT_REQUESTS.max(2 * self.requests.len()));
        self.unsent.consume(0);
        self.partial.consume(0);
    }

    /// Only while nothing has been sent.
    pub fn ping_first(&mut self) {
        let rest = std::mem::take(&mut self.unsent);
        self.unsent.tail().extend([PING, rest.bytes()].concat());
        self.requests.push_front(Pending::Ping(None));
        self.first -= 1;
    }

    /// The key hashes of the fetches that one read is likely to answer.
    pub fn next_fetches(&self) -> impl Iterator<Item = u64> {
        self.requests.iter().take(48).filter_map(|request| {
            if let Pending::Fetch(fetch) = request { Some(fetch.hash) } else { None }
        })
    }

    /// The request that memcached answers next.
    #[inline]
    pub fn front(&self) -> Option<&Pending> {
        self.requests.front().filter(|_| !self.connection_is_answered())
    }

    #[inline]
    pub fn pop(&mut self) -> Option<Pending> {
        let request = self.requests.pop_front()?;
        self.first += 1;
        if self.requests.is_empty() {
            // Back to the start of its memory, which is still in the caches.
            self.requests.clear();
        }
        Some(request)
    }
}

#[inline]
fn filter_bit(hash: u64) -> (usize, u64) {
    ((hash >> 6) as usize % FILTER_WORDS, 1 << (hash % 64))
}
