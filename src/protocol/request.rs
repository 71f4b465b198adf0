//! What a client's bytes are decoded into.

use super::forward::{Ending, Forward};
use super::reply_format::ReplyFormat;
use super::tunnel::TunnelDecoder;

/// What a client wants. A multi-get is one request for each key.
#[derive(Debug)]
pub enum Request<'a> {
    /// A read that the cache may answer.
    Read(&'a [u8], ReplyFormat),
    /// A command for memcached.
    Forward(Forward<'a>),
    /// The reply is known without asking.
    Answer(&'a [u8], Ending),
    /// A last reply, and then the connection closes.
    Close(&'a [u8], Ending),
    /// A command that takes over its connection, and so needs one of its own.
    Tunnel(&'a [u8], TunnelDecoder),
}

/// A request and the bytes of input that it used. That may be more than there is so far: the rest
/// of an oversized value is to be skipped.
pub type Decoded<'a> = Option<(usize, Request<'a>)>;
