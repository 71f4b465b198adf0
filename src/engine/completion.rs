//! The engine's side of its connections to memcached: what is to be sent, and what comes back.

use super::pipeline::{Fetch, Invalidation, LinkId, Pending, Pipeline, Waiter};
use super::session::State;
use super::{Counter, Engine, Timestamp};
use crate::cache::Key;
use crate::protocol::fetch::{self, Fetched};
use crate::protocol::{Change, Ending, Framing, Garbled, Recache, succeeded};

impl Engine {
    /// Bytes for memcached.
    #[inline]
    pub fn unsent(&self, link: impl Into<LinkId>) -> &[u8] {
        let link = link.into();
        self.dispatcher.pipelines[link.index()].unsent.bytes()
    }

    pub fn sent(&mut self, link: impl Into<LinkId>, count: usize) {
        let link = link.into();
        self.dispatcher.pipelines[link.index()].unsent.advance(count);
    }

    /// Requests that memcached has yet to answer.
    #[inline]
    pub fn in_flight(&self, link: LinkId) -> usize {
        self.dispatcher.pipelines[link.index()].len()
    }

    #[inline]
    pub(super) fn pipeline(&mut self, link: LinkId) -> &mut Pipeline {
        &mut self.dispatcher.pipelines[link.index()]
    }

    /// Takes bytes from memcached. After an error the connection must be given up.
    pub fn received(
        &mut self,
        link: impl Into<LinkId>,
        bytes: &[u8],
        now: Timestamp,
    ) -> Result<(), Garbled> {
        let link = link.into();
        self.prefetch_fills(link);
        let mut partial = std::mem::take(&mut self.dispatcher.pipelines[link.index()].partial);
        if partial.len() == 0 {
            let used = self.finish_requests(link, bytes, now)?;
            partial.tail().extend_from_slice(&bytes[used..]);
        } else {
            partial.tail().extend_from_slice(bytes);
            let used = self.finish_requests(link, partial.bytes(), now)?;
            partial.advance(used);
        }
        self.dispatcher.pipelines[link.index()].partial = partial;
        self.unblock();
        Ok(())
    }

    /// Fails all that was on a connection, and returns whether a write was among it. The caller
    /// must have paused the table: those writes may yet be applied.
    pub fn lost(&mut self, link: impl Into<LinkId>, now: Timestamp) -> bool {
        let link = link.into();
        let mut had_write = false;
        while let Some(request) = self.dispatcher.pipelines[link.index()].pop() {
            had_write |= matches!(
                request,
                Pending::Forward {
                    invalidation: Invalidation::Key { .. } | Invalidation::All { .. },
                    ..
                }
            );
            self.fail(request, now);
        }
        let pipeline = &mut self.dispatcher.pipelines[link.index()];
        pipeline.unsent.clear();
        pipeline.partial.clear();
        self.unblock();
        had_write
    }

    /// Ends every connection, as memcached's exit would have.
    pub(super) fn abort_streams(&mut self) {
        if self.sessions.len() == self.sessions.datagrams() {
            return;
        }
        let streams =
            self.sessions.iter().filter(|(_, session)| session.transport == super::Transport::Tcp);
        for id in streams.map(|(id, _)| id).collect::<Vec<_>>() {
            self.sessions.get(id).into_iter().for_each(|session| session.abort());
            self.sessions.account(id);
            self.sessions.mark_ready(id);
        }
    }

    /// Starts loading what the next fills will touch, so that their cache misses overlap.
    fn prefetch_fills(&self, link: LinkId) {
        let (table, pipeline) =
            (&self.dispatcher.shared.table, &self.dispatcher.pipelines[link.index()]);
        pipeline.next_fetches().for_each(|hash| table.prefetch_set(hash));
        pipeline.next_fetches().for_each(|hash| table.prefetch_fill(hash));
    }

    fn fail(&mut self, request: Pending, now: Timestamp) {
        match request {
            Pending::Fetch(fetch) => {
                fetch.readers.iter().for_each(|(waiter, _)| self.fail_session(*waiter))
            }
            Pending::Forward { invalidation, waiter, .. } => {
                self.release(invalidation, false, now);
                waiter.into_iter().for_each(|waiter| self.fail_session(waiter));
            }
            Pending::Ping => {}
        }
    }

    fn fail_session(&mut self, waiter: Waiter) {
        if let Some(session) = self
            .sessions
            .get(waiter.session)
            .filter(|session| session.progress.replies.awaited() > 0)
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
                .filter(|session| matches!(session.progress.state, State::Blocked))
            {
                session.progress.state = State::Running;
                self.sessions.mark_ready(id);
            }
        }
    }

    /// Finishes the requests whose replies are whole, and returns the bytes that those took.
    fn finish_requests(
        &mut self,
        link: LinkId,
        input: &[u8],
        now: Timestamp,
    ) -> Result<usize, Garbled> {
        let mut used = 0;
        while used < input.len() {
            let Some(len) = self.finish_request(link, &input[used..], now)? else { break };
            used += len;
        }
        Ok(used)
    }

    /// Returns the length of the reply that `input` starts with; `None` until that is whole.
    #[inline]
    fn finish_request(
        &mut self,
        link: LinkId,
        input: &[u8],
        now: Timestamp,
    ) -> Result<Option<usize>, Garbled> {
        let pipeline = &mut self.dispatcher.pipelines[link.index()];
        let framing = match pipeline.front().ok_or(Garbled)? {
            Pending::Fetch(fetch) => {
                let Some((fetched, len)) = fetch::parse_reply(input, &fetch.key)? else {
                    return Ok(None);
                };
                if let Some(Pending::Fetch(fetch)) = &pipeline.pop() {
                    self.finish_fetch(fetch, fetched, len, now);
                }
                return Ok(Some(len));
            }
            Pending::Forward { framing, .. } => *framing,
            Pending::Ping => Framing::Single,
        };
        let Some((reply, len)) = framing.split(input, &self.dispatcher.shared.sentinel)? else {
            return Ok(None);
        };
        match pipeline.pop() {
            Some(Pending::Forward { invalidation, waiter, delivery, .. }) => {
                self.release(invalidation, succeeded(reply), now);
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

    fn release(&mut self, invalidation: Invalidation, succeeded: bool, now: Timestamp) {
        let shared = &self.dispatcher.shared;
        match invalidation {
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
        let wanted = session.progress.replies.complete(waiter.slot, write);
        self.sessions.mark_ready(waiter.session);
        self.account(waiter.session, now);
        wanted
    }
}
