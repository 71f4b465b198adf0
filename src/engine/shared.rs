//! What all engines share, and the rules for what may be cached and for how long.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicUsize};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use super::eviction::{Eviction, GENERATIONS, MemoryReport};
use super::no_cache::NoCacheWindows;
use super::reply_limiter::ReplyLimiter;
use super::size_hints::SizeHints;
use super::stale::StaleMarks;
use super::statistics::Statistics;
use crate::cache::{Key, Meta, Table, WriteVersion};
use crate::protocol::{AtomicDialect, Dialect, Item, Recache, Sentinel, Ttl};

/// memcached's clock ticks once a second and may skip a tick.
const CLOCK_SLACK_MS: u64 = 2000;
/// A greater exptime is a Unix time.
const MAX_RELATIVE_EXPTIME: u32 = 30 * 24 * 60 * 60;
/// For one thread's requests, and again for its replies, unless items are very large.
const BUFFER_LIMIT: usize = 48 << 20;

const NEVER_EXPIRES: u8 = 1;
const BASE64_KEY: u8 = 2;
/// An entry's other marks are its generation.
const GENERATION_SHIFT: u32 = u8::BITS - GENERATIONS.ilog2();

/// Nanoseconds since the appliance started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Timestamp(pub u64);

impl Timestamp {
    #[inline]
    pub fn millis(self) -> u64 {
        self.0 / 1_000_000
    }

    #[inline]
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

impl std::ops::Add<Duration> for Timestamp {
    type Output = Self;

    #[inline]
    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(duration.as_nanos() as u64))
    }
}

/// What decides whether memcached counts as down.
#[derive(Default)]
struct Backend {
    refuses: bool,
    /// It may come back as another release, which would read commands differently.
    dialect_is_unknown: bool,
    observer: Option<Box<dyn Fn(bool) + Send>>,
}

pub struct Shared {
    pub table: Table,
    pub limiter: ReplyLimiter,
    /// Whether engines are to keep samples of the keys that are read.
    pub sampling: AtomicBool,
    pub statistics: Statistics,
    pub(super) eviction: Eviction,
    pub(super) sizes: SizeHints,
    pub(super) stale: StaleMarks,
    pub(super) sentinel: Sentinel,
    no_cache: NoCacheWindows,
    max_age_ms: u64,
    /// 0 for the default.
    buffer_limit: AtomicUsize,
    backend_down: AtomicBool,
    backend: Mutex<Backend>,
    dialect: AtomicDialect,
    /// memcached's idea of the Unix time at `Timestamp(0)`.
    unix_time_at_start: AtomicI64,
}

impl Shared {
    pub fn new(table: Table, limiter: ReplyLimiter, max_age: Duration) -> Self {
        Self {
            table,
            limiter,
            sampling: false.into(),
            statistics: Statistics::default(),
            eviction: Eviction::default(),
            sizes: SizeHints::default(),
            buffer_limit: 0.into(),
            stale: StaleMarks::default(),
            sentinel: Sentinel::new(rand::random(), rand::random()),
            no_cache: NoCacheWindows::default(),
            max_age_ms: max_age.as_millis().try_into().unwrap_or(u64::MAX),
            backend_down: false.into(),
            backend: Mutex::default(),
            dialect: AtomicDialect::default(),
            unix_time_at_start: 0.into(),
        }
    }

    /// True while clients must be refused: from when nothing listens at memcached's address until
    /// it answers and its dialect is known. A memcached that only hangs is not down.
    #[inline]
    pub fn backend_is_down(&self) -> bool {
        self.backend_down.load(Relaxed)
    }

    /// Has `observer` told of each change to [`Shared::backend_is_down`] before it shows there.
    /// It replaces any earlier one.
    pub fn observe_backend(&self, observer: impl Fn(bool) + Send + 'static) {
        self.update_backend(|backend| {
            observer(self.backend_is_down());
            backend.observer = Some(Box::new(observer));
        });
    }

    pub(super) fn set_backend_refuses(&self, refuses: bool) {
        self.update_backend(|backend| backend.refuses = refuses);
    }

    /// Until the next [`Shared::set_dialect`], a memcached that is down stays so.
    pub fn forget_dialect(&self) {
        self.update_backend(|backend| backend.dialect_is_unknown = true);
    }

    pub fn set_dialect(&self, dialect: Dialect) {
        self.dialect.store(dialect);
        self.update_backend(|backend| backend.dialect_is_unknown = false);
    }

    fn update_backend(&self, update: impl FnOnce(&mut Backend)) {
        let mut backend = self.backend.lock().unwrap_or_else(PoisonError::into_inner);
        update(&mut backend);
        let was_down = self.backend_is_down();
        let is_down = backend.refuses || (was_down && backend.dialect_is_unknown);
        if is_down != was_down {
            backend.observer.iter().for_each(|observer| observer(is_down));
            self.backend_down.store(is_down, Relaxed);
        }
    }

    pub fn set_unix_time(&self, seconds: i64, now: Timestamp) {
        self.unix_time_at_start.store(seconds - (now.millis() / 1000) as i64, Relaxed);
    }

    pub(super) fn dialect(&self) -> Dialect {
        self.dialect.load()
    }

    pub(super) fn idle_timeout(&self) -> Option<Duration> {
        Some(Duration::from_secs(self.dialect().idle_timeout.into()))
            .filter(|timeout| !timeout.is_zero())
    }

    pub(super) fn buffer_limit(&self) -> usize {
        match self.buffer_limit.load(Relaxed) {
            0 => BUFFER_LIMIT.max(2 * self.dialect().item_size_max),
            limit => limit,
        }
    }

    /// Lets a test reach the limit with little data.
    #[cfg(feature = "internals")]
    pub fn set_buffer_limit(&self, bytes: usize) {
        self.buffer_limit.store(bytes, Relaxed);
    }

    /// To be called a few times a second.
    pub fn observe_memory(&self, report: MemoryReport, now: Timestamp) {
        self.eviction.observe(report, &self.table, now);
    }

    /// False for an entry that has to be fetched again, for memcached to see that it is in use.
    #[inline(always)]
    pub(super) fn is_current(&self, meta: Meta) -> bool {
        meta.marks >> GENERATION_SHIFT == self.eviction.generation()
    }

    /// Seconds until an exptime.
    pub(super) fn delay_of(&self, exptime: u32, now: Timestamp) -> u64 {
        if exptime <= MAX_RELATIVE_EXPTIME {
            return exptime.into();
        }
        let unix_now = self.unix_time_at_start.load(Relaxed) + (now.millis() / 1000) as i64;
        (i64::from(exptime) - unix_now).max(0) as u64
    }

    /// Keeps the cache empty around the moment of a delayed `flush_all` that memcached took
    /// between `sent` and `confirmed`. It strikes up to a second before its time, by that clock.
    pub fn expect_flush(&self, delay_seconds: u64, sent: Timestamp, confirmed: Timestamp) {
        let from = (sent.millis() + delay_seconds * 1000).saturating_sub(CLOCK_SLACK_MS + 1000);
        self.no_cache.add(from..confirmed.millis() + delay_seconds * 1000 + CLOCK_SLACK_MS);
        self.table.clear();
    }

    /// Keeps the cache empty for a second: memcached has a write whose confirmation will not come.
    pub fn expect_unconfirmed_write(&self, now: Timestamp) {
        self.no_cache.add(0..now.millis() + 1000);
        self.table.clear();
    }

    /// Caches the answer to a fetch that was sent at `sent`, if that is safe.
    pub(super) fn fill(
        &self,
        key: Key<'_>,
        write_version: WriteVersion,
        item: &Item<'_>,
        sent: Timestamp,
        now: Timestamp,
    ) -> bool {
        let (lifetime, ttl_mark) = match item.ttl {
            Ttl::Never => (u64::MAX, NEVER_EXPIRES),
            // A TTL that has just run out is reported as a huge one.
            Ttl::Seconds(left @ ..0x8000_0000) => ((left * 1000).saturating_sub(CLOCK_SLACK_MS), 0),
            Ttl::Seconds(_) | Ttl::Unknown => return false,
        };
        let expires = sent.millis().saturating_add(lifetime.min(self.max_age_ms));
        let expires = expires.min(self.no_cache.next_start(sent.millis()));
        let marks = ttl_mark
            | if item.base64_key { BASE64_KEY } else { 0 }
            | self.eviction.generation() << GENERATION_SHIFT;
        let Ok(flags) = u32::try_from(item.flags) else { return false };
        item.recache == Recache::default()
            && expires > now.millis()
            && self.table.fill(
                key,
                write_version,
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
