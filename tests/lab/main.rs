//! End-to-end tests: the real binary and a real memcached, each test in a lab of its own.

#[macro_use]
mod support;

mod clients;
mod consistency;
mod differential;
mod faults;
mod fleet;
mod limits;
mod observability;
mod security;
mod serving;
mod startup;
mod tools;
mod traps;
