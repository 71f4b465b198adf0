//! The classic text commands that carry no value either way, and unknown ones.

use super::command::{BAD_EXPTIME, BAD_FORMAT, Command, ERROR};
use super::expected::Expected;
use super::forward::{Change, Effect, Ending, Scratch};
use super::framing::Framing;
use super::key::MAX_KEY;
use super::line;
use super::request::{Decoded, Request};
use super::tunnel::TunnelDecoder;

pub fn decode<'a>(command: Command<'a, '_>, scratch: &'a mut Scratch) -> Decoded<'a> {
    let (tokens, is_strict) = (command.tokens, command.dialect.is_strict());
    let line = if command.has_noreply() { Framing::OptionalLine } else { Framing::Line };
    // The strict syntax ignores spare tokens.
    let at_most = |count: usize| is_strict || tokens.len() <= count;
    let touch = |exptime: &[u8]| Change::touch(line::strict_number(exptime));
    let (framing, effect) = match *tokens {
        [b"delete", key] if key.len() > MAX_KEY => return command.answer(BAD_FORMAT),
        [b"delete", key, ref options @ ..] if at_most(4) => {
            // With `noreply`, a refusal is as silent as a deletion.
            let is_valid =
                is_strict || matches!(options, [] | [b"0" | b"noreply"] | [b"0", b"noreply"]);
            let change = if is_valid { Change::Replace } else { Change::Other };
            (line(Expected::Delete), Effect::Write(key, change))
        }
        [b"incr" | b"decr", key, _, ..] if at_most(4) => {
            (line(Expected::Arithmetic), Effect::Write(key, Change::Count))
        }
        // `noreply` is left off, because only the reply shows whether the key's entry may stay.
        [b"touch", key, exptime, b"noreply"]
            if key.len() <= MAX_KEY && touch(exptime) != Change::Other =>
        {
            line::join(&tokens[..3], &mut scratch.head);
            let reply = (Framing::Line(Expected::Touch), Ending::Silent);
            return command.forward(&scratch.head, None, reply, Effect::Write(key, touch(exptime)));
        }
        [b"touch", key, exptime, ..] if at_most(4) => {
            (line(Expected::Touch), Effect::Write(key, touch(exptime)))
        }
        [b"delete" | b"incr" | b"decr" | b"touch", ..] => return command.answer_incomplete(),
        [b"flush_all"] | [b"flush_all", b"noreply"] => (line(Expected::Flush), Effect::Flush(0)),
        [b"flush_all", delay, ..] if at_most(3) => match line::integer(delay, command.dialect) {
            Some(delay) => (line(Expected::Flush), Effect::Flush(delay.max(0) as u32)),
            None => return command.answer_with(BAD_EXPTIME, command.ending()),
        },
        [b"version", ..] => (Framing::Line(Expected::Version), Effect::None),
        // These replies quote keys, which may hold anything, a line that reads `MN` too.
        [b"stats", kind, ..] if may_name(kind, [b"cachedump", b"detail"]) => {
            (Framing::UntilSentinel, Effect::None)
        }
        // memcached refuses it, and a refusal may be silent, which a tunnel would wait out for ever.
        [b"watch", .., b"noreply"] => {
            return command
                .answer_with(ERROR, if is_strict { Ending::Message } else { Ending::Silent });
        }
        [b"watch", ..] => return tunnel(&command, true, scratch),
        [b"lru_crawler", kind, _]
            if may_name(kind, [b"metadump", b"mgdump"]) && !command.has_noreply() =>
        {
            return tunnel(&command, false, scratch);
        }
        [
            b"stats" | b"verbosity" | b"cache_memlimit" | b"slabs" | b"lru" | b"lru_crawler"
            | b"shutdown",
            ..,
        ] => (Framing::UntilNoop, Effect::None),
        // A build without these takes them for unknown commands, and would hang up on HTTP.
        [b"extstore" | b"refresh_certs", ..] if !is_http(tokens) => {
            (Framing::UntilNoop, Effect::None)
        }
        [b"quit", ..] => return Some((command.len, Request::Close(b"", Ending::Silent))),
        _ => return unknown(&command),
    };
    line::join(tokens, &mut scratch.head);
    command.forward(&scratch.head, None, (framing, Ending::Message), effect)
}

/// Behind a space, the strict syntax knows only its administrative commands.
pub fn decode_indented<'a>(command: Command<'a, '_>, scratch: &'a mut Scratch) -> Decoded<'a> {
    match command.tokens.first().copied().unwrap_or_default() {
        b"flush_all" | b"verbosity" | b"cache_memlimit" | b"slabs" | b"lru" | b"lru_crawler"
        | b"shutdown" | b"extstore" | b"refresh_certs" => decode(command, scratch),
        _ => unknown(&command),
    }
}

/// The strict syntax takes the start of a subcommand's name for all of it.
fn may_name(token: &[u8], names: [&[u8]; 2]) -> bool {
    names.iter().any(|name| name.starts_with(line::until_nul(token)))
}

fn tunnel<'a>(command: &Command<'a, '_>, is_watch: bool, scratch: &'a mut Scratch) -> Decoded<'a> {
    line::join(command.tokens, &mut scratch.head);
    Some((command.len, Request::Tunnel(&scratch.head, TunnelDecoder::new(is_watch))))
}

fn unknown<'a>(command: &Command<'a, '_>) -> Decoded<'a> {
    let is_strict = command.dialect.is_strict();
    let looks_for_http = match command.tokens {
        tokens if is_strict => tokens.len() > 1,
        // The lenient syntax first rules out its commands by their first letter.
        [
            [_] | [b'm', _] | [b'g' | b's' | b'a' | b'c' | b'i' | b'd' | b't', ..] | b"flush_all",
            ..,
        ] => false,
        _ => true,
    };
    if looks_for_http && is_http(command.tokens) {
        return Some((command.len, Request::Close(b"", Ending::Silent)));
    }
    command.answer_with(ERROR, if is_strict { command.ending() } else { Ending::Message })
}

fn is_http(tokens: &[&[u8]]) -> bool {
    tokens.last().is_some_and(|token| token.starts_with(b"HTTP/"))
}
