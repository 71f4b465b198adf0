//! An entry as words in an arena: three of header, then the key and the value, each padded.
//!
//! A reader may see an entry half overwritten, so nothing here trusts a length that it has read.

use super::sync::{AtomicU64, Ordering::Relaxed};

/// The longest key that is cached.
pub const MAX_KEY: usize = 250;
/// The longest value that an entry holds.
pub const MAX_VALUE: usize = 4096;

/// Where a read leaves the value.
pub type ValueBuffer = [u8; MAX_VALUE];

const HEADER_WORDS: usize = 3;
/// Milliseconds in 40 bits last 34 years.
const LATEST: u64 = (1 << 40) - 1;
const NO_OWNER: u64 = 0xffff;

/// What is kept beside a value.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Meta {
    /// The millisecond from which the entry is no longer served.
    pub expires: u64,
    pub cas: u64,
    pub flags: u32,
    /// Bits of the caller's own.
    pub marks: u16,
}

/// The words that an entry takes.
pub const fn words(key_len: usize, value_len: usize) -> usize {
    HEADER_WORDS + key_len.div_ceil(8) + value_len.div_ceil(8)
}

/// The last, short word of `bytes`, zero-padded.
#[inline]
fn tail_word(bytes: &[u8]) -> u64 {
    let spare = bytes.len() % 8;
    match bytes.last_chunk() {
        Some(last) => u64::from_le_bytes(*last) >> (64 - 8 * spare),
        None => bytes.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte)),
    }
}

pub fn store_bytes(words: &[AtomicU64], bytes: &[u8]) {
    let (whole, rest) = bytes.as_chunks();
    for (word, chunk) in words.iter().zip(whole) {
        word.store(u64::from_le_bytes(*chunk), Relaxed);
    }
    if !rest.is_empty() {
        words[whole.len()].store(tail_word(bytes), Relaxed);
    }
}

#[inline]
pub fn load_bytes(words: &[AtomicU64], out: &mut [u8]) {
    for (word, chunk) in words.iter().zip(out.as_chunks_mut().0) {
        *chunk = word.load(Relaxed).to_le_bytes();
    }
}

/// A view of the entry at some offset in an arena.
#[derive(Clone, Copy)]
pub struct Entry<'a> {
    words: &'a [AtomicU64],
    sizes: u64,
}

impl<'a> Entry<'a> {
    /// `None` if what is at `offset` does not fit the arena.
    #[inline]
    pub fn at(arena: &'a [AtomicU64], offset: usize) -> Option<Self> {
        let rest = arena.get(offset..)?;
        let entry = Self { words: rest, sizes: rest.first()?.load(Relaxed) };
        Some(Self { words: rest.get(..words(entry.key_len(), entry.value_len()))?, ..entry })
    }

    /// Writes an entry, without an owner yet, at the start of `room`.
    #[inline]
    pub fn write(room: &[AtomicU64], key: &[u8], meta: Meta, value: &[u8]) {
        let sizes = meta.expires.min(LATEST) << 24 | (value.len() as u64) << 8 | key.len() as u64;
        room[0].store(sizes, Relaxed);
        room[1].store(meta.cas, Relaxed);
        room[2]
            .store(u64::from(meta.flags) << 32 | u64::from(meta.marks) << 16 | NO_OWNER, Relaxed);
        store_bytes(&room[HEADER_WORDS..], key);
        store_bytes(&room[words(key.len(), 0)..], value);
    }

    #[inline]
    fn key_len(self) -> usize {
        (self.sizes as u8).into()
    }

    #[inline]
    pub fn value_len(self) -> usize {
        ((self.sizes >> 8) as u16).into()
    }

    pub fn words(self) -> &'a [AtomicU64] {
        self.words
    }

    #[inline]
    pub fn meta(self) -> Meta {
        let third = self.words[2].load(Relaxed);
        Meta {
            expires: self.sizes >> 24,
            cas: self.words[1].load(Relaxed),
            flags: (third >> 32) as u32,
            marks: (third >> 16) as u16,
        }
    }

    /// Changes the expiry and the marks.
    pub fn edit(self, meta: Meta) {
        self.words[0].store(meta.expires.min(LATEST) << 24 | self.sizes & 0xff_ffff, Relaxed);
        let rest = self.words[2].load(Relaxed) & !(0xffff << 16);
        self.words[2].store(rest | u64::from(meta.marks) << 16, Relaxed);
    }

    /// The slot that points here; `None` once the entry is garbage.
    pub fn owner(self) -> Option<usize> {
        Some(self.words[2].load(Relaxed) & NO_OWNER)
            .filter(|&slot| slot != NO_OWNER)
            .map(|slot| slot as usize)
    }

    pub fn set_owner(self, slot: Option<usize>) {
        let rest = self.words[2].load(Relaxed) & !NO_OWNER;
        self.words[2].store(rest | slot.map_or(NO_OWNER, |slot| slot as u64), Relaxed);
    }

    #[inline]
    pub fn has_key(self, key: &[u8]) -> bool {
        if self.key_len() != key.len() {
            return false;
        }
        let (stored, (whole, rest)) = (&self.words[HEADER_WORDS..], key.as_chunks());
        stored
            .iter()
            .zip(whole)
            .all(|(word, chunk)| word.load(Relaxed) == u64::from_le_bytes(*chunk))
            && (rest.is_empty() || stored[whole.len()].load(Relaxed) == tail_word(key))
    }

    pub fn copy_key(self, out: &mut [u8; 256]) -> &[u8] {
        load_bytes(&self.words[HEADER_WORDS..words(self.key_len(), 0)], out);
        &out[..self.key_len()]
    }

    #[inline]
    pub fn copy_value(self, out: &mut ValueBuffer) {
        load_bytes(&self.words[words(self.key_len(), 0)..], out);
    }
}
