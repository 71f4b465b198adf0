//! The replies to cacheable reads, written as memcached writes them.

use base64::Engine as _;
use base64::prelude::BASE64_STANDARD;
use bytes::BufMut;

use super::dialect::{Dialect, Syntax};
use super::expected::GET_OUT_OF_MEMORY;
use super::forward::{Effect, Ending, Forward, Scratch};
use super::item::{Item, Recache, Ttl};
use super::line::{self, put_number};
use super::packet::{GET, GETK, Header, NOT_FOUND, RESPONSE, loud};

const MAX_OPAQUE: usize = 32;

/// The form in which a client wants an item.
#[derive(Clone, Copy, Debug)]
pub enum ReplyFormat {
    /// `last` means that `END` follows.
    Classic {
        cas: bool,
        last: bool,
    },
    /// A last key, from a memcached that goes on to the next command before it sends the reply.
    ClassicUnflushed {
        cas: bool,
    },
    Meta(MetaFormat),
    Binary {
        opcode: u8,
        opaque: [u8; 4],
    },
}

/// The flags of an `mg` that only reads.
#[derive(Clone, Copy, Debug, Default)]
pub struct MetaFormat {
    /// Their letters in the order given, then zeroes.
    letters: [u8; 12],
    opaque: [u8; MAX_OPAQUE],
    opaque_len: u8,
    miss_echoes: bool,
}

impl MetaFormat {
    /// `None` if there is a flag that the cache cannot serve, or one that memcached would refuse.
    pub(super) fn of(flags: &[&[u8]], dialect: Dialect) -> Option<Self> {
        let mut format = Self { miss_echoes: dialect.miss_echoes, ..Self::default() };
        for (at, &flag) in flags.iter().enumerate() {
            match flag {
                _ if format.has(flag[0]) => return None,
                [b'O', ..] => {
                    format.opaque.get_mut(..flag.len())?.copy_from_slice(flag);
                    format.opaque_len = flag.len() as u8;
                }
                [b'c' | b'f' | b'k' | b'q' | b's' | b't' | b'u' | b'v'] => {}
                [b'b'] if dialect.syntax != Syntax::EarlyMeta => {}
                [b'P' | b'L', ..] if dialect.miss_echoes => {}
                _ => return None,
            }
            *format.letters.get_mut(at)? = flag[0];
        }
        // Without a value the older versions say `OK` or `HD`, by version and by an option.
        (dialect.miss_echoes || format.has(b'v')).then_some(format)
    }

    fn has(&self, letter: u8) -> bool {
        self.letters.contains(&letter)
    }

    fn write(&self, key: &[u8], item: Option<&Item<'_>>, out: &mut impl BufMut) -> Ending {
        let value = item.filter(|_| self.has(b'v')).map(|item| item.value);
        match (item, value) {
            (None, _) if self.has(b'q') => return Ending::Silent,
            (None, _) => out.put_slice(b"EN"),
            (_, None) => out.put_slice(b"HD"),
            (_, Some(value)) => put_flag(out, b"VA ", value.len() as u64),
        }
        for letter in self.letters {
            match (letter, item) {
                (_, None) if !self.miss_echoes => {}
                (b'O', _) => {
                    out.put_u8(b' ');
                    out.put_slice(&self.opaque[..self.opaque_len.into()]);
                }
                (b'k', _) => put_key(out, key, item.map_or(self.has(b'b'), |item| item.base64_key)),
                (b's', Some(item)) => put_flag(out, b" s", item.value.len() as u64),
                (b'c', Some(item)) => put_flag(out, b" c", item.cas),
                (b'f', Some(item)) => put_flag(out, b" f", item.flags),
                (b't', Some(&Item { ttl: Ttl::Seconds(left), .. })) => put_flag(out, b" t", left),
                (b't', Some(_)) => out.put_slice(b" t-1"),
                _ => {}
            }
        }
        let Recache { taken, stale, won } = item.map(|item| item.recache).unwrap_or_default();
        for (_, flag) in
            [(taken, b" Z"), (stale, b" X"), (won, b" W")].into_iter().filter(|(set, _)| *set)
        {
            out.put_slice(flag);
        }
        out.put_slice(b"\r\n");
        if let Some(value) = value {
            out.put_slice(value);
            out.put_slice(b"\r\n");
        }
        Ending::Message
    }
}

#[inline(always)]
fn put_flag(out: &mut impl BufMut, prefix: &[u8], number: u64) {
    out.put_slice(prefix);
    put_number(out, number);
}

fn put_key(out: &mut impl BufMut, key: &[u8], base64: bool) {
    out.put_slice(b" k");
    if base64 {
        let mut text = [0; 336];
        let len = BASE64_STANDARD.encode_slice(key, &mut text).unwrap_or(0);
        out.put_slice(&text[..len]);
        out.put_slice(b" b");
    } else {
        out.put_slice(key);
    }
}

impl ReplyFormat {
    /// The most that a classic reply adds to its key and value.
    pub const CLASSIC_OVERHEAD: usize = 80;

    /// Writes the reply for `item`, or for a miss.
    #[inline(always)]
    pub fn write(&self, key: &[u8], item: Option<&Item<'_>>, out: &mut impl BufMut) -> Ending {
        match *self {
            Self::Classic { cas, last } => {
                write_classic(key, item, cas, out);
                if !last {
                    return Ending::Message;
                }
                out.put_slice(b"END\r\n");
                Ending::Flush
            }
            Self::ClassicUnflushed { cas } => {
                write_classic(key, item, cas, out);
                out.put_slice(b"END\r\n");
                Ending::Message
            }
            Self::Meta(ref format) => format.write(key, item, out),
            Self::Binary { opcode, opaque } => write_binary(opcode, opaque, key, item, out),
        }
    }

    /// As [`ReplyFormat::write`], without the copy that growing `out` behind a large value would take.
    #[inline(always)]
    pub fn append(&self, key: &[u8], item: Option<&Item<'_>>, out: &mut Vec<u8>) -> Ending {
        out.reserve(item.map_or(0, |item| item.value.len() + key.len() + Self::CLASSIC_OVERHEAD));
        self.write(key, item, out)
    }

    /// Writes the reply when memcached could not read the item and gave this `error`.
    pub fn write_failure(&self, key: &[u8], error: &[u8], out: &mut impl BufMut) -> Ending {
        // An error ends a `get`, so a key that has others behind it can only be a miss.
        let ends_get =
            matches!(self, Self::Classic { last: true, .. } | Self::ClassicUnflushed { .. });
        if self.is_meta() || (ends_get && error == GET_OUT_OF_MEMORY) {
            out.put_slice(error);
            return Ending::Message;
        }
        self.write(key, None, out)
    }

    /// Only `mg` shows the recache flags, and so only its client can be given the token.
    pub fn is_meta(&self) -> bool {
        matches!(self, Self::Meta(_))
    }

    #[inline(always)]
    pub fn wants_cas(&self) -> bool {
        match self {
            Self::Classic { cas, .. } | Self::ClassicUnflushed { cas } => *cas,
            Self::Meta(format) => format.has(b'c'),
            Self::Binary { .. } => true,
        }
    }

    /// Whether the client's next request is likely to be another key of the same multi-get.
    #[inline]
    pub fn has_more_keys(&self) -> bool {
        match *self {
            Self::Classic { last, .. } => !last,
            Self::Binary { opcode, .. } => loud(opcode) != opcode,
            Self::ClassicUnflushed { .. } | Self::Meta(_) => false,
        }
    }

    #[inline(always)]
    pub fn wants_ttl(&self) -> bool {
        matches!(self, Self::Meta(format) if format.has(b't'))
    }

    pub fn bumps(&self) -> bool {
        !matches!(self, Self::Meta(format) if format.has(b'u'))
    }

    /// The same read as a command that leaves the recache token alone; `None` for `mg`.
    pub fn without_token<'a>(&self, key: &[u8], scratch: &'a mut Scratch) -> Option<Forward<'a>> {
        let (cas, ending) = match *self {
            Self::Classic { cas, last } => (cas, last.then_some(Ending::Flush)),
            Self::ClassicUnflushed { cas } => (cas, Some(Ending::Message)),
            Self::Meta(_) => return None,
            Self::Binary { opcode, opaque } => {
                return Some(Forward::binary_keyed(opcode, opaque, key, &mut scratch.head));
            }
        };
        line::join(&[if cas { b"gets" } else { b"get" }, key], &mut scratch.head);
        Some(Forward::retrieval(&scratch.head, key, ending, Effect::None))
    }
}

#[inline(always)]
fn write_classic(key: &[u8], item: Option<&Item<'_>>, cas: bool, out: &mut impl BufMut) {
    let Some(item) = item else { return };
    write_value_line(key, item, cas, out);
    out.put_slice(item.value);
    out.put_slice(b"\r\n");
}

/// The reply to a lone `get` or `gets`, in parts, which spares a long value a copy.
pub fn lone_get_reply<'a>(
    key: &[u8],
    item: &Item<'a>,
    cas: bool,
    line: &'a mut Vec<u8>,
) -> [&'a [u8]; 3] {
    write_value_line(key, item, cas, line);
    [line, item.value, b"\r\nEND\r\n"]
}

#[inline(always)]
fn write_value_line(key: &[u8], item: &Item<'_>, cas: bool, out: &mut impl BufMut) {
    out.put_slice(b"VALUE ");
    out.put_slice(key);
    put_flag(out, b" ", item.flags);
    put_flag(out, b" ", item.value.len() as u64);
    if cas {
        put_flag(out, b" ", item.cas);
    }
    out.put_slice(b"\r\n");
}

fn write_binary(
    opcode: u8,
    opaque: [u8; 4],
    key: &[u8],
    item: Option<&Item<'_>>,
    out: &mut impl BufMut,
) -> Ending {
    let key = if loud(opcode) == GETK { key } else { b"" };
    let header =
        Header { opcode, opaque, key_len: key.len(), body_len: key.len(), ..Header::default() };
    match (item, opcode) {
        (Some(item), _) => {
            let body_len = 4 + key.len() + item.value.len();
            Header { extras_len: 4, body_len, cas: item.cas, ..header }.write(RESPONSE, out);
            out.put_u32(item.flags as u32);
            out.put_slice(key);
            out.put_slice(item.value);
        }
        (None, GET) => {
            header.write_status(NOT_FOUND, out);
            return Ending::Flush;
        }
        (None, GETK) => {
            Header { status: NOT_FOUND.0, ..header }.write(RESPONSE, out);
            out.put_slice(key);
        }
        (None, _) => {}
    }
    Ending::Message
}
