//! One `get` line for the misses of several reads, whose answers are not to be cached.

use super::framing::{self, Garbled};
use super::item::{Item, Recache, Ttl};
use super::line::{self, leading_number};

/// Each line costs memcached a system call, but it answers all of one before it turns to others.
pub const MAX_KEYS: usize = 512;
/// No key is added to a longer line.
pub const MAX_LEN: usize = 32 << 10;
const END: &[u8] = b"END\r\n";

pub fn begin(key: &[u8], cas: bool, out: &mut Vec<u8>) {
    out.extend_from_slice(if cas { b"gets\r\n" } else { b"get\r\n" });
    extend(key, out);
}

/// Adds a key to the line that `out` ends with.
#[inline]
pub fn extend(key: &[u8], out: &mut Vec<u8>) {
    line::append([key], out);
}

/// What the reply at the start of `input` says of `key`, and the bytes that say so; `None` until
/// that is known. A miss has no bytes of its own: it shows when the `END` comes, or one of the
/// `later` keys of the line, which must all differ from `key`.
#[inline]
pub fn parse_reply<'a, 'k>(
    input: &'a [u8],
    key: &[u8],
    is_last: bool,
    mut later: impl Iterator<Item = &'k [u8]>,
) -> Result<Option<(Option<Item<'a>>, usize)>, Garbled> {
    let (item, rest) = match parse_value(input, key) {
        Some((item, rest)) => (Some(item), rest),
        None => match framing::first_line(input)? {
            None => return Ok(None),
            Some((b"END", _)) => (None, input),
            Some((text, len)) if quotes(text, key) && input.len() < len => return Ok(None),
            Some((text, _)) if later.any(|key| quotes(text, key)) => (None, input),
            Some(_) => return Err(Garbled),
        },
    };
    match if is_last { rest.strip_prefix(END) } else { Some(rest) } {
        Some(rest) => Ok(Some((item, input.len() - rest.len()))),
        None if END.starts_with(rest) => Ok(None),
        None => Err(Garbled),
    }
}

#[inline(always)]
fn after_key<'a>(input: &'a [u8], key: &[u8]) -> Option<&'a [u8]> {
    input.strip_prefix(b"VALUE ")?.strip_prefix(key)?.strip_prefix(b" ")
}

fn quotes(text: &[u8], key: &[u8]) -> bool {
    after_key(text, key).is_some()
}

/// A whole `VALUE` block for `key`, and what follows it.
#[inline(always)]
fn parse_value<'a>(input: &'a [u8], key: &[u8]) -> Option<(Item<'a>, &'a [u8])> {
    let (flags, rest) = leading_number(after_key(input, key)?)?;
    let (len, rest) = leading_number(rest.strip_prefix(b" ")?)?;
    let (cas, rest) = rest.strip_prefix(b" ").map_or(Some((0, rest)), leading_number)?;
    let (value, rest) = rest.strip_prefix(b"\r\n")?.split_at_checked(len.try_into().ok()?)?;
    let (ttl, recache) = (Ttl::Unknown, Recache::default());
    Some((Item { value, flags, cas, ttl, base64_key: false, recache }, rest.strip_prefix(b"\r\n")?))
}
