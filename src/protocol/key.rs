//! What memcached takes for a key.

/// The longest key that memcached accepts.
pub const MAX_KEY: usize = 250;

/// Whether a key can stand in a text command, as it must to be fetched and so cached.
#[inline]
pub fn is_text_key(key: &[u8]) -> bool {
    // Nearly every key has no byte as low as a space, which shows eight bytes at a time.
    let has_low_byte = |word: &[u8; 8]| {
        let word = u64::from_ne_bytes(*word);
        word.wrapping_sub(u64::from_ne_bytes([b' ' + 1; 8])) & !word & u64::from_ne_bytes([0x80; 8])
            != 0
    };
    let is_plain = key.last_chunk().is_some_and(|last| !has_low_byte(last))
        && !key.as_chunks().0.iter().any(has_low_byte);
    (1..=MAX_KEY).contains(&key.len())
        && (is_plain || memchr::memchr3(b' ', b'\n', 0, key).is_none())
}
