//! Composes a load's requests, and checks the replies against the keys' history.

use std::collections::VecDeque;

use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use smallvec::SmallVec;

use super::history::{Expectation, Write};
use super::keyspace::{NEVER_STORED, write_number};
use super::requests::RequestStream;
use super::{Command, Keyspace, Options};

mod check;

pub use check::Progress;

/// A request that has been composed, with what is needed to check its reply.
pub struct Operation {
    pub command: Command,
    subject: Subject,
}

enum Subject {
    /// The keys not yet seen in the reply, last first.
    Retrieval(SmallVec<[(u32, Expectation); 2]>),
    /// A touch, or the delete of a key that is never stored.
    Lookup(u32, Expectation),
    Write(u32, Write),
    /// Without a token from a `gets`, it has one that matches nothing.
    Cas(u32, Write, Option<CasToken>),
}

/// What a `gets` returned.
#[derive(Clone, Copy)]
struct CasToken {
    key: u32,
    unique: u64,
    /// The greatest version that the value can have had.
    max_version: u32,
    /// Whether it had just that version.
    is_exact: bool,
}

pub struct Conversation<'a> {
    options: &'a Options,
    keyspace: &'a Keyspace,
    requests: RequestStream,
    rng: Xoshiro256PlusPlus,
    /// Keys found missing, which an application would store again.
    refills: VecDeque<u32>,
    may_refill: bool,
    /// Newest last.
    cas_tokens: VecDeque<CasToken>,
    composed: u64,
}

impl<'a> Conversation<'a> {
    pub fn new(options: &'a Options, keyspace: &'a Keyspace, requests: RequestStream) -> Self {
        Self {
            options,
            keyspace,
            requests,
            // Not the keys' seed, or the operation would depend on the key.
            rng: SeedableRng::seed_from_u64(!options.seed),
            refills: VecDeque::new(),
            may_refill: !options.no_preload
                && options.operations.is_none()
                && options.longest_set() <= options.longest_request(),
            cas_tokens: VecDeque::new(),
            composed: 0,
        }
    }

    /// Appends the next request to `out`. It must end in [`Self::check`] or [`Self::abandon`].
    #[inline]
    pub fn compose(&mut self, out: &mut Vec<u8>) -> Operation {
        let (key, is_write) = self.requests.next();
        let command = match &self.options.operations {
            Some(operations) => operations.pick(self.rng.next_u32()),
            None => match self.lone_set(is_write.then_some(key), out) {
                Some(subject) => return Operation { command: Command::Set, subject },
                None => Command::Get,
            },
        };
        let subject = match command {
            Command::Get | Command::Gets | Command::Gat => self.retrieval(command, key, out),
            Command::Touch => self.touch(key, out),
            Command::Delete => self.delete(key, out),
            Command::Cas => self.cas(key, out),
            Command::Set | Command::Add => {
                let write = self.keyspace.history.begin_write(key, true);
                self.write_storage(command, key, &write, None, out);
                Subject::Write(key, write)
            }
        };
        Operation { command, subject }
    }

    /// A refill, or the set of `wanted`, unless its key is being written.
    #[inline]
    fn lone_set(&mut self, wanted: Option<u32>, out: &mut Vec<u8>) -> Option<Subject> {
        self.composed += 1;
        // Refills take every other request at most, so that reads go on.
        let refill = if self.composed.is_multiple_of(2) { self.refills.pop_front() } else { None };
        let key = refill.or(wanted)?;
        let write = self.keyspace.history.begin_lone_store(key)?;
        self.write_storage(Command::Set, key, &write, None, out);
        Some(Subject::Write(key, write))
    }

    #[inline]
    fn retrieval(&mut self, command: Command, mut key: u32, out: &mut Vec<u8>) -> Subject {
        let (history, is_gat) = (&self.keyspace.history, command == Command::Gat);
        let count = usize::from(self.options.multi_get);
        let mut keys = SmallVec::with_capacity(count);
        out.extend_from_slice(command.name().as_bytes());
        if is_gat {
            write_number(history.ttl(key), out);
        }
        loop {
            if self.happens(self.options.large) {
                key = self.keyspace.large_key(self.rng.next_u32());
            }
            key = self.perhaps_absent(key, self.options.absent);
            out.push(b' ');
            self.keyspace.write_key(key, out);
            keys.push((key, history.expect(key, is_gat)));
            if keys.len() == count {
                break;
            }
            key = self.requests.next().0;
        }
        out.extend_from_slice(b"\r\n");
        keys.reverse();
        Subject::Retrieval(keys)
    }

    fn touch(&mut self, key: u32, out: &mut Vec<u8>) -> Subject {
        let key = self.perhaps_absent(key, self.options.absent);
        out.extend_from_slice(b"touch ");
        self.keyspace.write_key(key, out);
        write_number(self.keyspace.history.ttl(key), out);
        out.extend_from_slice(b"\r\n");
        Subject::Lookup(key, self.keyspace.history.expect(key, true))
    }

    fn delete(&mut self, key: u32, out: &mut Vec<u8>) -> Subject {
        let key = self.perhaps_absent(key, self.options.absent_deletes);
        out.extend_from_slice(b"delete ");
        self.keyspace.write_key(key, out);
        out.extend_from_slice(b"\r\n");
        if key >= NEVER_STORED {
            Subject::Lookup(key, self.keyspace.history.expect(key, false))
        } else {
            Subject::Write(key, self.keyspace.history.begin_write(key, false))
        }
    }

    /// Follows up the latest `gets`, as an application would.
    fn cas(&mut self, key: u32, out: &mut Vec<u8>) -> Subject {
        let token = self.cas_tokens.pop_back();
        let (key, unique) = token.map_or((key, u64::MAX), |token| (token.key, token.unique));
        let write = self.keyspace.history.begin_write(key, true);
        self.write_storage(Command::Cas, key, &write, Some(unique), out);
        Subject::Cas(key, write, token)
    }

    fn write_storage(
        &self,
        command: Command,
        key: u32,
        write: &Write,
        unique: Option<u64>,
        out: &mut Vec<u8>,
    ) {
        let len = self.keyspace.value_len(self.options.value_size, key, write.version);
        self.keyspace.write_storage(command, key, write.version, len, unique, out);
    }

    /// With probability `share`, the never-stored key that is as popular as `key`.
    #[inline]
    fn perhaps_absent(&mut self, key: u32, share: f64) -> u32 {
        if self.happens(share) { key | NEVER_STORED } else { key }
    }

    #[inline]
    fn happens(&mut self, probability: f64) -> bool {
        probability > 0.0 && f64::from(self.rng.next_u32()) < probability * 2_f64.powi(32)
    }
}
