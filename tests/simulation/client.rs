//! A client that pipelines random commands, on connections or in datagrams, and notes what it sees.

use std::collections::VecDeque;

use rand::RngExt;
use rand::seq::SliceRandom;
use xdp_cache::internals::*;

use crate::Random;
use crate::commands::{Command, SYNTAXES, Syntax};
use crate::history::{NEVER, Operation};
use crate::thread::Thread;

/// Longer than the appliance keeps a datagram.
const DATAGRAM_TIMEOUT: u64 = 4_000_000_000;

/// What the clients of a run share. An operation's `version` is still the number that was seen.
pub struct Workload {
    pub names: Vec<String>,
    pub write_ratio: f64,
    /// Of some values. Others are a few bytes.
    pub large_len: usize,
    pub history: Vec<Operation>,
    /// Commands that were never answered, on connections and in datagrams.
    pub unanswered: [usize; 2],
    pub serial: u64,
}

impl Workload {
    /// A number that has not been used.
    pub fn unique(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }

    fn command(&mut self, may_be_large: bool, random: &mut Random) -> Command {
        let mut keys: Vec<usize> = (0..self.names.len()).collect();
        // The last key is never written, so that one is always absent.
        let key = random.random_range(0..keys.len() - 1);
        if random.random_bool(self.write_ratio) {
            let len = if may_be_large && random.random_ratio(1, 3) { self.large_len } else { 0 };
            return Command::Set { key, number: self.unique(), len, silent: random.random() };
        } else if random.random_ratio(1, 20) {
            return Command::Noop;
        }
        keys.shuffle(random);
        keys.truncate(random.random_range(1..=4));
        Command::Get { keys, touch: random.random_ratio(1, 12) }
    }
}

pub struct Client {
    pub thread: usize,
    syntax: Syntax,
    is_udp: bool,
    batches_left: usize,
    /// The engine's name for the session, and the history's.
    session: Option<(SessionId, u64)>,
    awaited: VecDeque<(Command, Timestamp)>,
    unsent: Vec<u8>,
    received: Vec<u8>,
}

impl Client {
    pub fn new(threads: usize, random: &mut Random) -> Self {
        Self {
            thread: random.random_range(0..threads),
            syntax: SYNTAXES[random.random_range(0..SYNTAXES.len())],
            is_udp: random.random_ratio(1, 3),
            batches_left: 12,
            session: None,
            awaited: VecDeque::new(),
            unsent: Vec::new(),
            received: Vec::new(),
        }
    }

    pub fn is_done(&self) -> bool {
        self.batches_left == 0 && self.session.is_none()
    }

    /// Moves up to `limit` bytes each way.
    pub fn step(
        &mut self,
        thread: &mut Thread,
        limit: usize,
        workload: &mut Workload,
        random: &mut Random,
        now: Timestamp,
    ) {
        let engine = &mut thread.engine;
        let Some((id, session)) = self.session else {
            if self.batches_left > 0 && !engine.shared().backend_is_down() {
                self.add_batch(workload, random, now);
                let id = if self.is_udp {
                    self.send_datagram(engine, now)
                } else {
                    Some(engine.open_stream())
                };
                let session = workload.unique();
                self.session = id.map(|id| (id, session));
                if id.is_none() {
                    self.take_replies(session, workload, now);
                    assert!(self.awaited.is_empty(), "a frame holds the whole reply");
                }
            }
            return;
        };
        let is_lost = if self.is_udp {
            let own = thread.datagrams.extract_if(.., |(other, _)| *other == id);
            own.for_each(|(_, body)| self.received.extend(body));
            now.0 - self.awaited[0].1.0 > DATAGRAM_TIMEOUT
        } else {
            if self.batches_left > 0 && (self.awaited.is_empty() || random.random_ratio(1, 8)) {
                self.add_batch(workload, random, now);
            }
            self.exchange(engine, id, limit, now)
        };
        self.take_replies(session, workload, now);
        if is_lost || (self.awaited.is_empty() && (self.is_udp || self.batches_left == 0)) {
            engine.close(id);
            self.give_up(session, workload);
        }
    }

    fn add_batch(&mut self, workload: &mut Workload, random: &mut Random, now: Timestamp) {
        self.batches_left -= 1;
        let count = random.random_range(1..=5);
        let mut batch: Vec<Command> =
            (0..count).map(|_| workload.command(!self.is_udp, random)).collect();
        if let Some(Command::Set { silent: true, .. }) = batch.last() {
            batch.push(Command::Noop);
        }
        for command in batch {
            command.write(self.syntax, &workload.names, &mut self.unsent);
            self.awaited.push_back((command, now));
        }
    }

    /// As a worker would, this offers a lone `get` a frame for its reply. Returns the session, if
    /// the reply is not in that frame.
    fn send_datagram(&mut self, engine: &mut Engine, now: Timestamp) -> Option<SessionId> {
        let commands = std::mem::take(&mut self.unsent);
        if let Some((key, cas)) = lone_get(&commands) {
            let read = DatagramRead { request_id: 1, key: engine.shared().table.key(key), cas };
            let frame = &mut [0; udp::HEADER + udp::CHUNK];
            match engine.datagram_read(read, frame, || [127, 0, 0, 1].into(), now) {
                Served::InFrame(len) => {
                    self.received.extend(&frame[udp::HEADER..len]);
                    return None;
                }
                Served::Later(id) => return Some(id),
                Served::Dropped => {}
            }
        }
        let datagram = [&udp::header(1, 0, 1)[..], &commands].concat();
        Some(engine.datagram_received(&datagram, now).unwrap())
    }

    /// Returns whether the connection was closed.
    fn exchange(
        &mut self,
        engine: &mut Engine,
        id: SessionId,
        limit: usize,
        now: Timestamp,
    ) -> bool {
        let output = engine.stream_output_due(id);
        let count = limit.min(output.len());
        if count > 0 {
            self.received.extend(&output[..count]);
            engine.stream_sent(id, count);
        }
        let interest = engine.stream_needs(id);
        if interest.input && !self.unsent.is_empty() {
            let count = limit.min(self.unsent.len()).min(engine.stream_read_size());
            let bytes: Vec<u8> = self.unsent.drain(..count).collect();
            // Half of the connections can be written to on the spot.
            if id.index().is_multiple_of(2) {
                engine.stream_received_now(id, &bytes, now, |parts| {
                    let reply = parts.concat();
                    self.received.extend(reply.iter().take(limit));
                    limit.min(reply.len())
                });
            } else {
                engine.stream_received(id, &bytes, now);
            }
        }
        interest.closing
    }

    fn take_replies(&mut self, session: u64, workload: &mut Workload, now: Timestamp) {
        let mut input = &self.received[..];
        while let Some((command, sent)) = self.awaited.front()
            && let Some(numbers) = command.take_reply(self.syntax, &workload.names, &mut input)
        {
            let is_write = matches!(command, Command::Set { .. });
            let answered =
                if let Command::Set { silent: true, .. } = command { NEVER } else { now.0 };
            let operation = |(key, version)| Operation {
                session,
                key,
                version,
                is_write,
                sent: sent.0,
                answered,
            };
            workload.history.extend(numbers.into_iter().map(operation));
            self.awaited.pop_front();
        }
        self.received.drain(..self.received.len() - input.len());
        assert!(self.received.is_empty() || !self.awaited.is_empty(), "a reply to nothing");
    }

    /// Ends the session. Its unanswered writes may or may not take effect.
    fn give_up(&mut self, session: u64, workload: &mut Workload) {
        for (command, Timestamp(sent)) in self.awaited.drain(..) {
            workload.unanswered[usize::from(self.is_udp)] += 1;
            if let Command::Set { key, number: version, .. } = command {
                workload.history.push(Operation {
                    session,
                    key,
                    version,
                    is_write: true,
                    sent,
                    answered: NEVER,
                });
            }
        }
        (self.session, self.unsent, self.received) = (None, Vec::new(), Vec::new());
    }
}
