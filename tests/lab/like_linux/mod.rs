//! The appliance must treat a client as Linux treats a client of bare memcached. Each scenario runs
//! against both at once, in labs that are set up alike, so bare memcached vouches for every
//! expectation.

mod admission;
mod endings;
mod link;
mod moves;
mod nat;
mod routes;
mod side;
mod stalls;

pub use link::packet_socket;
pub use side::{expect, get, store, value};
