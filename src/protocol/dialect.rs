//! The settings of memcached that decide how it reads its input.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

#[derive(Clone, Copy, Debug)]
pub struct Dialect {
    pub item_size_max: usize,
    pub speaks_binary: bool,
}

impl Dialect {
    /// memcached 1.6.18 with no options.
    pub const DEFAULT: Self = Self { item_size_max: 1 << 20, speaks_binary: true };
}

/// A [`Dialect`] that one thread replaces while others read it.
pub struct AtomicDialect {
    item_size_max: AtomicUsize,
    speaks_binary: AtomicBool,
}

impl Default for AtomicDialect {
    fn default() -> Self {
        Self { item_size_max: (1 << 20).into(), speaks_binary: true.into() }
    }
}

impl AtomicDialect {
    pub fn store(&self, dialect: Dialect) {
        self.item_size_max.store(dialect.item_size_max, Relaxed);
        self.speaks_binary.store(dialect.speaks_binary, Relaxed);
    }

    #[inline]
    pub fn load(&self) -> Dialect {
        Dialect {
            item_size_max: self.item_size_max.load(Relaxed),
            speaks_binary: self.speaks_binary.load(Relaxed),
        }
    }
}
