//! The threads' reports, added up.

use std::collections::{BTreeMap, HashMap};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::engine::ThreadMetrics;
use crate::server::event_loop::{Context, Report, Source};
use crate::server::xdp::{Mode, QueueState};

const MAX_SAMPLED_KEYS: usize = 100_000;

/// What the control threads have found.
#[derive(Clone, Debug, Default)]
pub struct Health {
    pub backend_up: bool,
    /// The rounds that the threads which watch memcached and the host have begun.
    pub backend_rounds: u64,
    pub host_rounds: u64,
    /// An interface that has no link.
    pub link_down: Option<String>,
    /// Whether any packet can be redirected.
    pub fast_path_open: bool,
    /// Whether some TCP, and some UDP, is left to the relay although a setting could change that.
    pub fast_path_limited: [bool; 2],
    /// The warnings about that which still hold.
    pub left_to_relay: Vec<String>,
    /// Which thread has stopped reporting.
    pub stuck: Option<String>,
    /// The slowest among the NICs that are attached.
    pub mode: Option<Mode>,
    /// Which queue has stopped while traffic waits.
    pub stall: Option<String>,
    pub step_downs: u64,
    /// The latest of them, and why.
    pub stepped_down: Option<String>,
    /// Connections to memcached that keep the cache off.
    pub bypassing: usize,
    /// Of memcached's connections from before the start: those that are held until they move,
    /// those that have moved, and those that were reset.
    pub held: usize,
    pub moved: u64,
    pub reset: u64,
    /// Connections to a memcached elsewhere, made since the start, that are not the appliance's.
    pub direct: usize,
}

#[derive(Default)]
pub struct State {
    pub health: Health,
    /// Each thread's latest report, with its metrics since the start.
    pub threads: BTreeMap<Source, Report>,
    /// How many it has sent.
    pub reports: BTreeMap<Source, u64>,
    /// Each worker's queue. A bond's members have queues of the same number.
    pub workers: Vec<(u32, QueueState)>,
    pub sampled_keys: HashMap<Box<[u8]>, u64>,
}

/// Where the control threads post and the HTTP routes read.
pub struct Status {
    pub context: Arc<Context>,
    pub interface: String,
    relays: usize,
    state: Mutex<State>,
    /// Held while reads are being sampled.
    pub(super) sampler: Mutex<()>,
}

impl Status {
    pub fn new(context: Arc<Context>, interface: String, relays: usize) -> Self {
        Self { context, interface, relays, state: Mutex::default(), sampler: Mutex::default() }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Returns the number under which the worker is to report.
    pub fn add_worker(&self, queue: u32, state: QueueState) -> u32 {
        let workers = &mut self.state().workers;
        workers.push((queue, state));
        workers.len() as u32 - 1
    }

    pub fn mode(&self) -> String {
        self.state().health.mode.map_or("none".into(), |mode| mode.to_string())
    }

    /// Whether every worker and relay has reported since `mark`, which then moves up.
    pub fn all_have_reported_since(&self, mark: &mut Vec<u64>) -> bool {
        let state = self.state();
        mark.resize(self.relays + state.workers.len(), 0);
        let moved = state.reports.values().zip(mark.iter()).filter(|(now, then)| now > then);
        let all_have = moved.count() == mark.len();
        if all_have {
            *mark = state.reports.values().copied().collect();
        }
        all_have
    }

    /// The name of each relay and worker thread, and how many reports it has sent.
    pub fn report_counts(&self) -> Vec<(String, u64)> {
        let state = self.state();
        let relays =
            (0..self.relays).map(|number| (format!("relay-{number}"), Source::Relay(number)));
        let workers = (0..)
            .zip(&state.workers)
            .map(|(number, (queue, _))| (format!("queue-{queue}"), Source::Worker(number)));
        let count = |source: Source| state.reports.get(&source).copied().unwrap_or(0);
        relays.chain(workers).map(|(name, source)| (name, count(source))).collect()
    }

    /// Why it is slower than it could be, although it serves every request.
    pub fn remarks(&self) -> Vec<String> {
        let health = &self.state().health;
        health.stepped_down.iter().chain(&health.left_to_relay).cloned().collect()
    }

    pub fn absorb(&self, mut report: Report) {
        let mut state = self.state();
        for key in report.metrics.sampled_keys.drain(..) {
            if state.sampled_keys.len() < MAX_SAMPLED_KEYS {
                *state.sampled_keys.entry(key).or_default() += 1;
            }
        }
        if let Some(earlier) = state.threads.get(&report.source) {
            report.metrics += &earlier.metrics;
        }
        *state.reports.entry(report.source).or_default() += 1;
        state.threads.insert(report.source, report);
    }

    pub fn total(&self) -> ThreadMetrics {
        let mut total = ThreadMetrics::default();
        self.state().threads.values().for_each(|report| total += &report.metrics);
        total
    }

    pub fn backend_is_up(&self) -> bool {
        self.state().health.backend_up && self.context.unhealthy_backends.load(Relaxed) == 0
    }

    /// Why the appliance is not caching, if it is not.
    pub fn not_ready(&self) -> Option<String> {
        let health = self.state().health.clone();
        if let Some(why) = health.stall.or(health.stuck) {
            Some(why)
        } else if health.bypassing > 0 {
            Some(format!(
                "serving uncached: {} connections made to memcached before the start bypass the relay; close them, or start with --take-over",
                health.bypassing
            ))
        } else if !self.all_have_reported_since(&mut Vec::new()) {
            // A thread empties the cache as it connects to memcached.
            Some("starting".into())
        } else if !self.backend_is_up() {
            Some("memcached is down or does not answer".into())
        } else {
            health.link_down.map(|name| format!("the link of {name} is down"))
        }
    }
}
