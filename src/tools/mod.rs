//! The commands other than the server itself.

pub mod check;
pub mod compare;
pub mod lab;
pub mod load;
pub mod report;
pub mod sim;
pub mod top;
pub mod workload;
