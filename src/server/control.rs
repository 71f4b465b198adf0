//! The main thread's loop: adds up reports, has the fast path checked, and talks to systemd.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::Result;
use crossbeam_channel::{Receiver, select};
use sd_notify::NotifyState;

use super::event_loop::{Report, TICK};
use super::fast_path::FastPath;
use super::host::process;
use super::metrics::Status;

const CHECK_INTERVAL: Duration = Duration::from_millis(250);
const TRIM_INTERVAL: Duration = Duration::from_secs(5);

/// Runs until a signal, or until a thread fails.
pub fn run(
    status: &Status,
    fast_path: &mut FastPath,
    inbox: &Receiver<Report>,
    failures: &Receiver<anyhow::Error>,
    signalled: &AtomicBool,
) -> Result<()> {
    let (mut checked_at, mut announced): (Option<Instant>, Option<String>) = (None, None);
    let (trims, mut reports_at_ping) = (crossbeam_channel::tick(TRIM_INTERVAL), Vec::new());
    while !signalled.load(Relaxed) {
        if checked_at.is_none_or(|at| at.elapsed() >= CHECK_INTERVAL) {
            inbox.try_iter().for_each(|report| status.absorb(report));
            fast_path.check()?;
            checked_at = Some(Instant::now());
            // Ready means serving: a start must not time out because old connections linger.
            let now = status.not_ready().or_else(|| status.state().health.stepped_down.clone());
            let now = now.unwrap_or_else(|| "caching".into());
            if announced.replace(now.clone()).as_ref() != Some(&now) {
                let _ = sd_notify::notify(&[NotifyState::Ready, NotifyState::Status(&now)]);
            }
            // One stuck thread is enough for the watchdog to end the process.
            if status.all_have_reported_since(&mut reports_at_ping) {
                let _ = sd_notify::notify(&[NotifyState::Watchdog]);
            }
        }
        select! {
            recv(inbox) -> report => status.absorb(report?),
            // A removed interface may fail a thread too, and is the better explanation.
            recv(failures) -> failure => return fast_path.check().and(Err(failure?)),
            recv(trims) -> _ => process::trim_heap(),
            default(TICK) => {}
        }
    }
    Ok(())
}
