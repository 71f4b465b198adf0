//! The appliance's own commands to memcached.

use super::line::{self, put_number};
use super::{
    Change, Delivery, Effect, Forward, Framing, Garbled, Item, Lane, Recache, Scratch, Ttl,
};

/// Proves that a connection is alive and in step.
pub const PING: &[u8] = b"mn\r\n";
pub const PONG: &[u8] = b"MN\r\n";

/// Asks for all that any read may want of an item, and for its TTL, which `get` does not tell.
pub fn write_request(key: &[u8], bump: bool, out: &mut Vec<u8>) {
    out.extend_from_slice(b"mg ");
    out.extend_from_slice(key);
    out.extend_from_slice(b" v f t c k");
    out.extend_from_slice(if bump { b"\r\n" } else { b" u\r\n" });
}

#[derive(Debug, PartialEq, Eq)]
pub enum Fetched<'a> {
    Found(Item<'a>),
    Absent,
    /// memcached could not look: `mg` reports that, and `get` calls it a miss.
    Failed,
}

/// Reads a whole reply to [`write_request`] for `key`.
pub fn parse_reply<'a>(reply: &'a [u8], key: &[u8]) -> Result<Fetched<'a>, Garbled> {
    match reply {
        [b'V', b'A', b' ', rest @ ..] => parse_item(rest, key).map(Fetched::Found).ok_or(Garbled),
        [b'E', b'N', b' ' | b'\r', ..] => Ok(Fetched::Absent),
        _ if reply.starts_with(b"SERVER_ERROR") => Ok(Fetched::Failed),
        _ => Err(Garbled),
    }
}

fn parse_item<'a>(reply: &'a [u8], key: &[u8]) -> Option<Item<'a>> {
    let (text, value) = reply.split_at(memchr::memchr(b'\n', reply)? + 1);
    let value = value.strip_suffix(b"\r\n")?;
    let mut tokens = line::tokens(text.strip_suffix(b"\r\n")?);
    line::strict_number(tokens.next()?).filter(|&len| len == value.len() as u64)?;
    let mut flag = |letter: u8| tokens.next()?.strip_prefix(&[letter]);
    let flags = line::strict_number(flag(b'f')?)?;
    let ttl = match flag(b't')? {
        b"-1" => Ttl::Never,
        digits => Ttl::Seconds(line::strict_number(digits)?),
    };
    let cas = line::strict_number(flag(b'c')?)?;
    let quoted = flag(b'k')?;
    let mut item = Item { value, flags, cas, ttl, base64_key: false, recache: Recache::default() };
    for token in tokens {
        match token {
            b"b" => item.base64_key = true,
            b"Z" => item.recache.taken = true,
            b"X" => item.recache.stale = true,
            b"W" => item.recache.won = true,
            _ => return None,
        }
    }
    (item.base64_key || quoted == key).then_some(item)
}

/// Marks the item stale anew, which frees the recache token that a fetch took by accident.
pub fn return_token<'a>(key: &'a [u8], cas: u64, scratch: &'a mut Scratch) -> Forward<'a> {
    scratch.key.clear();
    scratch.key.push(b'C');
    put_number(&mut scratch.key, cas);
    line::join(&[b"md", key, b"I", &scratch.key], &mut scratch.head);
    Forward {
        lane: Lane::Text,
        head: &scratch.head,
        body: b"",
        framing: Framing::Single,
        delivery: Delivery::SILENT,
        effect: Effect::Write(key, Change::MarkStale),
    }
}
