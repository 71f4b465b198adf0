//! What the two I/O event loops have in common: an engine, its sockets to memcached, a poller and a clock.

mod backend;
mod poller;
mod streams;

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crossbeam_channel::Sender;

pub use poller::{Interest, Poller, wait_for_input};
pub use streams::{ConnectionLimit, TOO_MANY_CONNECTIONS, send};

use crate::engine::{BackendId, Engine, Shared, ThreadMetrics, Timestamp};
use crate::server::backend::Connector;
use backend::BackendSocket;

/// How often a thread reports, and so the longest that it sleeps.
pub const TICK: Duration = Duration::from_millis(100);
/// Poller tokens below this belong to the backend connections.
pub const FIRST_TOKEN: u64 = BackendId::ALL.len() as u64;
const READ_SIZE: usize = 256 << 10;

/// What every thread of one appliance is given.
pub struct Context {
    pub shared: Arc<Shared>,
    pub connector: Arc<Connector>,
    pub reports: Sender<Report>,
    pub started: Instant,
    pub connections: ConnectionLimit,
    /// The number of backend connections that are down or unanswered.
    pub unhealthy_backends: AtomicUsize,
}

impl Context {
    #[inline]
    pub fn now(&self) -> Timestamp {
        Timestamp(self.started.elapsed().as_nanos() as u64)
    }

    fn count_own_connections(&self) {
        self.shared.statistics.own_connections.store(self.connector.own_ends().len(), Relaxed);
    }
}

/// Which thread a report is from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Source {
    /// By its number among the workers of all NICs.
    Worker(u32),
    Relay(usize),
}

/// What a thread has done since its last report, and what it holds now.
pub struct Report {
    pub source: Source,
    pub metrics: ThreadMetrics,
    pub sessions: usize,
    pub buffered_bytes: usize,
    /// AF_XDP frames that are neither free nor given to the kernel for receiving.
    pub frames_out: usize,
}

pub struct EventLoop {
    pub engine: Engine,
    pub poller: Poller,
    pub context: Arc<Context>,
    /// For one read at a time.
    pub buffer: Box<[u8]>,
    backends: [BackendSocket; BackendId::ALL.len()],
    tunnels: Vec<streams::Tunnel>,
    source: Source,
    ticked_at: Timestamp,
    timed_hits: u64,
}

impl EventLoop {
    pub fn new(context: Arc<Context>, source: Source) -> io::Result<Self> {
        let mut engine = Engine::new(context.shared.clone());
        Ok(Self {
            poller: Poller::new()?,
            buffer: vec![0; READ_SIZE].into(),
            backends: BackendId::ALL.map(|id| BackendSocket::new(id, &mut engine, context.clone())),
            engine,
            context,
            tunnels: Vec::new(),
            source,
            ticked_at: Timestamp::default(),
            timed_hits: 0,
        })
    }

    /// Handles an event if `token` is a backend connection's or a tunnel's, and says whether it was.
    pub fn handle(&mut self, token: u64, readable: bool, now: Timestamp) -> bool {
        match self.backends.get_mut(token as usize) {
            Some(backend) if readable => backend.read(&mut self.engine, &mut self.buffer, now),
            Some(_) => {}
            None if token >= streams::FIRST_TUNNEL_TOKEN => self.pump_tunnel(token),
            None => return false,
        }
        true
    }

    /// Sends memcached what the engine has for it, in one write for each connection.
    #[inline]
    pub fn flush(&mut self, now: Timestamp) {
        for backend in &mut self.backends {
            backend.write(&mut self.engine, &self.poller, now);
        }
        self.engine.publish_statistics();
    }

    /// How long the thread may sleep. A backend connection may be waiting out its backoff.
    pub fn timeout(&self) -> Duration {
        if self.engine.is_reconnecting() { TICK / 10 } else { TICK }
    }

    /// Records the hits since the last call as having taken from `start` until now.
    #[inline]
    pub fn time_hits(&mut self, start: Timestamp) {
        let metrics = self.engine.metrics();
        let hits = metrics.hits() - std::mem::replace(&mut self.timed_hits, metrics.hits());
        if hits > 0 {
            metrics.hit_latency.saturating_record_n(self.context.now().0 - start.0, hits);
        }
    }

    #[inline]
    pub fn tick_is_due(&self, now: Timestamp) -> bool {
        now.since(self.ticked_at) >= TICK
    }

    /// Minds the timeouts and reports to the control thread.
    pub fn tick(&mut self, now: Timestamp, frames_out: usize) {
        self.ticked_at = now;
        self.engine.tick(now);
        self.time_hits(now);
        let (sessions, buffered_bytes) = self.engine.load();
        let (source, reports) = (self.source, &self.context.reports);
        self.engine.report_metrics(|metrics| {
            let report = Report { source, metrics, sessions, buffered_bytes, frames_out };
            // If the control thread is behind, it gets these counts with the next.
            Some(reports.try_send(report).err()?.into_inner().metrics)
        });
        self.timed_hits = self.engine.metrics().hits();
        self.context.count_own_connections();
    }
}
