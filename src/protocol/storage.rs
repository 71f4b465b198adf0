//! `set`, `add`, `replace`, `append`, `prepend` and `cas`.

use super::command::{BAD_FORMAT, Command};
use super::expected::Expected;
use super::forward::{Change, Effect, Ending, Scratch, Set};
use super::framing::Framing;
use super::key::MAX_KEY;
use super::line::{self, Tokens};
use super::request::{Decoded, Request};

/// The numbers are written afresh and `noreply` is left off, so memcached is sure to take the
/// value as a value and to answer with one line.
pub fn decode<'a>(mut command: Command<'a, '_>, scratch: &'a mut Scratch) -> Decoded<'a> {
    let (tokens, dialect, ending) = (command.tokens, command.dialect, command.ending());
    let (name, is_strict) = (tokens[0], dialect.is_strict());
    let wanted = if name == b"cas" { 6 } else { 5 };
    let counts = if is_strict { 5..=usize::MAX } else { wanted..=wanted + 1 };
    if !counts.contains(&tokens.len()) {
        command.orphan_value(tokens.get(4));
        return command.answer_incomplete();
    }
    let Some(len) = line::length(tokens[4], dialect) else {
        command.orphan_value(tokens.get(4));
        return command.answer_with(BAD_FORMAT, if is_strict { Ending::Message } else { ending });
    };
    let key = tokens[1];
    let cas = if name == b"cas" {
        tokens.get(5).and_then(|cas| line::cas(cas, dialect))
    } else {
        Some(0)
    };
    let (..=MAX_KEY, Some(flags), Some(exptime), Some(cas)) =
        (key.len(), line::unsigned(tokens[2]), line::signed(tokens[3]), cas)
    else {
        if is_strict {
            return command.swallow(len, BAD_FORMAT, ending);
        }
        command.orphan_value(tokens.get(4));
        return command.answer_with(BAD_FORMAT, ending);
    };
    if len > dialect.item_size_max {
        // The strict syntax would take a last token of `noreply` for the option as well as the key.
        let deletion: [&[u8]; 3] = [b"delete", key, b"0"];
        line::join(&deletion[..2 + usize::from(key == b"noreply")], &mut scratch.head);
        let deletion = (name == b"set").then_some((key, &scratch.head[..], Expected::Delete));
        return command.too_large(len, ending, deletion);
    }
    let [a, b, c, d] = &mut [itoa::Buffer::new(); 4];
    let numbers =
        [a.format(flags), b.format(exptime), c.format(len), d.format(cas)].map(str::as_bytes);
    let rewritten: Tokens<'_> = [name, key].into_iter().chain(numbers).take(wanted).collect();
    line::join(&rewritten, &mut scratch.head);
    let reply = (Framing::Line(Expected::Storage), ending);
    let change = if name == b"add" { Change::Add } else { Change::Replace };
    let mut decoded = command.forward(&scratch.head, Some(len), reply, Effect::Write(key, change));
    if let (b"set", Some((_, Request::Forward(forward)))) = (name, &mut decoded) {
        forward.set = Set::of(flags, exptime);
    }
    decoded
}
