//! The engine's side of its connections to memcached: what is to be sent, and what comes back.

use super::pipeline::{Fetch, Held, Job, Waiter};
use super::session::State;
use super::{Counter, Engine, Now};
use crate::cache::Key;
use crate::protocol::fetch::{self, Fetched};
use crate::protocol::{Change, Ending, Framing, Garbled, Lane, Recache, succeeded};

impl Engine {
    /// Bytes for memcached.
    #[inline]
    pub fn unsent(&self, lane: Lane) -> &[u8] {
        self.dispatcher.lanes[lane as usize].unsent.bytes()
    }

    pub fn sent(&mut self, lane: Lane, count: usize) {
        self.dispatcher.lanes[lane as usize].unsent.advance(count);
    }

    /// Requests that memcached has yet to answer.
    #[inline]
    pub fn in_flight(&self, lane: Lane) -> usize {
        self.dispatcher.lanes[lane as usize].len()
    }

    /// Queues a no-op on the text lane.
    pub fn ping(&mut self) {
        self.dispatcher.lanes[Lane::Text as usize].ping();
    }

    /// Puts a no-op before all that waits for a new text connection, so that nothing is believed
    /// of a memcached that has come back wanting a login.
    pub fn greet(&mut self) {
        self.dispatcher.lanes[Lane::Text as usize].ping_first();
    }

    /// Takes bytes from memcached. After an error the connection must be given up.
    pub fn received(&mut self, lane: Lane, bytes: &[u8], now: Now) -> Result<(), Garbled> {
        self.prefetch_fills(lane);
        let mut partial = std::mem::take(&mut self.dispatcher.lanes[lane as usize].partial);
        if partial.len() == 0 {
            let used = self.finish_jobs(lane, bytes, now)?;
            partial.tail().extend_from_slice(&bytes[used..]);
        } else {
            partial.tail().extend_from_slice(bytes);
            let used = self.finish_jobs(lane, partial.bytes(), now)?;
            partial.advance(used);
        }
        self.dispatcher.lanes[lane as usize].partial = partial;
        self.unblock();
        Ok(())
    }

    /// Fails all that was on a connection, and returns whether a write was among it. The caller
    /// must have paused the table: those writes may yet be applied.
    pub fn lost(&mut self, lane: Lane, now: Now) -> bool {
        let mut had_write = false;
        while let Some(job) = self.dispatcher.lanes[lane as usize].pop() {
            had_write |=
                matches!(job, Job::Forward { held: Held::Key { .. } | Held::All { .. }, .. });
            self.fail(job, now);
        }
        let pipeline = &mut self.dispatcher.lanes[lane as usize];
        pipeline.unsent.clear();
        pipeline.partial.clear();
        self.unblock();
        had_write
    }

    /// Starts loading what the next fills will touch, so that their cache misses overlap.
    fn prefetch_fills(&self, lane: Lane) {
        let (table, pipeline) =
            (&self.dispatcher.shared.table, &self.dispatcher.lanes[lane as usize]);
        pipeline.next_fetches().for_each(|hash| table.prefetch_set(hash));
        pipeline.next_fetches().for_each(|hash| table.prefetch_fill(hash));
    }

    fn fail(&mut self, job: Job, now: Now) {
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
            self.dispatcher.tally.add(Counter::DropBackend);
        }
    }

    fn unblock(&mut self) {
        if self.blocked.is_empty()
            || self.dispatcher.lanes.iter().all(|pipeline| pipeline.is_full())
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
    fn finish_jobs(&mut self, lane: Lane, input: &[u8], now: Now) -> Result<usize, Garbled> {
        let mut used = 0;
        while used < input.len() {
            let Some(len) = self.finish_job(lane, &input[used..], now)? else { break };
            used += len;
        }
        Ok(used)
    }

    /// Returns the length of the reply that `input` starts with; `None` until that is whole.
    #[inline]
    fn finish_job(&mut self, lane: Lane, input: &[u8], now: Now) -> Result<Option<usize>, Garbled> {
        let pipeline = &mut self.dispatcher.lanes[lane as usize];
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
        let Some((reply, len)) = framing.split(input, &self.dispatcher.shared.seal)? else {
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

    fn release(&mut self, held: Held, succeeded: bool, now: Now) {
        let shared = &self.dispatcher.shared;
        match held {
            Held::Nothing => {}
            Held::Key { hold, hash, change } => {
                // Again, in case a write that was confirmed meanwhile took the mark off.
                if change == Change::MarkStale {
                    shared.stale.mark(hash);
                }
                if shared.table.release(hold) && succeeded && change == Change::Replace {
                    shared.stale.unmark(hash);
                }
            }
            Held::All { pause, delay_seconds, sent } => {
                if let Some(delay) = delay_seconds {
                    shared.expect_flush(delay, sent, now);
                }
                shared.table.resume(pause);
            }
        }
    }

    fn finish_fetch(&mut self, fetch: &Fetch, fetched: Fetched<'_>, size: usize, now: Now) {
        let (shared, tally) = (&*self.dispatcher.shared, &mut self.dispatcher.tally);
        tally
            .miss_latency
            .saturating_record_n(now.0.saturating_sub(fetch.sent.0), fetch.readers.len() as u64);
        let key = Key { bytes: &fetch.key, hash: fetch.hash };
        let mut item = if let Fetched::Found(item) = fetched { Some(item) } else { None };
        if item.is_some_and(|item| item.recache.stale) {
            shared.stale.mark(key.hash);
        } else if let (Some(item), Some(ticket)) = (&item, fetch.ticket)
            && shared.fill(key, ticket, item, fetch.sent, now)
        {
            shared.stale.unmark(key.hash);
            tally.add(Counter::Fills);
        }
        for (waiter, shape) in &fetch.readers {
            let delivered = self.deliver(*waiter, size, now, |out| {
                if let Fetched::Failed(error) = fetched
                    && shape.is_meta()
                {
                    out.extend_from_slice(error);
                    return Ending::Message;
                }
                shape.write(key.bytes, item.as_ref(), out)
            });
            if let Some(item) =
                item.as_mut().filter(|item| item.recache.won && shape.is_meta() && delivered)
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
            self.dispatcher.tally.add(Counter::TokensReturned);
        }
    }

    /// Returns whether the session still wanted the reply.
    #[inline]
    fn deliver(
        &mut self,
        waiter: Waiter,
        size: usize,
        now: Now,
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
