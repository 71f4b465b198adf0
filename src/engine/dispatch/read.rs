//! A read: its hit, or the fetch for its miss.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::{Caller, Dispatcher, RECENT_FETCHES, Ran, Wait};
use crate::cache::{Extent, Key, Lookup, Meta};
use crate::engine::entries::{self, Cached};
use crate::engine::memory::SMALL;
use crate::engine::pipeline::{Fetch, Get, Pending};
use crate::engine::replies::{HitCheck, Slot};
use crate::engine::{Counter, LinkId, Shared, Timestamp};
use crate::protocol::{Item, Protocol, ReplyFormat, Scratch, fetch};

/// An older fetch may bring an item that has since expired, so it takes no more readers.
const MAX_COALESCING_AGE: Duration = Duration::from_millis(50);
/// Bounds the copies that one reply makes.
const MAX_READERS: usize = 64;

impl Dispatcher {
    #[inline(always)]
    fn read_table(&mut self, key: Key<'_>, now: Timestamp) -> Option<(Meta, usize)> {
        if self.shared.sampling.load(Relaxed) {
            self.metrics.sample(key.bytes);
        }
        match self.shared.table.read(key, now.millis(), &mut self.value) {
            Lookup::Hit(meta, len) if self.shared.is_current(key, meta, &self.value[..len]) => {
                return Some((meta, len));
            }
            Lookup::Hit(..) => self.metrics.add(Counter::Revalidations),
            Lookup::Expired => self.metrics.add(Counter::Expiries),
            Lookup::Miss => {}
        }
        None
    }

    /// The caller counts the hit.
    #[inline(always)]
    pub fn look_up(&mut self, key: Key<'_>, format: &ReplyFormat, now: Timestamp) -> Cached<'_> {
        let Some((meta, len)) = self.read_table(key, now) else { return Cached::Miss };
        let cached = Cached::of(meta, &self.value[..len], format);
        if let Cached::Hit(None) = cached {
            self.metrics.add(Counter::AbsentHits);
        }
        cached
    }

    /// `None` if the log has come round to it.
    pub fn read_large(&mut self, meta: Meta, extent: Extent) -> Option<Item<'_>> {
        let Shared { large, table, .. } = &*self.shared;
        Some(entries::item(meta, large.log.read(table, extent, &mut self.large_value)?))
    }

    #[inline(always)]
    pub fn read(
        &mut self,
        key: Key<'_>,
        format: ReplyFormat,
        caller: &mut Caller<'_>,
        now: Timestamp,
    ) -> Result<Ran, Wait> {
        match self.hit(key, &format, caller, now)? {
            Some(ran) => Ok(ran),
            None => self.miss(key, format, caller, now),
        }
    }

    #[inline(always)]
    fn hit(
        &mut self,
        key: Key<'_>,
        format: &ReplyFormat,
        caller: &mut Caller<'_>,
        now: Timestamp,
    ) -> Result<Option<Ran>, Wait> {
        let is_early = caller.progress.replies.awaited() > 0;
        let write_version = (is_early && caller.may_hit_early)
            .then(|| self.shared.table.write_version(key.hash))
            .flatten();
        let may_hit = !is_early || write_version.is_some();
        let Some((meta, len)) = may_hit.then(|| self.read_table(key, now)).flatten() else {
            return Ok(None);
        };
        let item = match Cached::of(meta, &self.value[..len], format) {
            Cached::Hit(item) => item,
            Cached::Large(_, extent) if extent.len > SMALL && !caller.may_ask_large => {
                return Err(Wait::Memory);
            }
            Cached::Large(_, extent) => match self.read_large(meta, extent) {
                None => return Ok(None),
                item => item,
            },
            Cached::Miss => return Ok(None),
        };
        let is_absent = item.is_none();
        let write = |out: &mut Vec<u8>| format.append(key.bytes, item.as_ref(), out);
        if let Some(write_version) = write_version {
            let check =
                HitCheck { hash: key.hash, write_version, expires: meta.expires, is_absent };
            return Ok(Some(Ran::Repeatable(caller.progress.replies.push_unchecked(check, write))));
        }
        caller.progress.replies.push(write);
        self.metrics.add(if caller.is_udp() { Counter::UdpHits } else { Counter::TcpHits });
        self.metrics.add_many(Counter::AbsentHits, is_absent.into());
        Ok(Some(Ran::Locally))
    }

    #[inline(always)]
    pub fn miss(
        &mut self,
        key: Key<'_>,
        format: ReplyFormat,
        caller: &mut Caller<'_>,
        now: Timestamp,
    ) -> Result<Ran, Wait> {
        let ran = if self.shared.stale.contains(key.hash) {
            self.read_stale(key, format, caller, now)?
        } else {
            Ran::Repeatable(self.fetch(key, format, caller, now)?)
        };
        self.metrics.add(if caller.is_udp() { Counter::UdpMisses } else { Counter::TcpMisses });
        Ok(ran)
    }

    /// An `mg` may win the item's recache token, and so runs once. Other reads must not take it.
    #[cold]
    fn read_stale(
        &mut self,
        key: Key<'_>,
        format: ReplyFormat,
        caller: &mut Caller<'_>,
        now: Timestamp,
    ) -> Result<Ran, Wait> {
        caller.await_checks()?;
        match format.without_token(key.bytes, &mut Scratch::default()) {
            Some(forward) => self.forward_for(forward, caller, now)?,
            None => _ = self.fetch(key, format, caller, now)?,
        }
        Ok(Ran::Irrevocably)
    }

    #[inline(always)]
    fn fetch(
        &mut self,
        key: Key<'_>,
        format: ReplyFormat,
        caller: &mut Caller<'_>,
        now: Timestamp,
    ) -> Result<Slot, Wait> {
        let reply_size = caller.progress.reply_size.max(self.shared.sizes.get(key.hash));
        let not_before =
            if caller.progress.replies.awaited() > 0 { caller.progress.last_request } else { 0 };
        let (link, waiter) = self.reserve(Protocol::Text, 0, reply_size, caller)?;
        if let Some(extends) = self.bypasses(key, &format, link, now) {
            let get = Get {
                key: smallvec::SmallVec::from_slice(key.bytes),
                hash: key.hash,
                sent: now,
                reader: (waiter, format),
                ends_line: true,
            };
            caller.progress.last_request = self.pipelines[link.index()].push_get(get, extends);
            self.metrics.add(Counter::Fetches);
            self.metrics.add(Counter::BypassedReads);
            return Ok(waiter.slot);
        }
        let write_version = self.shared.table.write_version(key.hash);
        let pipeline = &mut self.pipelines[link.index()];
        let recent = &mut self.recent_fetches[key.hash as usize % RECENT_FETCHES];
        // Coalescing: the earlier fetch must run after the session's own requests, and equal write
        // versions mean that no write has touched the key since it was queued.
        if let Some(Pending::Fetch(earlier)) = pipeline.request(*recent)
            && earlier.hash == key.hash
            && *earlier.key == *key.bytes
            && *recent >= not_before
            && write_version.is_some()
            && earlier.write_version == write_version
            && now.since(earlier.sent) < MAX_COALESCING_AGE
            && earlier.readers.len() < MAX_READERS
        {
            earlier.readers.push((waiter, format));
            self.metrics.add(Counter::CoalescedFetches);
        } else {
            let out = pipeline.unsent.tail();
            if self.shared.dialect().extstore {
                fetch::write_tagged_request(key.bytes, format.bumps(), &self.shared.sentinel, out);
            } else {
                fetch::write_request(key.bytes, format.bumps(), out);
            }
            if self.shared.eviction.is_evicting() {
                fetch::ask_whether_read(out);
            }
            *recent = pipeline.push(Pending::Fetch(Fetch {
                key: smallvec::SmallVec::from_slice(key.bytes),
                hash: key.hash,
                write_version,
                sent: now,
                readers: [(waiter, format)].into(),
            }));
            self.metrics.add(Counter::Fetches);
        }
        caller.progress.last_request = *recent;
        Ok(waiter.slot)
    }

    /// If a miss is not to be cached, whether its key extends the link's last `get` line.
    #[inline(always)]
    fn bypasses(
        &mut self,
        key: Key<'_>,
        format: &ReplyFormat,
        link: LinkId,
        now: Timestamp,
    ) -> Option<bool> {
        use Counter::{TcpHits, TcpMisses, UdpHits, UdpMisses, Writes};
        let total = |counters: &[Counter]| -> u64 {
            counters.iter().map(|&which| self.reported[which] + self.metrics.counters[which]).sum()
        };
        let totals = || [&[UdpHits, TcpHits][..], &[UdpMisses, TcpMisses], &[Writes]].map(total);
        if !self.bypass.takes(&self.shared.table, key.hash, now, totals) || format.is_meta() {
            return None;
        }
        let dialect = self.shared.dialect();
        let extends = self.pipelines[link.index()].may_extend_get(key.hash, format.wants_cas());
        // A `get` that fails for want of memory takes other clients' replies with it.
        (!dialect.extstore
            && !dialect.limits_buffers
            && (extends || format.has_more_keys() || self.bypass.merges_lone_keys()))
        .then_some(extends)
    }
}
