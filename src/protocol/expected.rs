//! Which replies can answer which text command. Any other means that the connection is out of step.

use std::hash::BuildHasher;

use super::line;

/// memcached discards the replies that it has yet to send when it gives this one.
pub const GET_OUT_OF_MEMORY: &[u8] = b"SERVER_ERROR out of memory writing get response\r\n";

/// Stands for a key or an opaque token, which the queue of requests has no room to keep.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Digest(u32);

impl Digest {
    pub fn of(bytes: &[u8]) -> Self {
        Self(foldhash::quality::FixedState::default().hash_one(bytes) as u32)
    }
}

/// The kind of command that a one-line reply must answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expected {
    Storage,
    Delete,
    Arithmetic,
    Touch,
    Flush,
    Version,
    /// The command's second letter, and the `k` and `O` flags as a reply would quote them.
    Meta {
        letter: u8,
        key: Option<Digest>,
        opaque: Option<Digest>,
    },
}

impl Expected {
    /// Whether `text`, a line without its end, can answer the command. A bare `ERROR` never does:
    /// only commands that memcached knows are sent.
    pub fn admits(self, text: &[u8]) -> bool {
        let fits = match self {
            Self::Storage => matches!(text, b"STORED" | b"NOT_STORED" | b"EXISTS" | b"NOT_FOUND"),
            Self::Delete => matches!(text, b"DELETED" | b"NOT_FOUND"),
            Self::Arithmetic => text == b"NOT_FOUND" || line::strict_number(text).is_some(),
            Self::Touch => matches!(text, b"TOUCHED" | b"NOT_FOUND"),
            Self::Flush => text == b"OK",
            Self::Version => text.starts_with(b"VERSION "),
            Self::Meta { letter, key, opaque } => admits_meta(text, letter, key, opaque),
        };
        fits || is_refusal(text)
    }
}

fn admits_meta(text: &[u8], letter: u8, key: Option<Digest>, opaque: Option<Digest>) -> bool {
    let mut tokens = line::tokens(text);
    match (letter, tokens.next().unwrap_or_default()) {
        (b'e', status) => return matches!(status, b"ME" | b"EN"),
        // `OK` is the old name of `HD`.
        (_, b"HD" | b"OK") | (b'g' | b'a', b"VA") | (b'g', b"EN") => {}
        (b's' | b'd' | b'a', b"NS" | b"EX" | b"NF") => {}
        _ => return false,
    }
    tokens.all(|token| match token {
        // How the item was stored decides whether its key comes back in base64.
        [b'k', quoted @ ..] => key.is_some_and(|key| {
            key == Digest::of(quoted) || line::tokens(text).any(|token| token == b"b")
        }),
        [b'O', ..] => opaque == Some(Digest::of(token)),
        _ => true,
    })
}

/// An error that stands for one command's reply and no more.
pub fn is_refusal(text: &[u8]) -> bool {
    (text.starts_with(b"CLIENT_ERROR ") || text.starts_with(b"SERVER_ERROR "))
        && text != GET_OUT_OF_MEMORY.trim_ascii_end()
}

/// Whether a line can only have been caused by a command on an item, and not by `stats` and the like.
pub fn is_about_an_item(text: &[u8]) -> bool {
    const STATUSES: [&[u8]; 14] = [
        b"VALUE",
        b"VA",
        b"HD",
        b"EN",
        b"NS",
        b"EX",
        b"NF",
        b"ME",
        b"STORED",
        b"NOT_STORED",
        b"EXISTS",
        b"NOT_FOUND",
        b"DELETED",
        b"TOUCHED",
    ];
    line::tokens(text).next().is_some_and(|status| STATUSES.contains(&status))
        || text == GET_OUT_OF_MEMORY.trim_ascii_end()
}
