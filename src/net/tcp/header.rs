//! Reads and writes the fields of a TCP header that an established connection uses.

use etherparse::{TcpHeaderSlice, TcpOptionElement};

pub const FIXED_LEN: usize = 20;
/// Two bytes of padding and the timestamp option, in the order that Linux's fast path expects.
pub const TIMESTAMP_LEN: usize = 12;
const TIMESTAMP_PREFIX: [u8; 4] = [1, 1, 8, 10];
pub const FLAGS: usize = 13;
const ACK: u8 = 0x10;
const PSH: u8 = 0x08;
pub const FIN: u8 = 0x01;

#[derive(Clone, Copy, Debug)]
pub struct Header {
    pub sequence: u32,
    pub acknowledgement: u32,
    /// Not yet scaled.
    pub window: u16,
    /// The sender's clock, and the value that it echoes.
    pub timestamps: Option<(u32, u32)>,
}

/// A segment that has the ACK flag, perhaps PSH, and no other.
pub struct PlainSegment<'a> {
    pub header: Header,
    /// The start of the block that the peer reports first in a SACK option.
    pub sacked_from: Option<u32>,
    pub payload: &'a [u8],
}

impl<'a> PlainSegment<'a> {
    /// `None` for any other flags, and for options that cannot be read.
    #[inline]
    pub fn parse(segment: &'a [u8]) -> Option<Self> {
        let fields = TcpHeaderSlice::from_slice(segment).ok()?;
        if segment[FLAGS] & !PSH != ACK {
            return None;
        }
        let (mut timestamps, mut sacked_from) = (None, None);
        match fields.options().as_chunks() {
            ([], _) => {}
            (&[TIMESTAMP_PREFIX, value, echo], _) => {
                timestamps = Some((u32::from_be_bytes(value), u32::from_be_bytes(echo)));
            }
            _ => {
                for option in fields.options_iterator() {
                    match option.ok()? {
                        TcpOptionElement::Timestamp(value, echo) => {
                            timestamps = Some((value, echo));
                        }
                        TcpOptionElement::SelectiveAcknowledgement((start, _), _) => {
                            sacked_from = Some(start);
                        }
                        _ => {}
                    }
                }
            }
        }
        let header = Header {
            sequence: fields.sequence_number(),
            acknowledgement: fields.acknowledgment_number(),
            window: fields.window_size(),
            timestamps,
        };
        Some(Self { header, sacked_from, payload: &segment[fields.slice().len()..] })
    }
}

impl Header {
    /// Writes all but the ports, with a checksum of zero, and returns the header's length.
    #[inline]
    pub fn write(&self, pushes: bool, segment: &mut [u8]) -> usize {
        let len = FIXED_LEN + self.timestamps.map_or(0, |_| TIMESTAMP_LEN);
        let ([high, low], flags) = (self.window.to_be_bytes(), ACK | if pushes { PSH } else { 0 });
        let (value, echo) = self.timestamps.unwrap_or_default();
        let words = [
            self.sequence.to_be_bytes(),
            self.acknowledgement.to_be_bytes(),
            [(len as u8 / 4) << 4, flags, high, low],
            [0; 4],
            TIMESTAMP_PREFIX,
            value.to_be_bytes(),
            echo.to_be_bytes(),
        ];
        // Without timestamps, the payload overwrites the last three words.
        segment[4..FIXED_LEN + TIMESTAMP_LEN].copy_from_slice(words.as_flattened());
        len
    }
}
