//! Pairs memcached's replies with a client's requests.
//!
//! Replies come in order, but a quiet command may have none, and a capture may lack either side.
//! So a reply goes to the first request that it fits, and one that fits none is passed over.

use std::collections::VecDeque;
use std::hash::BuildHasher;

use super::backlog::Backlog;
use crate::protocol::packet::{self, HEADER, Header};
use crate::protocol::{Delivery, Ending, Framing, Item, Recache, ReplyFormat, Request, Ttl};
use crate::tools::workload::trace::Status;

/// More than a client has in flight; a capture without replies would otherwise keep them all.
const MAX_AWAITED: usize = 2048;
const MAX_LINE: usize = 8192;

#[derive(Clone, Copy)]
enum Form {
    /// The `VALUE` block of the key with this digest.
    Value(u64),
    End,
    Noop,
    /// The reply to an `mg` that only reads, with the digest of the flags that it quotes.
    Meta(u64),
    /// The line that answers a forwarded command.
    Line(Framing),
    /// An opcode, an opaque, and the digest of the key, which some replies quote.
    Packet(u8, [u8; 4], u64),
}

/// The reply that a request may get.
#[derive(Clone, Copy)]
pub struct Expectation {
    form: Form,
    /// There may be none.
    is_optional: bool,
    /// It is a read, so no reply means a miss.
    is_read: bool,
    /// `END` follows.
    ends_line: bool,
}

impl Expectation {
    /// `None` for a request that gets no reply, or one that tells nothing.
    pub fn of(request: &Request<'_>, key: &[u8]) -> Option<Self> {
        let new =
            |form, is_optional, is_read| Self { form, is_optional, is_read, ends_line: false };
        let value = |ends_line| Self { ends_line, ..new(Form::Value(digest([key])), true, true) };
        let packet = |opcode, opaque| {
            let is_read = matches!(
                packet::loud(opcode),
                packet::GET | packet::GETK | packet::GAT | packet::GATK
            );
            new(
                Form::Packet(opcode, opaque, digest([key])),
                packet::loud(opcode) != opcode,
                is_read,
            )
        };
        Some(match request {
            Request::Read(_, ReplyFormat::Binary { opcode, opaque }) => packet(*opcode, *opaque),
            Request::Read(_, format @ ReplyFormat::Meta(_)) => {
                let (ttl, recache) = (Ttl::Never, Recache::default());
                let item = Item { value: b"", flags: 0, cas: 0, ttl, base64_key: false, recache };
                let mut reply = Vec::new();
                format.write(key, Some(&item), &mut reply);
                let form = Form::Meta(quoted_flags(reply.trim_ascii_end()));
                new(form, format.write(key, None, &mut reply) == Ending::Silent, true)
            }
            Request::Read(_, format) => value(!format.has_more_keys()),
            Request::Forward(forward) => match forward.framing {
                _ if forward.delivery == Delivery::Verbatim(Ending::Silent) => return None,
                Framing::Value { .. } => value(forward.delivery != Delivery::WithoutEnd),
                Framing::Packet(opcode, opaque) | Framing::PacketsUntilNoop(opcode, opaque) => {
                    packet(opcode, opaque)
                }
                // A classic command with `noreply`.
                Framing::OptionalLine(_) if !forward.head.starts_with(b"m") => return None,
                line @ Framing::OptionalLine(_) => {
                    new(Form::Line(line), true, forward.head.starts_with(b"mg"))
                }
                line @ (Framing::Line(_) | Framing::ClearingCas(_)) => {
                    new(Form::Line(line), false, false)
                }
                _ => return None,
            },
            Request::Answer(b"END\r\n", _) => new(Form::End, false, false),
            Request::Answer(b"MN\r\n", _) => new(Form::Noop, false, false),
            Request::Answer(bytes @ [packet::RESPONSE, ..], _) => {
                Header::parse(bytes).map(|header| packet(header.opcode, header.opaque))?
            }
            _ => return None,
        })
    }

    /// Whether it is for a key of a multi-get that has more.
    pub fn has_more_keys(&self) -> bool {
        self.is_optional && self.is_read && !self.ends_line
    }
}

/// The replies that one connection or datagram is owed.
#[derive(Default)]
pub struct Awaited {
    /// Each with the number of its record.
    queue: VecDeque<(Expectation, Option<u64>)>,
    /// The last line fitted no request, so an `END` behind it belongs to none either.
    is_in_stray_reply: bool,
}

impl Awaited {
    pub fn push(&mut self, expectation: Expectation, record: Option<u64>) {
        self.queue.drain(..self.queue.len().saturating_sub(MAX_AWAITED));
        self.queue.push_back((expectation, record));
        if expectation.ends_line {
            let end = Expectation { form: Form::End, is_optional: false, ..expectation };
            self.queue.push_back((end, None));
        }
    }

    pub fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    /// Reads replies. Returns the bytes used, which may reach into later segments.
    pub fn read(&mut self, input: &[u8], backlog: &mut Backlog) -> usize {
        let mut used = 0;
        while let Some(rest) = input.get(used..) {
            let is_binary =
                matches!(self.queue.front(), Some((Expectation { form: Form::Packet(..), .. }, _)));
            let len = match rest {
                [packet::RESPONSE, ..] if is_binary => self.read_packet(rest, backlog),
                // With no request to go by, the next segment is the likeliest start of a reply.
                _ if is_binary || self.queue.is_empty() => return input.len(),
                _ => self.read_line(rest, backlog),
            };
            let Some(len) = len else { break };
            used += len;
        }
        used
    }

    fn read_packet(&mut self, input: &[u8], backlog: &mut Backlog) -> Option<usize> {
        let header = Header::parse(input)?;
        let key = input.get(HEADER + header.extras_len..)?.get(..header.key_len)?;
        let fits = |form| {
            matches!(form, Form::Packet(opcode, opaque, wanted)
                if (opcode, opaque) == (header.opcode, header.opaque)
                    && (key.is_empty() || wanted == digest([key])))
        };
        let status = match header.status {
            0 => Some(Status::Done),
            status if status == packet::NOT_FOUND.0 => Some(Status::Missing),
            _ => Some(Status::Refused),
        };
        let has_value = header.status == 0
            && header.extras_len == 4
            && packet::loud(header.opcode) != packet::TOUCH;
        let size = header.body_len.saturating_sub(header.extras_len + header.key_len);
        self.answer(fits, status, has_value.then_some(size), backlog);
        Some(HEADER + header.body_len)
    }

    fn read_line(&mut self, input: &[u8], backlog: &mut Backlog) -> Option<usize> {
        let Some(end) = memchr::memchr(b'\n', input) else {
            return (input.len() > MAX_LINE).then_some(input.len());
        };
        let line = input[..end].trim_ascii_end();
        let token = |at: usize| tokens(line).nth(at).unwrap_or_default();
        let number = |token: &[u8]| Some(str::from_utf8(token).ok()?.parse::<u32>().ok()? as usize);
        let word = token(0);
        let size = match word {
            b"VALUE" => number(token(3)),
            b"VA" => number(token(1)),
            _ => None,
        };
        let status = match word {
            // A placeholder that this request has made.
            b"VA" if size == Some(0) && tokens(line).any(|flag| flag == b"W") => {
                Some(Status::Missing)
            }
            b"VALUE"
            | b"VA"
            | b"HD"
            | b"OK"
            | b"STORED"
            | b"DELETED"
            | b"TOUCHED"
            | [b'0'..=b'9', ..] => Some(Status::Done),
            b"NOT_STORED" | b"EXISTS" | b"NS" | b"EX" => Some(Status::Refused),
            b"NOT_FOUND" | b"NF" | b"EN" => Some(Status::Missing),
            _ => None,
        };
        let is_stray_end = self.is_in_stray_reply && line == b"END";
        let fits = |form| match form {
            Form::Value(key) => word == b"VALUE" && key == digest([token(1)]),
            Form::End => line == b"END" && !is_stray_end,
            Form::Noop => line == b"MN",
            // Before 1.6.18 a miss quotes nothing.
            Form::Meta(_) if line == b"EN" => true,
            Form::Meta(flags) => {
                matches!(word, b"VA" | b"HD" | b"OK" | b"EN") && flags == quoted_flags(line)
            }
            Form::Line(
                Framing::Line(expected)
                | Framing::OptionalLine(expected)
                | Framing::ClearingCas(expected),
            ) => expected.admits(line),
            Form::Line(_) | Form::Packet(..) => false,
        };
        self.is_in_stray_reply = !self.answer(fits, status, size, backlog) && !is_stray_end;
        Some(end + 1 + size.map_or(0, |size| size + b"\r\n".len()))
    }

    /// Gives a reply to the first request that it fits, and returns whether there was one.
    fn answer(
        &mut self,
        fits: impl Fn(Form) -> bool,
        status: Option<Status>,
        value_size: Option<usize>,
        backlog: &mut Backlog,
    ) -> bool {
        let Some(at) = self.queue.iter().position(|(awaited, _)| fits(awaited.form)) else {
            return false;
        };
        // Silence tells nothing where a reply that had to come is lacking too.
        let is_in_step = self.queue.iter().take(at).all(|(awaited, _)| awaited.is_optional);
        for (index, (awaited, record)) in self.queue.drain(..=at).enumerate() {
            let Some(record) = record else { continue };
            if index == at {
                backlog.answer(record, status, value_size);
            } else {
                let is_miss = is_in_step && awaited.is_read;
                backlog.answer(record, is_miss.then_some(Status::Missing), None);
            }
        }
        true
    }
}

fn tokens(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    line.split(|&byte| byte == b' ')
}

fn digest<'a>(parts: impl IntoIterator<Item = &'a [u8]>) -> u64 {
    let state = foldhash::quality::FixedState::default();
    parts.into_iter().fold(0, |digest, part| state.hash_one((digest, part)))
}

/// The key and the opaque token in a meta reply.
fn quoted_flags(line: &[u8]) -> u64 {
    digest(tokens(line).skip(1).filter(|flag| matches!(flag, [b'k' | b'O', ..])))
}
