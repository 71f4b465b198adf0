//! The fast path: the XDP redirector, AF_XDP sockets, and the workers that serve them.
//!
//! A [`Worker`] is a pinned thread for one queue of one NIC. The control thread owns each NIC's
//! [`Attachment`], and hands workers their sockets or takes them back. A frame is in exactly one
//! place at a time (see `rings`), and one that the redirector took is answered or counted once.

mod attachment;
mod borrowed;
pub mod drivers;
mod flows;
mod mode;
mod redirector;
mod responder;
mod rings;
mod socket;
mod stall;
mod worker;

pub use attachment::{Attachment, RELEASE_TIME, hook_obstacle, locked_bytes_per_queue};
pub use borrowed::Borrowing;
pub use mode::Mode;
pub use redirector::{Filter, QueueState, Rule, Service};
pub use responder::{Frame, Responder};
pub use rings::BATCH;
pub use socket::{Socket, enable_busy_poll};
pub use stall::{NicSample, Sample, StallDetector};
pub use worker::{Command, Worker};
