//! Keeps asking memcached how it is set up, what it evicts and who is connected to it, and keeps
//! the cache off while a write could reach it unseen.

mod memory;
mod reset_schedule;
mod resetter;
mod take_over;

use std::collections::HashSet;
use std::sync::Arc;
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Result, bail};
use tracing::{info, warn};

use crate::cache::Pause;
use crate::server::backend::{Endpoint, Probe, ProbeError, ServerConnection, Settings};
use crate::server::metrics::Status;
use crate::server::preflight::handshake;
use memory::MemoryWatch;
use take_over::TakeOver;

const INTERVAL: Duration = Duration::from_millis(400);
const SHORT_INTERVAL: Duration = Duration::from_millis(50);
/// Listing its connections keeps one of memcached's threads from its clients.
const INTERVAL_PER_CONNECTION: Duration = Duration::from_micros(10);
/// For connections and datagrams that reached memcached's sockets just before steering began.
const SETTLING_TIME: Duration = Duration::from_millis(50);
const LISTENER_READINGS: usize = 10;

pub struct BackendWatch {
    probe: Option<Probe>,
    /// Where memcached listens, if it is on this host and so steered.
    steered: Option<Vec<Endpoint>>,
    /// Connections that are not ours, at the last poll, and those of them that keep the cache off.
    foreign: Vec<ServerConnection>,
    bypassing: Vec<ServerConnection>,
    take_over: Option<TakeOver>,
    memory: MemoryWatch,
    pause: Option<Pause>,
    status: Arc<Status>,
}

impl BackendWatch {
    /// To be made once steering has begun, and before any other connection of ours, or any
    /// other thread, exists. It resets nothing: [`BackendWatch::run`] does.
    pub fn new(
        mut probe: Probe,
        settings: &Settings,
        steered: Option<Vec<Endpoint>>,
        options: &super::Options,
        status: Arc<Status>,
    ) -> Result<Self> {
        let pause = Some(status.context.shared.table.pause());
        sleep(SETTLING_TIME);
        let mut settings = settings.clone();
        let sockets = match probe.sockets() {
            Ok(sockets) => sockets,
            // memcached's `idle_timeout` may have closed the connection during a slow start.
            Err(_) => {
                (probe, settings) = handshake(&status.context.connector)?;
                probe.sockets()?
            }
        };
        let foreign = sockets.foreign(&status.context.connector.own_ends(), &[]);
        let general = probe.stats("")?;
        status.context.shared.statistics.connected(|name| general.count(name));
        let take_over = if options.take_over {
            TakeOver::new(&foreign, options.user.as_deref())?
        } else {
            None
        };
        let watch = Self {
            probe: Some(probe),
            steered,
            bypassing: foreign.clone(),
            foreign,
            take_over,
            memory: MemoryWatch::default(),
            pause,
            status,
        };
        watch.apply(&settings);
        Ok(watch)
    }

    /// Fails if memcached comes back in a form that cannot be fronted.
    pub fn run(mut self) -> Result<()> {
        loop {
            match self.poll() {
                Ok(()) => {}
                Err(ProbeError::Unsafe(reason)) => {
                    bail!("cannot front memcached any longer: {reason}")
                }
                Err(ProbeError::Unreachable(error)) => {
                    self.set_paused(true);
                    self.probe = None;
                    self.status.context.shared.forget_dialect();
                    if std::mem::take(&mut self.status.state().health.backend_up) {
                        warn!(%error, "memcached is down; the cache is emptied and off until it is back");
                    }
                    sleep(SHORT_INTERVAL);
                }
            }
        }
    }

    fn poll(&mut self) -> Result<(), ProbeError> {
        let mut probe = match self.probe.take() {
            Some(probe) => probe,
            None => {
                let mut probe = Probe::connect(&self.status.context.connector)?;
                let settings = probe.settings()?;
                if let Some(steered) = &self.steered {
                    check_listeners(&mut probe, steered)?;
                }
                let general = probe.stats("")?;
                self.status.context.shared.statistics.connected(|name| general.count(name));
                self.apply(&settings);
                info!("memcached is back");
                probe
            }
        };
        let context = &self.status.context;
        context.shared.observe_memory(self.memory.poll(&mut probe)?, context.now());
        self.check_connections(&mut probe)?;
        probe.watch(match self.bypassing.len() as u32 {
            0 => INTERVAL,
            count => INTERVAL.min(SHORT_INTERVAL + INTERVAL_PER_CONNECTION * count),
        })?;
        self.probe = Some(probe);
        Ok(())
    }

    fn check_connections(&mut self, probe: &mut Probe) -> Result<(), ProbeError> {
        let sockets = probe.sockets()?;
        let foreign = sockets.foreign(&self.status.context.connector.own_ends(), &self.bypassing);
        let [seen, bypassed] = [&self.foreign, &self.bypassing]
            .map(|peers| peers.iter().map(ServerConnection::id).collect::<HashSet<_>>());
        // One that we have just closed looks foreign, but only once.
        let lasting = foreign.iter().filter(|peer| seen.contains(&peer.id()));
        // New connections to a steered memcached cannot be, so any is a handshake that straddled
        // the start. Elsewhere they may be a monitor's, and the operator is told.
        let (bypassing, direct): (Vec<ServerConnection>, Vec<ServerConnection>) =
            lasting.partition(|peer| self.steered.is_some() || bypassed.contains(&peer.id()));
        (self.foreign, self.bypassing) = (foreign, bypassing);
        self.set_paused(!self.bypassing.is_empty());
        self.take_over.take_if(|take_over| take_over.advance(&self.bypassing).is_break());

        let health = &mut self.status.state().health;
        match (health.bypassing, self.bypassing.len()) {
            (0, count @ 1..) if self.take_over.is_some() => info!(
                count,
                "serving uncached while the connections made to memcached before the start are reset"
            ),
            (0, count @ 1..) => warn!(
                count,
                "serving uncached: connections made to memcached before the start bypass the relay; close them, or start with --take-over"
            ),
            (1.., 0) => info!("no connection bypasses the relay any more; caching"),
            _ => {}
        }
        if health.direct == 0 && !direct.is_empty() {
            warn!(
                count = direct.len(),
                "clients are connected straight to memcached; their writes go unseen for up to --max-age, so point them here"
            );
        }
        (health.backend_up, health.bypassing, health.direct) =
            (true, self.bypassing.len(), direct.len());
        Ok(())
    }

    fn apply(&self, settings: &Settings) {
        let (shared, now) = (&self.status.context.shared, self.status.context.now());
        shared.set_dialect(settings.dialect);
        shared.set_unix_time(settings.unix_time, now);
        if let Some(delay) = settings.flush_in {
            shared.expect_flush(delay, now, now);
        }
    }

    fn set_paused(&mut self, paused: bool) {
        let table = &self.status.context.shared.table;
        match (self.pause.take(), paused) {
            (Some(pause), false) => table.resume(pause),
            (None, true) => self.pause = Some(table.pause()),
            (unchanged, _) => self.pause = unchanged,
        }
    }
}

/// Whether a memcached that has come back is still steered. Its listeners last as long as it does.
fn check_listeners(probe: &mut Probe, steered: &[Endpoint]) -> Result<(), ProbeError> {
    if !probe.is_direct()? {
        return Err(ProbeError::from(
            "it has come back behind a forwarder or NAT, through which writes can bypass the relay; run it on this host's network",
        ));
    }
    // memcached lists its sockets without a lock, so one reading may be wrong.
    for _ in 0..LISTENER_READINGS {
        if probe.sockets()?.endpoints == steered {
            return Ok(());
        }
        sleep(SHORT_INTERVAL);
    }
    Err("it has come back on other addresses or transports; start xdp-cache again".into())
}
