//! The way out of one request: a hit, a fetch, or a hold and a forward.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::pipeline::{Fetch, Invalidation, Pending, Pipeline, Waiter};
use super::session::{Progress, State};
use super::shared::cached_item;
use super::{Counter, SessionId, Shared, ThreadMetrics, Timestamp};
use crate::cache::{Key, Lookup, MAX_VALUE, ValueBuffer};
use crate::protocol::{
    Change, Effect, Ending, Forward, Item, Protocol, ReplyFormat, Request, Scratch, Ttl, fetch,
};

const RECENT_FETCHES: usize = 1024;
/// An older fetch may bring an item that has since expired, so it takes no more readers.
const MAX_COALESCING_AGE: Duration = Duration::from_millis(50);

/// Why a request cannot run yet. Nothing has been done for it.
pub enum Wait {
    ForReplies,
    ForRoom,
}

pub struct Dispatcher {
    pub shared: Arc<Shared>,
    pub metrics: ThreadMetrics,
    pub pipelines: [Pipeline; super::LinkId::ALL.len()],
    /// By hash, the number of the latest fetch.
    recent_fetches: Box<[u64; RECENT_FETCHES]>,
    value: Box<ValueBuffer>,
}

impl Dispatcher {
    pub fn new(shared: Arc<Shared>) -> Self {
        Self {
            shared,
            metrics: ThreadMetrics::default(),
            pipelines: Default::default(),
            recent_fetches: Box::new([0; RECENT_FETCHES]),
            value: Box::new([0; MAX_VALUE]),
        }
    }

    /// `refuse` turns away whatever needs memcached.
    #[inline]
    pub fn run(
        &mut self,
        request: Request<'_>,
        id: SessionId,
        progress: &mut Progress,
        refuse: bool,
        now: Timestamp,
    ) -> Result<(), Wait> {
        let is_udp = progress.replies.messages.is_some();
        match request {
            Request::Read(key, format) => {
                let key = self.shared.table.key(key);
                match self
                    .look_up(key, now)
                    .filter(|item| item.ttl == Ttl::Never || !format.wants_ttl())
                {
                    Some(item) => {
                        progress.replies.push(|out| format.write(key.bytes, Some(&item), out));
                        self.metrics.add(if is_udp { Counter::UdpHits } else { Counter::TcpHits });
                    }
                    None => self.miss(key, format, id, progress, refuse, now)?,
                }
            }
            Request::Forward(forward) => {
                let waiter = self.reserve(forward.protocol, id, progress, refuse)?;
                self.forward(forward, Some(waiter), now);
            }
            Request::Answer(bytes, ending) => answer(progress, bytes, ending),
            Request::Close(bytes, ending) => {
                answer(progress, bytes, ending);
                progress.state = State::Closing;
            }
            Request::Tunnel(..) if is_udp => answer(progress, b"ERROR\r\n", Ending::Message),
            Request::Tunnel(..) if progress.replies.awaited() > 0 => return Err(Wait::ForReplies),
            Request::Tunnel(line, tunnel) => {
                progress.state = State::WantsTunnel(line.into(), tunnel)
            }
        }
        Ok(())
    }

    #[inline(always)]
    pub fn look_up(&mut self, key: Key<'_>, now: Timestamp) -> Option<Item<'_>> {
        if self.shared.sampling.load(Relaxed) {
            self.metrics.sample(key.bytes);
        }
        match self.shared.table.read(key, now.millis(), &mut self.value) {
            Lookup::Hit(meta, len) => return Some(cached_item(meta, &self.value[..len])),
            Lookup::Expired => self.metrics.add(Counter::Expiries),
            Lookup::Miss => {}
        }
        None
    }

    #[inline(always)]
    pub fn miss(
        &mut self,
        key: Key<'_>,
        format: ReplyFormat,
        id: SessionId,
        progress: &mut Progress,
        refuse: bool,
        now: Timestamp,
    ) -> Result<(), Wait> {
        let is_marked = !format.is_meta() && self.shared.stale.contains(key.hash);
        let protocol = if is_marked { format.protocol() } else { Protocol::Text };
        let waiter = self.reserve(protocol, id, progress, refuse)?;
        if is_marked {
            self.read_without_token(key, (waiter, format), now);
        } else {
            self.fetch(key, (waiter, format), now);
        }
        let is_udp = progress.replies.messages.is_some();
        self.metrics.add(if is_udp { Counter::UdpMisses } else { Counter::TcpMisses });
        Ok(())
    }

    #[cold]
    fn read_without_token(
        &mut self,
        key: Key<'_>,
        (waiter, format): (Waiter, ReplyFormat),
        now: Timestamp,
    ) {
        if let Some(forward) = format.without_token(key.bytes, &mut Scratch::default()) {
            self.forward(forward, Some(waiter), now);
        }
    }

    #[inline]
    fn reserve(
        &self,
        protocol: Protocol,
        session: SessionId,
        progress: &mut Progress,
        refuse: bool,
    ) -> Result<Waiter, Wait> {
        if progress.protocol != protocol && progress.replies.awaited() > 0 {
            return Err(Wait::ForReplies);
        }
        if refuse || self.pipelines[protocol as usize].is_full() {
            return Err(Wait::ForRoom);
        }
        progress.protocol = protocol;
        Ok(Waiter { session, slot: progress.replies.reserve() })
    }

    #[inline(always)]
    fn fetch(&mut self, key: Key<'_>, reader: (Waiter, ReplyFormat), now: Timestamp) {
        let write_version = self.shared.table.write_version(key.hash);
        let pipeline = &mut self.pipelines[Protocol::Text as usize];
        let recent = &mut self.recent_fetches[key.hash as usize % RECENT_FETCHES];
        // Equal write versions mean that no write has touched the key since that fetch was queued.
        if let Some(Pending::Fetch(earlier)) = pipeline.request(*recent)
            && earlier.hash == key.hash
            && *earlier.key == *key.bytes
            && write_version.is_some()
            && earlier.write_version == write_version
            && now.since(earlier.sent) < MAX_COALESCING_AGE
        {
            earlier.readers.push(reader);
            self.metrics.add(Counter::CoalescedFetches);
            return;
        }
        fetch::write_request(key.bytes, reader.1.bumps(), pipeline.unsent.tail());
        let fetch = Fetch {
            key: smallvec::SmallVec::from_slice(key.bytes),
            hash: key.hash,
            write_version,
            sent: now,
            readers: [reader].into(),
        };
        *recent = pipeline.push(Pending::Fetch(fetch));
        self.metrics.add(Counter::Fetches);
    }

    pub fn forward(&mut self, forward: Forward<'_>, waiter: Option<Waiter>, now: Timestamp) {
        let Forward { protocol, head, body, framing, delivery, effect } = forward;
        let shared = &*self.shared;
        let invalidation = match effect {
            Effect::None => Invalidation::None,
            Effect::Write(key, change) => {
                let key = shared.table.key(key);
                let hold = shared.table.hold(key);
                if change == Change::MarkStale {
                    shared.stale.mark(key.hash);
                }
                Invalidation::Key { hold, hash: key.hash, change }
            }
            Effect::Flush(exptime) => {
                let delay_seconds = (exptime > 0).then(|| shared.delay_of(exptime, now));
                Invalidation::All { pause: shared.table.pause(), delay_seconds, sent: now }
            }
        };
        self.metrics.add_many(Counter::Writes, (effect != Effect::None).into());
        let pipeline = &mut self.pipelines[protocol as usize];
        // A `get` would have been sent by now; the fetch that stands for it has to be flushed.
        if matches!(effect, Effect::Write(_, Change::Count)) && pipeline.len() > 0 {
            pipeline.ping();
        }
        for part in [head, body, framing.fence(&shared.sentinel)] {
            pipeline.unsent.tail().extend_from_slice(part);
        }
        pipeline.push(Pending::Forward { invalidation, waiter, framing, delivery });
    }
}

fn answer(progress: &mut Progress, bytes: &[u8], ending: Ending) {
    progress.replies.push(|out| {
        out.extend_from_slice(bytes);
        ending
    });
}
