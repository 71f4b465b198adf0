//! Forwards a command that only memcached can run, and holds the keys that it may change.

use super::{Caller, Dispatcher};
use crate::cache::Key;
use crate::engine::backend::{Fetch, Invalidation, Purpose};
use crate::engine::entries::Before;
use crate::engine::eviction::{ITEM_OVERHEAD, WRITE_STEP};
use crate::engine::ids::BackendId;
use crate::engine::metrics::Counter;
use crate::engine::sessions::Wait;
use crate::protocol::{Change, Effect, Forward, GetAndTouch, ReplyFormat, fetch};

/// The key that a command writes, with its hash, and the kind of write.
type Write<'a> = (Key<'a>, Change);

impl Dispatcher<'_> {
    pub(super) fn forward(
        &mut self,
        forward: Forward<'_>,
        caller: &mut Caller<'_>,
    ) -> Result<(), Wait> {
        caller.await_checks()?;
        let (shared, write) = (self.shared, self.write_of(&forward));
        let reply_size = match write {
            // A `gat`, or an `mg` that writes, returns the item.
            Some((key, change)) if change.may_read() => {
                caller.progress.reply_size.max(shared.sizes.get(key.hash))
            }
            None if forward.effect == Effect::None => caller.progress.reply_size,
            _ => 0,
        };
        let (backend, waiter) =
            self.reserve(forward.protocol, forward.body.len(), reply_size, caller)?;
        let invalidation = self.invalidate(&forward, write, backend);
        let pipeline = self.backends.pipeline(backend);
        caller.progress.last_request = match (write, forward.get_and_touch) {
            // A key of a `gat` is sent as an `mg`, since memcached makes a system call for each `gat`.
            (Some((key, _)), Some(GetAndTouch { ttl, cas, last }))
                if !shared.stale.contains(key.hash) =>
            {
                let fetch = Fetch::new(key, (waiter, ReplyFormat::Classic { cas, last }), self.now);
                pipeline.push_fetch(fetch, Purpose::Touch(invalidation), |out| {
                    fetch::write_request(key.bytes, true, out);
                    fetch::add_touch(ttl, out);
                })
            }
            _ => {
                // memcached counts in place only if no unsent reply quotes the item. It would have
                // sent the reply to a client's `get` by now, so a no-op flushes those to our fetches.
                if matches!(write, Some((_, Change::Count))) && pipeline.len() > 0 {
                    pipeline.push_ping(None);
                }
                pipeline.push_forward(forward, invalidation, Some(waiter))
            }
        };
        Ok(())
    }

    /// Forwards a command of the appliance's own, whose reply nobody waits for.
    pub fn forward_own(&mut self, forward: Forward<'_>, backend: BackendId) {
        let invalidation = self.invalidate(&forward, self.write_of(&forward), backend);
        self.backends.pipeline(backend).push_forward(forward, invalidation, None);
    }

    #[inline]
    fn write_of<'a>(&self, forward: &Forward<'a>) -> Option<Write<'a>> {
        let Effect::Write(key, change) = forward.effect else { return None };
        Some((self.key(key), change))
    }

    /// Holds what a command may change.
    #[inline]
    fn invalidate(
        &mut self,
        forward: &Forward<'_>,
        write: Option<Write<'_>>,
        backend: BackendId,
    ) -> Invalidation {
        let (shared, now, Forward { effect, body, .. }) = (self.shared, self.now, forward);
        self.metrics.add_many(Counter::Writes, (*effect != Effect::None).into());
        if let Effect::Flush(exptime) = *effect {
            let delay_seconds = (exptime > 0).then(|| shared.delay_of(exptime, now));
            return Invalidation::All { pause: shared.table.pause(), delay_seconds, sent: now };
        }
        let Some((key, change)) = write else { return Invalidation::None };
        let (hold, before) = shared.begin_write(key, change, now);
        let own_holds = &mut self.state.own_holds[backend.index()];
        own_holds.note(&hold);
        let replacement = match (before, forward.set) {
            (Before::Dropped(old), Some(set)) => {
                shared.replacement(key, old, set, body, own_holds, now)
            }
            _ => None,
        };
        if change == Change::MarkStale {
            shared.stale.mark(key.hash);
        } else if change.replaces() {
            shared.sizes.note(key.hash, body.len());
        }
        let written = &mut self.state.written;
        if !body.is_empty() {
            *written += key.bytes.len() + body.len() + ITEM_OVERHEAD;
        }
        if *written >= WRITE_STEP {
            shared.eviction.note_written(std::mem::take(written), &shared.table);
        }
        Invalidation::Key {
            hold,
            hash: key.hash,
            change,
            is_kept: before == Before::Kept,
            replacement,
        }
    }
}
