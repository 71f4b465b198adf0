//! The cache as a library.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::config::{Config, ConfigError};
use super::{Geometry, Lookup, MAX_VALUE, Meta, Table, WriteVersion};
use crate::cache::policy::Stats;

/// A thread-safe cache of byte strings in fixed memory.
///
/// Keys of up to 250 bytes and values of up to 4,096 are kept. Any entry may be evicted or turned
/// away, and a read that meets a writer in its part of the table misses rather than waits.
///
/// ```
/// use xdp_cache::{Cache, Config};
///
/// let cache = Cache::new(Config::new(1 << 20))?;
/// cache.insert(b"colour", b"teal", None);
/// assert_eq!(cache.get(b"colour").as_deref(), Some(&b"teal"[..]));
/// cache.remove(b"colour");
/// assert_eq!(cache.get(b"colour"), None);
/// assert_eq!(cache.stats().hit_ratio(), 0.5);
/// # Ok::<(), xdp_cache::ConfigError>(())
/// ```
pub struct Cache {
    pub(super) table: Table,
    created: Instant,
    hits: AtomicU64,
    misses: AtomicU64,
}

impl Cache {
    /// Reserves all of the cache's memory.
    pub fn new(config: Config) -> Result<Self, ConfigError> {
        let table = Table::new(Geometry::new(&config)?, rand::random())?;
        Ok(Self { table, created: Instant::now(), hits: 0.into(), misses: 0.into() })
    }

    /// The key's value, if it is present and has not expired.
    pub fn get(&self, key: &[u8]) -> Option<Vec<u8>> {
        let mut value = [0; MAX_VALUE];
        let found = match self.table.read(self.table.key(key), self.now(), &mut value) {
            Lookup::Hit(_, len) => Some(value[..len].to_vec()),
            Lookup::Expired | Lookup::Miss => None,
        };
        if found.is_some() { &self.hits } else { &self.misses }.fetch_add(1, Relaxed);
        found
    }

    /// Offers a value, for `ttl` or for good, and returns whether it was kept. Either way the
    /// key's older value is gone.
    pub fn insert(&self, key: &[u8], value: &[u8], ttl: Option<Duration>) -> bool {
        let kept = self
            .write_version(key)
            .is_some_and(|write_version| self.fill(key, write_version, value, ttl));
        if !kept {
            self.remove(key);
        }
        kept
    }

    /// Drops the key's value.
    pub fn remove(&self, key: &[u8]) {
        self.table.release(self.table.hold(self.table.key(key)));
    }

    /// Drops every value, in constant time.
    pub fn clear(&self) {
        self.table.clear();
    }

    /// What has happened so far.
    pub fn stats(&self) -> Stats {
        Stats {
            hits: self.hits.load(Relaxed),
            misses: self.misses.load(Relaxed),
            ..self.table.stats().0
        }
    }

    pub(super) fn write_version(&self, key: &[u8]) -> Option<WriteVersion> {
        self.table.write_version(self.table.key(key).hash)
    }

    pub(super) fn fill(
        &self,
        key: &[u8],
        write_version: WriteVersion,
        value: &[u8],
        ttl: Option<Duration>,
    ) -> bool {
        let lifetime = ttl.and_then(|ttl| u64::try_from(ttl.as_millis()).ok()).unwrap_or(u64::MAX);
        let meta = Meta { expires: self.now().saturating_add(lifetime), ..Meta::default() };
        self.table.fill(self.table.key(key), write_version, meta, value)
    }

    fn now(&self) -> u64 {
        self.created.elapsed().as_millis() as u64
    }
}
