//! Picks the protocol of a connection or datagram by its first byte.

use super::dialect::Dialect;
use super::forward::{Protocol, Scratch};
use super::key::MAX_KEY;
use super::reply_format::ReplyFormat;
use super::request::Decoded;
use super::{binary, packet, text};

/// The state of one connection's or one datagram's input. Copy it to try a request and undo it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Decoder {
    protocol: Option<Protocol>,
    text: text::State,
}

impl Decoder {
    /// Whether the next bytes start a text command that means what it says.
    #[inline]
    pub fn is_between_text_commands(&self) -> bool {
        self.protocol == Some(Protocol::Text) && self.text.is_between_commands()
    }

    /// What must go before the rest of the input for a new connection to read it as this one would.
    /// That is nothing between commands, and the command's name between the keys of a multi-get.
    #[inline]
    pub fn resumption(&self) -> Option<&'static [u8]> {
        self.text.resumption()
    }

    #[inline]
    pub fn is_in_retrieval(&self) -> bool {
        self.text.retrieval.is_some()
    }

    /// If a multi-get is under way at the start of `input`, its next keys that are reads of one
    /// format. A caller that runs one has to [`Decoder::pass_key`] it.
    #[inline(always)]
    pub fn next_reads<'a>(
        &self,
        input: &'a [u8],
        dialect: Dialect,
    ) -> Option<(ReplyFormat, impl Iterator<Item = &'a [u8]> + use<'a>)> {
        self.text.retrieval.as_ref()?.next_reads(input, dialect)
    }

    /// `end` is the bytes of input up to the key's end.
    #[inline(always)]
    pub fn pass_key(&mut self, end: usize) {
        self.text.retrieval.iter_mut().for_each(|retrieval| retrieval.pass_key(end));
    }

    /// The request at the start of `input`; `None` if more bytes are needed.
    pub fn decode<'a>(
        &mut self,
        input: &'a [u8],
        dialect: Dialect,
        scratch: &'a mut Scratch,
    ) -> Decoded<'a> {
        let is_binary = *input.first()? == packet::REQUEST && dialect.speaks_binary;
        match *self.protocol.get_or_insert(if is_binary {
            Protocol::Binary
        } else {
            Protocol::Text
        }) {
            Protocol::Text => self.text.decode(input, dialect, scratch),
            Protocol::Binary => binary::decode(input, dialect, scratch),
        }
    }
}

/// Whether bytes from an unknown place in a stream look like the start of a command.
pub fn starts_command(input: &[u8]) -> bool {
    let is_sound = |header: packet::Header| {
        header.status == 0
            && header.key_len <= MAX_KEY
            && header.key_len + header.extras_len <= header.body_len
    };
    match input {
        [packet::REQUEST, ..] => packet::Header::parse(input).is_some_and(is_sound),
        _ => text::starts_command(input),
    }
}
