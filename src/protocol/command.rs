//! One line of the text protocol, and the ways to answer or forward it.

use super::dialect::Dialect;
use super::expected::Expected;
use super::forward::{Change, Delivery, Effect, Ending, Forward, Protocol};
use super::framing::Framing;
use super::line;
use super::request::{Decoded, Request};

/// memcached hangs up on any line but a `get` once this much of it waits for a newline, so nothing
/// longer is ever forwarded.
pub const MAX_WAITING_LINE: usize = 2048;

pub const ERROR: &[u8] = b"ERROR\r\n";
pub const BAD_FORMAT: &[u8] = b"CLIENT_ERROR bad command line format\r\n";
pub const BAD_EXPTIME: &[u8] = b"CLIENT_ERROR invalid exptime argument\r\n";
const TOO_LARGE: &[u8] = b"SERVER_ERROR object too large for cache\r\n";

/// One command line and what follows it.
pub struct Command<'a, 'b> {
    pub tokens: &'b [&'a [u8]],
    /// The line's length, with its newline.
    pub len: usize,
    pub rest: &'a [u8],
    pub dialect: Dialect,
    pub orphaned: &'b mut usize,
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

    /// The error for a known command with too few tokens.
    pub fn answer_incomplete(&self) -> Decoded<'a> {
        self.answer(if self.dialect.is_strict() { BAD_FORMAT } else { ERROR })
    }

    pub fn has_noreply(&self) -> bool {
        self.tokens.last().is_some_and(|&token| token == b"noreply")
    }

    /// How an error that `noreply` hides is sent.
    pub fn ending(&self) -> Ending {
        if self.has_noreply() { Ending::Silent } else { Ending::Message }
    }

    /// Refuses a storage command and skips its value.
    pub fn swallow(&self, value_len: usize, reply: &'static [u8], ending: Ending) -> Decoded<'a> {
        self.answer_with(reply, ending).map(|(used, request)| (used + value_len + 2, request))
    }

    /// Notes that the value announced by `length` belongs to a refused command.
    pub fn orphan_value(&mut self, length: Option<&&[u8]>) {
        *self.orphaned =
            length.and_then(|token| line::length(token, Dialect::DEFAULT)).map_or(0, |len| len + 2);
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
                    set: None,
                    get_and_touch: None,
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
        deletion: Option<(&'a [u8], &'a [u8], Expected)>,
    ) -> Decoded<'a> {
        let reply = if ending == Ending::Silent { b"" } else { TOO_LARGE };
        let request = deletion.map_or(Request::Answer(reply, ending), |(key, head, expected)| {
            Request::Forward(Forward {
                protocol: Protocol::Text,
                head,
                body: b"",
                framing: Framing::Line(expected),
                delivery: Delivery::Instead(reply.into(), ending),
                effect: Effect::Write(key, Change::Replace),
                set: None,
                get_and_touch: None,
            })
        });
        Some((self.len + value_len + 2, request))
    }
}
