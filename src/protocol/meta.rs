//! The meta commands.

use base64::Engine as _;
use base64::prelude::BASE64_STANDARD;

use super::command::{BAD_FORMAT, Command};
use super::dialect::Syntax;
use super::expected::{Digest, Expected};
use super::forward::{Change, Effect, Ending, Scratch};
use super::framing::Framing;
use super::key::{MAX_KEY, is_text_key};
use super::line::{self, Tokens};
use super::reply_format::{MetaFormat, ReplyFormat};
use super::request::{Decoded, Request};

/// In a line, for the lenient syntax; the strict one takes one more.
const MAX_TOKENS: usize = 19;
/// An `mg` with only these flags changes nothing. Any other, known or not, makes it a write.
const READ_ONLY_FLAGS: &[u8] = b"bcfhkLlOPqstuv";

pub fn decode<'a>(mut command: Command<'a, '_>, scratch: &'a mut Scratch) -> Decoded<'a> {
    let (dialect, name) = (command.dialect, command.tokens[0]);
    let (mut encoded, mut digits) = ([0; 256], itoa::Buffer::new());
    let mut size_flag = arrayvec::ArrayVec::<u8, 12>::new();
    let mut tokens: Tokens<'a> = command.tokens.iter().copied().collect();
    let value_len = match (name, tokens.get(1)) {
        (b"me", None) if dialect.syntax == Syntax::EarlyMeta => return command.answer(b"EN\r\n"),
        (b"me", None) => return command.answer(BAD_FORMAT),
        (_, None) => return command.answer_incomplete(),
        (b"ms", _) => match check_set(&mut command, &mut tokens) {
            Ok(len) => len,
            Err((error, Some(len))) => return command.swallow(len, error, Ending::Message),
            Err((error, None)) => return command.answer(error),
        },
        (_, Some(key)) if key.len() <= MAX_KEY => None,
        (b"ma", _) if dialect.is_strict() && tokens[2..].iter().all(is_flag) => {
            return command.answer(b"CLIENT_ERROR invalid or duplicate flag\r\n");
        }
        _ => return command.answer(BAD_FORMAT),
    };
    let flags = &tokens[if value_len.is_some() { 3 } else { 2 }..];
    let find = |letter: u8| flags.iter().find(|flag| flag[0] == letter);
    let has = |letter: u8| find(letter).is_some();
    let is_base64 = match (dialect.syntax, name) {
        (Syntax::EarlyMeta, _) => false,
        (Syntax::Lenient, b"me") => matches!(flags, [b"b", ..]),
        (Syntax::Strict, b"me") => matches!(flags, [b"b", _, ..]),
        _ => has(b'b'),
    };
    let key = if is_base64 { decode_base64(tokens[1], &mut scratch.key) } else { tokens[1] };
    if name == b"mg"
        && is_text_key(key)
        && let Some(format) = MetaFormat::of(flags, dialect)
    {
        return Some((command.len, Request::Read(key, ReplyFormat::Meta(format))));
    }

    // memcached gets the key as it was understood here; one that was not, as one it must refuse.
    let mut rewritten: Tokens<'_> = tokens.iter().copied().collect();
    if is_base64 {
        let len = BASE64_STANDARD.encode_slice(key, &mut encoded).unwrap_or(0);
        rewritten[1] = if len == 0 { b"!" } else { &encoded[..len] };
    }
    if let Some(len) = value_len {
        if len > dialect.item_size_max {
            let deletion: [&[u8]; 3] = [b"md", rewritten[1], b"b"];
            line::join(&deletion[..2 + usize::from(is_base64)], &mut scratch.head);
            let expected = Expected::Meta { letter: b'd', key: None, opaque: None };
            return command.too_large(len, Ending::Message, Some((key, &scratch.head, expected)));
        }
        size_flag.extend((dialect.syntax == Syntax::EarlyMeta).then_some(b'S'));
        size_flag.extend(digits.format(len).bytes());
        rewritten[2] = &size_flag;
    }
    line::join(&rewritten, &mut scratch.head);
    let effect = match name {
        b"me" => Effect::None,
        b"mg" => get_effect(key, flags),
        b"ms" | b"md" if has(b'I') => Effect::Write(key, Change::MarkStale),
        b"ms" | b"md" => Effect::Write(key, Change::Replace),
        b"ma" => Effect::Write(key, Change::Count),
        _ => Effect::Write(key, Change::Other),
    };
    let expected = Expected::Meta {
        letter: name[1],
        key: has(b'k').then(|| Digest::of(key)),
        opaque: find(b'O').map(|flag| Digest::of(flag)),
    };
    // A reply may quote the decoded key, or announce a value that cannot be read from disk.
    let is_unframed = memchr::memchr2(b'\n', b' ', key).is_some()
        || (dialect.extstore && name == b"mg" && has(b'v'));
    let chooses_cas = name == b"ms" && has(b'E');
    let framing = match (is_unframed, chooses_cas) {
        (true, true) => Framing::ClearingCasUntilSentinel,
        (true, false) => Framing::UntilSentinel,
        (false, true) => Framing::ClearingCas(expected),
        (false, false) if has(b'q') => Framing::OptionalLine(expected),
        (false, false) => Framing::Line(expected),
    };
    command.forward(&scratch.head, value_len, (framing, Ending::Message), effect)
}

fn get_effect<'a>(key: &'a [u8], flags: &[&[u8]]) -> Effect<'a> {
    let mut writing = flags.iter().filter(|flag| !READ_ONLY_FLAGS.contains(&flag[0]));
    let change = match (writing.next(), writing.next()) {
        (None, _) => return Effect::None,
        (Some([b'T', exptime @ ..]), None) => Change::touch(line::strict_number(exptime)),
        (Some([b'N', ..]), None) => Change::Vivify,
        _ => Change::Other,
    };
    Effect::Write(key, change)
}

/// The error for an `ms`, and the length of its value if memcached would skip that.
type Refusal = (&'static [u8], Option<usize>);

/// The length of the value of an `ms`, whose token is then third. Refuses all after which any
/// version would run that value as commands.
fn check_set(
    command: &mut Command<'_, '_>,
    tokens: &mut Tokens<'_>,
) -> Result<Option<usize>, Refusal> {
    let (dialect, mut has_length) = (command.dialect, true);
    let mut length = tokens.get(2).copied();
    if dialect.syntax == Syntax::EarlyMeta {
        // First, because memcached stops at a bad flag and skips the value only if it has its length.
        match tokens.iter().skip(2).position(|flag| flag[0] == b'S') {
            Some(at) => {
                tokens[2..=2 + at].rotate_right(1);
                length = Some(&tokens[2][1..]);
            }
            None => has_length = false,
        }
    }
    let len = length.filter(|_| has_length).and_then(|token| line::length(token, dialect));
    let odd_flag = tokens.iter().skip(3).find(|flag| !is_flag(flag));
    let is_key_long = tokens[1].len() > MAX_KEY;
    let refusal: Refusal = match (dialect.is_strict(), len, odd_flag) {
        (true, None, _) | (true, _, Some(_)) => (BAD_FORMAT, None),
        (true, ..) if is_key_long => (BAD_FORMAT, len),
        (true, ..) if tokens.len() > MAX_TOKENS + 1 => {
            (b"CLIENT_ERROR options flags are too long\r\n", len)
        }
        (false, ..) if is_key_long => (BAD_FORMAT, None),
        (false, ..) if tokens.len() > MAX_TOKENS => {
            (b"CLIENT_ERROR options flags too long\r\n", None)
        }
        // memcached takes no value then, and picks the error by the flags.
        (false, None, _) if !has_length && tokens.len() > 2 => {
            command.orphan_value(length.as_ref());
            return Ok(None);
        }
        (false, None, _) => (BAD_FORMAT, None),
        (false, _, Some([127..=255, ..])) => (b"CLIENT_ERROR duplicate flag\r\n", len),
        (false, _, Some(_)) => (b"CLIENT_ERROR invalid flag\r\n", len),
        (_, len, None) => return Ok(len),
    };
    if refusal.1.is_none() {
        command.orphan_value(length.as_ref());
    }
    Err(refusal)
}

/// Whether the strict syntax reads on past this token.
fn is_flag(token: &&[u8]) -> bool {
    matches!(token[0], b'0'..=b'9' | b'A'..=b'z')
}

/// Decodes as memcached does, which no library will: foreign bytes are skipped, `=` counts as
/// zero anywhere, and the first group with padding is the last. Empty if memcached would refuse.
fn decode_base64<'a>(text: &[u8], out: &'a mut Vec<u8>) -> &'a [u8] {
    let symbols = text.iter().filter_map(|&byte| match byte {
        b'A'..=b'Z' => Some(Some(byte - b'A')),
        b'a'..=b'z' => Some(Some(byte - b'a' + 26)),
        b'0'..=b'9' => Some(Some(byte - b'0' + 52)),
        b'+' => Some(Some(62)),
        b'/' => Some(Some(63)),
        b'=' => Some(None),
        _ => None,
    });
    let symbols: arrayvec::ArrayVec<Option<u8>, MAX_KEY> = symbols.collect();
    let (groups, []) = symbols.as_chunks::<4>() else { return &[] };
    out.clear();
    for group in groups {
        let bits = group.iter().fold(0, |bits, symbol| bits << 6 | u32::from(symbol.unwrap_or(0)));
        let padding = group.iter().filter(|symbol| symbol.is_none()).count();
        if padding > 2 {
            return &[];
        }
        out.extend_from_slice(&bits.to_be_bytes()[1..4 - padding]);
        if padding > 0 {
            break;
        }
    }
    out
}
