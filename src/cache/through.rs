//! Read-through and write-through over a backing store, by the appliance's own rule.

use std::time::Duration;

use super::{Cache, Hold, Table};

/// The slower source of truth behind a [`Through`].
pub trait Store {
    /// What a failed operation reports.
    type Error;

    /// The key's value, if it has one.
    fn load(&self, key: &[u8]) -> Result<Option<Vec<u8>>, Self::Error>;
    /// Gives the key a value.
    fn save(&self, key: &[u8], value: &[u8]) -> Result<(), Self::Error>;
    /// Takes the key's value away.
    fn delete(&self, key: &[u8]) -> Result<(), Self::Error>;
}

/// A [`Cache`] in front of a [`Store`].
///
/// Once `set` or `delete` has returned, no `get` in any thread returns the older value, as long as
/// every write to the store goes through this wrapper. A write drops the cached value and the next
/// read loads it, because only the store knows which of two racing writes won.
pub struct Through<S> {
    cache: Cache,
    store: S,
    max_age: Option<Duration>,
}

impl<S: Store> Through<S> {
    /// `max_age` bounds how long a change made behind the wrapper's back goes unseen.
    pub fn new(cache: Cache, store: S, max_age: Option<Duration>) -> Self {
        Self { cache, store, max_age }
    }

    /// The cached value, or else the store's, which is then cached.
    pub fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, S::Error> {
        if let Some(value) = self.cache.get(key) {
            return Ok(Some(value));
        }
        let write_version = self.cache.write_version(key);
        let loaded = self.store.load(key)?;
        if let (Some(write_version), Some(value)) = (write_version, &loaded) {
            self.cache.fill(key, write_version, value, self.max_age);
        }
        Ok(loaded)
    }

    /// Writes to the store before it returns.
    pub fn set(&self, key: &[u8], value: &[u8]) -> Result<(), S::Error> {
        let _guard = HoldGuard::new(&self.cache.table, key);
        self.store.save(key, value)
    }

    /// Deletes from the store before it returns.
    pub fn delete(&self, key: &[u8]) -> Result<(), S::Error> {
        let _guard = HoldGuard::new(&self.cache.table, key);
        self.store.delete(key)
    }

    /// The cache, for its statistics or to clear it.
    pub fn cache(&self) -> &Cache {
        &self.cache
    }
}

/// Releases its hold even if the store panics.
struct HoldGuard<'a>(&'a Table, Option<Hold>);

impl<'a> HoldGuard<'a> {
    fn new(table: &'a Table, key: &[u8]) -> Self {
        Self(table, Some(table.hold(table.key(key))))
    }
}

impl Drop for HoldGuard<'_> {
    fn drop(&mut self) {
        if let Some(hold) = self.1.take() {
            self.0.release(hold);
        }
    }
}
