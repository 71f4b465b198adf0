//! Serves a read, from the table or by a fetch. Every read goes through [`Dispatcher::read`].

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::{Caller, Dispatcher, RECENT_FETCHES, Ran};
use crate::cache::{Key, Lookup, Meta};
use crate::engine::backend::{Fetch, Get, Purpose};
use crate::engine::buffer::SMALL;
use crate::engine::entries::{self, Cached};
use crate::engine::ids::{BackendId, Slot, Transport};
use crate::engine::metrics::Counter;
use crate::engine::sessions::{HitCheck, Wait};
use crate::protocol::{Item, Protocol, ReplyFormat, Scratch, fetch};

/// An older fetch may bring an item that has since expired, so it takes no more readers.
const MAX_COALESCING_AGE: Duration = Duration::from_millis(50);
/// This bounds the copies that are made of one reply from memcached.
const MAX_READERS: usize = 64;

/// The reply to a read that has hit.
#[derive(Clone, Copy)]
pub struct Reply<'a> {
    pub key: &'a [u8],
    pub format: &'a ReplyFormat,
    /// `None` if memcached is known to have no such item.
    pub item: Option<&'a Item<'a>>,
}

/// When a hit would take effect.
pub enum Turn {
    Now,
    /// Once memcached has answered the client's earlier requests. It has to be checked then.
    Later,
    /// The read has failed such a check before. It goes to memcached, where it cannot fail again.
    Never,
}

/// Where the reply to a read goes: into a frame, to a socket, or into a session's queue.
pub trait Destination {
    fn transport(&self) -> Transport;

    #[inline(always)]
    fn turn(&self) -> Turn {
        Turn::Now
    }

    /// Whether there is memory for a reply that is not [`SMALL`].
    fn admits_large_reply(&self) -> bool;

    /// Takes a reply whose turn it is. If this returns false, the reply is queued in the session.
    fn write_now(&mut self, reply: Reply<'_>) -> bool;

    /// Lends `run` the client's session, for a reply that has to be queued or awaited.
    fn with_session(
        &mut self,
        run: impl FnOnce(&mut Caller<'_>) -> Result<Ran, Wait>,
    ) -> Result<Ran, Wait>;
}

impl Destination for Caller<'_> {
    #[inline(always)]
    fn transport(&self) -> Transport {
        self.progress.replies.transport()
    }

    #[inline(always)]
    fn turn(&self) -> Turn {
        match (self.progress.replies.awaited(), self.is_repeat) {
            (0, _) => Turn::Now,
            (_, false) => Turn::Later,
            (_, true) => Turn::Never,
        }
    }

    #[inline(always)]
    fn admits_large_reply(&self) -> bool {
        self.limits.admits_large_reply(self.progress.has_turn)
    }

    #[inline(always)]
    fn write_now(&mut self, _: Reply<'_>) -> bool {
        false
    }

    #[inline(always)]
    fn with_session(
        &mut self,
        run: impl FnOnce(&mut Caller<'_>) -> Result<Ran, Wait>,
    ) -> Result<Ran, Wait> {
        run(self)
    }
}

impl Dispatcher<'_> {
    /// Serves a read, or else does nothing and says what it has to wait for.
    #[inline(always)]
    pub fn read(
        &mut self,
        key: Key<'_>,
        format: ReplyFormat,
        to: &mut impl Destination,
    ) -> Result<Ran, Wait> {
        match self.hit(key, &format, to)? {
            Some(ran) => Ok(ran),
            None => to.with_session(|caller| self.miss(key, format, caller)),
        }
    }

    /// Answers a read from the table. Returns `None` if the table cannot answer it.
    #[inline(always)]
    fn hit(
        &mut self,
        key: Key<'_>,
        format: &ReplyFormat,
        to: &mut impl Destination,
    ) -> Result<Option<Ran>, Wait> {
        let table = &self.shared.table;
        let write_version = match to.turn() {
            Turn::Now => None,
            Turn::Later => match table.write_version(key.hash) {
                None => return Ok(None),
                version => version,
            },
            Turn::Never => return Ok(None),
        };
        let Some((meta, len)) = self.read_table(key) else { return Ok(None) };
        let item = match Cached::of(meta, &self.state.value[..len], format) {
            Cached::Hit(item) => item,
            Cached::Large(extent) if extent.len > SMALL && !to.admits_large_reply() => {
                return Err(Wait::ReplyMemory);
            }
            Cached::Large(extent) => {
                match self.shared.large.log.read(table, extent, &mut self.state.large_value) {
                    Some(value) => Some(entries::item(meta, value)),
                    // The log has wrapped round and overwritten the value.
                    None => return Ok(None),
                }
            }
            Cached::Miss => return Ok(None),
        };
        let (item, is_absent) = (item.as_ref(), item.is_none());
        let append = |out: &mut Vec<u8>| format.append(key.bytes, item, out);
        if let Some(write_version) = write_version {
            let check =
                HitCheck { hash: key.hash, write_version, expires: meta.expires, is_absent };
            let queue = |caller: &mut Caller<'_>| {
                Ok(Ran::Repeatable(caller.progress.replies.push_unchecked(check, append)))
            };
            return to.with_session(queue).map(Some);
        }
        if !to.write_now(Reply { key: key.bytes, format, item }) {
            to.with_session(|caller| {
                caller.progress.replies.push(append);
                Ok(Ran::Answered)
            })?;
        }
        self.metrics.count_hit(to.transport(), is_absent);
        Ok(Some(Ran::Answered))
    }

    /// Copies a key's value out of the table, and returns what is stored with it and its length.
    #[inline(always)]
    fn read_table(&mut self, key: Key<'_>) -> Option<(Meta, usize)> {
        if self.shared.sampling.load(Relaxed) {
            self.metrics.sample(key.bytes);
        }
        match self.shared.table.read(key, self.now.millis(), &mut self.state.value) {
            Lookup::Hit(meta, len)
                if self.shared.is_current(key, meta, &self.state.value[..len]) =>
            {
                return Some((meta, len));
            }
            Lookup::Hit(..) => self.metrics.add(Counter::Revalidations),
            Lookup::Expired => self.metrics.add(Counter::Expiries),
            Lookup::Miss => {}
        }
        None
    }

    #[inline(never)]
    fn miss(
        &mut self,
        key: Key<'_>,
        format: ReplyFormat,
        caller: &mut Caller<'_>,
    ) -> Result<Ran, Wait> {
        let ran = if self.shared.stale.contains(key.hash) {
            self.read_stale(key, format, caller)?
        } else {
            Ran::Repeatable(self.fetch(key, format, caller)?)
        };
        self.metrics.count_miss(caller.transport());
        Ok(ran)
    }

    /// Reads an item that may be marked stale. A client's `mg` may win its recache token, and so
    /// must run only once. Any other read is forwarded as it came, since a fetch would take the token.
    #[cold]
    fn read_stale(
        &mut self,
        key: Key<'_>,
        format: ReplyFormat,
        caller: &mut Caller<'_>,
    ) -> Result<Ran, Wait> {
        caller.await_checks()?;
        match format.without_token(key.bytes, &mut Scratch::default()) {
            Some(forward) => self.forward(forward, caller)?,
            None => _ = self.fetch(key, format, caller)?,
        }
        Ok(Ran::Unrepeatable)
    }

    /// Asks memcached for an item, and returns the slot that the client's reply will have.
    #[inline(always)]
    fn fetch(
        &mut self,
        key: Key<'_>,
        format: ReplyFormat,
        caller: &mut Caller<'_>,
    ) -> Result<Slot, Wait> {
        let (shared, now) = (self.shared, self.now);
        let reply_size = caller.progress.reply_size.max(shared.sizes.get(key.hash));
        let not_before =
            if caller.progress.replies.awaited() > 0 { caller.progress.last_request } else { 0 };
        let (backend, waiter) = self.reserve(Protocol::Text, 0, reply_size, caller)?;
        if let Some(extends) = self.bypasses(key, &format, backend) {
            let get = Get::new(key, (waiter, format), now);
            caller.progress.last_request = self.backends.pipeline(backend).push_get(get, extends);
            self.metrics.add(Counter::Fetches);
            self.metrics.add(Counter::BypassedReads);
            return Ok(waiter.slot);
        }
        let own_holds = &self.state.own_holds[backend.index()];
        let write_version = shared.table.write_version_behind(key.hash, own_holds);
        let pipeline = self.backends.pipeline(backend);
        let recent = &mut self.state.recent_fetches[key.hash as usize % RECENT_FETCHES];
        // The read can share an earlier fetch that runs after the session's own requests. Equal
        // write versions show that no write has touched the key since that fetch was queued.
        if let Some((earlier, Purpose::Fill(earlier_version @ Some(_)))) = pipeline.fetch(*recent)
            && earlier.hash == key.hash
            && *earlier.key == *key.bytes
            && *recent >= not_before
            && *earlier_version == write_version
            && now.since(earlier.sent) < MAX_COALESCING_AGE
            && earlier.readers.len() < MAX_READERS
        {
            earlier.readers.push((waiter, format));
            self.metrics.add(Counter::CoalescedFetches);
        } else {
            let fetch = Fetch::new(key, (waiter, format), now);
            *recent = pipeline.push_fetch(fetch, Purpose::Fill(write_version), |out| {
                if shared.dialect().extstore {
                    fetch::write_tagged_request(key.bytes, format.bumps(), &shared.sentinel, out);
                } else {
                    fetch::write_request(key.bytes, format.bumps(), out);
                }
                if shared.eviction.is_evicting() {
                    fetch::ask_whether_read(out);
                }
            });
            self.metrics.add(Counter::Fetches);
        }
        caller.progress.last_request = *recent;
        Ok(waiter.slot)
    }

    /// Returns `None` for a miss that is to be cached. For one that bypasses the cache, it returns
    /// whether the key can be added to the connection's last `get` line.
    #[inline(always)]
    fn bypasses(&mut self, key: Key<'_>, format: &ReplyFormat, backend: BackendId) -> Option<bool> {
        use Counter::{TcpHits, TcpMisses, UdpHits, UdpMisses, Writes};
        let total = |counters: &[Counter]| -> u64 {
            counters.iter().map(|&which| self.reported[which] + self.metrics.counters[which]).sum()
        };
        let totals = || [&[UdpHits, TcpHits][..], &[UdpMisses, TcpMisses], &[Writes]].map(total);
        let bypass = &mut self.state.bypass;
        if !bypass.takes(&self.shared.table, key.hash, self.now, totals) || format.is_meta() {
            return None;
        }
        let dialect = self.shared.dialect();
        let extends = self.backends.pipeline(backend).may_extend_get(key.hash, format.wants_cas());
        // With either option a `get` can fail for want of memory, and discard other clients' replies.
        (!dialect.extstore
            && !dialect.limits_buffers
            && (extends || format.has_more_keys() || bypass.merges_lone_keys()))
        .then_some(extends)
    }
}
