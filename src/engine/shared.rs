//! What all engines share, and the rules for what may be cached and for how long.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicUsize};
use std::time::Duration;

use super::blackout::Blackouts;
use super::guard::Guard;
use super::stale::StaleMarks;
use crate::cache::{Key, Meta, Table, Ticket};
use crate::protocol::{Dialect, Item, Recache, Seal, Ttl};

/// memcached's clock ticks once a second and may skip a tick.
const CLOCK_SLACK_MS: u64 = 2000;
/// A greater exptime is a Unix time.
const MAX_RELATIVE_EXPTIME: u32 = 30 * 24 * 60 * 60;
/// Bytes that one thread's sessions may hold together, unless items are very large.
const BUFFER_BUDGET: usize = 128 << 20;

const NEVER_EXPIRES: u8 = 1;
const BASE64_KEY: u8 = 2;

/// Nanoseconds since the appliance started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Now(pub u64);

impl Now {
    #[inline]
    pub fn millis(self) -> u64 {
        self.0 / 1_000_000
    }

    #[inline]
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

pub struct Shared {
    pub table: Table,
    pub guard: Guard,
    /// Whether engines are to keep samples of the keys that are read.
    pub sampling: AtomicBool,
    pub(super) stale: StaleMarks,
    pub(super) seal: Seal,
    blackouts: Blackouts,
    max_age_ms: u64,
    item_size_max: AtomicUsize,
    speaks_binary: AtomicBool,
    /// memcached's idea of the Unix time at `Now(0)`.
    unix_time_at_start: AtomicI64,
}

impl Shared {
    pub fn new(table: Table, guard: Guard, max_age: Duration) -> Self {
        Self {
            table,
            guard,
            sampling: false.into(),
            stale: StaleMarks::default(),
            seal: Seal::new(rand::random(), rand::random()),
            blackouts: Blackouts::default(),
            max_age_ms: max_age.as_millis().try_into().unwrap_or(u64::MAX),
            item_size_max: (1 << 20).into(),
            speaks_binary: true.into(),
            unix_time_at_start: 0.into(),
        }
    }

    pub fn set_dialect(&self, dialect: Dialect) {
        self.item_size_max.store(dialect.item_size_max, Relaxed);
        self.speaks_binary.store(dialect.speaks_binary, Relaxed);
    }

    pub fn set_unix_time(&self, seconds: i64, now: Now) {
        self.unix_time_at_start.store(seconds - (now.millis() / 1000) as i64, Relaxed);
    }

    pub(super) fn dialect(&self) -> Dialect {
        Dialect {
            item_size_max: self.item_size_max.load(Relaxed),
            speaks_binary: self.speaks_binary.load(Relaxed),
        }
    }

    pub(super) fn buffer_budget(&self) -> usize {
        BUFFER_BUDGET.max(4 * self.item_size_max.load(Relaxed))
    }

    /// Seconds until an exptime.
    pub(super) fn delay_of(&self, exptime: u32, now: Now) -> u64 {
        if exptime <= MAX_RELATIVE_EXPTIME {
            return exptime.into();
        }
        let unix_now = self.unix_time_at_start.load(Relaxed) + (now.millis() / 1000) as i64;
        (i64::from(exptime) - unix_now).max(0) as u64
    }

    /// Keeps the cache empty around the moment of a delayed `flush_all` that memcached took
    /// between `sent` and `confirmed`. It strikes up to a second before its time, by that clock.
    pub fn expect_flush(&self, delay_seconds: u64, sent: Now, confirmed: Now) {
        let from = (sent.millis() + delay_seconds * 1000).saturating_sub(CLOCK_SLACK_MS + 1000);
        self.blackouts.add(from..confirmed.millis() + delay_seconds * 1000 + CLOCK_SLACK_MS);
        self.table.clear();
    }

    /// Keeps the cache empty for a second: memcached has a write whose confirmation will not come.
    pub fn expect_unconfirmed_write(&self, now: Now) {
        self.blackouts.add(0..now.millis() + 1000);
        self.table.clear();
    }

    /// Caches the answer to a fetch that was sent at `sent`, if that is safe.
    pub(super) fn fill(
        &self,
        key: Key<'_>,
        ticket: Ticket,
        item: &Item<'_>,
        sent: Now,
        now: Now,
    ) -> bool {
        let (lifetime, ttl_mark) = match item.ttl {
            Ttl::Never => (u64::MAX, NEVER_EXPIRES),
            // A TTL that has just run out is reported as a huge one.
            Ttl::Seconds(left @ ..0x8000_0000) => ((left * 1000).saturating_sub(CLOCK_SLACK_MS), 0),
            Ttl::Seconds(_) | Ttl::Unknown => return false,
        };
        let expires = sent.millis().saturating_add(lifetime.min(self.max_age_ms));
        let expires = expires.min(self.blackouts.next_start(sent.millis()));
        let marks = ttl_mark | if item.base64_key { BASE64_KEY } else { 0 };
        let Ok(flags) = u32::try_from(item.flags) else { return false };
        item.recache == Recache::default()
            && expires > now.millis()
            && self.table.fill(
                key,
                ticket,
                Meta { expires, cas: item.cas, flags, marks },
                item.value,
            )
    }
}

/// The item that [`Shared::fill`] stored.
#[inline]
pub(super) fn cached_item(meta: Meta, value: &[u8]) -> Item<'_> {
    Item {
        value,
        flags: meta.flags.into(),
        cas: meta.cas,
        ttl: if meta.marks & NEVER_EXPIRES != 0 { Ttl::Never } else { Ttl::Unknown },
        base64_key: meta.marks & BASE64_KEY != 0,
        recache: Recache::default(),
    }
}
