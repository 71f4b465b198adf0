//! End-to-end tests: the real binary and a real memcached, each test in a lab of its own.

#[macro_use]
mod support;

mod backpressure;
mod caching;
mod clients;
mod compare;
mod consistency;
mod differential;
mod faults;
mod fleet;
mod handover;
mod hosts;
mod interfaces;
mod like_linux;
mod limits;
mod monitoring;
mod observability;
mod operations;
mod ordering;
mod permits;
mod pods;
mod repair;
mod restart;
mod security;
mod serving;
mod sim;
mod standby;
mod startup;
mod stuck;
mod tcp;
mod tcp_path;
mod tools;
mod traps;
mod unseen;
mod versions;
