//! The engine's side of its connections to memcached: what is to be sent, and what comes back.

use super::pipeline::{Fetch, Invalidation, Job, Waiter};
use super::session::State;
use super::{Counter, Engine, Timestamp};
use crate::cache::Key;
use crate::protocol::fetch::{self, Fetched};
use crate::protocol::{Change, Ending, Framing, Garbled, Protocol, Recache, succeeded};

impl Engine {
    /// Bytes for memcached.
    #[inline]
    pub fn unsent(&self, protocol: Protocol) -> &[u8] {
        self.dispatcher.pipelines[protocol as usize].unsent.bytes()
    }

    pub fn sent(&mut self, protocol: Protocol, count: usize) {
        self.dispatcher.pipelines[protocol as usize].unsent.advance(count);
    }

    /// Requests that memcached has yet to answer.
    #[inline]
    pub fn in_flight(&self, protocol: Protocol) -> usize {
        self.dispatcher.pipelines[protocol as usize].len()
    }

    /// Queues a no-op on the text protocol.
    pub fn ping(&mut self) {
        self.dispatcher.pipelines[Protocol::Text as usize].ping();
    }

    /// Puts a no-op before all that waits for a new text connection, so that nothing is believed
    /// of a memcached that has come back wanting a login.
    pub fn greet(&mut self) {
        self.dispatcher.pipelines[Protocol::Text as usize].ping_first();
    }

    /// Takes bytes from memcached. After an error the connection must be given up.
    pub fn received(
        &mut self,
        protocol: Protocol,
        bytes: &[u8],
        now: Timestamp,
    ) -> Result<(), Garbled> {
        self.prefetch_fills(protocol);
        let mut partial = std::mem::take(&mut self.dispatcher.pipelines[protocol as usize].partial);
        if partial.len() == 0 {
            let used = self.finish_jobs(protocol, bytes, now)?;
            partial.tail().extend_from_slice(&bytes[used..]);
        } else {
            partial.tail().extend_from_slice(bytes);
            let used = self.finish_jobs(protocol, partial.bytes(), now)?;
            partial.advance(used);
        }
        self.dispatcher.pipelines[protocol as usize].partial = partial;
        self.unblock();
        Ok(())
    }

    /// Fails all that was on a connection, and returns whether a write was among it. The caller
    /// must have paused the table: those writes may yet be applied.
    pub fn lost(&mut self, protocol: Protocol, now: Timestamp) -> bool {
        let mut had_write = false;
        while let Some(job) = self.dispatcher.pipelines[protocol as usize].pop() {
            had_write |= matches!(
                job,
                Job::Forward { held: Invalidation::Key { .. } | Invalidation::All { .. }, .. }
            );
            self.fail(job, now);
        }
        let pipeline = &mut self.dispatcher.pipelines[protocol as usize];
        pipeline.unsent.clear();
        pipeline.partial.clear();
        self.unblock();
        had_write
    }

    /// Starts loading what the next fills will touch, so that their cache misses overlap.
    fn prefetch_fills(&self, protocol: Protocol) {
        let (table, pipeline) =
            (&self.dispatcher.shared.table, &self.dispatcher.pipelines[protocol as usize]);
        pipeline.next_fetches().for_each(|hash| table.prefetch_set(hash));
        pipeline.next_fetches().for_each(|hash| table.prefetch_fill(hash));
    }

    fn fail(&mut self, job: Job, now: Timestamp) {
        match job {
            Job::Fetch(fetch) => {
                fetch.readers.iter().for_each(|(waiter, _)| self.fail_session(*waiter))
            }
            Job::Forward { held, waiter, .. } => {
                self.release(held, false, now);
                waiter.into_iter().for_each(|waiter| self.fail_session(waiter));
            }
            Job::Ping => {}
        }
    }

    fn fail_session(&mut self, waiter: Waiter) {
        if let Some(session) =
            self.sessions.get(waiter.session).filter(|session| session.client.replies.awaited() > 0)
        {
            session.fail();
            self.sessions.mark_ready(waiter.session);
            self.dispatcher.metrics.add(Counter::DropBackend);
        }
    }

    fn unblock(&mut self) {
        if self.blocked.is_empty()
            || self.dispatcher.pipelines.iter().all(|pipeline| pipeline.is_full())
        {
            return;
        }
        for id in self.blocked.drain(..) {
            if let Some(session) = self
                .sessions
                .get(id)
                .filter(|session| matches!(session.client.state, State::Blocked))
            {
                session.client.state = State::Running;
                self.sessions.mark_ready(id);
            }
        }
    }

    /// Finishes the jobs whose replies are whole, and returns the bytes that those took.
    fn finish_jobs(
        &mut self,
        protocol: Protocol,
        input: &[u8],
        now: Timestamp,
    ) -> Result<usize, Garbled> {
        let mut used = 0;
        while used < input.len() {
            let Some(len) = self.finish_job(protocol, &input[used..], now)? else { break };
            used += len;
        }
        Ok(used)
    }

    /// Returns the length of the reply that `input` starts with; `None` until that is whole.
    #[inline]
    fn finish_job(
        &mut self,
        protocol: Protocol,
        input: &[u8],
        now: Timestamp,
    ) -> Result<Option<usize>, Garbled> {
        let pipeline = &mut self.dispatcher.pipelines[protocol as usize];
        let framing = match pipeline.front().ok_or(Garbled)? {
            Job::Fetch(fetch) => {
                let Some((fetched, len)) = fetch::parse_reply(input, &fetch.key)? else {
                    return Ok(None);
                };
                if let Some(Job::Fetch(fetch)) = &pipeline.pop() {
                    self.finish_fetch(fetch, fetched, len, now);
                }
                return Ok(Some(len));
            }
            Job::Forward { framing, .. } => *framing,
            Job::Ping => Framing::Single,
        };
        let Some((reply, len)) = framing.split(input, &self.dispatcher.shared.sentinel)? else {
            return Ok(None);
        };
        match pipeline.pop() {
            Some(Job::Forward { held, waiter, delivery, .. }) => {
                self.release(held, succeeded(reply), now);
                let (bytes, ending) = delivery.apply(reply);
                if let Some(waiter) = waiter {
                    self.deliver(waiter, reply.len(), now, |out| {
                        out.extend_from_slice(bytes);
                        ending
                    });
                }
            }
            _ if reply == fetch::PONG => {}
            _ => return Err(Garbled),
        }
        Ok(Some(len))
    }

    fn release(&mut self, held: Invalidation, succeeded: bool, now: Timestamp) {
        let shared = &self.dispatcher.shared;
        match held {
            Invalidation::None => {}
            Invalidation::Key { hold, hash, change } => {
                // Again, in case a write that was confirmed meanwhile took the mark off.
                if change == Change::MarkStale {
                    shared.stale.mark(hash);
                }
                if shared.table.release(hold) && succeeded && change == Change::Replace {
                    shared.stale.unmark(hash);
                }
            }
            Invalidation::All { pause, delay_seconds, sent } => {
                if let Some(delay) = delay_seconds {
                    shared.expect_flush(delay, sent, now);
                }
                shared.table.resume(pause);
            }
        }
    }

    fn finish_fetch(&mut self, fetch: &Fetch, fetched: Fetched<'_>, size: usize, now: Timestamp) {
        let (shared, metrics) = (&*self.dispatcher.shared, &mut self.dispatcher.metrics);
        metrics
            .miss_latency
            .saturating_record_n(now.0.saturating_sub(fetch.sent.0), fetch.readers.len() as u64);
        let key = Key { bytes: &fetch.key, hash: fetch.hash };
        let mut item = if let Fetched::Found(item) = fetched { Some(item) } else { None };
        if item.is_some_and(|item| item.recache.stale) {
            shared.stale.mark(key.hash);
        } else if let (Some(item), Some(write_version)) = (&item, fetch.write_version)
            && shared.fill(key, write_version, item, fetch.sent, now)
        {
            shared.stale.unmark(key.hash);
            metrics.add(Counter::Fills);
        }
        for (waiter, format) in &fetch.readers {
            let delivered = self.deliver(*waiter, size, now, |out| {
                if let Fetched::Failed(error) = fetched
                    && format.is_meta()
                {
                    out.extend_from_slice(error);
                    return Ending::Message;
                }
                format.write(key.bytes, item.as_ref(), out)
            });
            if let Some(item) =
                item.as_mut().filter(|item| item.recache.won && format.is_meta() && delivered)
            {
                item.recache = Recache { taken: true, won: false, ..item.recache };
            }
        }
        if let Some(item) = item.filter(|item| item.recache.won) {
            self.dispatcher.forward(
                fetch::return_token(key.bytes, item.cas, &mut self.scratch),
                None,
                now,
            );
            self.dispatcher.metrics.add(Counter::TokensReturned);
        }
    }

    /// Returns whether the session still wanted the reply.
    #[inline]
    fn deliver(
        &mut self,
        waiter: Waiter,
        size: usize,
        now: Timestamp,
        write: impl FnOnce(&mut Vec<u8>) -> Ending,
    ) -> bool {
        let Some(session) = self.sessions.get(waiter.session) else { return false };
        session.note_reply_size(size);
        let wanted = session.client.replies.complete(waiter.slot, write);
        self.sessions.mark_ready(waiter.session);
        self.account(waiter.session, now);
        wanted
    }
}
