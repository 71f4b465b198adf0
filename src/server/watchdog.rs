//! Notices a thread that is stuck. Its connections would hang for as long as the process lives.
//!
//! The main thread watches the others, and stops the appliance in good order. A thread of its own
//! watches the main thread, and can only exit. Both count time in their own rounds, so that a
//! pause of the whole process or machine is not taken for a stuck thread.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::thread::{self, sleep};
use std::time::Duration;

use anyhow::{Result, bail};
use tracing::error;

use super::manager::{Manager, Message};
use super::metrics::Status;

pub const CHECK_INTERVAL: Duration = Duration::from_millis(250);
const CHECKS_PER_SECOND: u32 = 4;
/// The seconds without progress after which `/readyz` fails, and after which the process ends.
const NOT_READY_AFTER: u32 = 1;
const SERVING_LIMIT: u32 = 10;
const MAIN_LIMIT: u32 = 15;
const HOST_LIMIT: u32 = 15;
const STOP_LIMIT: u32 = 50;
/// The thread that watches memcached may wait for many slow answers in one round.
const BACKEND_LIMIT: u32 = 60;

/// A count that a thread keeps raising, and the checks since it last did.
#[derive(Clone, Copy, Default)]
struct Progress {
    count: u64,
    checks: u32,
}

impl Progress {
    /// Returns the whole seconds for which the count has stood still.
    fn note(&mut self, count: u64) -> u32 {
        *self = Self { count, checks: if count == self.count { self.checks + 1 } else { 0 } };
        self.checks / CHECKS_PER_SECOND
    }
}

/// The main thread's record of the others.
#[derive(Default)]
pub struct ThreadWatch {
    serving: Vec<Progress>,
    backend: Progress,
    host: Progress,
}

impl ThreadWatch {
    /// To be called at every [`CHECK_INTERVAL`]. Fails once a thread has been stuck for too long.
    pub fn check(&mut self, status: &Status) -> Result<()> {
        let threads = status.report_counts();
        self.serving.resize(threads.len(), Progress::default());
        let waits = self.serving.iter_mut().zip(threads);
        let longest = waits.map(|(progress, (name, count))| (progress.note(count), name)).max();
        let (seconds, name) = longest.unwrap_or_default();
        let health = &mut status.state().health;
        health.stuck = (seconds >= NOT_READY_AFTER).then(|| format!("the thread {name} is stuck"));
        if seconds >= SERVING_LIMIT {
            bail!("the thread {name} was stuck for {seconds} s");
        } else if self.backend.note(health.backend_rounds) >= BACKEND_LIMIT {
            bail!("the thread that watches memcached was stuck for {BACKEND_LIMIT} s");
        } else if self.host.note(health.host_rounds) >= HOST_LIMIT {
            bail!("the thread that watches the firewall and routes was stuck for {HOST_LIMIT} s");
        }
        Ok(())
    }
}

/// The checks that are left until the process exits.
#[derive(Clone)]
pub struct Watchdog(Arc<AtomicU32>);

impl Default for Watchdog {
    fn default() -> Self {
        Self(Arc::new((MAIN_LIMIT * CHECKS_PER_SECOND).into()))
    }
}

impl Watchdog {
    pub fn feed(&self) {
        self.0.store(MAIN_LIMIT * CHECKS_PER_SECOND, Relaxed);
    }

    /// Gives the main thread the time that handing many connections to memcached can take.
    pub fn allow_stop(&self) {
        self.0.store(STOP_LIMIT * CHECKS_PER_SECOND, Relaxed);
    }

    /// Also shows a supervisor that the process is running, and sets `stop` once that has gone.
    pub fn run(&self, manager: &Manager, stop: &AtomicBool) -> ! {
        while self.0.fetch_sub(1, Relaxed) > 0 {
            if !manager.tell_supervisor(&Message::Alive) {
                stop.store(true, Relaxed);
            }
            sleep(CHECK_INTERVAL);
        }
        // A log that nobody reads may be what the main thread is stuck on.
        let _ = thread::Builder::new().spawn(|| error!("the main thread is stuck; exiting"));
        sleep(CHECK_INTERVAL);
        signal_hook::low_level::exit(1)
    }
}
