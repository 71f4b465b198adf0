//! memcached's text, meta and binary protocols and its UDP framing, as bytes in and bytes out.
//!
//! The [`Decoder`] turns a client's bytes into [`Request`]s. It passes on only what it has fully
//! understood, rewritten so that memcached cannot read it differently, and answers the rest with
//! memcached's own error. The model is memcached 1.6.18. No input makes it panic.

mod binary;
mod classic;
mod dialect;
pub mod fetch;
mod framing;
mod line;
mod meta;
mod reply_format;
mod retrieval;
#[cfg(test)]
mod tests;
mod text;
mod tunnel;
pub mod udp;

pub use dialect::{AtomicDialect, Dialect};
pub use framing::{Framing, Garbled, Sentinel};
pub use line::likely_key;
pub use reply_format::{Item, Recache, ReplyFormat, Ttl};
pub use retrieval::lone_get;
pub use tunnel::TunnelDecoder;

/// The longest key that memcached accepts.
pub const MAX_KEY: usize = 250;

/// A connection speaks one of these for life, so there is a connection to memcached for each.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protocol {
    #[default]
    Text,
    Binary,
}

/// How a piece of reply is sent over UDP. A stream just joins the pieces.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// There is no piece.
    Silent,
    /// It is a message of its own.
    Message,
    /// It is a message, and the last of what memcached would send in one go.
    Flush,
}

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

/// A command for memcached.
#[derive(Debug)]
pub struct Forward<'a> {
    pub protocol: Protocol,
    pub head: &'a [u8],
    pub body: &'a [u8],
    pub framing: Framing,
    pub delivery: Delivery,
    pub effect: Effect<'a>,
}

/// What a command may do to stored items.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect<'a> {
    None,
    Write(&'a [u8], Change),
    /// `flush_all`, with its exptime; 0 is now.
    Flush(u32),
}

/// The kinds of write that need telling apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    /// If it succeeds the item is new or gone, and so not stale.
    Replace,
    MarkStale,
    /// memcached counts in place, padding a shorter number with spaces, unless a reply that it has
    /// not sent yet quotes the item.
    Count,
    Other,
}

/// What the client gets of memcached's reply.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Delivery {
    Verbatim(Ending),
    /// One key of a retrieval that has more: the `END` is left off.
    WithoutEnd,
    Instead(Box<[u8]>, Ending),
    /// A binary reply, whose status decides the ending.
    Binary,
}

impl Delivery {
    const SILENT: Self = Self::Verbatim(Ending::Silent);

    /// The bytes for the client, given memcached's.
    pub fn apply<'a>(&'a self, reply: &'a [u8]) -> (&'a [u8], Ending) {
        match self {
            Self::Verbatim(ending) if *ending == Ending::Silent || reply.is_empty() => {
                (b"", Ending::Silent)
            }
            Self::Verbatim(ending) => (reply, *ending),
            Self::WithoutEnd => {
                (reply.strip_suffix(b"END\r\n").unwrap_or_default(), Ending::Message)
            }
            Self::Instead(bytes, ending) => (bytes, *ending),
            Self::Binary => (reply, binary::ending(reply)),
        }
    }
}

/// Whether a write's reply says that it was done. Silence does.
pub fn succeeded(reply: &[u8]) -> bool {
    match reply {
        [binary::RESPONSE, ..] => binary::status(reply) == 0,
        _ => matches!(reply, [] | b"STORED\r\n" | b"DELETED\r\n" | [b'H', b'D', ..]),
    }
}

/// Room in which the decoder rewrites a command.
#[derive(Default)]
pub struct Scratch {
    head: Vec<u8>,
    key: Vec<u8>,
}

/// A request and the bytes of input that it used. That may be more than there is so far: the rest
/// of an oversized value is to be skipped.
pub type Decoded<'a> = Option<(usize, Request<'a>)>;

/// The state of one connection's or one datagram's input. Copy it to try a request and undo it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Decoder {
    protocol: Option<Protocol>,
    text: text::State,
}

impl Decoder {
    /// The request at the start of `input`; `None` if more bytes are needed.
    pub fn decode<'a>(
        &mut self,
        input: &'a [u8],
        dialect: Dialect,
        scratch: &'a mut Scratch,
    ) -> Decoded<'a> {
        let is_binary = *input.first()? == binary::REQUEST && dialect.speaks_binary;
        match *self.protocol.get_or_insert(if is_binary {
            Protocol::Binary
        } else {
            Protocol::Text
        }) {
            Protocol::Text => self.text.decode(input, dialect, scratch),
            Protocol::Binary => binary::decode(input, dialect, scratch),
        }
    }
}

/// Whether a key can stand in a text command, as it must to be fetched and so cached.
#[inline]
fn is_text_key(key: &[u8]) -> bool {
    // Nearly every key has no byte as low as a space, which shows eight bytes at a time.
    let has_low_byte = |word: &[u8; 8]| {
        let word = u64::from_ne_bytes(*word);
        word.wrapping_sub(u64::from_ne_bytes([b' ' + 1; 8])) & !word & u64::from_ne_bytes([0x80; 8])
            != 0
    };
    let is_plain = key.last_chunk().is_some_and(|last| !has_low_byte(last))
        && !key.as_chunks().0.iter().any(has_low_byte);
    (1..=MAX_KEY).contains(&key.len())
        && (is_plain || memchr::memchr3(b' ', b'\n', 0, key).is_none())
}

#[cfg(feature = "internals")]
pub mod internals {
    pub use super::{
        Decoder, Dialect, Effect, Forward, Protocol, ReplyFormat, Request, Scratch, lone_get, udp,
    };
}
