//! The binary protocol's header, opcodes and statuses.

use bytes::BufMut;

pub const REQUEST: u8 = 0x80;
pub const RESPONSE: u8 = 0x81;
pub const HEADER: usize = 24;

pub const GET: u8 = 0x00;
pub const SET: u8 = 0x01;
pub const ADD: u8 = 0x02;
pub const REPLACE: u8 = 0x03;
pub const DELETE: u8 = 0x04;
pub const INCREMENT: u8 = 0x05;
pub const DECREMENT: u8 = 0x06;
pub const QUIT: u8 = 0x07;
pub const FLUSH: u8 = 0x08;
pub const NOOP: u8 = 0x0a;
pub const VERSION: u8 = 0x0b;
pub const GETK: u8 = 0x0c;
pub const APPEND: u8 = 0x0e;
pub const PREPEND: u8 = 0x0f;
pub const STAT: u8 = 0x10;
pub const TOUCH: u8 = 0x1c;
pub const GAT: u8 = 0x1d;
pub const SASL_LIST: u8 = 0x20;
pub const SASL_AUTH: u8 = 0x21;
pub const SASL_STEP: u8 = 0x22;
pub const GATK: u8 = 0x23;

pub type Status = (u16, &'static [u8]);
pub const NOT_FOUND: Status = (0x01, b"Not found");
pub const EXISTS: u16 = 0x02;
pub const TOO_LARGE: Status = (0x03, b"Too large.");
pub const INVALID: Status = (0x04, b"Invalid arguments");
pub const UNKNOWN: Status = (0x81, b"Unknown command");

/// The opcode that this one is the quiet form of, or else itself.
pub fn loud(opcode: u8) -> u8 {
    match opcode {
        0x09 => GET,
        0x0d => GETK,
        0x11..=0x18 => opcode - 0x10,
        0x19 => APPEND,
        0x1a => PREPEND,
        0x1e => GAT,
        0x24 => GATK,
        _ => opcode,
    }
}

#[derive(Default)]
pub struct Header {
    pub opcode: u8,
    pub key_len: usize,
    pub extras_len: usize,
    pub status: u16,
    pub body_len: usize,
    pub opaque: [u8; 4],
    pub cas: u64,
}

impl Header {
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let [_, opcode, k0, k1, extras, _, s0, s1, b0, b1, b2, b3, o0, o1, o2, o3, cas @ ..] =
            *bytes.first_chunk::<HEADER>()?;
        Some(Self {
            opcode,
            key_len: u16::from_be_bytes([k0, k1]).into(),
            extras_len: extras.into(),
            status: u16::from_be_bytes([s0, s1]),
            body_len: u32::from_be_bytes([b0, b1, b2, b3]) as usize,
            opaque: [o0, o1, o2, o3],
            cas: u64::from_be_bytes(cas),
        })
    }

    pub fn write(&self, magic: u8, out: &mut impl BufMut) {
        out.put_slice(&[magic, self.opcode]);
        out.put_u16(self.key_len as u16);
        out.put_slice(&[self.extras_len as u8, 0]);
        out.put_u16(self.status);
        out.put_u32(self.body_len as u32);
        out.put_slice(&self.opaque);
        out.put_u64(self.cas);
    }

    pub fn write_status(&self, (status, text): Status, out: &mut impl BufMut) {
        Self {
            opcode: self.opcode,
            opaque: self.opaque,
            status,
            body_len: text.len(),
            ..Self::default()
        }
        .write(RESPONSE, out);
        out.put_slice(text);
    }

    pub fn reply<'a>(&self, status: Status, out: &'a mut Vec<u8>) -> &'a [u8] {
        out.clear();
        self.write_status(status, out);
        out
    }
}

pub fn status(reply: &[u8]) -> u16 {
    Header::parse(reply).map_or(0, |header| header.status)
}
