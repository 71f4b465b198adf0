//! Judges each reply, and records what it says was done.

use super::{CasToken, Conversation, Operation, Subject};
use crate::tools::load::history::{Effect, Expectation, Write};
use crate::tools::load::keyspace::NEVER_STORED;
use crate::tools::load::{Command, Outcome, Verdict};

const MAX_REFILLS: usize = 4096;
const MAX_CAS_TOKENS: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    /// More UDP messages are to come.
    Partial,
    Answered,
    /// The server reported an error; the request is still to be abandoned.
    Failed,
}

impl Conversation<'_> {
    /// Checks a whole reply, or one UDP message of it, and counts its faults in `outcome`.
    #[inline]
    pub fn check(
        &mut self,
        operation: &mut Operation,
        reply: &[u8],
        outcome: &mut Outcome,
    ) -> Progress {
        if reply.starts_with(b"SERVER_ERROR") || reply.starts_with(b"ERROR Too many") {
            outcome.errors += 1;
            return Progress::Failed;
        }
        let (command, history) = (operation.command, &self.keyspace.history);
        let verdict = match &mut operation.subject {
            Subject::Retrieval(keys) => {
                let mut rest = reply;
                while let Some(block) = ValueBlock::take(&mut rest, command == Command::Gets) {
                    let verdict = loop {
                        let Some((key, expected)) = keys.pop() else { break Verdict::Wrong };
                        if self.keyspace.is_key(key, block.key) {
                            break self.value(key, &expected, &block);
                        }
                        self.miss(key, &expected, outcome);
                    };
                    outcome.found += 1;
                    outcome.count(verdict);
                }
                match rest {
                    b"" => return Progress::Partial,
                    b"END\r\n" => {
                        keys.drain(..).for_each(|(key, was)| self.miss(key, &was, outcome));
                        Verdict::Right
                    }
                    _ => self.garbled(operation),
                }
            }
            Subject::Lookup(key, expected) => match (command, reply) {
                (Command::Touch, b"TOUCHED\r\n") | (Command::Delete, b"DELETED\r\n") => {
                    history.end_renewal(*key, expected, Effect::Applied);
                    self.presence(*key, expected, true)
                }
                (_, b"NOT_FOUND\r\n") => {
                    history.end_renewal(*key, expected, Effect::Refused);
                    self.presence(*key, expected, false)
                }
                _ => self.garbled(operation),
            },
            Subject::Write(key, write) | Subject::Cas(key, write, _) => {
                let (effect, was_present) = match (command, reply) {
                    (Command::Set, b"STORED\r\n") => (Effect::Applied, None),
                    (Command::Add, b"STORED\r\n") | (Command::Delete, b"NOT_FOUND\r\n") => {
                        (Effect::Applied, Some(false))
                    }
                    (Command::Cas, b"STORED\r\n") | (Command::Delete, b"DELETED\r\n") => {
                        (Effect::Applied, Some(true))
                    }
                    (Command::Add, b"NOT_STORED\r\n") | (Command::Cas, b"EXISTS\r\n") => {
                        (Effect::Refused, Some(true))
                    }
                    (Command::Cas, b"NOT_FOUND\r\n") => (Effect::Refused, Some(false)),
                    _ => {
                        outcome.count(self.garbled(operation));
                        return Progress::Answered;
                    }
                };
                history.end_write(*key, write, effect);
                let verdict = was_present.map_or(Verdict::Right, |present| {
                    self.presence(*key, &write.expected, present)
                });
                match &operation.subject {
                    Subject::Cas(key, write, token)
                        if was_present == Some(true)
                            && !self.cas_may_have(effect, *key, write, *token) =>
                    {
                        Verdict::Wrong
                    }
                    _ => verdict,
                }
            }
        };
        outcome.count(verdict);
        Progress::Answered
    }

    /// Records that a request may or may not have been carried out.
    pub fn abandon(&self, operation: &Operation) {
        let history = &self.keyspace.history;
        match &operation.subject {
            Subject::Retrieval(keys) => keys
                .iter()
                .for_each(|(key, expected)| history.end_renewal(*key, expected, Effect::Unknown)),
            Subject::Lookup(key, expected) => history.end_renewal(*key, expected, Effect::Unknown),
            Subject::Write(key, write) | Subject::Cas(key, write, _) => {
                history.end_write(*key, write, Effect::Unknown)
            }
        }
    }

    fn garbled(&self, operation: &Operation) -> Verdict {
        self.abandon(operation);
        Verdict::Wrong
    }

    /// Judges the server's word that it had the key, or had not.
    #[inline]
    fn presence(&self, key: u32, expected: &Expectation, is_present: bool) -> Verdict {
        let history = &self.keyspace.history;
        match is_present {
            true if history.may_exist(key, expected) => Verdict::Right,
            true if key < NEVER_STORED => Verdict::Stale,
            false if !self.options.no_evictions || history.may_be_missing(key, expected) => {
                Verdict::Right
            }
            _ => Verdict::Wrong,
        }
    }

    #[inline]
    fn value(&mut self, key: u32, expected: &Expectation, block: &ValueBlock<'_>) -> Verdict {
        let history = &self.keyspace.history;
        history.end_renewal(key, expected, Effect::Applied);
        if let Some(unique) = block.unique.filter(|_| key < NEVER_STORED) {
            if self.cas_tokens.len() == MAX_CAS_TOKENS {
                self.cas_tokens.pop_front();
            }
            let max_version = history.last_store(key);
            let is_exact = history.is_unchanged(key, expected);
            self.cas_tokens.push_back(CasToken { key, unique, max_version, is_exact });
        }
        match self.keyspace.verify(key, expected.min_version, block.value) {
            Verdict::Right => self.presence(key, expected, true),
            fault => fault,
        }
    }

    fn miss(&mut self, key: u32, expected: &Expectation, outcome: &mut Outcome) {
        self.keyspace.history.end_renewal(key, expected, Effect::Refused);
        outcome.absent += 1;
        outcome.count(self.presence(key, expected, false));
        if self.may_refill && key < NEVER_STORED && self.refills.len() < MAX_REFILLS {
            self.refills.push_back(key);
        }
    }

    /// A cas of a key that exists must fail if the value was replaced after the `gets`, and succeed
    /// if no other store was sent.
    fn cas_may_have(&self, effect: Effect, key: u32, cas: &Write, token: Option<CasToken>) -> bool {
        let Some(token) = token else { return effect == Effect::Refused };
        if effect == Effect::Applied {
            return token.max_version >= cas.expected.min_version;
        }
        !token.is_exact
            || cas.previous_store != token.max_version
            || self.keyspace.history.last_store(key) != cas.version
    }
}

struct ValueBlock<'a> {
    key: &'a [u8],
    value: &'a [u8],
    unique: Option<u64>,
}

impl<'a> ValueBlock<'a> {
    /// Takes the block from the start of `reply`, if a well-formed one is there.
    #[inline]
    fn take(reply: &mut &'a [u8], has_unique: bool) -> Option<Self> {
        let rest = reply.strip_prefix(b"VALUE ")?;
        let (key, rest) = rest.split_at(memchr::memchr(b' ', rest)?);
        let (len, mut rest) = number(rest.strip_prefix(b" 0 ")?)?;
        let mut unique = None;
        if has_unique {
            let (number, after) = number(rest.strip_prefix(b" ")?)?;
            (unique, rest) = (Some(number), after);
        }
        let (value, rest) = rest.strip_prefix(b"\r\n")?.split_at_checked(len as usize)?;
        *reply = rest.strip_prefix(b"\r\n")?;
        Some(Self { key, value, unique })
    }
}

/// The number at the start of `text`, and what follows it.
#[inline]
fn number(text: &[u8]) -> Option<(u64, &[u8])> {
    let len = text.iter().position(|byte| !byte.is_ascii_digit()).filter(|&len| len > 0)?;
    let add = |number: u64, digit: &u8| number.checked_mul(10)?.checked_add((digit - b'0').into());
    Some((text[..len].iter().try_fold(0, add)?, &text[len..]))
}
