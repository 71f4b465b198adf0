//! Tokens and numbers, read as memcached reads them.

use bytes::BufMut;
use wide::u8x16;

use super::dialect::Dialect;

/// memcached splits this many tokens off a line at a time.
pub const TOKENS_AT_ONCE: usize = 23;

/// The longest tokens that the strict syntax takes for numbers of these widths.
const MAX_STRICT_32: usize = 11;
const MAX_STRICT_64: usize = 22;

pub type Tokens<'a> = arrayvec::ArrayVec<&'a [u8], TOKENS_AT_ONCE>;

#[inline]
pub fn tokens(mut rest: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        while let [b' ', later @ ..] = rest {
            rest = later;
        }
        let mut len = 0;
        while let Some(&chunk) = rest[len..].first_chunk() {
            match u8x16::from_array(chunk).simd_eq(u8x16::splat(b' ')).to_bitmask() {
                0 => len += chunk.len(),
                spaces => return rest.split_off(..len + spaces.trailing_zeros() as usize),
            }
        }
        len += rest[len..].iter().take_while(|&&byte| byte != b' ').count();
        rest.split_off(..len).filter(|token| !token.is_empty())
    })
}

/// Writes tokens as a command line.
pub fn join(tokens: &[&[u8]], out: &mut Vec<u8>) {
    out.clear();
    for token in tokens {
        out.extend_from_slice(token);
        out.push(b' ');
    }
    out.pop();
    out.extend_from_slice(b"\r\n");
}

/// Adds a token, given in parts, to the line that `out` ends with.
#[inline(always)]
pub fn append<const N: usize>(parts: [&[u8]; N], out: &mut Vec<u8>) {
    out.truncate(out.len() - b"\r\n".len());
    out.push(b' ');
    parts.into_iter().for_each(|part| out.extend_from_slice(part));
    out.extend_from_slice(b"\r\n");
}

#[inline(always)]
pub fn put_number(out: &mut impl BufMut, number: u64) {
    // Flags and lengths are mostly this short, and a copy of unknown length is a call.
    match number {
        0..10 => out.put_u8(b'0' + number as u8),
        10..100 => out.put_slice(&[b'0' + number as u8 / 10, b'0' + number as u8 % 10]),
        _ => out.put_slice(itoa::Buffer::new().format(number).as_bytes()),
    }
}

/// The number that `input` starts with, and what follows it.
#[inline(always)]
pub fn leading_number(input: &[u8]) -> Option<(u64, &[u8])> {
    let (mut number, mut rest) = (0_u64, input);
    while let [digit @ b'0'..=b'9', after @ ..] = rest {
        (number, rest) = (number.checked_mul(10)?.checked_add((digit - b'0').into())?, after);
    }
    (rest.len() < input.len()).then_some((number, rest))
}

/// Digits and nothing else, as memcached writes them.
pub fn strict_number(digits: &[u8]) -> Option<u64> {
    leading_number(digits).filter(|(_, rest)| rest.is_empty()).map(|(number, _)| number)
}

/// As much as a C string would hold.
pub fn until_nul(bytes: &[u8]) -> &[u8] {
    &bytes[..memchr::memchr(0, bytes).unwrap_or(bytes.len())]
}

/// Sign and magnitude as C reads them: white space may lead, and anything may follow white space.
fn c_number(token: &[u8]) -> Option<(bool, u64)> {
    let is_space = |byte: &u8| matches!(byte, b' ' | b'\t'..=b'\r');
    match until_nul(token).split(is_space).find(|word| !word.is_empty())? {
        [b'-', digits @ ..] => Some((true, strict_number(digits)?)),
        [b'+', digits @ ..] | digits => Some((false, strict_number(digits)?)),
    }
}

/// A `long`, cut to 32 bits.
pub fn signed(token: &[u8]) -> Option<i32> {
    let (negative, magnitude) = c_number(token)?;
    let number = if negative { -i128::from(magnitude) } else { magnitude.into() };
    i64::try_from(number).ok().map(|number| number as i32)
}

pub fn unsigned(token: &[u8]) -> Option<u64> {
    let (negative, magnitude) = c_number(token)?;
    let number = if negative { magnitude.wrapping_neg() } else { magnitude };
    (number >> 63 == 0 || !token.contains(&b'-')).then_some(number)
}

/// A 32-bit number other than the flags and exptime of a storage command, which every version
/// reads as C does.
pub fn integer(token: &[u8], dialect: Dialect) -> Option<i32> {
    match token {
        _ if !dialect.is_strict() => signed(token),
        _ if token.len() > MAX_STRICT_32 => None,
        b"-" => Some(0),
        [b'-', digits @ ..] => (-(strict_number(digits)? as i64)).try_into().ok(),
        digits => strict_number(digits)?.try_into().ok(),
    }
}

pub fn cas(token: &[u8], dialect: Dialect) -> Option<u64> {
    if dialect.is_strict() {
        strict_number(token).filter(|_| token.len() <= MAX_STRICT_64)
    } else {
        unsigned(token)
    }
}

/// The length of a value.
pub fn length(token: &[u8], dialect: Dialect) -> Option<usize> {
    integer(token, dialect).filter(|&len| len <= i32::MAX - 2)?.try_into().ok()
}

/// A cheap guess at the first key of each command in `input`, and at whether that command is a
/// read. It is good only for prefetching.
#[inline]
pub fn likely_keys(input: &[u8]) -> impl Iterator<Item = (&[u8], bool)> {
    // Searching all of a long value for the ends of lines would cost more than it could save.
    let mut rest = &input[..input.len().min(4096)];
    let lines = std::iter::from_fn(move || rest.split_off(..=memchr::memchr(b'\n', rest)?));
    lines.filter_map(|line| {
        let after_name = &line[line.iter().take(8).position(|&byte| byte == b' ')? + 1..];
        let key = tokens(after_name.strip_suffix(b"\r\n")?).next()?;
        Some((key, matches!(line, [b'g', b'e', ..] | [b'm', b'g', ..])))
    })
}
