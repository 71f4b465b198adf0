//! Where one of memcached's replies ends, on a connection that many clients share.

use super::{line, packet};

/// No reply line is longer; one that seems to be means that the stream is not understood.
const MAX_REPLY_LINE: usize = 64 << 10;
/// memcached's greatest item size.
const MAX_VALUE: u64 = 1 << 30;
const BINARY_NOOP: [u8; packet::HEADER] = {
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
    /// One line, and a value if that is `VA`.
    Single,
    /// `VALUE` blocks and then one line.
    Values,
    UntilNoop,
    /// For replies that quote arbitrary bytes.
    UntilSentinel,
    Packet,
    PacketsUntilNoop,
}

/// A fence that no client can forge: a read of a random key with a secret opaque token.
#[derive(Clone, Debug)]
pub struct Sentinel {
    command: String,
    reply: String,
}

impl Sentinel {
    pub fn new(key: u64, secret: u64) -> Self {
        Self {
            command: format!("mg xdp-cache:{key:x} O{secret:016x}\r\n"),
            reply: format!("EN O{secret:016x}\r\n"),
        }
    }
}

impl Framing {
    /// What to send behind the command.
    pub fn fence(self, sentinel: &Sentinel) -> &[u8] {
        match self {
            Self::Single | Self::Values | Self::Packet => b"",
            Self::UntilNoop => b"mn\r\n",
            Self::UntilSentinel => sentinel.command.as_bytes(),
            Self::PacketsUntilNoop => &BINARY_NOOP,
        }
    }

    /// The reply at the start of `input` and its length with the fence's; `None` until it is whole.
    pub fn split<'a>(
        self,
        input: &'a [u8],
        sentinel: &Sentinel,
    ) -> Result<Option<(&'a [u8], usize)>, Garbled> {
        if self == Self::UntilSentinel {
            let end = memchr::memmem::find(input, sentinel.reply.as_bytes());
            return Ok(end.map(|end| (&input[..end], end + sentinel.reply.len())));
        }
        let mut start = 0;
        loop {
            let rest = &input[start..];
            let unit = match self {
                Self::Packet | Self::PacketsUntilNoop => packet_len(rest)?,
                _ => block_len(rest)?,
            };
            let Some(unit) = unit.and_then(|len| rest.get(..len)) else { return Ok(None) };
            let end = start + unit.len();
            match self {
                Self::UntilNoop if unit == b"MN\r\n" => return Ok(Some((&input[..start], end))),
                Self::PacketsUntilNoop if unit[1] == packet::NOOP => {
                    return Ok(Some((&input[..start], end)));
                }
                Self::UntilNoop | Self::PacketsUntilNoop => start = end,
                Self::Values if unit.starts_with(b"VALUE ") => start = end,
                _ => return Ok(Some((&input[..end], end))),
            }
        }
    }
}

fn packet_len(input: &[u8]) -> Result<Option<usize>, Garbled> {
    match packet::peek(input) {
        Some((_, len)) if input[0] != packet::RESPONSE || len as u64 > MAX_VALUE => Err(Garbled),
        packet => Ok(packet.map(|(_, len)| len)),
    }
}

/// The length of a line together with the value that it announces.
pub(super) fn block_len(input: &[u8]) -> Result<Option<usize>, Garbled> {
    let Some(newline) = memchr::memchr(b'\n', input) else {
        return if input.len() > MAX_REPLY_LINE { Err(Garbled) } else { Ok(None) };
    };
    let text = input[..newline].strip_suffix(b"\r").unwrap_or(&input[..newline]);
    let length = match text {
        [b'V', b'A', b' ', rest @ ..] => line::tokens(rest).next(),
        [b'V', b'A', b'L', b'U', b'E', b' ', rest @ ..] => line::tokens(rest).nth(2),
        _ => return Ok(Some(newline + 1)),
    };
    let length =
        length.and_then(line::strict_number).filter(|&len| len <= MAX_VALUE).ok_or(Garbled)?;
    Ok(Some(newline + 1 + length as usize + 2))
}
