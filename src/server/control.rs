//! The main thread's loop: adds up reports, has the fast path and the threads checked, and tells
//! the manager how things stand.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use crossbeam_channel::{Receiver, select};
use sd_notify::NotifyState;

use super::backend::{Address, Endpoint};
use super::event_loop::{Report, TICK};
use super::fast_path::FastPath;
use super::host::process;
use super::host::snapshot::Snapshot;
use super::manager::Manager;
use super::metrics::Status;
use super::preflight::{SocketMemory, too_many_clients};
use super::watchdog::{CHECK_INTERVAL, ThreadWatch, Watchdog};

const TRIM_INTERVAL: Duration = Duration::from_secs(5);

pub struct Control<'a> {
    pub status: &'a Status,
    pub fast_path: &'a mut FastPath,
    pub manager: &'a Manager,
    pub watchdog: &'a Watchdog,
    pub socket_memory: Option<SocketMemory>,
    /// The clients that there is memory for, if more than those are accepted.
    pub room: Option<usize>,
    /// Where memcached listens, if it is on this host.
    pub steered: &'a [Endpoint],
}

impl Control<'_> {
    /// Runs until a signal, or until a thread fails or is stuck.
    pub fn run(
        mut self,
        inbox: &Receiver<Report>,
        failures: &Receiver<anyhow::Error>,
        signalled: &AtomicBool,
    ) -> Result<()> {
        let (status, mut threads) = (self.status, ThreadWatch::default());
        let (mut checked_at, mut announced): (Option<Instant>, Option<String>) = (None, None);
        let (trims, mut reports_at_ping) = (crossbeam_channel::tick(TRIM_INTERVAL), Vec::new());
        while !signalled.load(Relaxed) {
            if checked_at.is_none_or(|at| at.elapsed() >= CHECK_INTERVAL) {
                inbox.try_iter().for_each(|report| status.absorb(report));
                self.check_host()?;
                threads.check(status)?;
                self.watchdog.feed();
                checked_at = Some(Instant::now());
                // Ready means serving: a start must not time out because old connections linger.
                let now = status.not_ready().or_else(|| status.remarks().into_iter().next());
                let now = now.unwrap_or_else(|| "caching".into());
                if announced.replace(now.clone()).as_ref() != Some(&now) {
                    self.manager.announce(&now);
                }
                if status.all_have_reported_since(&mut reports_at_ping) {
                    self.manager.tell_systemd(&[NotifyState::Watchdog]);
                }
            }
            // Queues can fill within one interval, so this is checked at every report.
            self.socket_memory.iter().try_for_each(SocketMemory::check)?;
            let clients = status.context.connections.open();
            if let Some(room) = self.room.filter(|&room| clients > room) {
                return Err(too_many_clients(clients, room));
            }
            select! {
                recv(inbox) -> report => status.absorb(report?),
                // A removed interface may fail a thread too, and is the better explanation.
                recv(failures) -> failure => return self.check_host().and(Err(failure?)),
                recv(trims) -> _ => process::trim_heap(),
                default(TICK) => {}
            }
        }
        Ok(())
    }

    fn check_host(&mut self) -> Result<()> {
        // A listing that changes kept interrupting is taken again at the next check.
        let Ok(host) = Snapshot::take() else { return Ok(()) };
        self.fast_path.check(&host)?;
        self.check_backend_address(&host)
    }

    /// A floating address may leave while memcached still has clients at another. The appliance
    /// could no longer reach memcached for them, so it must get out of their way.
    fn check_backend_address(&self, host: &Snapshot) -> Result<()> {
        let Address::Tcp(backend) = self.status.context.connector.address() else { return Ok(()) };
        let is_here = |ip: std::net::IpAddr| {
            ip.is_loopback()
                || ip.is_unspecified()
                || host.addresses.iter().any(|(_, own)| own.addr() == ip)
        };
        ensure!(
            is_here(backend.ip()) || !self.steered.iter().any(|own| is_here(own.address.ip())),
            "{} has left this host, and memcached was reached there; start again to use another of its addresses",
            backend.ip()
        );
        Ok(())
    }
}
