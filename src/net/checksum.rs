//! The Internet checksum. It does not care about byte order, so all sums here are little-endian.

/// A header field's share of a sum.
#[inline]
pub fn word(value: u16) -> u64 {
    value.swap_bytes().into()
}

/// A chain of carries, which for a few dozen bytes beats the set-up of a vector loop.
#[inline(always)]
pub fn sum(bytes: &[u8]) -> u64 {
    let (words, rest) = bytes.as_chunks();
    let tail = match bytes.last_chunk() {
        Some(last) => u64::from_le_bytes(*last) >> 8 >> (56 - 8 * rest.len()),
        None => rest.iter().rev().fold(0, |tail, &byte| tail << 8 | u64::from(byte)),
    };
    let total = words
        .iter()
        .fold(u128::from(tail), |sum, word| sum + u128::from(u64::from_le_bytes(*word)));
    (total >> 64) as u64 + u64::from((total >> 32) as u32) + u64::from(total as u32)
}

#[inline]
pub fn fold(sum: u64) -> u16 {
    let half = (sum.wrapping_add(sum.rotate_left(32)) >> 32) as u32;
    (half.wrapping_add(half.rotate_left(16)) >> 16) as u16
}
