//! TCP on bytes: segments, and the small part of the protocol that a borrowed connection needs.
//!
//! The kernel opens and closes every connection. In between a worker may borrow one as a [`State`],
//! run it as a [`Connection`], and give the [`State`] back when anything unusual happens.
//!
//! Times are nanoseconds from any fixed start.

mod connection;
mod header;
mod segment;
mod state;
#[cfg(test)]
mod tests;

pub use connection::{Connection, Unusual};
pub use header::TIMESTAMP_LEN;
pub use segment::{Flow, Route, Segment, parse};
pub use state::State;
