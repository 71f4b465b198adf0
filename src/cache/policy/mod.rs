//! Replacement policies, a file each, shared by the live cache and the simulator.
//!
//! A policy governs one set and knows its entries only by way number. It is written against the
//! traits in [`containers`], which come packed for sets of up to 32 ways and linked for a fully
//! associative cache, so one implementation serves both.

mod arc;
mod belady;
mod bmc;
mod bmc_challenger;
mod challenger;
mod clock;
mod containers;
mod fifo;
mod kind;
mod larc;
mod lfru;
mod lfu;
mod lru;
mod lru_challenger;
mod mru;
mod random;
mod s3_fifo;
mod sets;
mod sieve;
mod srrip;
mod stats;
#[cfg(test)]
mod tests;
mod tinylfu;
mod tree_plru;
#[cfg(test)]
mod worked_examples;

pub use kind::PolicyKind;
pub use sets::Sets;
pub use stats::Stats;

/// The most ways that a set of the live cache can have.
pub const MAX_WAYS: usize = 32;

/// An entry's place in its set.
pub type Way = usize;

/// What a policy is built from.
#[derive(Clone, Copy, Debug)]
pub struct Params {
    /// Entries in a full set.
    pub ways: usize,
    /// Challenges that an incumbent survives, for the single-challenger policies.
    pub hp: u8,
}

/// What a policy may know of a request.
#[derive(Clone, Copy, Debug)]
pub struct Access {
    /// A well-mixed hash of the key.
    pub hash: u64,
    /// When the key is next read. Only the simulator knows, and only Belady asks.
    pub next_use: u64,
}

impl Access {
    /// A request whose future is unknown.
    pub fn of(hash: u64) -> Self {
        Self { hash, next_use: u64::MAX }
    }
}

/// The rules for one set.
///
/// A miss is `admit`, then as many `evict`s as it takes to make room, then `insert`. When bytes
/// run out before ways do, `evict` is also called on sets that are not full and have seen no miss.
trait Policy: Send + 'static {
    fn new(params: Params) -> Self;

    fn hit(&mut self, way: Way, access: Access);

    /// Notes a miss and says whether the key may enter. `full` means at another entry's cost.
    fn admit(&mut self, _access: Access, _full: bool) -> bool {
        true
    }

    /// Chooses an entry and forgets it. `None` only when the set is empty.
    fn evict(&mut self) -> Option<Way>;

    fn insert(&mut self, way: Way, access: Access);

    /// Forgets an entry that a write has made invalid.
    fn remove(&mut self, way: Way);

    /// A guess at what `evict` will choose next, so that the live cache can start loading it.
    fn next_victim(&self) -> Option<Way> {
        None
    }

    /// A bit for each way on which `hit` would change nothing, so that the live cache can serve
    /// it without writing to shared memory. Leaving a bit clear is always right.
    fn settled(&self) -> u32 {
        0
    }
}
