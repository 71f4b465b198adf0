//! Where one of memcached's replies ends, on a connection that many clients share, and whether it
//! answers its request.

use super::expected::{self, Digest, Expected, GET_OUT_OF_MEMORY};
use super::line;
use super::packet::{self, Header};

/// No reply line is longer; one that seems to be means that the stream is not understood.
const MAX_REPLY_LINE: usize = 64 << 10;
/// memcached's greatest item size.
const MAX_VALUE: u64 = 1 << 30;
const NOOP_REPLY: &[u8] = b"MN\r\n";
pub(super) const BINARY_NOOP: [u8; packet::HEADER] = {
    let mut noop = [0; packet::HEADER];
    (noop[0], noop[1]) = (packet::REQUEST, packet::NOOP);
    noop
};

/// memcached sent something that does not answer what it was asked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("memcached sent a reply that does not fit its request")]
pub struct Garbled;

/// The form of a reply. Where it may be empty or of any length, a fence is sent behind the command.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    /// Any one line, and a value if that is `VA`.
    Single,
    /// Any `VALUE` blocks and then one line.
    Values,
    /// One line, and a value if that is `VA`.
    Line(Expected),
    /// The same, or nothing.
    OptionalLine(Expected),
    /// The same, for an `ms` that chooses its cas. If that fails, memcached keeps the cas for the
    /// connection's next write, whoever sends it; so the fence has a write that cannot succeed.
    ClearingCas(Expected),
    /// The key's `VALUE` block or none, and `END`. If `fenced`, it has an `MN` on either side
    /// and may be the error that memcached could not read the value from disk.
    Value {
        key: Digest,
        fenced: bool,
    },
    /// The lines of `stats` or another administrative command.
    UntilNoop,
    /// For replies that quote arbitrary bytes, or that may lack the value that they announce.
    UntilSentinel,
    /// The same, for an `ms` that chooses its cas. See [`Framing::ClearingCas`].
    ClearingCasUntilSentinel,
    /// Both have the request's opcode and opaque.
    Packet(u8, [u8; 4]),
    PacketsUntilNoop(u8, [u8; 4]),
}

/// A fence that no client can forge: the deletion of a random key with a secret opaque token.
/// Every version quotes the token then, which is not so for a read that misses.
#[derive(Clone, Debug)]
pub struct Sentinel {
    command: String,
    /// A write that cannot succeed, followed by a no-op; and the same followed by the sentinel.
    clearing_cas: [String; 2],
    /// The token, with the space before it and the line's end.
    pub(super) tail: String,
}

impl Sentinel {
    pub fn new(key: u64, secret: u64) -> Self {
        let tail = format!(" O{secret:016x}\r\n");
        let command = format!("md xdp-cache:{key:x}{tail}");
        let clearing_cas = ["mn\r\n", &command]
            .map(|fence| format!("replace xdp-cache:{key:x} 0 0 0 noreply\r\n\r\n{fence}"));
        Self { command, clearing_cas, tail }
    }

    fn split<'a>(&self, input: &'a [u8]) -> Split<'a> {
        let Some(at) = memchr::memmem::find(input, self.tail.as_bytes()) else { return Ok(None) };
        // Before 1.6.18 there are two spaces.
        let before = input[..at].strip_suffix(b" ").unwrap_or(&input[..at]);
        Ok(Some((before.strip_suffix(b"NF").ok_or(Garbled)?, at + self.tail.len())))
    }
}

type Split<'a> = Result<Option<(&'a [u8], usize)>, Garbled>;

impl Framing {
    /// What to send behind the command.
    pub fn fence(self, sentinel: &Sentinel) -> &[u8] {
        match self {
            Self::ClearingCas(_) => sentinel.clearing_cas[0].as_bytes(),
            Self::ClearingCasUntilSentinel => sentinel.clearing_cas[1].as_bytes(),
            _ if self.ends_in_noop() => b"mn\r\n",
            Self::UntilSentinel => sentinel.command.as_bytes(),
            Self::PacketsUntilNoop(..) => &BINARY_NOOP,
            _ => b"",
        }
    }

    /// Whether the reply may be a list of any length, as that of `stats` is.
    pub fn is_listing(self) -> bool {
        matches!(
            self,
            Self::UntilNoop | Self::UntilSentinel | Self::PacketsUntilNoop(packet::STAT, _)
        )
    }

    fn ends_in_noop(self) -> bool {
        matches!(
            self,
            Self::OptionalLine(_)
                | Self::ClearingCas(_)
                | Self::UntilNoop
                | Self::Value { fenced: true, .. }
        )
    }

    /// The reply at the start of `input` and its length with the fence's; `None` until it is whole.
    pub fn split<'a>(self, input: &'a [u8], sentinel: &Sentinel) -> Split<'a> {
        match self {
            Self::UntilSentinel | Self::ClearingCasUntilSentinel => sentinel.split(input),
            Self::Packet(opcode, opaque) => split_packets(input, (opcode, opaque), false),
            Self::PacketsUntilNoop(opcode, opaque) => split_packets(input, (opcode, opaque), true),
            Self::Value { fenced: true, .. } => match input.strip_prefix(NOOP_REPLY) {
                Some(rest) => {
                    Ok(self.split_lines(rest)?.map(|(reply, len)| (reply, NOOP_REPLY.len() + len)))
                }
                None if NOOP_REPLY.starts_with(input) => Ok(None),
                None => Err(Garbled),
            },
            _ => self.split_lines(input),
        }
    }

    fn split_lines(self, input: &[u8]) -> Split<'_> {
        let mut start = 0;
        loop {
            let rest = &input[start..];
            let Some((text, len)) = first_line(rest)? else { return Ok(None) };
            if text == b"MN" && self.ends_in_noop() {
                return Ok(Some((&input[..start], start + len)));
            }
            // Before the value is waited for, since a line that is out of place may have none.
            if !self.admits(text, start == 0) {
                return Err(Garbled);
            }
            let Some(block) = rest.get(..len) else { return Ok(None) };
            if !block.ends_with(b"\r\n") {
                return Err(Garbled);
            }
            start += len;
            match self {
                _ if self.ends_in_noop() => {}
                Self::Values | Self::Value { .. } if text.starts_with(b"VALUE ") => {}
                _ => return Ok(Some((&input[..start], start))),
            }
        }
    }

    fn admits(self, text: &[u8], is_first: bool) -> bool {
        match self {
            Self::Line(expected) | Self::OptionalLine(expected) | Self::ClearingCas(expected) => {
                is_first && expected.admits(text)
            }
            Self::Value { .. } if text == b"END" => true,
            // The strict syntax ends the error twice.
            Self::Value { fenced, .. } if text.is_empty() => fenced && !is_first,
            Self::Value { key, fenced } => {
                is_first
                    && match text.strip_prefix(b"VALUE ") {
                        Some(rest) => line::tokens(rest).next().map(Digest::of) == Some(key),
                        // Behind a no-op there were no other replies for it to discard.
                        None => fenced && text == GET_OUT_OF_MEMORY.trim_ascii_end(),
                    }
            }
            Self::UntilNoop => !expected::is_about_an_item(text),
            _ => true,
        }
    }
}

fn split_packets(input: &[u8], request: (u8, [u8; 4]), fenced: bool) -> Split<'_> {
    let mut start = 0;
    loop {
        let Some(header) = Header::parse(&input[start..]) else { return Ok(None) };
        let is_fence = fenced && (header.opcode, header.body_len) == (packet::NOOP, 0);
        let is_reply =
            (header.opcode, header.opaque) == request && (start == 0 || request.0 == packet::STAT);
        if input[start] != packet::RESPONSE
            || header.body_len as u64 > MAX_VALUE
            || !(is_fence || is_reply)
        {
            return Err(Garbled);
        }
        let end = start + packet::HEADER + header.body_len;
        if end > input.len() {
            return Ok(None);
        } else if is_fence || !fenced {
            return Ok(Some((&input[..if is_fence { start } else { end }], end)));
        }
        start = end;
    }
}

/// The text of the first line, and that line's length together with the value that it announces.
pub(super) fn first_line(input: &[u8]) -> Split<'_> {
    let Some(newline) = memchr::memchr(b'\n', input) else {
        return if input.len() > MAX_REPLY_LINE { Err(Garbled) } else { Ok(None) };
    };
    let text = input[..newline].strip_suffix(b"\r").ok_or(Garbled)?;
    let length = match text {
        [b'V', b'A', b' ', rest @ ..] => line::tokens(rest).next(),
        [b'V', b'A', b'L', b'U', b'E', b' ', rest @ ..] => line::tokens(rest).nth(2),
        _ => return Ok(Some((text, newline + 1))),
    };
    let length =
        length.and_then(line::strict_number).filter(|&len| len <= MAX_VALUE).ok_or(Garbled)?;
    Ok(Some((text, newline + 1 + length as usize + 2)))
}
