//! What an entry stands for, what may become one, and for how long it lives.

use std::sync::atomic::Ordering::Relaxed;

use super::eviction::GENERATIONS;
use super::{Shared, Timestamp};
use crate::cache::{Extent, Hold, Key, MAX_LARGE_VALUE, MAX_VALUE, Meta, WriteVersion};
use crate::protocol::{Change, Item, Recache, ReplyFormat, Ttl};

/// memcached's clock ticks once a second and may skip a tick.
pub const CLOCK_SLACK_MS: u64 = 2000;

// An entry's marks.
const NEVER_EXPIRES: u16 = 1;
const BASE64_KEY: u16 = 2;
/// memcached has no such item.
const ABSENT: u16 = 4;
/// The entry holds an [`Extent`] of the log.
const LARGE: u16 = 8;
/// How many `set`s in a row it was cached from. Such an entry lacks the cas, and the count keeps a
/// key that is only written from staying for ever.
const SETS: u16 = 15 * ONE_SET;
const ONE_SET: u16 = 16;
const GENERATION_SHIFT: u32 = u16::BITS - GENERATIONS.ilog2();

/// What the cache knows of a key.
pub enum Cached<'a> {
    /// `None` if memcached is known to have no such item.
    Hit(Option<Item<'a>>),
    /// The value is in the log, and has yet to be read.
    Large(Extent),
    Miss,
}

impl<'a> Cached<'a> {
    /// Reads an entry for a client that wants this format.
    #[inline(always)]
    pub(super) fn of(meta: Meta, value: &'a [u8], format: &ReplyFormat) -> Self {
        if meta.marks & ABSENT != 0 {
            Self::Hit(None)
        } else if (meta.marks & SETS != 0 && format.wants_cas())
            || (meta.marks & NEVER_EXPIRES == 0 && format.wants_ttl())
        {
            Self::Miss
        } else if meta.marks & LARGE != 0 {
            Extent::from_bytes(value).map_or(Self::Miss, Self::Large)
        } else {
            Self::Hit(Some(item(meta, value)))
        }
    }
}

#[inline(always)]
pub fn item(meta: Meta, value: &[u8]) -> Item<'_> {
    Item {
        value,
        flags: meta.flags.into(),
        cas: meta.cas,
        ttl: if meta.marks & NEVER_EXPIRES != 0 { Ttl::Never } else { Ttl::Unknown },
        base64_key: meta.marks & BASE64_KEY != 0,
        recache: Recache::default(),
    }
}

/// A `set` of a key that was cached, to be cached in its turn once memcached has confirmed it.
pub struct WriteThrough {
    key_len: usize,
    key_and_value: Vec<u8>,
    write_version: WriteVersion,
    meta: Meta,
}

/// What became of a key's entry when a write was sent.
pub enum Entry {
    Gone,
    /// The write leaves the value as it is, provided that memcached still has the item.
    Kept,
    Replaced(Box<WriteThrough>),
}

impl Shared {
    /// False for an entry that has to be fetched again, for memcached to see that it is in use.
    #[inline(always)]
    pub(super) fn is_current(&self, meta: Meta) -> bool {
        meta.marks >> GENERATION_SHIFT == u16::from(self.eviction.generation())
    }

    /// Caches the answer to a fetch that was sent at `sent`, if that is safe.
    pub(super) fn fill(
        &self,
        key: Key<'_>,
        write_version: WriteVersion,
        item: Option<&Item<'_>>,
        sent: Timestamp,
        now: Timestamp,
    ) -> bool {
        let Some(item) = item else {
            // With extstore, an item that cannot be read for the moment is reported as a miss.
            return !self.dialect().extstore
                && self
                    .meta(Ttl::Never, ABSENT, sent)
                    .is_some_and(|meta| self.store(key, write_version, meta, b"", now));
        };
        let marks = if item.base64_key { BASE64_KEY } else { 0 };
        let (Some(meta), Ok(flags)) = (self.meta(item.ttl, marks, sent), item.flags.try_into())
        else {
            return false;
        };
        item.recache == Recache::default()
            && (item.value.len() <= MAX_VALUE || self.large.admits(key.hash, item.value.len()))
            && self.store(
                key,
                write_version,
                Meta { cas: item.cas, flags, ..meta },
                item.value,
                now,
            )
    }

    /// Holds the key of a write that is about to be sent. `body` has the value and its line end.
    pub(super) fn begin_write(
        &self,
        key: Key<'_>,
        change: Change,
        body: &[u8],
        now: Timestamp,
    ) -> (Hold, Entry) {
        let mut old = None;
        let (hold, write_version) = self.table.hold_and_edit(key, |meta| {
            old = Some(meta);
            self.kept(meta, change, now)
        });
        let entry = match (old, change) {
            (None, _) => Entry::Gone,
            (Some(old), _) if self.kept(old, change, now).is_some() => Entry::Kept,
            (Some(old), Change::Set { flags, ttl }) if self.may_write_through(old, body, now) => {
                let meta = self.meta(Ttl::of_exptime(ttl), (old.marks & SETS) + ONE_SET, now);
                let value = body.strip_suffix(b"\r\n");
                match (write_version, meta, value) {
                    (Some(write_version), Some(meta), Some(value)) => {
                        Entry::Replaced(Box::new(WriteThrough {
                            key_len: key.bytes.len(),
                            key_and_value: [key.bytes, value].concat(),
                            write_version,
                            meta: Meta { flags, ..meta },
                        }))
                    }
                    _ => Entry::Gone,
                }
            }
            _ => Entry::Gone,
        };
        (hold, entry)
    }

    /// Caches a `set` that memcached has confirmed, unless another write has overlapped it.
    pub(super) fn write_through(&self, hash: u64, set: &WriteThrough, now: Timestamp) -> bool {
        let (bytes, value) = set.key_and_value.split_at(set.key_len);
        self.store(Key { bytes, hash }, set.write_version, set.meta, value, now)
    }

    /// What is left of an entry while a change is under way.
    fn kept(&self, meta: Meta, change: Change, now: Timestamp) -> Option<Meta> {
        match change {
            Change::Touch(0) => Some(meta),
            Change::Touch(ttl) => Some(Meta {
                expires: meta.expires.min(now.millis() + lifetime(ttl.into())),
                marks: meta.marks & !NEVER_EXPIRES,
                ..meta
            }),
            Change::Add | Change::Vivify if meta.marks & ABSENT == 0 => Some(meta),
            _ => None,
        }
        .filter(|meta| meta.expires > now.millis())
    }

    fn may_write_through(&self, old: Meta, body: &[u8], now: Timestamp) -> bool {
        old.marks & SETS != SETS
            && old.expires > now.millis()
            && body.len() <= MAX_LARGE_VALUE + b"\r\n".len()
            // memcached has to see the reads of a new item, or it would be the first to go.
            && !self.eviction.is_evicting()
            // Without cas numbers, a flush also takes what is stored in the rest of its second.
            && now.millis() >= self.flushed_at.load(Relaxed) + CLOCK_SLACK_MS
    }

    /// For an item that had this TTL at some time after `sent`.
    #[inline]
    fn meta(&self, ttl: Ttl, marks: u16, sent: Timestamp) -> Option<Meta> {
        let (lifetime, ttl_mark) = match ttl {
            Ttl::Never => (u64::MAX, NEVER_EXPIRES),
            // A TTL that has just run out is reported as a huge one.
            Ttl::Seconds(left @ ..0x8000_0000) => (lifetime(left), 0),
            Ttl::Seconds(_) | Ttl::Unknown => return None,
        };
        let expires = sent.millis().saturating_add(lifetime.min(self.max_age_ms));
        Some(Meta {
            expires: expires.min(self.no_cache.next_start(sent.millis())),
            marks: marks | ttl_mark | u16::from(self.eviction.generation()) << GENERATION_SHIFT,
            ..Meta::default()
        })
    }

    #[inline]
    fn store(
        &self,
        key: Key<'_>,
        write_version: WriteVersion,
        meta: Meta,
        value: &[u8],
        now: Timestamp,
    ) -> bool {
        if meta.expires <= now.millis() {
            return false;
        } else if value.len() <= MAX_VALUE {
            return self.table.fill(key, write_version, meta, value);
        }
        let meta = Meta { marks: meta.marks | LARGE, ..meta };
        // The table checks again; this keeps what it would refuse out of the log.
        self.table.write_version(key.hash) == Some(write_version)
            && (self.large.log.append(&self.table, value))
                .is_some_and(|extent| self.table.fill(key, write_version, meta, &extent.to_bytes()))
    }
}

/// The milliseconds for which an item with so many seconds left is sure to live.
fn lifetime(seconds: u64) -> u64 {
    (seconds * 1000).saturating_sub(CLOCK_SLACK_MS)
}

#[cfg(test)]
mod tests;
