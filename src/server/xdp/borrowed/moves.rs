//! Borrows connections from the kernel, and gives them back.

use std::io;
use std::ops::Range;
use std::os::fd::AsFd;
use std::sync::Arc;

use anyhow::Result;

use super::{Borrowed, CAPTURE_TOKEN, HELPER_TOKEN, INBOX_TOKEN, Reason, Streams};
use crate::engine::{Counter, Engine, SessionId, Timestamp};
use crate::net::tcp::{Connection, Route};
use crate::server::bpf::{Capture, Diverter};
use crate::server::event_loop::{EventLoop, Interest, send};
use crate::server::host::{self, process};
use crate::server::permits::Permits;
use crate::server::tcp::{Directory, Helper, Inbox, Journal, Refusal, Sockets};
use crate::server::xdp::redirector::QueueState;

const SECOND: u64 = 1_000_000_000;
/// How long a borrowing lasts at most. The kernel then judges the connection again, by rules whose
/// changes are not announced too, and refreshes its neighbour and connection tracking entries.
const LEASE: Range<u64> = 20 * SECOND..40 * SECOND;
/// Connections that nobody waits for are given back a few at a time, between requests.
const UNHURRIED_PER_ROUND: usize = 8;
/// While the kernel has no route to a client, it cannot take the connection back. This is how often
/// it is asked again, with and without a reply waiting, and for how long.
const RETRY_WITH_REPLY: u64 = SECOND / 5;
const RETRY_WHEN_IDLE: u64 = 5 * SECOND;
const MAX_RETRY_TIME: u64 = 900 * SECOND;

/// What all the workers' borrowing has in common.
pub struct Borrowing {
    pub directory: Arc<Directory>,
    pub permits: Arc<Permits>,
    pub diverter: Diverter,
    pub borrow_after: u16,
    /// Whom the helpers run as.
    pub user: Option<String>,
}

/// What one worker needs to borrow connections.
pub struct Setup {
    sockets: Sockets,
    inbox: Inbox,
    capture: Capture,
    helper: Helper,
    journal: Journal,
    permits: Arc<Permits>,
    device: u32,
}

impl Borrowing {
    /// For the worker of `queue` on the NIC with the index `device`, which runs on `core`.
    /// `connections` is its share of the limit. This takes privileges.
    pub fn set_up(
        &self,
        device: u32,
        queue: QueueState,
        core: Option<usize>,
        connections: usize,
    ) -> Result<Setup> {
        let (capture, filter) = Capture::load(connections)?;
        let (journal, mover) = (Journal::create()?, self.directory.mover.as_deref());
        let (diversion, user) = (self.diverter.add(filter.as_fd())?, self.user.as_deref());
        let spawn = || Helper::spawn(filter.as_fd(), &diversion, &journal, mover, user);
        let helper = process::on_core(core, spawn)??;
        let inbox = self
            .directory
            .add(move |flow| queue.flows.arrival_queue(flow) == Some(queue.number))?;
        let sockets = Sockets::new(self.directory.clone(), Some(inbox.id), self.borrow_after);
        Ok(Setup {
            sockets,
            inbox,
            capture,
            helper,
            journal,
            permits: self.permits.clone(),
            device,
        })
    }
}

impl Streams {
    pub fn new(setup: Setup, queue: QueueState, event_loop: &EventLoop) -> io::Result<Self> {
        let Setup { sockets, inbox, capture, helper, journal, permits, device } = setup;
        event_loop.poller.add(&inbox, INBOX_TOKEN, Interest::READ)?;
        event_loop.poller.add(&capture, CAPTURE_TOKEN, Interest::READ)?;
        event_loop.poller.add(&helper, HELPER_TOKEN, Interest::READ)?;
        Ok(Self {
            sockets,
            borrowed: Vec::new(),
            active: Vec::new(),
            deadlines: Default::default(),
            ident: rand::random(),
            queue,
            leaving: Default::default(),
            urgent: Vec::new(),
            unhurried: Default::default(),
            late: Vec::new(),
            handed_over: Default::default(),
            granted: Default::default(),
            permits,
            seen_revocations: 0,
            device,
            helper,
            journal,
            capture,
            reserved: 0,
            is_capture_behind: false,
            inbox,
        })
    }

    /// Borrows a connection whose latest request has been read and not yet answered, if it can.
    #[inline(never)]
    pub(super) fn borrow(&mut self, engine: &mut Engine, session: SessionId, now: u64) {
        let Some(client) = self.sockets.client(session) else { return };
        let (index, flow) = (session.index(), client.flow);
        let (granted, flows) = (self.granted.slot(index), &self.queue.flows);
        let key = flows.key(&flow, self.queue.number);
        let Some((_, permit)) =
            granted.as_ref().filter(|(own, permit)| *own == session && permit.is_valid())
        else {
            // The firewall may just have changed. A reply that is sent from now on and then
            // acknowledged shows that it still lets the connection through both ways.
            *granted = self
                .permits
                .grant(self.device, flow.local(), flow.peer())
                .map(|permit| (session, permit));
            if granted.is_some() {
                return client.backoff.await_reply();
            }
            flows.forget_arrival(key);
            return client.backoff.postpone();
        };
        if !host::tcp::info(&client.socket).is_ok_and(|info| info.is_drained) {
            return;
        }
        let (from, to) = ((permit.source_mac, flow.local()), (permit.next_hop_mac, flow.peer()));
        let share = Capture::share_for(client.backoff.longest_request());
        let has_room = self.reserved + share <= self.capture.capacity;
        let Some(route) =
            Route::between(from, to, &permit.tags).filter(|_| has_room && flows.insert(key, index))
        else {
            return client.backoff.postpone();
        };
        let slot = self.journal.allocate();
        let frozen = slot
            .ok_or(Refusal::Other)
            .and_then(|slot| Ok((self.helper.freeze(&client.socket, slot)?, slot)));
        let (state, slot) = match frozen {
            Ok(frozen) => frozen,
            Err(refusal) => {
                slot.into_iter().for_each(|slot| self.journal.release(slot));
                flows.remove(key, index);
                return match refusal {
                    Refusal::Busy => client.backoff.await_reply(),
                    Refusal::Ended | Refusal::Other => client.backoff.postpone(),
                };
            }
        };
        if self.borrowed.len() <= index {
            self.borrowed.resize_with(index + 1, || None);
        }
        self.borrowed[index] = Some(Borrowed {
            connection: Connection::new(state, route, now),
            flow,
            session,
            reason: None,
            is_active: false,
            replies: 0,
            unanswered: 0,
            share: share as u32,
            slot,
            heard_at: now,
            expires_at: now + rand::random_range(LEASE),
            armed_at: u64::MAX,
        });
        self.reserved += share;
        self.note_activity(index, None);
        engine.metrics().add(Counter::Borrows);
    }

    /// Has the kernel get a connection's segments from now on. The caller lists it to be given back.
    #[inline(never)]
    pub(super) fn retire(&mut self, index: usize, reason: Reason) {
        if let Some(borrowed @ Borrowed { reason: None, .. }) = &mut self.borrowed[index] {
            borrowed.reason = Some(reason);
            self.journal.cast_doubt(borrowed.slot);
            let flows = &self.queue.flows;
            flows.remove(flows.key(&borrowed.flow, self.queue.number), index);
            self.leaving.insert(borrowed.flow, index);
        }
    }

    /// Retires the connections for which the firewall, a route or a neighbour has changed.
    #[inline]
    pub fn follow_permits(&mut self) {
        let revocations = self.permits.revocations();
        if std::mem::replace(&mut self.seen_revocations, revocations) != revocations {
            for index in 0..self.borrowed.len() {
                if self.borrowed[index].is_some()
                    && !self
                        .granted
                        .slot(index)
                        .as_ref()
                        .is_some_and(|(_, permit)| permit.is_valid())
                {
                    self.retire(index, Counter::ReturnedHostChange);
                    self.unhurried.push_back(index);
                }
            }
        }
    }

    /// Has the next [`Streams::give_back`] give back every connection.
    pub fn retire_all(&mut self) {
        for index in 0..self.borrowed.len() {
            self.note_activity(index, Some(Counter::ReturnedHostChange));
        }
    }

    /// Gives retired connections back, and then passes on the segments that came for them.
    #[inline]
    pub fn give_back(&mut self, event_loop: &mut EventLoop, now: Timestamp) {
        if self.urgent.is_empty() && self.unhurried.is_empty() && self.late.is_empty() {
            return;
        }
        let mut indexes = std::mem::take(&mut self.urgent);
        indexes.extend(self.unhurried.drain(..self.unhurried.len().min(UNHURRIED_PER_ROUND)));
        indexes.sort_unstable();
        indexes.dedup();
        for index in indexes {
            if self.sockets.is_stopping() {
                self.hand_over(event_loop, index, now);
            }
            self.give_one_back(event_loop, index, now.0);
        }
        for (flow, segment) in std::mem::take(&mut self.late) {
            // Clients that wait their turn at a stop retransmit, and the copies are of no use.
            let is_copy = self.handed_over.get(&flow).is_some_and(|own| own.has_received(&segment));
            // A socket that is still frozen would only send it here again.
            if !is_copy && !self.leaving.contains_key(&flow) {
                self.helper.deliver(flow, &segment);
            }
        }
    }

    /// At a stop, passes a retired connection straight to the mover, with its next request unrun.
    /// One that is still owed a reply or an acknowledgement stays, and goes by way of a new socket.
    #[cold]
    fn hand_over(&mut self, event_loop: &mut EventLoop, index: usize, now: Timestamp) {
        let Some(borrowed @ Borrowed { reason: Some(_), .. }) = &mut self.borrowed[index] else {
            return;
        };
        let (flow, session, mut input) = (borrowed.flow, borrowed.session, Vec::new());
        // The segment with the next request may also acknowledge the last reply.
        self.late.retain(|(own, segment)| {
            let received = (*own == flow).then(|| borrowed.connection.receive(segment, now.0).ok());
            received.flatten().map(|bytes| input.extend_from_slice(bytes)).is_none()
        });
        let (state, queue) = borrowed.connection.record(now.0);
        if queue.is_empty() && self.sockets.give_frozen(event_loop, session, state, &input) {
            self.helper.forget(flow);
            self.handed_over.insert(flow, state);
            self.end_borrowing(&mut event_loop.engine, index);
        } else if !input.is_empty() {
            event_loop.engine.stream_received(session, &input, now);
        }
    }

    fn end_borrowing(&mut self, engine: &mut Engine, index: usize) {
        let Some(borrowed) = self.borrowed[index].take() else { return };
        self.journal.release(borrowed.slot);
        self.reserved -= borrowed.share as usize;
        self.leaving.remove(&borrowed.flow);
        borrowed.reason.into_iter().for_each(|reason| engine.metrics().add(reason));
    }

    fn give_one_back(&mut self, event_loop: &mut EventLoop, index: usize, now: u64) {
        let Some(borrowed @ Borrowed { reason: Some(reason), .. }) = &self.borrowed[index] else {
            return;
        };
        let (session, reason, granted) = (borrowed.session, *reason, self.granted.slot(index));
        let is_stopping = self.sockets.is_stopping();
        let Some(client) = self.sockets.client(session) else { return };
        let (state, in_flight, unsent) = borrowed.connection.export(now);
        let has_output = !event_loop.engine.stream_output(session).is_empty();
        let skips_probe = (has_output && reason == Counter::ReturnedLong)
            || (is_stopping
                && unsent.is_empty()
                && event_loop.engine.stream_needs(session).is_settled);
        let socket = match self.helper.thaw(client.flow, state, in_flight, skips_probe) {
            Err(Refusal::Busy | Refusal::Other)
                if now < borrowed.heard_at + MAX_RETRY_TIME
                    && !event_loop.engine.stream_needs(session).closing =>
            {
                let has_reply = has_output || in_flight.len() + unsent.len() > 0;
                let delay = if has_reply { RETRY_WITH_REPLY } else { RETRY_WHEN_IDLE };
                return self.deadlines.set(index, now + delay);
            }
            socket => socket.inspect_err(|_| self.helper.forget(client.flow)).ok(),
        };
        // A new socket's buffer holds far more than this.
        let takes_unsent = |socket: &_| {
            unsent.is_empty() || send(socket, unsent).is_ok_and(|count| count == unsent.len())
        };
        let socket = socket.filter(takes_unsent);
        // A connection that has only run out of time is not to blame.
        client.backoff.note_return(if reason == Counter::ReturnedExpired {
            u32::MAX
        } else {
            borrowed.replies
        });
        granted.take_if(|_| reason == Counter::ReturnedExpired || reason == Counter::ReturnedLoss);
        self.end_borrowing(&mut event_loop.engine, index);
        self.sockets.restore(event_loop, session, socket);
        self.sockets.serve(event_loop, session);
    }
}
