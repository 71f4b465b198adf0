//! A decoded request as a record.

use crate::protocol::packet::{self, Header};
use crate::protocol::{Change, Effect, Forward, Protocol, Request};
use crate::tools::workload::trace::{Operation, Record, Wants};

/// `None` for a request that concerns no item.
pub fn record<'a>(request: &Request<'a>) -> Option<(&'a [u8], Record)> {
    let (key, record) = match request {
        Request::Read(key, format) => {
            let wants =
                Wants { cas: format.wants_cas(), ttl: format.wants_ttl(), meta: format.is_meta() };
            (*key, Record::of(Operation::Get(wants)))
        }
        Request::Forward(forward) => match (forward.effect, forward.protocol) {
            (Effect::Write(key, change), Protocol::Text) => (key, text(forward, change)),
            (Effect::Write(key, _), Protocol::Binary) => (key, binary(forward)?),
            (Effect::Flush(exptime), _) => {
                (&[][..], Record { exptime: exptime.into(), ..Record::of(Operation::Flush) })
            }
            (Effect::None, _) => return None,
        },
        _ => return None,
    };
    Some((key, Record { key_size: Some(key.len()), ..record }))
}

fn text(forward: &Forward<'_>, change: Change) -> Record {
    let tokens = || forward.head.trim_ascii_end().split(|&byte| byte == b' ');
    let flag = |letter: u8| tokens().skip(2).find_map(|token| token.strip_prefix(&[letter]));
    let (operation, exptime) = match (tokens().next().unwrap_or_default(), change) {
        (_, Change::MarkStale) => (Operation::MarkStale, flag(b'T')),
        (_, Change::Vivify) => (Operation::Vivify, flag(b'N')),
        (b"set", _) => (Operation::Set, tokens().nth(3)),
        (b"add", _) => (Operation::Add, tokens().nth(3)),
        (b"replace", _) => (Operation::Replace, tokens().nth(3)),
        (b"cas", _) => (Operation::Cas, tokens().nth(3)),
        (b"append" | b"prepend", _) => (Operation::Append, None),
        (b"delete" | b"md", _) => (Operation::Delete, None),
        (b"touch", _) => (Operation::Touch, tokens().nth(2)),
        (b"gat" | b"gats", _) => (Operation::Gat, tokens().nth(1)),
        (b"mg", Change::Touch(_)) if flag(b'v').is_some() => (Operation::Gat, flag(b'T')),
        (b"mg", Change::Touch(_)) => (Operation::Touch, flag(b'T')),
        (b"ms", _) => match flag(b'M') {
            Some(b"A" | b"a" | b"P" | b"p") => (Operation::Append, None),
            _ => (Operation::MetaSet, flag(b'T')),
        },
        _ => (Operation::Modify, None),
    };
    Record {
        value_size: forward.body.len().checked_sub(b"\r\n".len()),
        exptime: exptime.and_then(|token| str::from_utf8(token).ok()?.parse().ok()).unwrap_or(0),
        ..Record::of(operation)
    }
}

fn binary(forward: &Forward<'_>) -> Option<Record> {
    let header = Header::parse(forward.head)?;
    let operation = match packet::loud(header.opcode) {
        packet::SET | packet::ADD | packet::REPLACE if header.cas != 0 => Operation::Cas,
        packet::SET => Operation::MetaSet,
        packet::ADD => Operation::Add,
        packet::REPLACE => Operation::Replace,
        packet::APPEND | packet::PREPEND => Operation::Append,
        packet::DELETE => Operation::Delete,
        packet::TOUCH => Operation::Touch,
        packet::GAT | packet::GATK => Operation::Gat,
        _ => Operation::Modify,
    };
    // The extras of every command that has an exptime end with it.
    let exptime = forward.body.get(..header.extras_len).and_then(<[u8]>::last_chunk);
    let value_size = forward.body.len().saturating_sub(header.extras_len + header.key_len);
    Some(Record {
        value_size: operation.stores().then_some(value_size),
        exptime: exptime.map_or(0, |bytes| u32::from_be_bytes(*bytes).into()),
        ..Record::of(operation)
    })
}
