//! Decodes the binary protocol's requests.

use super::dialect::Dialect;
use super::forward::{Change, Delivery, Effect, Ending, Forward, Scratch};
use super::key::{MAX_KEY, is_text_key};
use super::packet::*;
use super::reply_format::ReplyFormat;
use super::request::{Decoded, Request};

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
        SET | REPLACE | APPEND | PREPEND | DELETE => Effect::Write(key, Change::Replace),
        // With a cas it is a replacement.
        ADD => Effect::Write(key, if header.cas == 0 { Change::Add } else { Change::Replace }),
        TOUCH | GAT | GATK => {
            Effect::Write(key, Change::touch(extras.try_into().ok().map(u32::from_be_bytes)))
        }
        INCREMENT | DECREMENT => Effect::Write(key, Change::Other),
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
    Some((used, Request::Forward(Forward::binary(opcode, opaque, out, body, effect))))
}

/// A failed `set` deletes the old item; the other storage commands leave it.
fn too_large<'a>(header: &Header, key: &'a [u8], out: &'a mut Vec<u8>) -> Request<'a> {
    if loud(header.opcode) != SET {
        return Request::Answer(header.reply(TOO_LARGE, out), Ending::Message);
    }
    let delivery = Delivery::Instead(header.reply(TOO_LARGE, out).into(), Ending::Message);
    let effect = Effect::Write(key, Change::Replace);
    Request::Forward(Forward {
        delivery,
        effect,
        ..Forward::binary_keyed(DELETE, [0; 4], key, out)
    })
}
