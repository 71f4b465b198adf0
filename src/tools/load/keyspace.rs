//! Self-verifying keys and values, and the record of which writes were acknowledged.
//!
//! A value encodes its version and a checksum of key, version and length. A key has one write in
//! flight at most, so its versions reach the server in order, and a read that returns less than
//! what had been acknowledged when it was sent is stale.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::time::Instant;

use crate::tools::workload::mix;

const STAMP: usize = 16;
/// A write that was given up on may still arrive, so its key is left alone for this long.
const LOST_WRITE_GRACE_SECONDS: u32 = 6;
const WRITING: u32 = u32::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Right,
    Stale,
    Wrong,
}

#[derive(Default)]
struct Record {
    acknowledged: AtomicU32,
    /// The second from which the key may be written.
    free_from: AtomicU32,
}

pub struct Keyspace {
    records: Box<[Record]>,
    /// What stands before a key's eight digits.
    prefix: Vec<u8>,
    versions: AtomicU32,
    /// Until then no record need be looked at, which spares a cache miss for each read.
    was_written: AtomicBool,
    created: Instant,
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
    pub fn new(keys: u32, key_size: usize) -> Self {
        Self {
            records: (0..keys).map(|_| Record::default()).collect(),
            prefix: format!("{:0<1$}", "xc:", key_size - 8).into(),
            versions: 1.into(),
            was_written: false.into(),
            created: Instant::now(),
        }
    }

    pub(super) fn len(&self) -> u32 {
        self.records.len() as u32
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

    pub fn write_set(&self, key: u32, version: u32, len: usize, out: &mut Vec<u8>) {
        out.extend_from_slice(b"set ");
        self.write_key(key, out);
        [" 0 0 ", itoa::Buffer::new().format(len), "\r\n"]
            .iter()
            .for_each(|part| out.extend_from_slice(part.as_bytes()));
        let ((start, filler), end) = (stamp(key, version, len), out.len() + len);
        out.extend_from_slice(start.as_flattened());
        out.resize(end, filler);
        out.extend_from_slice(b"\r\n");
    }

    /// The least version that a read sent now may return.
    #[inline]
    pub fn min_version(&self, key: u32) -> u32 {
        if self.was_written.load(SeqCst) {
            self.records[key as usize].acknowledged.load(SeqCst)
        } else {
            0
        }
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

    /// The version to write; `None` while an earlier write may be in flight.
    pub fn begin_write(&self, key: u32) -> Option<u32> {
        let now = self.created.elapsed().as_secs() as u32;
        self.records[key as usize]
            .free_from
            .fetch_update(SeqCst, SeqCst, |from| (from <= now).then_some(WRITING))
            .ok()?;
        self.was_written.store(true, SeqCst);
        Some(self.versions.fetch_add(1, SeqCst))
    }

    /// `acknowledged` is the version, if the server confirmed it.
    pub fn end_write(&self, key: u32, acknowledged: Option<u32>) {
        let record = &self.records[key as usize];
        acknowledged.into_iter().for_each(|version| record.acknowledged.store(version, SeqCst));
        let free_from = if acknowledged.is_some() {
            0
        } else {
            self.created.elapsed().as_secs() as u32 + LOST_WRITE_GRACE_SECONDS
        };
        record.free_from.store(free_from, SeqCst);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn old_foreign_cut_and_damaged_values_are_told_apart() {
        let keyspace = Keyspace::new(2, 16);
        let mut set = Vec::new();
        keyspace.write_set(1, 0x1f, 32, &mut set);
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
