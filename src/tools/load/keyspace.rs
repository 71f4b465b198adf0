//! Self-verifying keys and values. A value encodes its version, and a checksum of key, version and
//! length.

use super::history::History;
use super::{Command, Options, Ttls, ValueSize};
use crate::tools::workload::mix;

const STAMP: usize = 16;
const LARGE_KEYS: u32 = 100;
/// No load stores the keys from this number on.
pub(super) const NEVER_STORED: u32 = 1 << 31;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Right,
    Stale,
    Wrong,
}

pub struct Keyspace {
    /// What stands before a key's eight digits.
    prefix: Vec<u8>,
    pub(super) history: History,
    /// The length of the last [`LARGE_KEYS`] keys' values, if the load has large ones.
    large_size: Option<usize>,
}

/// Appends a space and the number.
#[inline]
pub(super) fn write_number(number: impl itoa::Integer, out: &mut Vec<u8>) {
    out.push(b' ');
    out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
}

#[inline]
fn hex(number: u32) -> [u8; 8] {
    number
        .to_be_bytes()
        .map(|byte| [byte >> 4, byte & 15].map(|digit| b"0123456789abcdef"[usize::from(digit)]))
        .as_flattened()
        .try_into()
        .expect("four pairs")
}

/// A value's first bytes, and the byte that fills the rest. A short value cannot tell its version.
#[inline]
fn stamp(key: u32, version: u32, len: usize) -> ([[u8; 8]; 2], u8) {
    let version = if len < STAMP { 0 } else { version };
    let checksum = mix((u64::from(key) << 32 | u64::from(version)).wrapping_add(mix(len as u64)));
    ([hex(checksum as u32), hex(version)], b'a' + (checksum >> 32) as u8 % 26)
}

impl Keyspace {
    /// Keys that never expire.
    pub fn new(keys: u32, key_size: usize) -> Self {
        Self::with_ttls(keys, key_size, None)
    }

    /// Keys of a load's size and TTLs.
    pub fn for_load(keys: u32, load: &Options) -> Self {
        let large_size = (load.large > 0.0).then_some(load.large_size);
        let keys = keys + large_size.map_or(0, |_| LARGE_KEYS);
        Self { large_size, ..Self::with_ttls(keys, load.key_size.into(), load.ttl.clone()) }
    }

    fn with_ttls(keys: u32, key_size: usize, ttls: Option<Ttls>) -> Self {
        Self {
            prefix: format!("{:0<1$}", "xc:", key_size - 8).into(),
            history: History::new(keys, ttls),
            large_size: None,
        }
    }

    /// The large key that uniformly distributed `bits` choose.
    pub(super) fn large_key(&self, bits: u32) -> u32 {
        self.history.keys().saturating_sub(1 + bits % LARGE_KEYS)
    }

    /// The length of a value, where the ordinary keys have values of `size`.
    #[inline]
    pub(super) fn value_len(&self, size: ValueSize, key: u32, version: u32) -> usize {
        let large = self.large_size.filter(|_| key + LARGE_KEYS >= self.history.keys());
        large.unwrap_or_else(|| size.of(key, version))
    }

    #[inline]
    pub fn write_key(&self, key: u32, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.prefix);
        out.extend_from_slice(&hex(key));
    }

    #[inline]
    pub fn is_key(&self, key: u32, text: &[u8]) -> bool {
        text.split_last_chunk()
            .is_some_and(|(prefix, digits)| *digits == hex(key) && prefix == self.prefix)
    }

    /// A set, an add, or a cas with its `unique`.
    pub(super) fn write_storage(
        &self,
        command: Command,
        key: u32,
        version: u32,
        len: usize,
        unique: Option<u64>,
        out: &mut Vec<u8>,
    ) {
        out.extend_from_slice(command.name().as_bytes());
        out.push(b' ');
        self.write_key(key, out);
        out.extend_from_slice(b" 0");
        write_number(self.history.ttl(key), out);
        write_number(len, out);
        unique.into_iter().for_each(|unique| write_number(unique, out));
        out.extend_from_slice(b"\r\n");
        let ((start, filler), end) = (stamp(key, version, len), out.len() + len);
        out.extend_from_slice(start.as_flattened());
        out.resize(end, filler);
        out.extend_from_slice(b"\r\n");
    }

    #[inline]
    pub fn verify(&self, key: u32, min_version: u32, value: &[u8]) -> Verdict {
        let digits = value.get(8..STAMP).unwrap_or_default();
        let version = digits
            .iter()
            .fold(0_u32, |number, &digit| number << 4 | u32::from((digit & 15) + 9 * (digit >> 6)));
        let ((expected, filler), (start, rest)) =
            (stamp(key, version, value.len()), value.split_at(value.len().min(STAMP)));
        if !expected.as_flattened().starts_with(start)
            || rest.iter().fold(false, |differs, &byte| differs | (byte != filler))
        {
            Verdict::Wrong
        } else if version < min_version && value.len() >= STAMP {
            Verdict::Stale
        } else {
            Verdict::Right
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn old_foreign_cut_and_damaged_values_are_told_apart() {
        let keyspace = Keyspace::new(2, 16);
        let mut set = Vec::new();
        keyspace.write_storage(Command::Set, 1, 0x1f, 32, None, &mut set);
        let value = set
            .strip_prefix(b"set xc:0000000000001 0 0 32\r\n")
            .unwrap()
            .strip_suffix(b"\r\n")
            .unwrap();
        assert_eq!(keyspace.verify(1, 0x1f, value), Verdict::Right);
        assert_eq!(keyspace.verify(1, 0x20, value), Verdict::Stale);
        assert_eq!(keyspace.verify(0, 0, value), Verdict::Wrong);
        assert_eq!(keyspace.verify(1, 0, &value[..31]), Verdict::Wrong);
        for at in 0..value.len() {
            let mut damaged = value.to_vec();
            damaged[at] ^= 1;
            assert_eq!(keyspace.verify(1, 0, &damaged), Verdict::Wrong);
        }
    }
}
