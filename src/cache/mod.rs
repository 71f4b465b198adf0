//! The cache: one N-way set-associative table in fixed memory, shared by all threads.
//!
//! [`Table`] is what the server uses; [`Cache`] and [`Through`] are the public API over it. The
//! folder starts no thread and imports no other folder, and the table is passed the time.
//!
//! The table is divided into shards. A reader checks a shard's [`seqlock`] and never blocks: if
//! writes keep overlapping it, it misses. A writer takes the shard's mutex. Two invariants hold:
//! a read returns a whole entry of its own key or nothing, and a fill whose fetch overlapped a
//! write to its key is refused (see [`holds`]). Values that are too large for an entry go to a
//! [`value_log`], which borrows the shards' memory.

mod api;
mod config;
mod entry;
mod geometry;
mod holds;
mod own_holds;
pub mod policy;
mod seqlock;
mod shard;
mod sync;
mod table;
#[cfg(test)]
mod tests;
mod through;
mod value_log;
mod writer;

pub use api::Cache;
pub use config::{Config, ConfigError};
pub use entry::{MAX_VALUE, Meta, ValueBuffer};
pub use geometry::Geometry;
pub use holds::{Hold, Pause, WriteVersion};
pub use own_holds::OwnHolds;
pub use sync::{prefetch, prefetch_range};
pub use table::{Key, Lookup, Table};
pub use through::{Store, Through};
pub use value_log::{Extent, MAX_LARGE_VALUE, ValueLog};

#[cfg(feature = "internals")]
pub mod internals {
    pub use super::policy::{Access, MAX_WAYS, Params, Sets, Way};
    pub use super::{Geometry, Lookup, MAX_LARGE_VALUE, MAX_VALUE, Meta, Table};
}
