//! The appliance's own commands to memcached.

use super::expected::{Expected, GET_OUT_OF_MEMORY};
use super::forward::{Change, Delivery, Effect, Forward, Protocol, Scratch};
use super::framing::{self, Framing, Garbled, Sentinel};
use super::item::{Item, Recache, Ttl};
use super::line::{self, leading_number, put_number};
use super::packet::NOOP;

/// Proves that a connection is alive and in step.
pub const PING: &[u8] = b"mn\r\n";
pub const PONG: &[u8] = b"MN\r\n";

/// The same for a binary connection.
pub fn binary_ping() -> Forward<'static> {
    Forward::binary(NOOP, [0; 4], &framing::BINARY_NOOP, b"", Effect::None)
}

/// Asks for all that any read may want of an item, and for its TTL, which `get` does not tell.
#[inline]
pub fn write_request(key: &[u8], bump: bool, out: &mut Vec<u8>) {
    out.extend_from_slice(b"mg ");
    out.extend_from_slice(key);
    if bump {
        out.extend_from_slice(b" v f t c k\r\n");
    } else {
        out.extend_from_slice(b" v f t c k u\r\n");
    }
}

/// The same for a memcached with extstore. If that has no memory to read a value into, it sends the
/// `VA` line twice and then `EN`. A secret in the line keeps a stored value from imitating that.
pub fn write_tagged_request(key: &[u8], bump: bool, sentinel: &Sentinel, out: &mut Vec<u8>) {
    write_request(key, bump, out);
    line::append([sentinel.tail.as_bytes().trim_ascii()], out);
}

/// Adds to the request just written the question whether the item has been read before.
pub fn ask_whether_read(out: &mut Vec<u8>) {
    line::append([b"h"], out);
}

/// Has the request just written also set the item's TTL.
pub fn add_touch(ttl: u32, out: &mut Vec<u8>) {
    line::append([b"T", itoa::Buffer::new().format(ttl).as_bytes()], out);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fetched<'a> {
    Found(Item<'a>),
    /// The same, and [`ask_whether_read`] has shown that nobody had read it.
    FirstRead(Item<'a>),
    Absent,
    /// memcached could not read the item, for the reason in this line.
    Failed(&'a [u8]),
}

impl<'a> Fetched<'a> {
    #[inline]
    pub fn item(&self) -> Option<Item<'a>> {
        match *self {
            Self::Found(item) | Self::FirstRead(item) => Some(item),
            Self::Absent | Self::Failed(_) => None,
        }
    }
}

/// The reply to [`write_request`] at the start of `input`, and its length; `None` until it is whole.
#[inline]
pub fn parse_reply<'a>(
    input: &'a [u8],
    key: &[u8],
) -> Result<Option<(Fetched<'a>, usize)>, Garbled> {
    if let Some((fetched, rest)) = parse_item(input, key) {
        return Ok(Some((fetched, input.len() - rest.len())));
    }
    match input.strip_prefix(b"EN k").and_then(|rest| rest.strip_prefix(key)) {
        Some([b'\r', b'\n', rest @ ..]) => Ok(Some((Fetched::Absent, input.len() - rest.len()))),
        _ => parse_other(input, key),
    }
}

fn parse_other<'a>(input: &'a [u8], key: &[u8]) -> Result<Option<(Fetched<'a>, usize)>, Garbled> {
    let Some((text, len)) = framing::first_line(input)? else { return Ok(None) };
    let (line, rest) = input.split_at(text.len() + b"\r\n".len());
    if is_miss(text, key) {
        return Ok(Some((Fetched::Absent, len)));
    } else if text.starts_with(b"SERVER_ERROR refcount") {
        return Ok(Some((Fetched::Failed(line), len)));
    } else if !text.starts_with(b"VA ") {
        return Err(Garbled);
    }
    let is_tagged = line::tokens(text).any(|token| token[0] == b'O');
    match rest.strip_prefix(line).filter(|_| is_tagged).map(framing::first_line).transpose()? {
        Some(Some((miss, len))) if is_miss(miss, key) => {
            Ok(Some((Fetched::Failed(GET_OUT_OF_MEMORY), 2 * line.len() + len)))
        }
        Some(Some(_)) => Err(Garbled),
        Some(None) => Ok(None),
        None if input.len() < len || (is_tagged && line.starts_with(rest)) => Ok(None),
        None => Err(Garbled),
    }
}

/// A miss quotes no key before 1.6.18, nor when a value was lost from disk.
fn is_miss(text: &[u8], key: &[u8]) -> bool {
    let quoted = text.strip_prefix(b"EN k").and_then(|rest| rest.strip_prefix(key));
    text == b"EN" || matches!(quoted, Some([] | [b' ', b'O', ..]))
}

/// A whole item, and what follows it.
#[inline(always)]
fn parse_item<'a>(input: &'a [u8], key: &[u8]) -> Option<(Fetched<'a>, &'a [u8])> {
    let (len, rest) = leading_number(input.strip_prefix(b"VA ")?)?;
    let (flags, rest) = leading_number(rest.strip_prefix(b" f")?)?;
    let (ttl, rest) = match rest.strip_prefix(b" t")? {
        [b'-', b'1', rest @ ..] => (Ttl::Never, rest),
        digits => leading_number(digits).map(|(left, rest)| (Ttl::Seconds(left), rest))?,
    };
    let (cas, rest) = leading_number(rest.strip_prefix(b" c")?)?;
    let rest = rest.strip_prefix(b" k")?;
    let (Marks { base64_key, recache, first_read }, rest) =
        match rest.strip_prefix(key).and_then(|rest| rest.strip_prefix(b"\r\n")) {
            Some(rest) => (Marks::default(), rest),
            None => parse_marks(input, rest, key)?,
        };
    let (value, rest) = rest.split_at_checked(len.try_into().ok()?)?;
    let item = Item { value, flags, cas, ttl, base64_key, recache };
    let fetched = if first_read { Fetched::FirstRead(item) } else { Fetched::Found(item) };
    Some((fetched, rest.strip_prefix(b"\r\n")?))
}

#[derive(Default)]
struct Marks {
    base64_key: bool,
    recache: Recache,
    first_read: bool,
}

/// Reads a line's quoted key and the flags behind it.
#[inline(never)]
fn parse_marks<'a>(reply: &[u8], input: &'a [u8], key: &[u8]) -> Option<(Marks, &'a [u8])> {
    let (text, rest) = input.split_at(memchr::memchr(b'\n', input)? + 1);
    let mut tokens = line::tokens(text.strip_suffix(b"\r\n")?);
    let (quoted, mut marks) = (tokens.next()?, Marks::default());
    for token in tokens {
        match token {
            b"b" => marks.base64_key = true,
            b"h0" => marks.first_read = true,
            b"h1" => {}
            b"Z" => marks.recache.taken = true,
            b"X" => marks.recache.stale = true,
            b"W" => marks.recache.won = true,
            [b'O', ..] if !rest.starts_with(&reply[..reply.len() - rest.len()]) => {}
            _ => return None,
        }
    }
    (marks.base64_key || quoted == key).then_some((marks, rest))
}

/// Marks the item stale anew, which frees the recache token that a fetch took by accident.
pub fn return_token<'a>(key: &'a [u8], cas: u64, scratch: &'a mut Scratch) -> Forward<'a> {
    scratch.key.clear();
    scratch.key.push(b'C');
    put_number(&mut scratch.key, cas);
    line::join(&[b"md", key, b"I", &scratch.key], &mut scratch.head);
    Forward {
        protocol: Protocol::Text,
        head: &scratch.head,
        body: b"",
        framing: Framing::Line(Expected::Meta { letter: b'd', key: None, opaque: None }),
        delivery: Delivery::SILENT,
        effect: Effect::Write(key, Change::MarkStale),
        set: None,
        get_and_touch: None,
    }
}
