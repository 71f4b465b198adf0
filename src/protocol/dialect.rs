//! What the version and the options of a memcached decide about its protocol.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Dialect {
    pub item_size_max: usize,
    /// Seconds after which memcached closes a quiet connection; 0 is never.
    pub idle_timeout: u32,
    pub syntax: Syntax,
    pub speaks_binary: bool,
    /// Values may be on disk, and reading one can then fail halfway through the reply.
    pub extstore: bool,
    /// The reply to a `get` is sent before the next command runs, as it is before 1.6.35.
    pub get_flushes: bool,
    /// `mg` quotes its key and opaque token on a miss too, as it does from 1.6.18.
    pub miss_echoes: bool,
    /// It has a `read_buf_mem_limit`, and fails a multi-get whose replies would exceed that.
    pub limits_buffers: bool,
    /// An item gets a new cas when memcached moves it to another slab page or back from extstore,
    /// as it does before 1.6.24.
    pub moves_renew_cas: bool,
}

/// How memcached reads a text command.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Syntax {
    /// 1.6.9: lenient, but `ms` has its length in an `S` flag and no key is base64.
    EarlyMeta,
    /// Up to 1.6.39: numbers as C reads them, and a NUL ends the line.
    Lenient,
    /// From 1.6.40: plain numbers, spare tokens ignored, and a NUL is a byte like any other.
    Strict,
}

impl Dialect {
    /// memcached 1.6.18 with no options.
    pub const DEFAULT: Self = Self {
        item_size_max: 1 << 20,
        idle_timeout: 0,
        syntax: Syntax::Lenient,
        speaks_binary: true,
        extstore: false,
        get_flushes: true,
        miss_echoes: true,
        limits_buffers: false,
        moves_renew_cas: true,
    };

    pub(super) fn is_strict(self) -> bool {
        self.syntax == Syntax::Strict
    }
}

/// A [`Dialect`] that one thread replaces while others read it.
pub struct AtomicDialect {
    /// All that decoding depends on, in one word, so that it is never half of each of two.
    packed: AtomicU64,
    idle_timeout: AtomicU32,
}

impl Default for AtomicDialect {
    fn default() -> Self {
        let this = Self { packed: 0.into(), idle_timeout: 0.into() };
        this.store(Dialect::DEFAULT);
        this
    }
}

impl AtomicDialect {
    pub fn store(&self, dialect: Dialect) {
        let [a, b, c, d] = u32::try_from(dialect.item_size_max).unwrap_or(u32::MAX).to_le_bytes();
        let switches = [
            dialect.speaks_binary,
            dialect.extstore,
            dialect.get_flushes,
            dialect.miss_echoes,
            dialect.limits_buffers,
            dialect.moves_renew_cas,
        ];
        let switches = switches.into_iter().rev().fold(0, |bits, on| bits << 1 | u8::from(on));
        let packed = [a, b, c, d, dialect.syntax as u8, switches, 0, 0];
        self.packed.store(u64::from_le_bytes(packed), Relaxed);
        self.idle_timeout.store(dialect.idle_timeout, Relaxed);
    }

    #[inline]
    pub fn load(&self) -> Dialect {
        let [a, b, c, d, syntax, switches, ..] = self.packed.load(Relaxed).to_le_bytes();
        let is_on = |bit: u8| switches >> bit & 1 == 1;
        Dialect {
            item_size_max: u32::from_le_bytes([a, b, c, d]) as usize,
            idle_timeout: self.idle_timeout.load(Relaxed),
            syntax: match syntax {
                0 => Syntax::EarlyMeta,
                1 => Syntax::Lenient,
                _ => Syntax::Strict,
            },
            speaks_binary: is_on(0),
            extstore: is_on(1),
            get_flushes: is_on(2),
            miss_echoes: is_on(3),
            limits_buffers: is_on(4),
            moves_renew_cas: is_on(5),
        }
    }
}
