//! A thread's connections to memcached, which all of its clients share.
//!
//! Requests are queued on a connection's [`Pipeline`]. Each comes back exactly once as a
//! [`Completion`], in the order in which it was queued, with its reply or as lost. This part knows
//! nothing of sessions or entries. Its only effect on the rest is to pause the table while a
//! connection is unhealthy.

mod connection;
mod get_line;
mod pipeline;
mod request;
#[cfg(test)]
mod tests;

use std::sync::Arc;

pub use connection::BackendConnection;
pub use pipeline::Pipeline;
pub use request::{Completion, Fetch, Get, Invalidation, Pending, Purpose};

use super::ids::BackendId;
use super::shared::Shared;
use super::time::Timestamp;

pub struct Backends([BackendConnection; BackendId::ALL.len()]);

impl Backends {
    pub fn new(shared: &Arc<Shared>, new: fn(BackendId, Arc<Shared>) -> BackendConnection) -> Self {
        Self(BackendId::ALL.map(|id| new(id, shared.clone())))
    }

    #[inline]
    pub fn get(&mut self, id: BackendId) -> &mut BackendConnection {
        &mut self.0[id.index()]
    }

    #[inline]
    pub fn pipeline(&mut self, id: BackendId) -> &mut Pipeline {
        &mut self.get(id).pipeline
    }

    #[inline]
    pub fn is_reconnecting(&self) -> bool {
        self.0.iter().any(BackendConnection::is_reconnecting)
    }

    /// Runs the timeouts. Silence is no fault of memcached's while its replies are not being read.
    pub fn tick(&mut self, is_reading: bool, now: Timestamp) {
        self.0.iter_mut().for_each(|connection| connection.tick(is_reading, now));
    }
}
