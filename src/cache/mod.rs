//! The cache: one N-way set-associative table in fixed memory, shared by all threads.
//!
//! [`Table`] is what the appliance uses; [`Cache`] and [`Through`] are its public faces.

mod api;
mod config;
mod entry;
mod geometry;
mod holds;
pub mod policy;
mod seqlock;
mod shard;
mod sync;
mod table;
#[cfg(test)]
mod tests;
mod through;
mod writer;

pub use api::Cache;
pub use config::{Config, ConfigError};
pub use entry::{MAX_VALUE, Meta, ValueBuffer};
pub use geometry::Geometry;
pub use holds::{Hold, Pause, WriteVersion};
pub use sync::prefetch;
pub use table::{Key, Lookup, Table};
pub use through::{Store, Through};

#[cfg(feature = "internals")]
pub mod internals {
    pub use super::policy::{Access, MAX_WAYS, Params, Sets, Way};
    pub use super::{Geometry, Lookup, MAX_VALUE, Meta, Table};
}
