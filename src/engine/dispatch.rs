//! The way out of one request: a hit, a fetch, or a hold and a forward.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use arrayvec::ArrayVec;

use super::admission::Bypass;
use super::entries::{self, Cached};
use super::eviction::{ITEM_OVERHEAD, WRITE_STEP};
use super::memory::SMALL;
use super::metrics::Counters;
use super::pipeline::{Fetch, Get, Invalidation, LinkId, Pending, Pipeline, Waiter};
use super::replies::{HitCheck, Slot};
use super::session::{Progress, State};
use super::{Counter, SessionId, Shared, ThreadMetrics, Timestamp};
use crate::cache::{Key, Lookup, MAX_VALUE, Meta, ValueBuffer};
use crate::protocol::stats::StatsCommand;
use crate::protocol::{
    Change, Effect, Ending, Forward, Protocol, ReplyFormat, Request, Scratch, fetch,
};

const RECENT_FETCHES: usize = 1024;
const PREFETCHED_KEYS: usize = 32;
/// An older fetch may bring an item that has since expired, so it takes no more readers.
const MAX_COALESCING_AGE: Duration = Duration::from_millis(50);
/// Bounds the copies that one reply makes.
const MAX_READERS: usize = 64;
/// A request or reply of this size takes a bulk link.
const BULK_SIZE: usize = 64 << 10;

/// What a request has to wait for. Nothing has been done for it.
pub enum Wait {
    Replies,
    Pipeline(LinkId),
    Memory,
}

/// What running a request means for repeating it and the reads before it.
pub enum Ran {
    /// Nothing was asked of memcached, and the reply is final.
    Locally,
    /// A read whose reply, in this slot, may yet be dropped.
    Repeatable(Slot),
    /// Nothing up to here can be run again.
    Irrevocably,
}

/// A session, and what it may do at the moment.
pub struct Caller<'a> {
    pub id: SessionId,
    pub progress: &'a mut Progress,
    pub may_ask: bool,
    pub may_ask_large: bool,
    /// Reads that are being repeated go to memcached rather than risk a second repeat.
    pub may_hit_early: bool,
}

impl Caller<'_> {
    #[inline]
    fn is_udp(&self) -> bool {
        self.progress.replies.messages.is_some()
    }

    /// If an unchecked hit failed its check, nothing could be put back before this request.
    #[inline]
    fn await_checks(&self) -> Result<(), Wait> {
        if self.progress.replies.has_unchecked_hits() { Err(Wait::Replies) } else { Ok(()) }
    }

    fn answer(&mut self, bytes: &[u8], ending: Ending) {
        self.progress.replies.push(|out| {
            out.extend_from_slice(bytes);
            ending
        });
    }
}

pub struct Dispatcher {
    pub shared: Arc<Shared>,
    pub metrics: ThreadMetrics,
    /// All that has been taken out of `metrics`.
    pub reported: Counters,
    pub bypass: Bypass,
    pub pipelines: [Pipeline; LinkId::ALL.len()],
    /// By hash, the number of the latest fetch.
    recent_fetches: Box<[u64; RECENT_FETCHES]>,
    value: Box<ValueBuffer>,
    large_value: Vec<u8>,
    /// Bytes stored that [`Shared`] has not been told of.
    written: usize,
}

impl Dispatcher {
    pub fn new(shared: Arc<Shared>) -> Self {
        Self {
            shared,
            metrics: ThreadMetrics::default(),
            reported: Counters::default(),
            bypass: Bypass::default(),
            large_value: Vec::new(),
            pipelines: Default::default(),
            recent_fetches: Box::new([0; RECENT_FETCHES]),
            value: Box::new([0; MAX_VALUE]),
            written: 0,
        }
    }

    /// `is_whole` is false for a request whose end is yet to arrive, and will be skipped.
    #[inline]
    pub fn run(
        &mut self,
        request: Request<'_>,
        is_whole: bool,
        caller: &mut Caller<'_>,
        now: Timestamp,
    ) -> Result<Ran, Wait> {
        match request {
            Request::Read(key, format) => return self.read(key, format, caller, now),
            Request::Answer(bytes, ending) if is_noop(bytes) && !self.may_answer_noop(caller) => {
                let (link, waiter) = self.reserve(Protocol::Text, 0, 0, caller)?;
                let answer = (waiter, bytes.into(), ending);
                caller.progress.last_request = self.pipelines[link.index()].ping_for(Some(answer));
            }
            Request::Answer(bytes, ending) if is_whole => {
                caller.answer(bytes, ending);
                return Ok(Ran::Locally);
            }
            Request::Answer(bytes, ending) => {
                caller.await_checks()?;
                caller.answer(bytes, ending);
            }
            Request::Forward(forward) => self.forward_for(forward, caller, now)?,
            Request::Close(bytes, ending) => {
                caller.await_checks()?;
                caller.answer(bytes, ending);
                caller.progress.state = State::Closing;
            }
            Request::Tunnel(..) if caller.is_udp() => {
                caller.answer(b"ERROR\r\n", Ending::Message);
                return Ok(Ran::Locally);
            }
            Request::Tunnel(..) if caller.progress.replies.awaited() > 0 => {
                return Err(Wait::Replies);
            }
            Request::Tunnel(line, tunnel) => {
                caller.progress.state = State::WantsTunnel(line.into(), tunnel)
            }
        }
        Ok(Ran::Irrevocably)
    }

    /// Starts loading the entries of a multi-get's next keys, so that their cache misses overlap.
    /// Returns how many those are.
    pub fn prefetch<'a>(&self, keys: impl Iterator<Item = &'a [u8]>) -> usize {
        let table = &self.shared.table;
        let hashes = keys.map(|key| table.key(key).hash).inspect(|&hash| table.prefetch_set(hash));
        let hashes: ArrayVec<u64, PREFETCHED_KEYS> = hashes.take(PREFETCHED_KEYS).collect();
        hashes.iter().for_each(|&hash| table.prefetch_entry(hash));
        hashes.len()
    }

    /// A no-op that ends a batch only marks its end. One by itself asks whether memcached is well.
    fn may_answer_noop(&self, caller: &Caller<'_>) -> bool {
        let replies = &caller.progress.replies;
        replies.awaited() > 0 || !(replies.is_empty() || self.shared.table.is_paused())
    }

    #[inline(always)]
    fn read_table(&mut self, key: Key<'_>, now: Timestamp) -> Option<(Meta, usize)> {
        if self.shared.sampling.load(Relaxed) {
            self.metrics.sample(key.bytes);
        }
        match self.shared.table.read(key, now.millis(), &mut self.value) {
            Lookup::Hit(meta, len) if self.shared.is_current(meta) => return Some((meta, len)),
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

    #[inline]
    fn read(
        &mut self,
        key: &[u8],
        format: ReplyFormat,
        caller: &mut Caller<'_>,
        now: Timestamp,
    ) -> Result<Ran, Wait> {
        let key = self.shared.table.key(key);
        let is_early = caller.progress.replies.awaited() > 0;
        let write_version = (is_early && caller.may_hit_early)
            .then(|| self.shared.table.write_version(key.hash))
            .flatten();
        let may_hit = !is_early || write_version.is_some();
        let Some((meta, len)) = may_hit.then(|| self.read_table(key, now)).flatten() else {
            return self.miss(key, format, caller, now);
        };
        let item = match Cached::of(meta, &self.value[..len], &format) {
            Cached::Hit(item) => item,
            Cached::Large(extent) if extent.len > SMALL && !caller.may_ask_large => {
                return Err(Wait::Memory);
            }
            Cached::Large(extent) => {
                let Shared { large, table, .. } = &*self.shared;
                match large.log.read(table, extent, &mut self.large_value) {
                    Some(value) => Some(entries::item(meta, value)),
                    None => return self.miss(key, format, caller, now),
                }
            }
            Cached::Miss => return self.miss(key, format, caller, now),
        };
        let is_absent = item.is_none();
        let write = |out: &mut Vec<u8>| format.append(key.bytes, item.as_ref(), out);
        if let Some(write_version) = write_version {
            let check =
                HitCheck { hash: key.hash, write_version, expires: meta.expires, is_absent };
            return Ok(Ran::Repeatable(caller.progress.replies.push_unchecked(check, write)));
        }
        caller.progress.replies.push(write);
        self.metrics.add(if caller.is_udp() { Counter::UdpHits } else { Counter::TcpHits });
        self.metrics.add_many(Counter::AbsentHits, is_absent.into());
        Ok(Ran::Locally)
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

    /// Chooses a link for a request, and gives its reply a slot.
    #[inline(always)]
    fn reserve(
        &self,
        protocol: Protocol,
        request_size: usize,
        reply_size: usize,
        caller: &mut Caller<'_>,
    ) -> Result<(LinkId, Waiter), Wait> {
        let progress = &mut *caller.progress;
        let is_waiting = progress.replies.awaited() > 0;
        let bulk = request_size.max(reply_size) >= BULK_SIZE || (is_waiting && progress.link.bulk);
        let link = LinkId { protocol, bulk };
        if is_waiting && progress.link != link {
            return Err(Wait::Replies);
        } else if !caller.may_ask || self.pipelines[link.index()].is_full() {
            return Err(Wait::Pipeline(link));
        } else if reply_size > SMALL && !caller.may_ask_large {
            return Err(Wait::Memory);
        }
        progress.link = link;
        Ok((link, Waiter { session: caller.id, slot: progress.replies.reserve(reply_size) }))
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
        if !self.bypass.takes(&self.shared.table, now, totals) || format.is_meta() {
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

    fn forward_for(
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

    /// Sends a key of a `gat` as an `mg`, whose reply memcached does not send by itself.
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

fn is_noop(answer: &[u8]) -> bool {
    matches!(answer, b"MN\r\n" | [0x81, 0x0a, ..])
}
