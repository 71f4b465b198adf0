//! memcached's text, meta and binary protocols and its UDP framing, as bytes in and bytes out.
//!
//! The [`Decoder`] turns a client's bytes into [`Request`]s, [`ReplyFormat`] writes the reply to a
//! cacheable read, and [`Framing`] and [`fetch`] read memcached's replies. There is no socket,
//! clock or thread here: the code runs on whichever worker or relay thread has the bytes. What
//! differs between versions of memcached comes in as a [`Dialect`].
//!
//! Many clients share one connection to memcached, so these must hold:
//! - Only what is fully understood is forwarded, rewritten so that memcached reads it as exactly
//!   one command. The rest is answered here with memcached's own error.
//! - A forwarded command's [`Effect`] names all that it may change.
//! - Each reply is checked against its request. One that does not fit is [`Garbled`], and reaches
//!   neither a client nor the cache.
//! - No input, from a client or from memcached, causes a panic.

mod binary;
mod classic;
mod command;
mod decoder;
mod dialect;
mod expected;
pub mod fetch;
mod forward;
mod framing;
mod item;
mod key;
mod line;
mod meta;
pub mod multi_get;
pub mod packet;
mod reply_format;
mod request;
mod retrieval;
pub mod stats;
mod storage;
#[cfg(test)]
mod tests;
mod text;
mod tunnel;
pub mod udp;

pub use decoder::{Decoder, starts_command};
pub use dialect::{AtomicDialect, Dialect, Syntax};
pub use forward::{
    Change, Delivery, Effect, Ending, Forward, GetAndTouch, Protocol, Scratch, Set, succeeded,
};
pub use framing::{Framing, Garbled, Sentinel};
pub use item::{Item, MAX_RELATIVE_EXPTIME, Recache, Ttl};
pub use key::MAX_KEY;
pub use line::likely_keys;
pub use reply_format::{ReplyFormat, lone_get_reply};
pub use request::Request;
pub use retrieval::lone_get;
pub use tunnel::TunnelDecoder;

#[cfg(feature = "internals")]
pub mod internals {
    pub use super::{
        Decoder, Dialect, Effect, Forward, Item, Protocol, Recache, ReplyFormat, Request, Scratch,
        Syntax, Ttl, fetch, lone_get, stats, udp,
    };
}
