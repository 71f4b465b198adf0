//! Cuts a text stream into lines and sends each to the reader for its command.

use super::command::{BAD_FORMAT, Command, ERROR, MAX_WAITING_LINE};
use super::dialect::Dialect;
use super::forward::{Ending, Scratch};
use super::line::{self, TOKENS_AT_ONCE, Tokens};
use super::request::{Decoded, Request};
use super::retrieval::Retrieval;
use super::{classic, meta, storage};

/// memcached can take a line that arrives in one read of this size.
const MAX_LINE: usize = 16 << 10;
/// It has no limit for `get`. This one admits 33,000 keys of the greatest length.
const MAX_RETRIEVAL_LINE: usize = 8 << 20;

/// With its newline.
const MIN_STRICT_LINE: usize = 4;

#[derive(Clone, Copy, Debug, Default)]
pub struct State {
    pub retrieval: Option<Retrieval>,
    /// Bytes already searched for a newline.
    searched: usize,
    /// Bytes left of the value of a refused storage command. memcached would run them as
    /// commands; here those that could change anything get `ERROR`.
    orphaned: usize,
}

impl State {
    #[inline]
    pub fn is_between_commands(&self) -> bool {
        self.retrieval.is_none() && self.searched == 0 && self.orphaned == 0
    }

    /// As [`Decoder::resumption`](super::Decoder::resumption).
    #[inline]
    pub fn resumption(&self) -> Option<&'static [u8]> {
        let prefix = self.retrieval.as_ref().map_or(Some(&[][..]), Retrieval::command);
        prefix.filter(|_| self.orphaned == 0)
    }

    pub fn decode<'a>(
        &mut self,
        input: &'a [u8],
        dialect: Dialect,
        scratch: &'a mut Scratch,
    ) -> Decoded<'a> {
        if self.retrieval.is_some() {
            return Retrieval::next(&mut self.retrieval, input, 0, dialect, scratch);
        }
        let newline = memchr::memchr(b'\n', &input[self.searched..]).map(|at| at + self.searched);
        let limit = if newline.is_some() { MAX_LINE } else { MAX_WAITING_LINE };
        let so_far = newline.unwrap_or(input.len());
        if so_far > limit && (so_far > MAX_RETRIEVAL_LINE || !starts_retrieval(input)) {
            return Some((input.len(), Request::Close(b"", Ending::Silent)));
        }
        self.searched = if newline.is_some() { 0 } else { input.len() };
        let (whole, rest) = input.split_at(newline? + 1);
        let text = whole.strip_suffix(b"\r\n").unwrap_or(&whole[..whole.len() - 1]);
        let text = if dialect.is_strict() { text } else { line::until_nul(text) };
        let tokens: Tokens<'_> = line::tokens(text).take(TOKENS_AT_ONCE).collect();

        let in_orphaned_value = whole.len() <= self.orphaned;
        self.orphaned = self.orphaned.saturating_sub(whole.len());
        let command = Command {
            tokens: &tokens,
            len: whole.len(),
            rest,
            dialect,
            orphaned: &mut self.orphaned,
        };
        let is_indented = dialect.is_strict() && text.starts_with(b" ");
        match tokens.first().copied().unwrap_or_default() {
            _ if dialect.is_strict() && whole.len() < MIN_STRICT_LINE => command.answer(BAD_FORMAT),
            b"mn" if !is_indented => command.answer_with(b"MN\r\n", Ending::Flush),
            name if in_orphaned_value && !matches!(name, b"get" | b"gets" | b"version") => {
                command.answer(ERROR)
            }
            _ if is_indented => classic::decode_indented(command, scratch),
            b"bget" if dialect.is_strict() => classic::decode(command, scratch),
            b"get" | b"gets" | b"bget" | b"gat" | b"gats" => {
                match Retrieval::begin(&tokens, text, whole.len(), dialect) {
                    Ok((retrieval, prefix)) => {
                        self.retrieval = Some(retrieval);
                        Retrieval::next(&mut self.retrieval, input, prefix, dialect, scratch)
                    }
                    Err(error) => command.answer(error),
                }
            }
            b"mg" | b"ms" | b"md" | b"ma" | b"me" => meta::decode(command, scratch),
            b"set" | b"add" | b"replace" | b"append" | b"prepend" | b"cas" => {
                storage::decode(command, scratch)
            }
            _ => classic::decode(command, scratch),
        }
    }
}

/// Whether the bytes begin with the whole name of a command.
pub fn starts_command(input: &[u8]) -> bool {
    const NAMES: &str = "get gets gat gats set add replace append prepend cas delete incr decr touch \
        mg ms md ma me mn stats version verbosity flush_all quit watch slabs lru lru_crawler \
        cache_memlimit";
    let after = |name: &str| input.strip_prefix(name.as_bytes());
    NAMES
        .split(' ')
        .filter_map(after)
        .any(|rest| matches!(rest, [b' ' | b'\n', ..] | [b'\r', b'\n', ..]))
}

fn starts_retrieval(input: &[u8]) -> bool {
    let start = &input[..input.len().min(106)];
    matches!(line::tokens(start).next(), Some(b"get" | b"gets" | b"gat" | b"gats"))
}
