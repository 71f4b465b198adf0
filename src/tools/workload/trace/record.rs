//! All that a trace may tell of one key of a request.

use std::time::Duration;

/// What a read asks for besides the value, which decides whether an entry can answer it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Wants {
    pub cas: bool,
    pub ttl: bool,
    /// It is an `mg`.
    pub meta: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    Get(Wants),
    /// Also `mg` with `T`.
    Gat,
    Touch,
    /// `mg` with `N`.
    Vivify,
    Set,
    /// `ms`, or a binary `set`.
    MetaSet,
    Add,
    Replace,
    Cas,
    /// Also `prepend`.
    Append,
    Delete,
    /// `incr`, `decr`, or another command that changes an item and leaves its size and TTL.
    Modify,
    /// `md` or `ms` with `I`.
    MarkStale,
    /// `flush_all`, which has no key.
    Flush,
}

impl Operation {
    pub const GET: Self = Self::Get(Wants { cas: false, ttl: false, meta: false });
    pub const GETS: Self = Self::Get(Wants { cas: true, ttl: false, meta: false });

    pub fn is_write(self) -> bool {
        !matches!(self, Self::Get(_))
    }

    /// Whether the request carries a value.
    pub fn stores(self) -> bool {
        use Operation::{Add, Append, Cas, MetaSet, Replace, Set};
        matches!(self, Set | MetaSet | Add | Replace | Cas | Append)
    }
}

/// What memcached answered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    /// The item was found, or the write was done.
    Done,
    /// `NOT_STORED` or `EXISTS`.
    Refused,
    Missing,
}

/// A field is `None` where the trace does not tell.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Record {
    pub time: Option<Duration>,
    pub operation: Operation,
    /// The key's length as the client sent it; a trace may have replaced the key itself.
    pub key_size: Option<usize>,
    /// Of the value that was sent or returned.
    pub value_size: Option<usize>,
    /// As memcached takes it: 0 is never, and over 30 days is a time on the trace's clock.
    pub exptime: i64,
    pub status: Option<Status>,
    /// It is a further key of the request before it.
    pub continues: bool,
}

impl Record {
    pub fn of(operation: Operation) -> Self {
        Self {
            time: None,
            operation,
            key_size: None,
            value_size: None,
            exptime: 0,
            status: None,
            continues: false,
        }
    }
}
