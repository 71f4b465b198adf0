//! Cuts a text stream into lines and sends each to the reader for its command.

use super::line::{self, TOKENS_AT_ONCE, Tokens};
use super::retrieval::Retrieval;
use super::{
    Change, Decoded, Delivery, Dialect, Effect, Ending, Forward, Framing, Protocol, Request,
    Scratch, classic, meta,
};

/// memcached hangs up on any other line once this much of it waits for a newline, so nothing
/// longer is ever forwarded.
const MAX_WAITING_LINE: usize = 2048;
/// It can take a longer line that arrives in one read of this size.
const MAX_LINE: usize = 16 << 10;
/// It has no limit for `get`. This one admits 33,000 keys of the greatest length.
const MAX_RETRIEVAL_LINE: usize = 8 << 20;

pub const ERROR: &[u8] = b"ERROR\r\n";
pub const BAD_FORMAT: &[u8] = b"CLIENT_ERROR bad command line format\r\n";
pub const BAD_EXPTIME: &[u8] = b"CLIENT_ERROR invalid exptime argument\r\n";
const TOO_LARGE: &[u8] = b"SERVER_ERROR object too large for cache\r\n";

#[derive(Clone, Copy, Debug, Default)]
pub struct State {
    retrieval: Option<Retrieval>,
    /// Bytes already searched for a newline.
    searched: usize,
    /// Bytes left of the value of a refused storage command. memcached would run them as
    /// commands; here those that could change anything get `ERROR`.
    orphaned: usize,
}

/// One command line and what follows it.
pub struct Command<'a, 'b> {
    pub tokens: &'b [&'a [u8]],
    /// The line's length, with its newline.
    pub len: usize,
    pub rest: &'a [u8],
    pub dialect: Dialect,
    pub orphaned: &'b mut usize,
}

impl State {
    pub fn decode<'a>(
        &mut self,
        input: &'a [u8],
        dialect: Dialect,
        scratch: &'a mut Scratch,
    ) -> Decoded<'a> {
        if self.retrieval.is_some() {
            return Retrieval::next(&mut self.retrieval, input, 0, scratch);
        }
        let newline = memchr::memchr(b'\n', &input[self.searched..]).map(|at| at + self.searched);
        let limit = if newline.is_some() { MAX_LINE } else { MAX_WAITING_LINE };
        let so_far = newline.unwrap_or(input.len());
        if so_far > limit && (so_far > MAX_RETRIEVAL_LINE || !starts_retrieval(input)) {
            return Some((input.len(), Request::Close(b"", Ending::Silent)));
        }
        self.searched = if newline.is_some() { 0 } else { input.len() };
        let (whole, rest) = input.split_at(newline? + 1);
        let text = whole.strip_suffix(b"\r\n").unwrap_or(&whole[..whole.len() - 1]);
        let text = &text[..memchr::memchr(0, text).unwrap_or(text.len())];
        let tokens: Tokens<'_> = line::tokens(text).take(TOKENS_AT_ONCE).collect();

        let in_orphaned_value = whole.len() <= self.orphaned;
        self.orphaned = self.orphaned.saturating_sub(whole.len());
        let command = Command {
            tokens: &tokens,
            len: whole.len(),
            rest,
            dialect,
            orphaned: &mut self.orphaned,
        };
        match tokens.first().copied().unwrap_or_default() {
            b"mn" => command.answer_with(b"MN\r\n", Ending::Flush),
            name if in_orphaned_value && !matches!(name, b"get" | b"gets" | b"version") => {
                command.answer(ERROR)
            }
            b"get" | b"gets" | b"bget" | b"gat" | b"gats" => {
                match Retrieval::begin(&tokens, text, whole.len()) {
                    Ok((retrieval, prefix)) => {
                        self.retrieval = Some(retrieval);
                        Retrieval::next(&mut self.retrieval, input, prefix, scratch)
                    }
                    Err(error) => command.answer(error),
                }
            }
            b"mg" | b"ms" | b"md" | b"ma" | b"me" => meta::decode(command, scratch),
            _ => classic::decode(command, scratch),
        }
    }
}

fn starts_retrieval(input: &[u8]) -> bool {
    let start = &input[..input.len().min(106)];
    matches!(line::tokens(start).next(), Some(b"get" | b"gets" | b"gat" | b"gats"))
}

impl<'a> Command<'a, '_> {
    pub fn answer_with(&self, reply: &'static [u8], ending: Ending) -> Decoded<'a> {
        Some((
            self.len,
            Request::Answer(if ending == Ending::Silent { b"" } else { reply }, ending),
        ))
    }

    pub fn answer(&self, reply: &'static [u8]) -> Decoded<'a> {
        self.answer_with(reply, Ending::Message)
    }

    /// Notes that the value announced by `length` belongs to a refused command.
    pub fn orphan_value(&mut self, length: Option<&&[u8]>) {
        *self.orphaned = length.and_then(|token| line::length(token)).map_or(0, |len| len + 2);
    }

    /// Forwards the line in `head` and, once it has arrived, a value of `value_len` bytes.
    pub fn forward(
        &self,
        head: &'a [u8],
        value_len: Option<usize>,
        (framing, ending): (Framing, Ending),
        effect: Effect<'a>,
    ) -> Decoded<'a> {
        let body = self.rest.get(..value_len.map_or(0, |len| len + 2))?;
        let request = match head.len() {
            ..=MAX_WAITING_LINE => {
                let delivery = Delivery::Verbatim(ending);
                Request::Forward(Forward {
                    protocol: Protocol::Text,
                    head,
                    body,
                    framing,
                    delivery,
                    effect,
                })
            }
            _ => Request::Answer(BAD_FORMAT, Ending::Message),
        };
        Some((self.len + body.len(), request))
    }

    /// Skips a value that memcached has no room for. Some commands then delete the old item,
    /// which `deletion` does in their place.
    pub fn too_large(
        &self,
        value_len: usize,
        ending: Ending,
        deletion: Option<(&'a [u8], &'a [u8])>,
    ) -> Decoded<'a> {
        let reply = if ending == Ending::Silent { b"" } else { TOO_LARGE };
        let request = deletion.map_or(Request::Answer(reply, ending), |(key, head)| {
            Request::Forward(Forward {
                protocol: Protocol::Text,
                head,
                body: b"",
                framing: Framing::Single,
                delivery: Delivery::Instead(reply.into(), ending),
                effect: Effect::Write(key, Change::Replace),
            })
        });
        Some((self.len + value_len + 2, request))
    }
}
