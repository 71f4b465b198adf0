//! Picks the protocol of a connection or datagram by its first byte.

use super::dialect::Dialect;
use super::forward::{Protocol, Scratch};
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

    /// The keys that are left of a multi-get that is under way at the start of `input`.
    #[inline]
    pub fn keys_left<'a>(
        &self,
        input: &'a [u8],
    ) -> Option<impl Iterator<Item = &'a [u8]> + use<'a>> {
        self.text.retrieval.as_ref().map(|retrieval| retrieval.keys(input))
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
