//! The way out of one request: a hit, a fetch, or a hold and a forward.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::pipeline::{Fetch, Held, Job, Pipeline, Waiter};
use super::session::{Client, State};
use super::shared::cached_item;
use super::{Counter, Now, SessionId, Shared, Tally};
use crate::cache::{Key, Lookup, MAX_VALUE, ValueBuffer};
use crate::protocol::{
    Change, Effect, Ending, Forward, Item, Lane, Request, Scratch, Shape, Ttl, fetch,
};

const RECENT_FETCHES: usize = 1024;
/// An older fetch may bring an item that has since expired, so it takes no more readers.
const MAX_SHARED_AGE: Duration = Duration::from_millis(50);

/// Why a request cannot run yet. Nothing has been done for it.
pub enum Wait {
    ForReplies,
    ForRoom,
}

pub struct Dispatcher {
    pub shared: Arc<Shared>,
    pub tally: Tally,
    pub lanes: [Pipeline; 2],
    /// By hash, the number of the latest fetch.
    recent_fetches: Box<[u64; RECENT_FETCHES]>,
    value: Box<ValueBuffer>,
}

impl Dispatcher {
    pub fn new(shared: Arc<Shared>) -> Self {
        Self {
            shared,
            tally: Tally::default(),
            lanes: Default::default(),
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
        client: &mut Client,
        refuse: bool,
        now: Now,
    ) -> Result<(), Wait> {
        let is_udp = client.replies.messages.is_some();
        match request {
            Request::Read(key, shape) => {
                let key = self.shared.table.key(key);
                match self
                    .look_up(key, now)
                    .filter(|item| item.ttl == Ttl::Never || !shape.wants_ttl())
                {
                    Some(item) => {
                        client.replies.push(|out| shape.write(key.bytes, Some(&item), out));
                        self.tally.add(if is_udp { Counter::UdpHits } else { Counter::TcpHits });
                    }
                    None => self.miss(key, shape, id, client, refuse, now)?,
                }
            }
            Request::Forward(forward) => {
                let waiter = self.reserve(forward.lane, id, client, refuse)?;
                self.forward(forward, Some(waiter), now);
            }
            Request::Answer(bytes, ending) => answer(client, bytes, ending),
            Request::Close(bytes, ending) => {
                answer(client, bytes, ending);
                client.state = State::Closing;
            }
            Request::Tunnel(..) if is_udp => answer(client, b"ERROR\r\n", Ending::Message),
            Request::Tunnel(..) if client.replies.awaited() > 0 => return Err(Wait::ForReplies),
            Request::Tunnel(line, tunnel) => client.state = State::WantsTunnel(line.into(), tunnel),
        }
        Ok(())
    }

    #[inline(always)]
    pub fn look_up(&mut self, key: Key<'_>, now: Now) -> Option<Item<'_>> {
        if self.shared.sampling.load(Relaxed) {
            self.tally.sample(key.bytes);
        }
        match self.shared.table.read(key, now.millis(), &mut self.value) {
            Lookup::Hit(meta, len) => return Some(cached_item(meta, &self.value[..len])),
            Lookup::Expired => self.tally.add(Counter::Expiries),
            Lookup::Miss => {}
        }
        None
    }

    #[inline(always)]
    pub fn miss(
        &mut self,
        key: Key<'_>,
        shape: Shape,
        id: SessionId,
        client: &mut Client,
        refuse: bool,
        now: Now,
    ) -> Result<(), Wait> {
        let is_marked = !shape.is_meta() && self.shared.stale.contains(key.hash);
        let lane = if is_marked { shape.lane() } else { Lane::Text };
        let waiter = self.reserve(lane, id, client, refuse)?;
        if is_marked {
            self.read_without_token(key, (waiter, shape), now);
        } else {
            self.fetch(key, (waiter, shape), now);
        }
        let is_udp = client.replies.messages.is_some();
        self.tally.add(if is_udp { Counter::UdpMisses } else { Counter::TcpMisses });
        Ok(())
    }

    #[cold]
    fn read_without_token(&mut self, key: Key<'_>, (waiter, shape): (Waiter, Shape), now: Now) {
        if let Some(forward) = shape.without_token(key.bytes, &mut Scratch::default()) {
            self.forward(forward, Some(waiter), now);
        }
    }

    #[inline]
    fn reserve(
        &self,
        lane: Lane,
        session: SessionId,
        client: &mut Client,
        refuse: bool,
    ) -> Result<Waiter, Wait> {
        if client.lane != lane && client.replies.awaited() > 0 {
            return Err(Wait::ForReplies);
        }
        if refuse || self.lanes[lane as usize].is_full() {
            return Err(Wait::ForRoom);
        }
        client.lane = lane;
        Ok(Waiter { session, slot: client.replies.reserve() })
    }

    #[inline(always)]
    fn fetch(&mut self, key: Key<'_>, reader: (Waiter, Shape), now: Now) {
        let ticket = self.shared.table.ticket(key.hash);
        let pipeline = &mut self.lanes[Lane::Text as usize];
        let recent = &mut self.recent_fetches[key.hash as usize % RECENT_FETCHES];
        // Equal tickets mean that no write has touched the key since that fetch was queued.
        if let Some(Job::Fetch(earlier)) = pipeline.job(*recent)
            && earlier.hash == key.hash
            && *earlier.key == *key.bytes
            && ticket.is_some()
            && earlier.ticket == ticket
            && now.since(earlier.sent) < MAX_SHARED_AGE
        {
            earlier.readers.push(reader);
            self.tally.add(Counter::SharedFetches);
            return;
        }
        fetch::write_request(key.bytes, reader.1.bumps(), pipeline.unsent.tail());
        let fetch = Fetch {
            key: smallvec::SmallVec::from_slice(key.bytes),
            hash: key.hash,
            ticket,
            sent: now,
            readers: [reader].into(),
        };
        *recent = pipeline.push(Job::Fetch(fetch));
        self.tally.add(Counter::Fetches);
    }

    pub fn forward(&mut self, forward: Forward<'_>, waiter: Option<Waiter>, now: Now) {
        let Forward { lane, head, body, framing, delivery, effect } = forward;
        let shared = &*self.shared;
        let held = match effect {
            Effect::None => Held::Nothing,
            Effect::Write(key, change) => {
                let key = shared.table.key(key);
                let hold = shared.table.hold(key);
                if change == Change::MarkStale {
                    shared.stale.mark(key.hash);
                }
                Held::Key { hold, hash: key.hash, change }
            }
            Effect::Flush(exptime) => {
                let delay_seconds = (exptime > 0).then(|| shared.delay_of(exptime, now));
                Held::All { pause: shared.table.pause(), delay_seconds, sent: now }
            }
        };
        self.tally.add_many(Counter::Writes, (effect != Effect::None).into());
        let pipeline = &mut self.lanes[lane as usize];
        // A `get` would have been sent by now; the fetch that stands for it has to be flushed.
        if matches!(effect, Effect::Write(_, Change::Count)) && pipeline.len() > 0 {
            pipeline.ping();
        }
        for part in [head, body, framing.fence(&shared.seal)] {
            pipeline.unsent.tail().extend_from_slice(part);
        }
        pipeline.push(Job::Forward { held, waiter, framing, delivery });
    }
}

fn answer(client: &mut Client, bytes: &[u8], ending: Ending) {
    client.replies.push(|out| {
        out.extend_from_slice(bytes);
        ending
    });
}
