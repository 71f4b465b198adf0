//! A command that only memcached can run: its hold, and its way to the link.

use super::{Caller, Dispatcher, Wait};
use crate::engine::eviction::{ITEM_OVERHEAD, WRITE_STEP};
use crate::engine::pipeline::{Fetch, Invalidation, Pending, Waiter};
use crate::engine::{Counter, LinkId, Timestamp};
use crate::protocol::stats::StatsCommand;
use crate::protocol::{Change, Effect, Forward, fetch};

impl Dispatcher {
    pub(super) fn forward_for(
        &mut self,
        forward: Forward<'_>,
        caller: &mut Caller<'_>,
        now: Timestamp,
    ) -> Result<(), Wait> {
        caller.await_checks()?;
        let reply_size = match forward.effect {
            Effect::None => caller.progress.reply_size,
            // `gat`, or an `mg` that writes, returns the item.
            Effect::Write(key, change) if change.may_read() => caller
                .progress
                .reply_size
                .max(self.shared.sizes.get(self.shared.table.key(key).hash)),
            _ => 0,
        };
        let (link, waiter) =
            self.reserve(forward.protocol, forward.body.len(), reply_size, caller)?;
        caller.progress.last_request = match self.touch(&forward, link, waiter, now) {
            Some(number) => number,
            None => self.forward(forward, link, Some(waiter), now),
        };
        Ok(())
    }

    /// Sends a key of a `gat` as an `mg`, since memcached would make a system call for each `gat`.
    #[inline]
    fn touch(
        &mut self,
        forward: &Forward<'_>,
        link: LinkId,
        waiter: Waiter,
        now: Timestamp,
    ) -> Option<u64> {
        let (key, ttl, format) = forward.as_get_and_touch()?;
        let key = self.shared.table.key(key);
        if self.shared.stale.contains(key.hash) || !self.shared.dialect().get_flushes {
            return None;
        }
        let invalidation = self.invalidate(forward, now);
        let pipeline = &mut self.pipelines[link.index()];
        fetch::write_request(key.bytes, true, pipeline.unsent.tail());
        fetch::add_touch(ttl, pipeline.unsent.tail());
        let fetch = Fetch {
            key: smallvec::SmallVec::from_slice(key.bytes),
            hash: key.hash,
            write_version: None,
            sent: now,
            readers: [(waiter, format)].into(),
        };
        Some(pipeline.push(Pending::Touch(Box::new((fetch, invalidation)))))
    }

    /// Returns the request's number on the link.
    pub fn forward(
        &mut self,
        forward: Forward<'_>,
        link: LinkId,
        waiter: Option<Waiter>,
        now: Timestamp,
    ) -> u64 {
        let (stats, invalidation) = (StatsCommand::of(&forward), self.invalidate(&forward, now));
        let Forward { head, body, framing, delivery, effect, .. } = forward;
        let pipeline = &mut self.pipelines[link.index()];
        // A `get` would have been sent by now; the fetch that stands for it has to be flushed.
        if matches!(effect, Effect::Write(_, Change::Count)) && pipeline.len() > 0 {
            pipeline.ping();
        }
        for part in [head, body, framing.fence(&self.shared.sentinel)] {
            pipeline.unsent.tail().extend_from_slice(part);
        }
        pipeline.push(Pending::Forward { invalidation, waiter, framing, delivery, stats })
    }

    /// Holds what a command may change.
    #[inline]
    fn invalidate(&mut self, forward: &Forward<'_>, now: Timestamp) -> Invalidation {
        let Forward { effect, body, .. } = *forward;
        self.metrics.add_many(Counter::Writes, (effect != Effect::None).into());
        let shared = &*self.shared;
        match effect {
            Effect::None => Invalidation::None,
            Effect::Write(key, change) => {
                let key = shared.table.key(key);
                let (hold, is_kept) = shared.begin_write(key, change, now);
                if change == Change::MarkStale {
                    shared.stale.mark(key.hash);
                } else if change.replaces() {
                    shared.sizes.note(key.hash, body.len());
                }
                if !body.is_empty() {
                    self.written += key.bytes.len() + body.len() + ITEM_OVERHEAD;
                }
                if self.written >= WRITE_STEP {
                    shared.eviction.note_written(std::mem::take(&mut self.written), &shared.table);
                }
                Invalidation::Key { hold, hash: key.hash, change, is_kept }
            }
            Effect::Flush(exptime) => {
                let delay_seconds = (exptime > 0).then(|| shared.delay_of(exptime, now));
                Invalidation::All { pause: shared.table.pause(), delay_seconds, sent: now }
            }
        }
    }
}
