//! What the two I/O shells have in common: an engine, its links to memcached, a poller and a clock.

mod link;
mod poller;

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::time::{Duration, Instant};

use crossbeam_channel::Sender;

pub use poller::{Interest, Poller, wait_for_input};

use crate::engine::{Engine, Now, Shared, Tally};
use crate::protocol::Lane;
use crate::server::backend::Connector;
use link::Link;

/// How often a thread reports, and so the longest that it sleeps.
pub const TICK: Duration = Duration::from_millis(100);
/// Poller tokens below this belong to the links.
pub const FIRST_TOKEN: u64 = 2;
const READ_SIZE: usize = 256 << 10;

/// What every thread of one appliance is given.
pub struct Context {
    pub shared: Arc<Shared>,
    pub connector: Arc<Connector>,
    pub reports: Sender<Report>,
    pub started: Instant,

    /// Links that are down or unanswered.
    pub links_in_doubt: AtomicUsize,
}

impl Context {
    #[inline]
    pub fn now(&self) -> Now {
        Now(self.started.elapsed().as_nanos() as u64)
    }
}

/// Which thread a report is from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Source {
    Queue(u32),
    Relay(usize),
}

/// What a thread has done since its last report, and what it holds now.
pub struct Report {
    pub source: Source,
    pub tally: Tally,
    pub sessions: usize,
    pub buffered_bytes: usize,
    /// AF_XDP frames that are neither free nor given to the kernel for receiving.
    pub frames_out: usize,
}

pub struct Shell {
    pub engine: Engine,
    pub poller: Poller,
    pub context: Arc<Context>,
    /// For one read at a time.
    pub buffer: Box<[u8]>,
    links: [Link; 2],
    source: Source,
    ticked_at: Now,
    timed_hits: u64,
}

impl Shell {
    pub fn new(context: Arc<Context>, source: Source) -> io::Result<Self> {
        Ok(Self {
            engine: Engine::new(context.shared.clone()),
            poller: Poller::new()?,
            buffer: vec![0; READ_SIZE].into(),
            links: [Lane::Text, Lane::Binary].map(|lane| Link::new(lane, context.clone())),
            context,
            source,
            ticked_at: Now::default(),
            timed_hits: 0,
        })
    }

    /// Reads from memcached if `token` is a link's, and says whether it was.
    pub fn handle_link(&mut self, token: u64, now: Now) -> bool {
        let Some(link) = self.links.get_mut(token as usize) else { return false };
        link.read(&mut self.engine, &mut self.buffer, now);
        true
    }

    /// Sends memcached what the engine has for it, in one write for each lane.
    #[inline]
    pub fn flush(&mut self, now: Now) {
        for link in &mut self.links {
            link.write(&mut self.engine, &self.poller, now);
        }
    }

    /// How long the thread may sleep. Unsent requests may be waiting out a link's backoff.
    pub fn patience(&self) -> Duration {
        let has_unsent =
            [Lane::Text, Lane::Binary].iter().any(|&lane| !self.engine.unsent(lane).is_empty());
        if has_unsent { TICK / 10 } else { TICK }
    }

    /// Records the hits since the last call as having taken from `start` until now.
    #[inline]
    pub fn time_hits(&mut self, start: Now) {
        let tally = self.engine.tally();
        let hits = tally.hits() - std::mem::replace(&mut self.timed_hits, tally.hits());
        if hits > 0 {
            tally.hit_latency.saturating_record_n(self.context.now().0 - start.0, hits);
        }
    }

    #[inline]
    pub fn tick_is_due(&self, now: Now) -> bool {
        now.since(self.ticked_at) >= TICK
    }

    /// Minds the timeouts and reports to the control thread.
    pub fn tick(&mut self, now: Now, frames_out: usize) {
        self.ticked_at = now;
        self.engine.tidy(now);
        for link in &mut self.links {
            link.tick(&mut self.engine, now);
        }
        self.time_hits(now);
        let (sessions, buffered_bytes) = self.engine.load();
        let report = Report {
            source: self.source,
            tally: std::mem::take(self.engine.tally()),
            sessions,
            buffered_bytes,
            frames_out,
        };
        match self.context.reports.try_send(report) {
            Ok(()) => self.timed_hits = 0,
            // The control thread is behind; it gets these counts with the next.
            Err(unsent) => *self.engine.tally() = unsent.into_inner().tally,
        }
    }
}
