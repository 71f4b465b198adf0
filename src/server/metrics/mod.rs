//! What the appliance tells of itself: its state, the Prometheus page, the HTTP routes and logs.

mod exposition;
mod http;
pub mod log;
mod routes;
mod scrape;
mod status;

pub use exposition::render_standby;
pub use http::{Routes, serve};
pub use scrape::{Scrape, get};
pub use status::Status;
