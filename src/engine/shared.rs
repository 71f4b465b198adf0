//! What all engines share.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicUsize};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use super::admission::LargeValues;
use super::eviction::{Eviction, MemoryReport};
use super::no_cache::NoCacheWindows;
use super::reply_limiter::ReplyLimiter;
use super::size_hints::SizeHints;
use super::stale::StaleMarks;
use super::statistics::Statistics;
use super::time::{CLOCK_SLACK_MS, Timestamp};
use crate::cache::{MAX_LARGE_VALUE, MAX_VALUE, Table};
use crate::protocol::{AtomicDialect, Dialect, MAX_RELATIVE_EXPTIME, Sentinel};

/// For one thread's requests, and again for its replies, unless items are very large.
const BUFFER_LIMIT: usize = 48 << 20;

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
    pub(super) large: LargeValues,
    pub(super) no_cache: NoCacheWindows,
    pub(super) max_age_ms: u64,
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
            large: LargeValues::default(),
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

    /// Replaces the default, for a process whose memory is limited.
    pub fn set_buffer_limit(&self, bytes: usize) {
        self.buffer_limit.store(bytes, Relaxed);
    }

    /// To be called a few times a second.
    pub fn observe_memory(&self, report: MemoryReport, now: Timestamp) {
        self.large.tick(&self.table, now);
        let largest_cached = if self.large_value_bytes() > 0 { MAX_LARGE_VALUE } else { MAX_VALUE };
        self.eviction.observe(report, largest_cached, &self.table, now);
    }

    /// The memory that large values have borrowed from the table.
    pub fn large_value_bytes(&self) -> usize {
        self.large.log.bytes(&self.table)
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
}
