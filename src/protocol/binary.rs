//! The binary protocol.

use bytes::BufMut;

use super::{
    Change, Decoded, Delivery, Dialect, Effect, Ending, Forward, Framing, Item, MAX_KEY, Protocol,
    ReplyFormat, Request, Scratch, is_text_key,
};

pub const REQUEST: u8 = 0x80;
pub const RESPONSE: u8 = 0x81;
pub const HEADER: usize = 24;

const GET: u8 = 0x00;
const SET: u8 = 0x01;
const ADD: u8 = 0x02;
const REPLACE: u8 = 0x03;
const DELETE: u8 = 0x04;
const INCREMENT: u8 = 0x05;
const DECREMENT: u8 = 0x06;
const QUIT: u8 = 0x07;
const FLUSH: u8 = 0x08;
pub const NOOP: u8 = 0x0a;
const VERSION: u8 = 0x0b;
const GETK: u8 = 0x0c;
const APPEND: u8 = 0x0e;
const PREPEND: u8 = 0x0f;
const STAT: u8 = 0x10;
const TOUCH: u8 = 0x1c;
const GAT: u8 = 0x1d;
const SASL_LIST: u8 = 0x20;
const SASL_AUTH: u8 = 0x21;
const SASL_STEP: u8 = 0x22;
const GATK: u8 = 0x23;

type Status = (u16, &'static [u8]);
const NOT_FOUND: Status = (0x01, b"Not found");
const TOO_LARGE: Status = (0x03, b"Too large.");
const INVALID: Status = (0x04, b"Invalid arguments");
const UNKNOWN: Status = (0x81, b"Unknown command");

/// The opcode that this one is the quiet form of, or else itself.
fn loud(opcode: u8) -> u8 {
    match opcode {
        0x09 => GET,
        0x0d => GETK,
        0x11..=0x18 => opcode - 0x10,
        0x19 => APPEND,
        0x1a => PREPEND,
        0x1e => GAT,
        0x24 => GATK,
        _ => opcode,
    }
}

#[derive(Default)]
struct Header {
    opcode: u8,
    key_len: usize,
    extras_len: usize,
    status: u16,
    body_len: usize,
    opaque: [u8; 4],
    cas: u64,
}

impl Header {
    fn parse(bytes: &[u8]) -> Option<Self> {
        let [_, opcode, k0, k1, extras, _, s0, s1, b0, b1, b2, b3, o0, o1, o2, o3, cas @ ..] =
            *bytes.first_chunk::<HEADER>()?;
        Some(Self {
            opcode,
            key_len: u16::from_be_bytes([k0, k1]).into(),
            extras_len: extras.into(),
            status: u16::from_be_bytes([s0, s1]),
            body_len: u32::from_be_bytes([b0, b1, b2, b3]) as usize,
            opaque: [o0, o1, o2, o3],
            cas: u64::from_be_bytes(cas),
        })
    }

    fn write(&self, magic: u8, out: &mut impl BufMut) {
        out.put_slice(&[magic, self.opcode]);
        out.put_u16(self.key_len as u16);
        out.put_slice(&[self.extras_len as u8, 0]);
        out.put_u16(self.status);
        out.put_u32(self.body_len as u32);
        out.put_slice(&self.opaque);
        out.put_u64(self.cas);
    }

    fn write_status(&self, (status, text): Status, out: &mut impl BufMut) {
        Self {
            opcode: self.opcode,
            opaque: self.opaque,
            status,
            body_len: text.len(),
            ..Self::default()
        }
        .write(RESPONSE, out);
        out.put_slice(text);
    }

    fn reply<'a>(&self, status: Status, out: &'a mut Vec<u8>) -> &'a [u8] {
        out.clear();
        self.write_status(status, out);
        out
    }
}

/// The opcode and whole length of the packet whose header starts `bytes`.
pub fn packet(bytes: &[u8]) -> Option<(u8, usize)> {
    Header::parse(bytes).map(|header| (header.opcode, HEADER + header.body_len))
}

pub fn status(reply: &[u8]) -> u16 {
    Header::parse(reply).map_or(0, |header| header.status)
}

/// memcached sends at once after an error, unless that is a miss that quotes its key.
pub fn ending(reply: &[u8]) -> Ending {
    match Header::parse(reply) {
        Some(Header { status: 1.., key_len: 0, .. }) => Ending::Flush,
        _ => Ending::Message,
    }
}

pub fn decode<'a>(input: &'a [u8], dialect: Dialect, scratch: &'a mut Scratch) -> Decoded<'a> {
    let header = Header::parse(input)?;
    if input[0] != REQUEST {
        return Some((HEADER, Request::Close(b"", Ending::Silent)));
    }
    let Header { opcode, key_len, extras_len, body_len, opaque, .. } = header;
    let (extras, key) = input.get(HEADER..HEADER + extras_len + key_len)?.split_at(extras_len);
    let (used, out) = (HEADER + body_len, &mut scratch.head);
    let Some(value_len) = body_len.checked_sub(extras_len + key_len) else {
        return Some((used, Request::Close(header.reply(UNKNOWN, out), Ending::Flush)));
    };
    let command = loud(opcode);
    let well_formed = match command {
        GET | GETK | DELETE => extras_len == 0 && key_len > 0 && value_len == 0,
        SET | ADD | REPLACE => extras_len == 8 && key_len > 0,
        INCREMENT | DECREMENT => extras_len == 20 && key_len > 0 && value_len == 0,
        APPEND | PREPEND | SASL_AUTH | SASL_STEP => extras_len == 0 && key_len > 0,
        TOUCH | GAT | GATK => extras_len == 4 && key_len > 0,
        FLUSH => matches!(extras_len, 0 | 4) && body_len == extras_len,
        QUIT | NOOP | VERSION | SASL_LIST => body_len == 0,
        STAT => extras_len == 0,
        _ => true,
    };
    if !well_formed || key_len > MAX_KEY {
        return Some((used, Request::Close(header.reply(INVALID, out), Ending::Flush)));
    }
    let stores = matches!(command, SET | ADD | REPLACE | APPEND | PREPEND);
    let effect = match command {
        GET | GETK if is_text_key(key) => {
            return Some((used, Request::Read(key, ReplyFormat::Binary { opcode, opaque })));
        }
        GET | GETK | VERSION | STAT => Effect::None,
        _ if stores && value_len > dialect.item_size_max => {
            return Some((used, too_large(&header, key, out)));
        }
        SET | ADD | REPLACE | APPEND | PREPEND | DELETE => Effect::Write(key, Change::Replace),
        INCREMENT | DECREMENT | TOUCH | GAT | GATK => Effect::Write(key, Change::Other),
        FLUSH => Effect::Flush(extras.try_into().map_or(0, u32::from_be_bytes)),
        NOOP => return Some((used, Request::Answer(header.reply((0, b""), out), Ending::Flush))),
        QUIT if opcode == QUIT => {
            return Some((used, Request::Close(header.reply((0, b""), out), Ending::Flush)));
        }
        QUIT => return Some((used, Request::Close(b"", Ending::Flush))),
        _ => return Some((used, Request::Answer(header.reply(UNKNOWN, out), Ending::Flush))),
    };
    // memcached would read a value that it does not expect as the next header, so it is left out.
    let body = input.get(HEADER..used - if stores { 0 } else { value_len })?;
    out.clear();
    Header { body_len: body.len(), status: 0, ..header }.write(REQUEST, out);
    Some((used, Request::Forward(forward(opcode, out, body, effect))))
}

fn forward<'a>(opcode: u8, head: &'a [u8], body: &'a [u8], effect: Effect<'a>) -> Forward<'a> {
    let one_packet = loud(opcode) == opcode && opcode != STAT;
    let framing = if one_packet { Framing::Packet } else { Framing::PacketsUntilNoop };
    Forward { protocol: Protocol::Binary, head, body, framing, delivery: Delivery::Binary, effect }
}

/// A command that consists of a key.
pub fn keyed_command<'a>(
    opcode: u8,
    opaque: [u8; 4],
    key: &[u8],
    out: &'a mut Vec<u8>,
) -> Forward<'a> {
    out.clear();
    Header { opcode, opaque, key_len: key.len(), body_len: key.len(), ..Header::default() }
        .write(REQUEST, out);
    out.extend_from_slice(key);
    forward(opcode, out, b"", Effect::None)
}

/// A failed `set` deletes the old item; the other storage commands leave it.
fn too_large<'a>(header: &Header, key: &'a [u8], out: &'a mut Vec<u8>) -> Request<'a> {
    if loud(header.opcode) != SET {
        return Request::Answer(header.reply(TOO_LARGE, out), Ending::Message);
    }
    let delivery = Delivery::Instead(header.reply(TOO_LARGE, out).into(), Ending::Message);
    let effect = Effect::Write(key, Change::Replace);
    Request::Forward(Forward { delivery, effect, ..keyed_command(DELETE, [0; 4], key, out) })
}

pub fn write_get_reply(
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
