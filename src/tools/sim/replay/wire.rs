//! Steps as the text protocol has them: the client's request, and memcached's reply.

use std::io::Write;

use super::memcached::{Found, Step};
use crate::tools::workload::trace::Operation;

/// A key is its number in this base, in characters from `0` on, padded to its size.
const BASE: u64 = 64;
const PADDING: u8 = b'.';

fn put_key(step: &Step, out: &mut Vec<u8>) {
    let end = out.len() + usize::from(step.key_size);
    let rests =
        std::iter::successors(Some(step.key), |rest| Some(rest / BASE).filter(|&rest| rest > 0));
    out.extend(rests.map(|rest| b'0' + (rest % BASE) as u8));
    out.resize(end.max(out.len()), PADDING);
}

fn key_number(key: &[u8]) -> u64 {
    let digits = key.iter().rev().filter(|&&byte| byte != PADDING);
    digits.fold(0, |number, digit| number * BASE + u64::from(digit - b'0'))
}

/// Ends a line, and adds a value.
fn put_value(size: u32, out: &mut Vec<u8>) {
    out.extend_from_slice(b"\r\n");
    out.resize(out.len() + size as usize, 0);
    out.extend_from_slice(b"\r\n");
}

// Writing to a Vec cannot fail.

/// Only a `get` or `gets` may have several steps.
pub fn request(steps: &[Step], out: &mut Vec<u8>) {
    let Step { operation, exptime, value_size, .. } = steps[0];
    _ = match operation {
        Operation::Get(wants) if wants.meta => write!(out, "mg"),
        Operation::Get(wants) if wants.cas => write!(out, "gets"),
        Operation::Get(_) => write!(out, "get"),
        Operation::Gat => write!(out, "gat {exptime}"),
        Operation::Touch => write!(out, "touch"),
        Operation::Vivify => write!(out, "mg"),
        Operation::Set => write!(out, "set"),
        Operation::MetaSet => write!(out, "ms"),
        Operation::Add => write!(out, "add"),
        Operation::Replace => write!(out, "replace"),
        Operation::Cas => write!(out, "cas"),
        Operation::Append => write!(out, "append"),
        // The step's successors are told that the item is stale, which keeps it out of the cache.
        Operation::Delete | Operation::MarkStale => write!(out, "delete"),
        Operation::Modify => write!(out, "incr"),
        Operation::Flush => return out.extend(format!("flush_all {exptime}\r\n").bytes()),
    };
    for step in steps {
        out.push(b' ');
        put_key(step, out);
    }
    _ = match operation {
        Operation::Get(wants) if wants.meta => {
            let (cas, ttl) = (if wants.cas { " c" } else { "" }, if wants.ttl { " t" } else { "" });
            write!(out, " v{cas}{ttl}")
        }
        Operation::Touch => write!(out, " {exptime}"),
        Operation::Vivify => write!(out, " v N{exptime}"),
        Operation::MetaSet => write!(out, " {value_size} T{exptime}"),
        Operation::Cas => write!(out, " 0 {exptime} {value_size} 1"),
        Operation::Modify => write!(out, " 1"),
        _ if operation.stores() => write!(out, " 0 {exptime} {value_size}"),
        _ => Ok(()),
    };
    if operation.stores() { put_value(value_size, out) } else { out.extend_from_slice(b"\r\n") }
}

/// memcached's replies to what the engine has `asked` for the sake of these steps.
pub fn replies(steps: &[Step], asked: &[u8], out: &mut Vec<u8>) {
    let operation = steps[0].operation;
    let is_touching_fetch = operation == Operation::Gat && asked.starts_with(b"mg ");
    if operation.is_write() && !is_touching_fetch {
        write_reply(&steps[0], out);
        // The engine may have put a fence behind the command.
        return out
            .extend(asked.ends_with(b"\r\nmn\r\n").then_some(b"MN\r\n").into_iter().flatten());
    }
    // Keys are mostly asked for in order, so each search goes on from the last.
    let mut ring = steps.iter().cycle();
    let mut find = |key: &[u8]| {
        let number = key_number(key);
        ring.by_ref().take(steps.len()).find(|step| step.key == number).and_then(|step| step.found)
    };
    for line in asked.split_inclusive(|&byte| byte == b'\n') {
        let mut tokens = line.trim_ascii_end().split(|&byte| byte == b' ');
        match tokens.next().unwrap_or_default() {
            b"mn" => out.extend_from_slice(b"MN\r\n"),
            b"mg" => {
                let key = tokens.next().unwrap_or_default();
                fetch_reply(key, find(key), out);
            }
            name => {
                tokens.for_each(|key| put_item(key, find(key), name == b"gets", out));
                out.extend_from_slice(b"END\r\n");
            }
        }
    }
}

fn fetch_reply(key: &[u8], found: Option<Found>, out: &mut Vec<u8>) {
    let Some(Found { size, ttl, awaits_recache }) = found else {
        return out.extend([b"EN k", key, b"\r\n"].into_iter().flatten());
    };
    _ = write!(out, "VA {size} f0 t{} c1 k", ttl.map_or(-1, i64::from));
    out.extend_from_slice(key);
    out.extend_from_slice(if awaits_recache { b" Z" } else { b"" });
    put_value(size, out);
}

fn put_item(key: &[u8], found: Option<Found>, cas: bool, out: &mut Vec<u8>) {
    let Some(Found { size, .. }) = found else { return };
    out.extend_from_slice(b"VALUE ");
    out.extend_from_slice(key);
    _ = write!(out, " 0 {size}{}", if cas { " 1" } else { "" });
    put_value(size, out);
}

fn write_reply(step: &Step, out: &mut Vec<u8>) {
    let line = match (step.operation, step.succeeds) {
        (Operation::Gat, _) => {
            let mut key = Vec::new();
            put_key(step, &mut key);
            put_item(&key, step.found, false, out);
            "END"
        }
        (Operation::Vivify, _) => {
            let (size, flag) = step.found.map_or((0, " W"), |found| {
                (found.size, if found.awaits_recache { " Z" } else { "" })
            });
            _ = write!(out, "VA {size}{flag}");
            return put_value(size, out);
        }
        (Operation::Flush, _) => "OK",
        (Operation::MetaSet, true) => "HD",
        (Operation::MetaSet, false) => "NS",
        (Operation::Touch, true) => "TOUCHED",
        (Operation::Delete | Operation::MarkStale, true) => "DELETED",
        (Operation::Modify, true) => "1",
        (_, true) => "STORED",
        (Operation::Cas, false) if step.found.is_some() => "EXISTS",
        (operation, false) if operation.stores() && operation != Operation::Cas => "NOT_STORED",
        (_, false) => "NOT_FOUND",
    };
    _ = write!(out, "{line}\r\n");
}
