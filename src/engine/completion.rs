//! What follows from memcached's answers: holds are released, entries filled, and clients answered.

use std::fmt::Display;

use super::Engine;
use super::backend::{BackendConnection, Completion, Fetch, Invalidation, Pending, Purpose};
use super::buffer::SMALL;
use super::ids::{BackendId, Transport, Waiter};
use super::metrics::{Counter, Counters, ThreadMetrics};
use super::sessions::{Limits, MAX_BACKLOG, Session, Sessions};
use super::shared::Shared;
use super::statistics::ThreadStatistics;
use super::time::Timestamp;
use crate::cache::{Key, OwnHolds, WriteVersion};
use crate::protocol::fetch::{self, Fetched};
use crate::protocol::stats::{self, StatsCommand};
use crate::protocol::{Change, Ending, Garbled, Recache, succeeded};

/// A listing of up to this many bytes fits one TCP segment on any path.
const SHORT_LISTING: usize = 512;

impl Engine {
    /// Takes bytes from memcached. After an error the connection gives itself up, so the caller
    /// need not act on it.
    pub fn backend_received(
        &mut self,
        id: BackendId,
        bytes: &[u8],
        now: Timestamp,
    ) -> Result<(), Garbled> {
        // The cache misses of the coming fills are started together, so that they overlap.
        let (table, pipeline) = (&self.shared.table, self.backends.pipeline(id));
        pipeline.next_fetches().for_each(|hash| table.prefetch_set(hash));
        pipeline.next_fetches().for_each(|hash| table.prefetch_fill(hash));
        self.complete(id, now, |backend, completer| {
            backend.received(bytes, now, |completion| completer.complete(completion))
        })
    }

    /// Reports that a backend connection has ended or could not be made.
    pub fn backend_closed(&mut self, id: BackendId, reason: &dyn Display, now: Timestamp) {
        self.complete(id, now, |backend, completer| {
            backend.closed(reason, now, |completion| completer.complete(completion))
        });
    }

    /// As [`Engine::backend_closed`], when the reason is that nothing listens at memcached's address.
    pub fn backend_refused(&mut self, id: BackendId, reason: &dyn Display, now: Timestamp) {
        if id != BackendId::MAIN {
            return self.backend_closed(id, reason, now);
        }
        // This comes first, so that a client whose connection is closed cannot connect again.
        self.shared.set_backend_refuses(true);
        self.backend_closed(id, reason, now);
        self.sessions.abort_streams();
    }

    /// Lets `run` complete the requests of one backend connection, and then does what follows.
    #[inline(always)]
    fn complete<T>(
        &mut self,
        id: BackendId,
        now: Timestamp,
        run: impl FnOnce(&mut BackendConnection, &mut Completer<'_>) -> T,
    ) -> T {
        let Self { shared, sessions, backends, metrics, reported, statistics, .. } = self;
        let (own_holds, tokens) = (&self.dispatch.own_holds[id.index()], Vec::new());
        sessions.set_time(now);
        let mut completer =
            Completer { shared, sessions, metrics, reported, statistics, own_holds, tokens, now };
        let result = run(backends.get(id), &mut completer);
        let tokens = completer.tokens;
        let (mut dispatcher, sessions, scratch) = self.split(now);
        for (key, cas) in tokens {
            dispatcher.forward_own(fetch::return_token(&key, cas, scratch), id);
            dispatcher.metrics.add(Counter::TokensReturned);
        }
        if !dispatcher.backends.pipeline(id).is_full() {
            sessions.wake_for_pipeline(id);
        }
        result
    }
}

/// The parts of an engine that a completed request may change.
struct Completer<'a> {
    shared: &'a Shared,
    sessions: &'a mut Sessions,
    metrics: &'a mut ThreadMetrics,
    reported: &'a Counters,
    statistics: &'a ThreadStatistics,
    /// The holds of the writes on the connection whose requests are being completed.
    own_holds: &'a OwnHolds,
    /// The key and cas of each item whose recache token a fetch took, and no client wanted.
    tokens: Vec<(Box<[u8]>, u64)>,
    now: Timestamp,
}

impl Completer<'_> {
    #[inline(always)]
    fn complete(&mut self, completion: Completion<'_>) {
        match completion {
            Completion::Fetched(fetch, Purpose::Fill(write_version), fetched, reply) => {
                let uses = self.finish_fetch(fetch, write_version, fetched, reply.len());
                self.count_uses(uses, fetched.item().is_some());
            }
            Completion::Fetched(fetch, Purpose::Touch(invalidation), fetched, reply) => {
                self.release(invalidation, Some(reply));
                self.finish_fetch(fetch, None, fetched, reply.len());
                self.metrics.add_many(Counter::TouchMisses, (fetched == Fetched::Absent).into());
            }
            Completion::Got(get, item, size) => {
                self.metrics.miss_latency.saturating_record(self.now.0.saturating_sub(get.sent.0));
                self.shared.sizes.note(get.hash, size);
                let ((waiter, format), item) = (&get.reader, item.as_ref());
                let was_used =
                    self.deliver(*waiter, size, |out| format.append(&get.key, item, out));
                self.count_uses(was_used.into(), item.is_some());
            }
            Completion::Forwarded(forwarded, reply) => {
                self.release(forwarded.invalidation, Some(reply));
                let corrected = forwarded.stats.and_then(|stats| self.finish_stats(stats, reply));
                let (bytes, ending) =
                    forwarded.delivery.apply(corrected.as_deref().unwrap_or(reply));
                if let Some(waiter) = forwarded.waiter {
                    self.deliver(waiter, reply.len(), |out| {
                        out.extend_from_slice(bytes);
                        ending
                    });
                    if forwarded.framing.is_listing() && bytes.len() > SHORT_LISTING {
                        self.sessions.update(waiter.session, |own, _| own.has_listing = true);
                    }
                }
            }
            Completion::Lost(request) => self.fail(request),
        }
    }

    #[cold]
    fn fail(&mut self, request: Pending) {
        match request {
            Pending::Fetch(fetch, purpose) => {
                if let Purpose::Touch(invalidation) = purpose {
                    self.release(invalidation, None);
                }
                fetch.readers.iter().for_each(|(waiter, _)| self.fail_session(*waiter))
            }
            Pending::Get(get) => self.fail_session(get.reader.0),
            Pending::Forward(forwarded) | Pending::Ping(forwarded) => {
                self.release(forwarded.invalidation, None);
                forwarded.waiter.into_iter().for_each(|waiter| self.fail_session(waiter));
            }
        }
    }

    fn fail_session(&mut self, Waiter { session: id, slot }: Waiter) {
        if self.sessions.get(id).is_some_and(|own| slot >= own.progress.replies.first_slot()) {
            self.sessions.update(id, |session, _| session.fail());
            self.metrics.add(Counter::DropBackend);
        }
    }

    /// Returns the reply to give instead of memcached's, if it has to be corrected.
    #[cold]
    fn finish_stats(&mut self, command: StatsCommand, reply: &[u8]) -> Option<Vec<u8>> {
        let connections = self.sessions.count(Transport::Tcp);
        self.statistics.publish([self.reported, &self.metrics.counters], connections);
        let statistics = &self.shared.statistics;
        if command.has_reset(reply) {
            statistics.reset();
        }
        (command == StatsCommand::General)
            .then(|| stats::rewrite(reply, |name, value| statistics.correct(name, value)))
    }

    /// Releases what a write has held. There is no reply if the connection was lost.
    fn release(&mut self, invalidation: Invalidation, reply: Option<&[u8]>) {
        let shared = self.shared;
        match invalidation {
            Invalidation::None => {}
            Invalidation::Key { hold, hash, change, is_kept, replacement } => {
                // The key is marked again, since a write that was confirmed meanwhile unmarks it.
                if change == Change::MarkStale {
                    shared.stale.mark(hash);
                }
                // The entry was kept on the assumption that memcached had not evicted the item.
                if is_kept && reply.is_none_or(|reply| change.may_have_missed(reply)) {
                    shared.table.remove(hash);
                }
                if shared.table.release(hold) && change.replaces() && reply.is_some_and(succeeded) {
                    shared.stale.unmark(hash);
                    if replacement.is_some_and(|entry| shared.replace(&entry, self.now)) {
                        self.metrics.add(Counter::Fills);
                    }
                }
            }
            Invalidation::All { pause, delay_seconds, sent } => {
                if let Some(delay) = delay_seconds {
                    shared.expect_flush(delay, sent, self.now);
                }
                shared.table.resume(pause);
            }
        }
    }

    /// Caches a fetch's answer if that is safe, and gives it to its readers. Returns how many of
    /// them still wanted it.
    fn finish_fetch(
        &mut self,
        fetch: &Fetch,
        write_version: Option<WriteVersion>,
        fetched: Fetched<'_>,
        size: usize,
    ) -> u64 {
        let (shared, latency) = (self.shared, self.now.0.saturating_sub(fetch.sent.0));
        self.metrics.miss_latency.saturating_record_n(latency, fetch.readers.len() as u64);
        let key = Key { bytes: &fetch.key, hash: fetch.hash };
        let mut item = fetched.item();
        // memcached promotes an item only at its second read, so the first is not cached.
        let write_version = write_version
            .filter(|_| !matches!(fetched, Fetched::FirstRead(_) | Fetched::Failed(_)));
        shared.sizes.note(key.hash, size);
        if item.is_some_and(|item| item.recache.stale) {
            shared.stale.mark(key.hash);
        } else if let Some(write_version) = write_version
            && shared.fill(key, write_version, item.as_ref(), fetch.sent, self.now)
        {
            shared.stale.unmark(key.hash);
            self.metrics.add(Counter::Fills);
        }
        let mut uses = 0;
        for (waiter, format) in &fetch.readers {
            let was_used = self.deliver(*waiter, size, |out| match fetched {
                Fetched::Failed(error) => format.write_failure(key.bytes, error, out),
                _ => format.append(key.bytes, item.as_ref(), out),
            });
            uses += u64::from(was_used);
            // Only the first `mg` gets the recache token. Later readers see that it is taken.
            if let Some(item) =
                item.as_mut().filter(|item| item.recache.won && format.is_meta() && was_used)
            {
                item.recache = Recache { taken: true, won: false, ..item.recache };
            }
        }
        if let Some(item) = item.filter(|item| item.recache.won) {
            self.tokens.push((key.bytes.into(), item.cas));
        }
        uses
    }

    /// Corrects `stats`, in which memcached has counted one get however many clients used its answer.
    #[inline]
    fn count_uses(&mut self, uses: u64, found: bool) {
        match (uses, found) {
            (1, _) => {}
            (0, true) => self.metrics.add(Counter::UnusedFound),
            (0, false) => self.metrics.add(Counter::UnusedAbsent),
            (_, true) => self.metrics.add_many(Counter::CoalescedFound, uses - 1),
            (_, false) => self.metrics.add_many(Counter::CoalescedAbsent, uses - 1),
        }
    }

    /// Gives a session a reply of `size` bytes, and checks the hits that waited behind it. Returns
    /// whether the session still wanted the reply.
    #[inline]
    fn deliver(
        &mut self,
        waiter: Waiter,
        size: usize,
        write: impl FnOnce(&mut Vec<u8>) -> Ending,
    ) -> bool {
        let (table, metrics, now) = (&self.shared.table, &mut *self.metrics, self.now);
        let was_used = self.sessions.update(waiter.session, |session, limits| {
            let expected_size = session.progress.replies.expected_size(waiter.slot)?;
            session.note_reply(size, now);
            if size > expected_size + SMALL && drop_unexpected(session, limits, metrics) {
                return None;
            }
            let transport = session.transport();
            session.complete(write, |check| {
                // A write on this connection was queued after the hit's place, so it runs later.
                let passes =
                    table.is_unwritten_by_others(check.hash, check.write_version, self.own_holds)
                        && now.millis() < check.expires;
                match passes {
                    true => metrics.count_hit(transport, check.is_absent),
                    false => metrics.add(Counter::RepeatedReads),
                }
                passes
            });
            Some(())
        });
        was_used.flatten().is_some()
    }
}

/// Drops a reply that is much larger than expected, if there is no room for it and dropping it does
/// no harm. Returns whether it was dropped.
#[cold]
fn drop_unexpected(session: &mut Session, limits: Limits, metrics: &mut ThreadMetrics) -> bool {
    if session.progress.replies.backlog() < MAX_BACKLOG && !limits.replies_are_full {
        return false;
    } else if session.repeat_reads() {
        metrics.add(Counter::RepeatedReads);
    } else if session.transport() == Transport::Udp && limits.replies_are_full {
        session.abort();
        metrics.add(Counter::DropMemory);
    } else {
        return false;
    }
    true
}
