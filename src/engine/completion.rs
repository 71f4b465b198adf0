//! The engine's side of its links to memcached: what is to be sent, and what comes back.

use super::memory::{MAX_BACKLOG, SMALL};
use super::pipeline::{Fetch, Get, Invalidation, LinkId, Pending, Pipeline, Waiter};
use super::session::State;
use super::{Counter, Engine, Timestamp, Transport};
use crate::cache::Key;
use crate::protocol::fetch::{self, Fetched};
use crate::protocol::stats::{self, StatsCommand};
use crate::protocol::{Change, Ending, Framing, Garbled, Item, Recache, multi_get, succeeded};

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
        self.now = now;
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
        self.unblock(link);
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
                Pending::Touch(_)
                    | Pending::Forward {
                        invalidation: Invalidation::Key { .. } | Invalidation::All { .. },
                        ..
                    }
            );
            self.fail(request, now);
        }
        let pipeline = &mut self.dispatcher.pipelines[link.index()];
        pipeline.unsent.clear();
        pipeline.partial.clear();
        self.unblock(link);
        had_write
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
            Pending::Touch(touch) => {
                self.release(touch.1, None, now);
                self.fail(Pending::Fetch(touch.0), now);
            }
            Pending::Get(get) => self.fail_session(get.reader.0),
            Pending::Forward { invalidation, waiter, .. } => {
                self.release(invalidation, None, now);
                waiter.into_iter().for_each(|waiter| self.fail_session(waiter));
            }
            Pending::Ping(answer) => {
                answer.into_iter().for_each(|(waiter, ..)| self.fail_session(waiter))
            }
        }
    }

    fn fail_session(&mut self, waiter: Waiter) {
        if let Some(session) = self.sessions.get(waiter.session)
            && waiter.slot >= session.progress.replies.first_slot()
        {
            session.fail();
            self.sessions.mark_ready(waiter.session);
            self.account(waiter.session);
            self.dispatcher.metrics.add(Counter::DropBackend);
        }
    }

    #[inline]
    fn unblock(&mut self, link: LinkId) {
        if self.pipeline(link).is_full() {
            return;
        }
        while let Some(id) = self.blocked[link.index()].pop_front() {
            if let Some(session) = self.sessions.get(id)
                && matches!(session.progress.state, State::Blocked)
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
                    let uses = self.finish_fetch(link, fetch, fetched, len, now);
                    self.count_uses(uses, fetched.item().is_some());
                }
                return Ok(Some(len));
            }
            Pending::Touch(touch) => {
                let Some((fetched, len)) = fetch::parse_reply(input, &touch.0.key)? else {
                    return Ok(None);
                };
                if let Some(Pending::Touch(touch)) = pipeline.pop() {
                    self.release(touch.1, Some(&input[..len]), now);
                    self.finish_fetch(link, &touch.0, fetched, len, now);
                    let has_missed = matches!(fetched, Fetched::Absent);
                    self.dispatcher.metrics.add_many(Counter::TouchMisses, has_missed.into());
                }
                return Ok(Some(len));
            }
            Pending::Get(get) => {
                let Some((item, len)) =
                    multi_get::parse_reply(input, &get.key, get.ends_line, pipeline.later_keys())?
                else {
                    return Ok(None);
                };
                if let Some(Pending::Get(get)) = &pipeline.pop() {
                    self.finish_get(get, item.as_ref(), len, now);
                }
                return Ok(Some(len));
            }
            Pending::Forward { framing, .. } => *framing,
            Pending::Ping(_) => Framing::Single,
        };
        let Some((reply, len)) = framing.split(input, &self.dispatcher.shared.sentinel)? else {
            return Ok(None);
        };
        if matches!(pipeline.front(), Some(Pending::Ping(_))) && reply != fetch::PONG {
            return Err(Garbled);
        }
        match pipeline.pop() {
            Some(Pending::Forward { invalidation, waiter, delivery, stats, .. }) => {
                self.release(invalidation, Some(reply), now);
                let corrected = stats.and_then(|command| self.finish_stats(command, reply));
                let (bytes, ending) = delivery.apply(corrected.as_deref().unwrap_or(reply));
                if let Some(waiter) = waiter {
                    self.deliver(waiter, reply.len(), now, |out| {
                        out.extend_from_slice(bytes);
                        ending
                    });
                }
            }
            Some(Pending::Ping(Some((waiter, bytes, ending)))) => {
                self.deliver(waiter, reply.len(), now, |out| {
                    out.extend_from_slice(&bytes);
                    ending
                });
            }
            _ => {}
        }
        Ok(Some(len))
    }

    /// Returns the reply to give instead.
    #[cold]
    fn finish_stats(&mut self, command: StatsCommand, reply: &[u8]) -> Option<Vec<u8>> {
        self.publish_statistics();
        let statistics = &self.dispatcher.shared.statistics;
        if command.has_reset(reply) {
            statistics.reset();
        }
        (command == StatsCommand::General)
            .then(|| stats::rewrite(reply, |name, value| statistics.correct(name, value)))
    }

    /// There is no reply if the connection was lost.
    fn release(&mut self, invalidation: Invalidation, reply: Option<&[u8]>, now: Timestamp) {
        let shared = &self.dispatcher.shared;
        match invalidation {
            Invalidation::None => {}
            Invalidation::Key { hold, hash, change, is_kept } => {
                // Again, in case a write that was confirmed meanwhile took the mark off.
                if change == Change::MarkStale {
                    shared.stale.mark(hash);
                }
                // memcached may have evicted the item.
                if is_kept && reply.is_none_or(|reply| change.may_have_missed(reply)) {
                    shared.table.remove(hash);
                }
                if shared.table.release(hold) && change.replaces() && reply.is_some_and(succeeded) {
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

    /// Returns how many of its readers still wanted it.
    fn finish_fetch(
        &mut self,
        link: LinkId,
        fetch: &Fetch,
        fetched: Fetched<'_>,
        size: usize,
        now: Timestamp,
    ) -> u64 {
        let (shared, metrics) = (&*self.dispatcher.shared, &mut self.dispatcher.metrics);
        metrics
            .miss_latency
            .saturating_record_n(now.0.saturating_sub(fetch.sent.0), fetch.readers.len() as u64);
        let key = Key { bytes: &fetch.key, hash: fetch.hash };
        let mut item = fetched.item();
        // memcached keeps an item longer only from its second read on, so it has to see that one too.
        let write_version = (fetch.write_version)
            .filter(|_| !matches!(fetched, Fetched::FirstRead(_) | Fetched::Failed(_)));
        shared.sizes.note(key.hash, size);
        if item.is_some_and(|item| item.recache.stale) {
            shared.stale.mark(key.hash);
        } else if let Some(write_version) = write_version
            && shared.fill(key, write_version, item.as_ref(), fetch.sent, now)
        {
            shared.stale.unmark(key.hash);
            metrics.add(Counter::Fills);
        }
        let mut uses = 0;
        for (waiter, format) in &fetch.readers {
            let delivered = self.deliver(*waiter, size, now, |out| {
                if let Fetched::Failed(error) = fetched {
                    return format.write_failure(key.bytes, error, out);
                }
                format.append(key.bytes, item.as_ref(), out)
            });
            uses += u64::from(delivered);
            if let Some(item) =
                item.as_mut().filter(|item| item.recache.won && format.is_meta() && delivered)
            {
                item.recache = Recache { taken: true, won: false, ..item.recache };
            }
        }
        if let Some(item) = item.filter(|item| item.recache.won) {
            self.dispatcher.forward(
                fetch::return_token(key.bytes, item.cas, &mut self.scratch),
                link,
                None,
                now,
            );
            self.dispatcher.metrics.add(Counter::TokensReturned);
        }
        uses
    }

    #[inline]
    fn finish_get(&mut self, get: &Get, item: Option<&Item<'_>>, size: usize, now: Timestamp) {
        self.dispatcher.metrics.miss_latency.saturating_record(now.0.saturating_sub(get.sent.0));
        self.dispatcher.shared.sizes.note(get.hash, size);
        let (waiter, format) = &get.reader;
        let delivered = self.deliver(*waiter, size, now, |out| format.append(&get.key, item, out));
        self.count_uses(delivered.into(), item.is_some());
    }

    /// For `stats`: memcached has counted one get, and so many clients have had its answer.
    #[inline]
    fn count_uses(&mut self, uses: u64, found: bool) {
        match (uses, found) {
            (1, _) => {}
            (0, true) => self.dispatcher.metrics.add(Counter::UnusedFound),
            (0, false) => self.dispatcher.metrics.add(Counter::UnusedAbsent),
            (_, true) => self.dispatcher.metrics.add_many(Counter::CoalescedFound, uses - 1),
            (_, false) => self.dispatcher.metrics.add_many(Counter::CoalescedAbsent, uses - 1),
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
        let Some(expected_size) = session.progress.replies.expected_size(waiter.slot) else {
            return false;
        };
        session.note_reply_size(size);
        let wanted = size <= expected_size + SMALL || !self.drop_unexpected(waiter);
        if wanted {
            self.complete(waiter, now, write);
        }
        self.sessions.mark_ready(waiter.session);
        self.account(waiter.session);
        wanted
    }

    /// Gives a session its reply, and checks the hits that waited for it.
    #[inline(always)]
    fn complete(
        &mut self,
        waiter: Waiter,
        now: Timestamp,
        write: impl FnOnce(&mut Vec<u8>) -> Ending,
    ) {
        let Some(session) = self.sessions.get(waiter.session) else { return };
        let (table, metrics) = (&self.dispatcher.shared.table, &mut self.dispatcher.metrics);
        let replies = &mut session.progress.replies;
        if replies.output.len() == 0 {
            session.active_at = now;
        }
        replies.complete(write);
        let hits =
            if session.transport == Transport::Udp { Counter::UdpHits } else { Counter::TcpHits };
        let all_passed = replies.release(|check| {
            let passes = table.write_version(check.hash) == Some(check.write_version)
                && now.millis() < check.expires;
            metrics.add(if passes { hits } else { Counter::RepeatedReads });
            metrics.add_many(Counter::AbsentHits, (passes && check.is_absent).into());
            passes
        });
        if all_passed {
            session.input.commit(replies.first_slot());
        } else if !session.repeat_reads() {
            debug_assert!(false, "only reads run behind an unchecked hit");
            session.fail();
        }
    }

    /// Drops a reply that is much larger than expected, if there is no room for it and that does no
    /// harm. Returns whether it did.
    #[cold]
    fn drop_unexpected(&mut self, waiter: Waiter) -> bool {
        let Some(session) = self.sessions.get(waiter.session) else { return true };
        if session.progress.replies.backlog() < MAX_BACKLOG && !self.memory.replies_are_full() {
            return false;
        } else if session.repeat_reads() {
            self.dispatcher.metrics.add(Counter::RepeatedReads);
        } else if session.transport == Transport::Udp && self.memory.replies_are_full() {
            session.abort();
            self.dispatcher.metrics.add(Counter::DropMemory);
        } else {
            return false;
        }
        true
    }
}
