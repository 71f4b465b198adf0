//! The classic text commands other than retrievals.

use super::command::{BAD_EXPTIME, BAD_FORMAT, Command, ERROR};
use super::forward::{Change, Effect, Ending, Scratch};
use super::framing::Framing;
use super::key::MAX_KEY;
use super::line::{self, Tokens};
use super::request::{Decoded, Request};
use super::tunnel::TunnelDecoder;

const ONE_LINE: (Framing, Ending) = (Framing::Single, Ending::Message);
const ANY_LINES: (Framing, Ending) = (Framing::UntilNoop, Ending::Message);

pub fn decode<'a>(command: Command<'a, '_>, scratch: &'a mut Scratch) -> Decoded<'a> {
    let tokens = command.tokens;
    let noreply = tokens.last().is_some_and(|&token| token == b"noreply");
    let ending = if noreply { Ending::Silent } else { Ending::Message };
    let may_be_silent = if noreply { ANY_LINES } else { ONE_LINE };
    let is_http = tokens.last().is_some_and(|token| token.starts_with(b"HTTP/"));
    let (reply, effect) = match *tokens {
        [b"set" | b"add" | b"replace" | b"append" | b"prepend" | b"cas", ..] => {
            return storage(command, ending, scratch);
        }
        [b"delete", key, ref options @ ..] if options.len() <= 2 => {
            // With `noreply`, a refusal is as silent as a deletion.
            let is_valid = matches!(options, [] | [b"0" | b"noreply"] | [b"0", b"noreply"]);
            (
                may_be_silent,
                Effect::Write(key, if is_valid { Change::Replace } else { Change::Other }),
            )
        }
        [b"incr" | b"decr", key, _] | [b"incr" | b"decr", key, _, _] => {
            (may_be_silent, Effect::Write(key, Change::Count))
        }
        [b"touch", key, _] | [b"touch", key, _, _] => {
            (may_be_silent, Effect::Write(key, Change::Other))
        }
        [b"flush_all"] | [b"flush_all", b"noreply"] => (may_be_silent, Effect::Flush(0)),
        [b"flush_all", delay] | [b"flush_all", delay, _] => match line::signed(delay) {
            Some(delay) => (may_be_silent, Effect::Flush(delay.max(0) as u32)),
            None => return command.answer_with(BAD_EXPTIME, ending),
        },
        [b"version", ..] => (ONE_LINE, Effect::None),
        // These replies quote keys, which may hold anything, a line that reads `MN` too.
        [b"stats", b"cachedump" | b"detail", ..] => {
            ((Framing::UntilSentinel, Ending::Message), Effect::None)
        }
        [b"stats" | b"verbosity" | b"cache_memlimit" | b"slabs" | b"lru" | b"shutdown", ..]
        | [b"lru_crawler", b"crawl" | b"tocrawl" | b"sleep" | b"enable" | b"disable", ..] => {
            (ANY_LINES, Effect::None)
        }
        // A build without these takes them for unknown commands, and would hang up on HTTP.
        [b"extstore" | b"refresh_certs", ..] if !is_http => (ANY_LINES, Effect::None),
        [name @ (b"watch" | b"lru_crawler"), ..] => {
            line::join(tokens, &mut scratch.head);
            return Some((
                command.len,
                Request::Tunnel(&scratch.head, TunnelDecoder::new(name == b"watch")),
            ));
        }
        [b"quit", ..] => return Some((command.len, Request::Close(b"", Ending::Silent))),
        [name, ..] if is_http && hangs_up_on_http(name) => {
            return Some((command.len, Request::Close(b"", Ending::Silent)));
        }
        _ => return command.answer(ERROR),
    };
    if matches!(effect, Effect::Write(key, _) if key.len() > MAX_KEY) && tokens.len() == 2 {
        return command.answer(BAD_FORMAT);
    }
    line::join(tokens, &mut scratch.head);
    command.forward(&scratch.head, None, reply, effect)
}

/// memcached looks for HTTP only after it has ruled out its commands by first letter.
fn hangs_up_on_http(name: &[u8]) -> bool {
    !matches!(
        name,
        [_] | [b'm', _] | [b'g' | b's' | b'a' | b'c' | b'i' | b'd' | b't', ..] | b"flush_all"
    )
}

/// The numbers are written afresh and `noreply` is left off, so memcached is sure to take the
/// value as a value and to answer with one line.
fn storage<'a>(
    mut command: Command<'a, '_>,
    ending: Ending,
    scratch: &'a mut Scratch,
) -> Decoded<'a> {
    let tokens = command.tokens;
    let (name, wanted) = (tokens[0], if tokens[0] == b"cas" { 6 } else { 5 });
    if tokens.len() != wanted && tokens.len() != wanted + 1 {
        command.orphan_value(tokens.get(4));
        return command.answer(ERROR);
    }
    let key = tokens[1];
    let cas = if name == b"cas" { line::unsigned(tokens[5]) } else { Some(0) };
    let numbers =
        (line::unsigned(tokens[2]), line::signed(tokens[3]), line::length(tokens[4]), cas);
    let (..=MAX_KEY, (Some(flags), Some(exptime), Some(len), Some(cas))) = (key.len(), numbers)
    else {
        command.orphan_value(tokens.get(4));
        return command.answer_with(BAD_FORMAT, ending);
    };
    if len > command.dialect.item_size_max {
        line::join(&[b"delete", key], &mut scratch.head);
        return command.too_large(len, ending, (name == b"set").then_some((key, &scratch.head)));
    }
    let [a, b, c, d] = &mut [itoa::Buffer::new(); 4];
    let numbers =
        [a.format(flags), b.format(exptime), c.format(len), d.format(cas)].map(str::as_bytes);
    let rewritten: Tokens<'_> = [name, key].into_iter().chain(numbers).take(wanted).collect();
    line::join(&rewritten, &mut scratch.head);
    command.forward(
        &scratch.head,
        Some(len),
        (Framing::Single, ending),
        Effect::Write(key, Change::Replace),
    )
}
