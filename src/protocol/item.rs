//! An item as a read sees it.

/// A greater exptime is a Unix time.
pub const MAX_RELATIVE_EXPTIME: u32 = 30 * 24 * 60 * 60;

/// A stored item, from the cache or from memcached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Item<'a> {
    pub value: &'a [u8],
    pub flags: u64,
    pub cas: u64,
    pub ttl: Ttl,
    /// It was stored under a base64 key, so `mg` quotes its key that way.
    pub base64_key: bool,
    pub recache: Recache,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ttl {
    Never,
    Seconds(u64),
    /// The item will expire, but only memcached's clock can say in how many of its ticks.
    Unknown,
}

/// The flags that `mg` returns unasked.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Recache {
    /// `Z`: another client has the token.
    pub taken: bool,
    /// `X`
    pub stale: bool,
    /// `W`: this reply carries the token.
    pub won: bool,
}
