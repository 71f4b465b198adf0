//! The threads' reports, added up.

use std::collections::{BTreeMap, HashMap};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::engine::ThreadMetrics;
use crate::server::event_loop::{Context, Report, Source};
use crate::server::xdp::Mode;

const MAX_SAMPLED_KEYS: usize = 100_000;

/// What the control threads have found.
#[derive(Clone, Debug, Default)]
pub struct Health {
    pub backend_up: bool,
    pub link_up: bool,
    /// Whether any datagram can be redirected.
    pub fast_path_open: bool,
    /// Connections to memcached that keep the cache off.
    pub bypassing: usize,
    /// Connections to a memcached elsewhere, made since the start, that are not the appliance's.
    pub direct: usize,
}

#[derive(Default)]
pub struct State {
    pub health: Health,
    /// Each thread's latest report, with its metrics since the start.
    pub threads: BTreeMap<Source, Report>,
    pub sampled_keys: HashMap<Box<[u8]>, u64>,
}

/// Where the control threads post and the HTTP routes read.
pub struct Status {
    pub context: Arc<Context>,
    pub interface: String,
    pub mode: Mode,
    state: Mutex<State>,
}

impl Status {
    pub fn new(context: Arc<Context>, interface: String, mode: Mode) -> Self {
        Self { context, interface, mode, state: Mutex::default() }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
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
        state.threads.insert(report.source, report);
    }

    pub fn total(&self) -> ThreadMetrics {
        let mut total = ThreadMetrics::default();
        self.state().threads.values().for_each(|report| total += &report.metrics);
        total
    }

    pub fn backend_is_up(&self) -> bool {
        self.state().health.backend_up && self.context.unhealthy_links.load(Relaxed) == 0
    }

    /// Why the appliance is not caching, if it is not.
    pub fn not_ready(&self) -> Option<String> {
        let health = self.state().health.clone();
        if health.bypassing > 0 {
            Some(format!(
                "serving uncached: {} connections made to memcached before the start bypass the relay; close them, or start with --take-over",
                health.bypassing
            ))
        } else if !self.backend_is_up() {
            Some("memcached is down or does not answer".into())
        } else {
            (!health.link_up).then(|| format!("the link of {} is down", self.interface))
        }
    }
}
