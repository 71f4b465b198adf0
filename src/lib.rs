mod cache;
mod engine;
mod packet;
mod policy;
mod protocol;
pub use cache::{Cache, Config, ConfigError, Store, Through};
pub use policy::{PolicyKind, Stats};
