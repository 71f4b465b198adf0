//! A command on its way to memcached: its bytes, what it may change, and what becomes of its reply.

use super::expected::Digest;
use super::framing::Framing;
use super::item::{MAX_RELATIVE_EXPTIME, Ttl};
use super::line;
use super::packet::{self, Header, REQUEST, STAT, loud};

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

/// A command for memcached.
#[derive(Debug)]
pub struct Forward<'a> {
    pub protocol: Protocol,
    pub head: &'a [u8],
    pub body: &'a [u8],
    pub framing: Framing,
    pub delivery: Delivery,
    pub effect: Effect<'a>,
    /// For a text `set` with a relative exptime, what it stores beside its value.
    pub set: Option<Set>,
    /// For a key of a `gat` that could be sent as an `mg` instead.
    pub get_and_touch: Option<GetAndTouch>,
}

#[derive(Clone, Copy, Debug)]
pub struct GetAndTouch {
    pub ttl: u32,
    /// Whether the reply has the cas, and whether `END` follows it.
    pub cas: bool,
    pub last: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Set {
    pub flags: u32,
    pub ttl: Ttl,
}

impl Set {
    pub(super) fn of(flags: u64, exptime: i32) -> Option<Self> {
        let ttl = match exptime.try_into().ok()? {
            0 => Ttl::Never,
            seconds @ ..=MAX_RELATIVE_EXPTIME => Ttl::Seconds(seconds.into()),
            _ => return None,
        };
        Some(Self { flags: flags.try_into().ok()?, ttl })
    }
}

impl<'a> Forward<'a> {
    /// Forwards `head`, which retrieves `key`, one of a line's keys. The last has an `ending`.
    pub(super) fn retrieval(
        head: &'a [u8],
        key: &[u8],
        ending: Option<Ending>,
        effect: Effect<'a>,
    ) -> Self {
        Self {
            protocol: Protocol::Text,
            head,
            body: b"",
            framing: Framing::Value { key: Digest::of(key), fenced: head.starts_with(b"mn\r\n") },
            delivery: ending.map_or(Delivery::WithoutEnd, Delivery::Verbatim),
            effect,
            set: None,
            get_and_touch: None,
        }
    }

    pub(super) fn binary(
        opcode: u8,
        opaque: [u8; 4],
        head: &'a [u8],
        body: &'a [u8],
        effect: Effect<'a>,
    ) -> Self {
        let one_packet = loud(opcode) == opcode && opcode != STAT;
        let framing =
            if one_packet { Framing::Packet } else { Framing::PacketsUntilNoop }(opcode, opaque);
        Self {
            protocol: Protocol::Binary,
            head,
            body,
            framing,
            delivery: Delivery::Binary,
            effect,
            set: None,
            get_and_touch: None,
        }
    }

    /// A command that consists of a key.
    pub(super) fn binary_keyed(
        opcode: u8,
        opaque: [u8; 4],
        key: &[u8],
        out: &'a mut Vec<u8>,
    ) -> Self {
        out.clear();
        Header { opcode, opaque, key_len: key.len(), body_len: key.len(), ..Header::default() }
            .write(REQUEST, out);
        out.extend_from_slice(key);
        Self::binary(opcode, opaque, out, b"", Effect::None)
    }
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
    /// The same, but it changes nothing if the item exists.
    Add,
    /// An `mg` that changes nothing if the item exists, and otherwise creates a placeholder.
    Vivify,
    /// Only the TTL changes, to this relative exptime.
    Touch(u32),
    MarkStale,
    /// memcached counts in place, padding a shorter number with spaces, unless a reply that it has
    /// not sent yet quotes the item.
    Count,
    Other,
}

impl Change {
    pub(super) fn touch(exptime: Option<impl TryInto<u32>>) -> Self {
        match exptime.and_then(|exptime| exptime.try_into().ok()) {
            Some(seconds @ ..=MAX_RELATIVE_EXPTIME) => Self::Touch(seconds),
            _ => Self::Other,
        }
    }

    pub fn replaces(self) -> bool {
        matches!(self, Self::Replace | Self::Add)
    }

    /// Whether the reply may hold the item.
    pub fn may_read(self) -> bool {
        matches!(self, Self::Vivify | Self::Touch(_) | Self::Other)
    }

    /// For a change that leaves an existing item's value alone, whether memcached may have had no
    /// such item. Silence may mean that, since a quiet read says nothing when it misses.
    pub fn may_have_missed(self, reply: &[u8]) -> bool {
        let line = &reply[..memchr::memchr(b'\r', reply).unwrap_or(0)];
        match (self, reply) {
            (Self::Add, [packet::RESPONSE, ..]) => packet::status(reply) != packet::EXISTS,
            (Self::Add, _) => line != b"NOT_STORED",
            (_, [packet::RESPONSE, ..]) => packet::status(reply) != 0,
            _ => {
                let mut tokens = line::tokens(line);
                match tokens.next() {
                    Some(b"TOUCHED" | b"VALUE") => false,
                    Some(b"VA" | b"HD" | b"OK") => tokens.any(|flag| matches!(flag, b"W" | b"Z")),
                    _ => true,
                }
            }
        }
    }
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
    pub(super) const SILENT: Self = Self::Verbatim(Ending::Silent);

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
            Self::Binary => (reply, binary_ending(reply)),
        }
    }
}

/// Whether a write's reply says that it was done. Silence does.
pub fn succeeded(reply: &[u8]) -> bool {
    match reply {
        [packet::RESPONSE, ..] => packet::status(reply) == 0,
        _ => matches!(
            reply,
            [] | b"STORED\r\n" | b"DELETED\r\n" | [b'H', b'D', ..] | [b'O', b'K', ..]
        ),
    }
}

/// Room in which the decoder rewrites a command.
#[derive(Default)]
pub struct Scratch {
    pub(super) head: Vec<u8>,
    pub(super) key: Vec<u8>,
}

impl Scratch {
    /// Lends its memory for other bytes, while no command is being decoded.
    #[inline]
    pub fn buffer(&mut self) -> &mut Vec<u8> {
        &mut self.head
    }
}

/// memcached sends at once after an error, unless that is a miss that quotes its key.
fn binary_ending(reply: &[u8]) -> Ending {
    match Header::parse(reply) {
        Some(Header { status: 1.., key_len: 0, .. }) => Ending::Flush,
        _ => Ending::Message,
    }
}
