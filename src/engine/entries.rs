//! What an entry stands for, what may become one, and for how long it lives.

use smallvec::SmallVec;

use super::eviction::{GENERATIONS, item_size};
use super::shared::Shared;
use super::time::{CLOCK_SLACK_MS, Timestamp};
use crate::cache::{Extent, Hold, Key, MAX_VALUE, Meta, OwnHolds, WriteVersion};
use crate::protocol::{Change, Item, Recache, ReplyFormat, Set, Ttl};

// An entry's marks.
const NEVER_EXPIRES: u16 = 1;
const BASE64_KEY: u16 = 2;
/// memcached has no such item.
const ABSENT: u16 = 4;
/// The entry holds an [`Extent`] of the log.
const LARGE: u16 = 8;
/// The entry's cas is not served. Either reading the item may have given it a new one, or the entry
/// was made from a `set`, whose reply does not tell it.
const CAS_UNKNOWN: u16 = 16;
const GENERATION_SHIFT: u32 = u16::BITS - GENERATIONS.ilog2();

/// What became of a key's entry when a write took its hold.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Before {
    Uncached,
    Kept,
    Dropped(Meta),
}

/// The entry for the value of a `set` that memcached has yet to confirm.
pub struct Replacement {
    write_version: WriteVersion,
    meta: Meta,
    hash: u64,
    key: SmallVec<[u8; 48]>,
    value: SmallVec<[u8; 64]>,
}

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
    pub fn of(meta: Meta, value: &'a [u8], format: &ReplyFormat) -> Self {
        if meta.marks & ABSENT != 0 {
            Self::Hit(None)
        } else if (meta.marks & NEVER_EXPIRES == 0 && format.wants_ttl())
            || (meta.marks & CAS_UNKNOWN != 0 && format.wants_cas())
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

impl Shared {
    /// False for an entry that has to be fetched again, for memcached to see that it is in use.
    #[inline(always)]
    pub(super) fn is_current(&self, key: Key<'_>, meta: Meta, stored: &[u8]) -> bool {
        let value_len = match meta.marks & LARGE {
            0 => stored.len(),
            _ => Extent::from_bytes(stored).map_or(0, |extent| extent.len),
        };
        meta.marks >> GENERATION_SHIFT == self.generation(key, meta, value_len)
    }

    #[inline(always)]
    fn generation(&self, key: Key<'_>, meta: Meta, value_len: usize) -> u16 {
        self.eviction.generation(item_size(key.bytes.len(), value_len, meta.flags, meta.cas))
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
        let dialect = self.dialect();
        let marks = if item.base64_key { BASE64_KEY } else { 0 }
            | if dialect.extstore && dialect.moves_renew_cas { CAS_UNKNOWN } else { 0 };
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

    /// Holds the key of a write that is about to be sent. Its entry stays if the write leaves the
    /// value alone, on the assumption that memcached still has the item.
    pub(super) fn begin_write(
        &self,
        key: Key<'_>,
        change: Change,
        now: Timestamp,
    ) -> (Hold, Before) {
        let mut before = Before::Uncached;
        let hold = self.table.hold_and_edit(key, |meta| {
            before = Before::Dropped(meta);
            let kept = match change {
                Change::Touch(0) => meta,
                Change::Touch(ttl) => Meta {
                    expires: meta.expires.min(now.millis() + lifetime(ttl.into())),
                    marks: meta.marks & !NEVER_EXPIRES,
                    ..meta
                },
                Change::Add | Change::Vivify if meta.marks & ABSENT == 0 => meta,
                _ => return None,
            };
            (kept.expires > now.millis()).then(|| {
                before = Before::Kept;
                kept
            })
        });
        (hold, before)
    }

    /// The entry that is to take the place of `old` once memcached has confirmed a `set`, whose hold
    /// has just been noted in `own`. `body` is the value and the line end that follows it.
    pub(super) fn replacement(
        &self,
        key: Key<'_>,
        old: Meta,
        Set { flags, ttl }: Set,
        body: &[u8],
        own: &OwnHolds,
        now: Timestamp,
    ) -> Option<Box<Replacement>> {
        let value = body.strip_suffix(b"\r\n").filter(|value| value.len() <= MAX_VALUE)?;
        // The old entry lends its lifetime, so a key that is no longer read soon stops being copied.
        // Without a cas, memcached may confirm a `set` that an earlier `flush_all` still covers.
        // And while it evicts, it has to see an item read before it will keep that item.
        if old.expires <= now.millis() || old.cas == 0 || self.eviction.is_evicting() {
            return None;
        }
        let meta = self.meta(ttl, CAS_UNKNOWN, now)?;
        Some(Box::new(Replacement {
            write_version: self.table.write_version_behind(key.hash, own)?,
            // The old cas is never served. It only says that the item has room for one.
            meta: Meta { flags, cas: old.cas, expires: meta.expires.min(old.expires), ..meta },
            hash: key.hash,
            key: SmallVec::from_slice(key.bytes),
            value: SmallVec::from_slice(value),
        }))
    }

    /// Caches what a confirmed `set` has stored, unless the key has been written again since.
    pub(super) fn replace(&self, entry: &Replacement, now: Timestamp) -> bool {
        let key = Key { bytes: &entry.key, hash: entry.hash };
        self.store(key, entry.write_version, entry.meta, &entry.value, now)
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
            marks: marks | ttl_mark,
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
        let generation = self.generation(key, meta, value.len());
        let meta = Meta { marks: meta.marks | generation << GENERATION_SHIFT, ..meta };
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
