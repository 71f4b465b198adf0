//! What is remembered of a request while memcached has it, and the form in which it comes back.

use smallvec::SmallVec;

use crate::cache::{Hold, Key, Pause, WriteVersion};
use crate::engine::entries::Replacement;
use crate::engine::ids::Waiter;
use crate::engine::time::Timestamp;
use crate::protocol::fetch::Fetched;
use crate::protocol::stats::StatsCommand;
use crate::protocol::{Change, Delivery, Framing, Item, ReplyFormat};

/// An `mg` for all that is known of an item, on behalf of one or more reads.
pub struct Fetch {
    pub key: SmallVec<[u8; 48]>,
    pub hash: u64,
    pub sent: Timestamp,
    pub readers: SmallVec<[(Waiter, ReplyFormat); 1]>,
}

impl Fetch {
    #[inline(always)]
    pub fn new(key: Key<'_>, reader: (Waiter, ReplyFormat), sent: Timestamp) -> Self {
        Self {
            key: SmallVec::from_slice(key.bytes),
            hash: key.hash,
            sent,
            readers: [reader].into(),
        }
    }
}

/// What a fetch is for, besides answering its readers.
pub enum Purpose {
    /// Its answer is cached if the key still has this write version. With none it is not cached.
    Fill(Option<WriteVersion>),
    /// It also sets the item's TTL, which makes it a write.
    Touch(Invalidation),
}

/// One key of a `get` line, for one reader. Its answer is not cached.
pub struct Get {
    pub key: SmallVec<[u8; 48]>,
    pub hash: u64,
    pub sent: Timestamp,
    pub reader: (Waiter, ReplyFormat),
    pub(super) ends_line: bool,
}

impl Get {
    #[inline(always)]
    pub fn new(key: Key<'_>, reader: (Waiter, ReplyFormat), sent: Timestamp) -> Self {
        Self { key: SmallVec::from_slice(key.bytes), hash: key.hash, sent, reader, ends_line: true }
    }
}

/// What a command holds in the table until memcached has answered it.
pub enum Invalidation {
    None,
    /// `is_kept` says that the key's entry was left in the table.
    Key {
        hold: Hold,
        hash: u64,
        change: Change,
        is_kept: bool,
        replacement: Option<Box<Replacement>>,
    },
    All {
        pause: Pause,
        delay_seconds: Option<u64>,
        sent: Timestamp,
    },
}

/// A command whose reply is passed on rather than read.
pub struct Forwarded {
    pub invalidation: Invalidation,
    /// A command of the appliance's own has no waiter.
    pub waiter: Option<Waiter>,
    pub framing: Framing,
    pub delivery: Delivery,
    pub stats: Option<StatsCommand>,
}

/// A request that memcached has yet to answer.
pub enum Pending {
    Fetch(Fetch, Purpose),
    Get(Get),
    Forward(Forwarded),
    /// A text no-op, to which only one reply is right.
    Ping(Forwarded),
}

impl Pending {
    pub(super) fn is_write(&self) -> bool {
        match self {
            Self::Fetch(_, Purpose::Touch(_)) => true,
            Self::Forward(forwarded) => !matches!(forwarded.invalidation, Invalidation::None),
            _ => false,
        }
    }
}

/// A request that has left its pipeline.
pub enum Completion<'a> {
    /// A fetch, what its reply says, and that reply's bytes.
    Fetched(&'a Fetch, Purpose, Fetched<'a>, &'a [u8]),
    /// A key of a `get`, its item if it has one, and the length of its part of the reply.
    Got(&'a Get, Option<Item<'a>>, usize),
    Forwarded(Forwarded, &'a [u8]),
    /// The connection failed first. memcached may have run the request, or may still do so.
    Lost(Pending),
}
