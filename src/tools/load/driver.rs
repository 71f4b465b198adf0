//! Paces requests, matches replies to them, and times each.

use std::collections::VecDeque;
use std::io;
use std::time::Duration;

use super::conversation::{Conversation, Operation, Progress};
use super::requests::RequestStream;
use super::stopwatch::Stopwatch;
use super::{Arrival, Command, Keyspace, Options, Outcome, Wire};
use crate::protocol::{Framing, Sentinel, udp};
use crate::server::host::process;

const BURST: usize = 64;
/// Well within the 65,536 request ids.
const MAX_PENDING_PER_FLOW: usize = 16_384;
const TIMEOUT_CHECKS: u64 = 10;
const MILLISECOND: Duration = Duration::from_millis(1);
/// A time slice ends after this much silence, although requests may still be unanswered.
const QUIET: Duration = Duration::from_millis(10);

struct PendingRequest {
    operation: Operation,
    /// Nanoseconds into the run.
    due: u64,
    sent: u64,
    is_measured: bool,
    /// The datagrams so far of a longer message.
    partial: Vec<u8>,
}

#[derive(Default)]
struct Flow {
    first_id: u16,
    /// By id; `None` once answered.
    pending: VecDeque<Option<PendingRequest>>,
    unread: Vec<u8>,
}

pub struct Driver<'a> {
    options: &'a Options,
    conversation: Conversation<'a>,
    flows: Vec<Flow>,
    /// Requests a second, for an open loop.
    rate: Option<u64>,
    /// In a closed loop, the flow of each request that may be sent. With fewer requests in flight
    /// than flows, the flows take turns.
    credits: VecDeque<usize>,
    max_in_flight: usize,
    /// Flows whose connections are to be closed.
    finished: Vec<usize>,
    /// A request that the wire had no room for.
    unsent: Option<Operation>,
    request: Vec<u8>,
    /// In this time slice.
    issued: u64,
    in_flight: usize,
    clock: Stopwatch,
    began: u64,
    measure_from: u64,
    timeouts_checked_at: u64,
    sentinel: Sentinel,
    outcome: Outcome,
}

impl<'a> Driver<'a> {
    pub fn new(options: &'a Options, keyspace: &'a Keyspace, requests: RequestStream) -> Self {
        let flows = usize::from(options.flows);
        let max_in_flight = options.in_flight.map_or(flows, |count| count as usize);
        let mut driver = Self {
            options,
            rate: None,
            conversation: Conversation::new(options, keyspace, requests),
            flows: (0..flows).map(|_| Flow::default()).collect(),
            credits: VecDeque::new(),
            max_in_flight,
            finished: Vec::new(),
            unsent: None,
            request: Vec::new(),
            issued: 0,
            in_flight: 0,
            clock: Stopwatch::stopped(),
            began: 0,
            measure_from: 0,
            timeouts_checked_at: 0,
            sentinel: Sentinel::new(0, 0),
            outcome: Outcome::default(),
        };
        driver.set_rate(options.rate);
        driver
    }

    pub(super) fn set_rate(&mut self, rate: Option<u64>) {
        let flows = self.flows.len();
        self.rate = rate;
        self.credits = (0..self.max_in_flight.max(flows)).map(|credit| credit % flows).collect();
    }

    /// Has `work` count in the caller's `outcome`.
    pub(super) fn adding_to<T>(
        &mut self,
        outcome: &mut Outcome,
        work: impl FnOnce(&mut Self) -> T,
    ) -> T {
        std::mem::swap(&mut self.outcome, outcome);
        self.outcome.offered_rate = self.rate;
        let result = work(self);
        std::mem::swap(&mut self.outcome, outcome);
        result
    }

    /// Warms up, measures for `duration`, and lets the server finish. No time passes for the
    /// requests that are left until the next time slice begins.
    pub(super) fn run_slice(
        &mut self,
        wire: &mut dyn Wire,
        duration: Duration,
        warmed_up: &mut dyn FnMut(),
    ) -> io::Result<()> {
        self.clock.start();
        (self.began, self.issued) = (self.clock.now(), 0);
        self.measure_from = self.began + self.options.warm_up.as_nanos() as u64;
        let (end, mut cpu_at_start) = (self.measure_from + duration.as_nanos() as u64, None);
        loop {
            let now = self.clock.now();
            if now >= self.measure_from && cpu_at_start.is_none() {
                warmed_up();
                cpu_at_start = Some(process::thread_cpu_time());
            }
            if now >= end || Some(self.outcome.sent) == self.options.requests {
                self.outcome.duration +=
                    Duration::from_nanos(now.saturating_sub(self.measure_from));
                self.outcome.generator_cpu +=
                    process::thread_cpu_time() - cpu_at_start.unwrap_or_default();
                return self.drain(wire, QUIET);
            }
            let timeout = self.issue(wire, now);
            self.exchange(wire, timeout, now)?;
        }
    }

    /// Waits until every request is answered or lost.
    pub(super) fn await_replies(&mut self, wire: &mut dyn Wire) -> io::Result<()> {
        self.clock.start();
        self.drain(wire, Duration::MAX)?;
        if let Some(operation) = self.unsent.take() {
            self.conversation.abandon(&operation);
        }
        Ok(())
    }

    /// Receives until nothing is in flight, or nothing has come for `quiet`; then stops the clock.
    fn drain(&mut self, wire: &mut dyn Wire, quiet: Duration) -> io::Result<()> {
        let mut heard_at = self.clock.now();
        while self.in_flight > 0 && Duration::from_nanos(self.clock.now() - heard_at) < quiet {
            heard_at = self.exchange(wire, MILLISECOND, self.clock.now())?.unwrap_or(heard_at);
        }
        let quiet_at = self.clock.now() + wire.linger().as_nanos() as u64;
        while self.clock.now() < quiet_at {
            self.exchange(wire, MILLISECOND, self.clock.now())?;
        }
        self.clock.stop();
        Ok(())
    }

    /// Sends, receives and checks the timeouts. Returns when something arrived, if anything did.
    #[inline]
    fn exchange(
        &mut self,
        wire: &mut dyn Wire,
        timeout: Duration,
        now: u64,
    ) -> io::Result<Option<u64>> {
        let mut arrived_at = None;
        wire.exchange(timeout, &mut |flow, arrival| {
            // One reading of the clock serves a closed loop's whole batch.
            let earlier = arrived_at.filter(|_| self.rate.is_none());
            let now = *arrived_at.insert(earlier.unwrap_or_else(|| self.clock.now()));
            self.arrive(flow, arrival, now);
        })?;
        self.finished.drain(..).for_each(|flow| wire.close(flow));
        let timeout = self.options.timeout.as_nanos() as u64;
        if now - self.timeouts_checked_at > timeout / TIMEOUT_CHECKS {
            self.timeouts_checked_at = now;
            self.expire(wire, now.saturating_sub(timeout));
        }
        Ok(arrived_at)
    }

    /// Sends what is due, and returns how long the driver may then wait.
    fn issue(&mut self, wire: &mut dyn Wire, now: u64) -> Duration {
        for _ in 0..BURST {
            let (flow, due) = match self.rate {
                Some(rate) => (
                    self.issued as usize % self.flows.len(),
                    self.began
                        + (u128::from(self.issued) * 1_000_000_000 / u128::from(rate)) as u64,
                ),
                None if self.in_flight >= self.max_in_flight => return MILLISECOND,
                None => (self.credits[0], now),
            };
            if due > now {
                // Sleep is too coarse to keep a schedule by, so the last 3 ms are spun.
                return if due - now > 3_000_000 || self.options.unhurried {
                    MILLISECOND
                } else {
                    Duration::ZERO
                };
            }
            let pending = self.flows[flow].pending.len();
            if pending >= MAX_PENDING_PER_FLOW || Some(self.outcome.sent) == self.options.requests {
                self.credits.rotate_left(self.credits.len().min(1));
                return MILLISECOND;
            }
            let operation = self.unsent.take().unwrap_or_else(|| {
                self.request.clear();
                self.conversation.compose(&mut self.request)
            });
            if !wire.send(
                flow,
                self.flows[flow].first_id.wrapping_add(pending as u16),
                &self.request,
            ) {
                self.unsent = Some(operation);
                return MILLISECOND;
            }
            let is_measured = due >= self.measure_from;
            self.flows[flow].pending.push_back(Some(PendingRequest {
                operation,
                due,
                sent: now,
                is_measured,
                partial: Vec::new(),
            }));
            self.credits.pop_front();
            (self.issued, self.in_flight) = (self.issued + 1, self.in_flight + 1);
            self.outcome.sent += u64::from(is_measured);
        }
        Duration::ZERO
    }

    #[inline]
    fn arrive(&mut self, flow: usize, arrival: Arrival<'_>, now: u64) {
        match arrival {
            Arrival::Datagram(datagram) => self.datagram(flow, datagram, now),
            Arrival::Closed => self.lose_all(flow),
            Arrival::Bytes(bytes) => {
                let mut unread = std::mem::take(&mut self.flows[flow].unread);
                if unread.is_empty() {
                    unread.extend_from_slice(&bytes[self.replies(flow, bytes, now)..]);
                } else {
                    unread.extend_from_slice(bytes);
                    unread.drain(..self.replies(flow, &unread, now));
                }
                self.flows[flow].unread = unread;
            }
        }
    }

    /// Takes the whole replies at the start of a stream's `bytes`, and returns their length.
    #[inline]
    fn replies(&mut self, flow: usize, bytes: &[u8], now: u64) -> usize {
        let mut used = 0;
        while let Ok(Some((reply, len))) = Framing::Values.split(&bytes[used..], &self.sentinel) {
            self.message(flow, 0, reply, now);
            used += len;
        }
        used
    }

    #[inline]
    fn datagram(&mut self, flow: usize, datagram: &[u8], now: u64) {
        let Some(udp::Datagram { id, sequence, total, bytes }) = udp::parse(datagram) else {
            return self.outcome.wrong += 1;
        };
        let at = usize::from(id.wrapping_sub(self.flows[flow].first_id));
        // Otherwise it has already been counted as lost.
        let Some(Some(pending)) = self.flows[flow].pending.get_mut(at) else { return };
        match (total, pending.partial.len()) {
            (0, 0) => {}
            (1, 0) => self.message(flow, at, bytes, now),
            (_, len) if len == usize::from(sequence) * udp::CHUNK => {
                pending.partial.extend_from_slice(bytes);
                if u32::from(sequence) + 1 == u32::from(total) {
                    let message = std::mem::take(&mut pending.partial);
                    self.message(flow, at, &message, now);
                }
            }
            _ => self.finish(flow, at, None),
        }
    }

    /// Verifies a whole reply, or one UDP message of it.
    #[inline]
    fn message(&mut self, flow: usize, at: usize, message: &[u8], now: u64) {
        let Some(Some(pending)) = self.flows[flow].pending.get_mut(at) else {
            return self.outcome.wrong += 1;
        };
        if self.options.expect_echo {
            return self.finish(flow, at, Some(now));
        }
        match self.conversation.check(&mut pending.operation, message, &mut self.outcome) {
            Progress::Partial => {}
            Progress::Answered => self.finish(flow, at, Some(now)),
            Progress::Failed => self.finish(flow, at, None),
        }
    }

    /// `answered_at` is `None` for a request that is given up on.
    #[inline]
    fn finish(&mut self, index: usize, at: usize, answered_at: Option<u64>) {
        let flow = &mut self.flows[index];
        let Some(pending) = flow.pending[at].take() else { return };
        while let Some(None) = flow.pending.front() {
            flow.pending.pop_front();
            flow.first_id = flow.first_id.wrapping_add(1);
        }
        self.in_flight -= 1;
        if self.options.reconnect && flow.pending.is_empty() && answered_at.is_some() {
            self.finished.push(index);
        }
        if self.rate.is_none() {
            self.credits.push_back(index);
        }
        if answered_at.is_none() {
            self.conversation.abandon(&pending.operation);
        }
        match answered_at {
            _ if !pending.is_measured => {}
            Some(now) => {
                self.outcome.answered += 1;
                self.outcome.sets += u64::from(pending.operation.command == Command::Set);
                self.outcome.operations[pending.operation.command as usize] += 1;
                self.outcome.latency.saturating_record(now.saturating_sub(pending.due));
            }
            None => self.outcome.lost += 1,
        }
    }

    fn lose_all(&mut self, flow: usize) {
        self.flows[flow].unread.clear();
        while !self.flows[flow].pending.is_empty() {
            self.finish(flow, 0, None);
        }
    }

    fn expire(&mut self, wire: &mut dyn Wire, sent_before: u64) {
        for flow in 0..self.flows.len() {
            while matches!(self.flows[flow].pending.front(), Some(Some(pending)) if pending.sent < sent_before)
            {
                if self.options.transport.is_tcp() {
                    wire.reset(flow);
                    self.lose_all(flow);
                } else {
                    self.finish(flow, 0, None);
                }
            }
        }
    }
}
