//! The meta commands.

use base64::Engine as _;
use base64::prelude::BASE64_STANDARD;

use super::command::{BAD_FORMAT, Command, ERROR};
use super::forward::{Change, Effect, Ending, Scratch};
use super::framing::Framing;
use super::key::{MAX_KEY, is_text_key};
use super::line::{self, Tokens};
use super::reply_format::{MetaFormat, ReplyFormat};
use super::request::{Decoded, Request};

const MAX_TOKENS: usize = 19;
/// An `mg` with only these flags changes nothing. Any other, known or not, makes it a write.
const READ_ONLY_FLAGS: &[u8] = b"bcfhkLlOPqstuv";

pub fn decode<'a>(mut command: Command<'a, '_>, scratch: &'a mut Scratch) -> Decoded<'a> {
    let tokens = command.tokens;
    let (name, is_set) = (tokens[0], tokens[0] == b"ms");
    let value_len = tokens.get(2).filter(|_| is_set).and_then(|token| line::length(token));
    let error = match tokens.get(1) {
        None if name == b"me" => Some(BAD_FORMAT),
        None => Some(ERROR),
        Some(key) if key.len() > MAX_KEY => Some(BAD_FORMAT),
        Some(_) if is_set && tokens.len() > MAX_TOKENS => {
            Some(&b"CLIENT_ERROR options flags too long\r\n"[..])
        }
        Some(_) => (is_set && value_len.is_none()).then_some(BAD_FORMAT),
    };
    if let Some(error) = error {
        if is_set {
            command.orphan_value(tokens.get(2));
        }
        return command.answer(error);
    }
    let flags = &tokens[if is_set { 3 } else { 2 }..];
    let has = |letter: u8| flags.iter().any(|flag| flag[0] == letter);
    let is_base64 = if name == b"me" { matches!(flags, [b"b", ..]) } else { has(b'b') };
    let key = if is_base64 { decode_base64(tokens[1], &mut scratch.key) } else { tokens[1] };
    if name == b"mg"
        && is_text_key(key)
        && let Some(format) = MetaFormat::of(flags)
    {
        return Some((command.len, Request::Read(key, ReplyFormat::Meta(format))));
    }

    // memcached gets the key as it was understood here; one that was not, as one it must refuse.
    let (mut encoded, mut digits) = ([0; 256], itoa::Buffer::new());
    let mut rewritten: Tokens<'_> = tokens.iter().copied().collect();
    if is_base64 {
        let len = BASE64_STANDARD.encode_slice(key, &mut encoded).unwrap_or(0);
        rewritten[1] = if len == 0 { b"!" } else { &encoded[..len] };
    }
    if let Some(len) = value_len {
        if len > command.dialect.item_size_max {
            let deletion: [&[u8]; 3] = [b"md", rewritten[1], b"b"];
            line::join(&deletion[..2 + usize::from(is_base64)], &mut scratch.head);
            return command.too_large(len, Ending::Message, Some((key, &scratch.head)));
        }
        rewritten[2] = digits.format(len).as_bytes();
    }
    line::join(&rewritten, &mut scratch.head);
    let effect = match name {
        b"me" => Effect::None,
        b"mg" if flags.iter().all(|flag| READ_ONLY_FLAGS.contains(&flag[0])) => Effect::None,
        b"ms" | b"md" if has(b'I') => Effect::Write(key, Change::MarkStale),
        b"ms" | b"md" => Effect::Write(key, Change::Replace),
        b"ma" => Effect::Write(key, Change::Count),
        _ => Effect::Write(key, Change::Other),
    };
    // A reply may quote the decoded key.
    let framing = match (key.contains(&b'\n'), has(b'q')) {
        (true, _) => Framing::UntilSentinel,
        (false, true) => Framing::UntilNoop,
        (false, false) => Framing::Single,
    };
    command.forward(&scratch.head, value_len, (framing, Ending::Message), effect)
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
