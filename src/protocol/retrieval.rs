//! `get`, `gets`, `gat` and `gats`, a key at a time, so that a long list needs no more memory than
//! a short one.

use super::command::{BAD_EXPTIME, BAD_FORMAT, ERROR};
use super::dialect::Dialect;
use super::forward::{Change, Delivery, Effect, Ending, Forward, GetAndTouch, Scratch};
use super::key::{MAX_KEY, is_text_key};
use super::line::{self, TOKENS_AT_ONCE};
use super::reply_format::ReplyFormat;
use super::request::{Decoded, Request};

const END: &[u8] = b"END\r\n";
/// The strict syntax ends this error twice.
const STRICT_BAD_KEY: &[u8] = b"CLIENT_ERROR bad command line format\r\n\r\n";

/// The key of a payload that is exactly one `get` or `gets` of one key, and whether it wants the cas.
#[inline(always)]
pub fn lone_get(payload: &[u8]) -> Option<(&[u8], bool)> {
    let (key, cas) = match payload.strip_suffix(b"\r\n")?.strip_prefix(b"get")? {
        [b' ', key @ ..] => (key, false),
        [b's', b' ', key @ ..] => (key, true),
        _ => return None,
    };
    is_text_key(key).then_some((key, cas))
}

/// What is left of a retrieval line.
#[derive(Clone, Copy, Debug)]
pub struct Retrieval {
    keys: usize,
    /// Bytes before the line's text ends, and before the next line starts.
    text_len: usize,
    line_len: usize,
    cas: bool,
    touch: Option<i32>,
    close: Close,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Close {
    /// `END` shares the last key's UDP message.
    WithLastKey,
    Alone,
    /// A key is too long. `gat` still touches those before it, but nothing is returned.
    Error,
}

impl Retrieval {
    /// Returns the retrieval and the bytes before its first key, or the error to answer with.
    pub fn begin(
        tokens: &[&[u8]],
        text: &[u8],
        line_len: usize,
        dialect: Dialect,
    ) -> Result<(Self, usize), &'static [u8]> {
        let is_strict = dialect.is_strict();
        let &[name, second, ..] = tokens else {
            return Err(if is_strict { BAD_FORMAT } else { ERROR });
        };
        let touch = match name {
            b"gat" | b"gats" if is_strict && tokens.len() == 2 => return Err(BAD_FORMAT),
            b"gat" | b"gats" => Some(line::integer(second, dialect).ok_or(BAD_EXPTIME)?),
            _ => None,
        };
        let (leading, last_leading) = if touch.is_some() { (2, second) } else { (1, name) };
        let prefix = last_leading.as_ptr_range().end.addr() - text.as_ptr().addr();
        let (mut keys, mut close) = (0, Close::WithLastKey);
        for key in line::tokens(&text[prefix..]) {
            if key.len() > MAX_KEY {
                close = Close::Error;
                break;
            }
            keys += 1;
        }
        // The lenient syntax starts a message whenever it goes back to the line for more tokens.
        let goes_back_for_nothing =
            !is_strict && (leading + keys) % TOKENS_AT_ONCE == 0 && text.ends_with(b"  ");
        match close {
            Close::Error if touch.is_none() => keys = 0,
            Close::WithLastKey if keys == 0 || goes_back_for_nothing => close = Close::Alone,
            _ => {}
        }
        let cas = name.ends_with(b"s");
        Ok((Self { keys, text_len: text.len(), line_len, cas, touch, close }, prefix))
    }

    /// The command that asks for the keys that are left, if it would be answered as they will be.
    pub fn command(&self) -> Option<&'static [u8]> {
        let is_plain = self.touch.is_none() && self.keys > 0 && self.close != Close::Error;
        is_plain.then_some(if self.cas { b"gets" } else { b"get" })
    }

    /// The next keys short of the last that [`Retrieval::next`] would make plain reads of.
    #[inline(always)]
    pub fn next_reads<'a>(
        &self,
        input: &'a [u8],
        dialect: Dialect,
    ) -> Option<(ReplyFormat, impl Iterator<Item = &'a [u8]> + use<'a>)> {
        let keys = line::tokens(&input[..self.text_len]).take(self.keys.checked_sub(1)?);
        let reads = keys.take_while(move |key| is_readable(key, dialect));
        self.touch.is_none().then_some((ReplyFormat::Classic { cas: self.cas, last: false }, reads))
    }

    /// Moves past a key that ends so far into the input that is left.
    #[inline(always)]
    pub fn pass_key(&mut self, end: usize) {
        self.keys -= 1;
        self.text_len -= end;
        self.line_len -= end;
    }

    /// The next request of the line at the start of `input`, whose first `skip` bytes are not keys.
    pub fn next<'a>(
        state: &mut Option<Self>,
        input: &'a [u8],
        skip: usize,
        dialect: Dialect,
        scratch: &'a mut Scratch,
    ) -> Decoded<'a> {
        let this = state.take()?;
        let ending = if dialect.get_flushes { Ending::Flush } else { Ending::Message };
        if this.keys == 0 {
            let (reply, ending) = match this.close {
                Close::Error if dialect.is_strict() => (STRICT_BAD_KEY, Ending::Message),
                Close::Error => (BAD_FORMAT, Ending::Message),
                _ => (END, ending),
            };
            return Some((this.line_len, Request::Answer(reply, ending)));
        }
        let key = line::tokens(&input[skip..this.text_len]).next()?;
        let last = this.keys == 1 && this.close == Close::WithLastKey;
        let mut used = this.line_len;
        if !last {
            used = key.as_ptr_range().end.addr() - input.as_ptr().addr();
            state.insert(this).pass_key(used);
        }
        let (cas, head) = (this.cas, &mut scratch.head);
        let effect = match this.touch {
            Some(exptime) => {
                let name: &[u8] = if cas { b"gats" } else { b"gat" };
                line::join(&[name, itoa::Buffer::new().format(exptime).as_bytes(), key], head);
                Effect::Write(key, Change::touch(Some(exptime)))
            }
            None if !is_readable(key, dialect) => {
                line::join(&[if cas { b"gets" } else { b"get" }, key], head);
                Effect::None
            }
            None if last && !dialect.get_flushes => {
                return Some((used, Request::Read(key, ReplyFormat::ClassicUnflushed { cas })));
            }
            None => return Some((used, Request::Read(key, ReplyFormat::Classic { cas, last }))),
        };
        if dialect.extstore {
            // A failed read discards the replies that memcached has yet to send, to any client.
            head.splice(..0, *b"mn\r\n");
        }
        let mut forward = Forward::retrieval(head, key, last.then_some(ending), effect);
        if this.close == Close::Error {
            forward.delivery = Delivery::SILENT;
        } else if let Effect::Write(_, Change::Touch(ttl)) = effect
            && dialect.get_flushes
            && !dialect.extstore
            && is_text_key(key)
        {
            forward.get_and_touch = Some(GetAndTouch { ttl, cas, last });
        }
        Some((used, Request::Forward(forward)))
    }
}

/// Only the strict syntax lets through a key that cannot be fetched.
#[inline(always)]
fn is_readable(key: &[u8], dialect: Dialect) -> bool {
    !dialect.is_strict() || is_text_key(key)
}
