//! The fast path: the XDP redirector, AF_XDP sockets, and the workers that serve them.

mod attach;
mod redirector;
mod responder;
mod socket;
mod worker;

pub use attach::{attach_link, bpf_address, leak_object};
pub use redirector::{Filter, Mode, Redirector};
pub use responder::{BATCH, Frame, Responder};
pub use socket::Socket;
pub use worker::Worker;
