//! Keeps asking memcached how it is set up, what it evicts and who is connected to it, and keeps
//! the cache off while a write could reach it unseen.

mod holder;
mod memory;
mod reset_schedule;
mod resetter;
mod take_over;

use std::collections::HashSet;
use std::io;
use std::sync::Arc;
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Result, bail};
use tracing::{info, warn};

use crate::cache::Pause;
use crate::server::backend::{
    Endpoint, Probe, ProbeError, ServerConnection, Settings, later_release_warning,
};
use crate::server::metrics::Status;
use crate::server::preflight::handshake;
use crate::server::tcp::Directory;
use holder::Holder;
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
    holder: Option<Holder>,
    take_over: Option<TakeOver>,
    /// By `--take-over`.
    reset: u64,
    /// memcached's `-c`, until the log has said that it is too low.
    max_connections: Option<u32>,
    directory: Arc<Directory>,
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
        directory: Arc<Directory>,
        status: Arc<Status>,
    ) -> Result<Self> {
        let pause = Some(status.context.shared.table.pause());
        sleep(SETTLING_TIME);
        let sockets = match probe.sockets() {
            Ok(sockets) => sockets,
            // memcached's `idle_timeout` may have closed the connection during a slow start.
            Err(_) => {
                probe = handshake(&status.context.connector)?.0;
                probe.sockets()?
            }
        };
        let foreign = sockets.foreign(&status.context.connector.own_ends(), &[]);
        let take_over = if options.take_over {
            TakeOver::new(&foreign, options.user.as_deref())?
        } else {
            None
        };
        let mut watch = Self {
            probe: None,
            steered,
            bypassing: foreign.clone(),
            foreign,
            holder: directory.mover.clone().map(Holder::new),
            take_over,
            reset: 0,
            max_connections: directory.mover.as_ref().map(|_| settings.max_connections),
            directory,
            memory: MemoryWatch::new(settings.dialect),
            pause,
            status,
        };
        watch.learn(&mut probe)?;
        watch.probe = Some(probe);
        Ok(watch)
    }

    /// Fails if memcached comes back in a form that cannot be fronted.
    pub fn run(mut self) -> Result<()> {
        // At a stop, the connections that memcached gains are the ones that it is being given.
        while self.directory.exit().is_none() {
            self.status.state().health.backend_rounds += 1;
            match self.poll() {
                Ok(()) => {}
                Err(ProbeError::Unsafe(reason)) => {
                    bail!("cannot front memcached any longer: {reason}")
                }
                Err(ProbeError::Unreachable(error)) => {
                    self.pause();
                    self.probe = None;
                    self.status.context.shared.forget_dialect();
                    if std::mem::take(&mut self.status.state().health.backend_up) {
                        warn!(%error, "memcached is down; the cache is emptied and off until it is back");
                    }
                    sleep(SHORT_INTERVAL);
                }
            }
        }
        Ok(())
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
                self.learn(&mut probe)?;
                info!("memcached is back");
                later_release_warning(&settings.version).inspect(|warning| warn!("{warning}"));
                probe
            }
        };
        let (context, general) = (&self.status.context, probe.stats("")?);
        context.shared.observe_memory(self.memory.poll(&general, &mut probe)?, context.now());
        self.check_connections(&mut probe)?;
        let interval = match self.bypassing.len() as u32 {
            0 => INTERVAL,
            count => INTERVAL.min(SHORT_INTERVAL + INTERVAL_PER_CONNECTION * count),
        };
        if self.holder.as_ref().is_some_and(Holder::holds_any) {
            for _ in 0..interval.div_duration_f32(SHORT_INTERVAL) as u32 {
                probe.watch(SHORT_INTERVAL)?;
                if self.release_stuck()? {
                    break;
                }
            }
        } else {
            probe.watch(interval)?;
        }
        self.probe = Some(probe);
        Ok(())
    }

    /// Lets memcached serve the held connections that cannot move. Returns whether there were any.
    fn release_stuck(&mut self) -> io::Result<bool> {
        let stuck = self.holder.as_mut().map(Holder::stuck).transpose()?.unwrap_or_default();
        if stuck.is_empty() {
            return Ok(false);
        }
        self.pause();
        self.holder.as_mut().map(|holder| holder.release(stuck)).transpose()?;
        Ok(true)
    }

    /// Holds what it can of the bypassing connections, and with `--take-over` resets the rest.
    fn remove_bypassing(&mut self, probe: &mut Probe) -> io::Result<()> {
        let mut unmovable = self.bypassing.clone();
        if let Some(holder) = &mut self.holder {
            holder.hold(&self.bypassing, probe, &self.status.context.connector)?;
            self.bypassing.retain(|peer| !holder.holds(peer));
            unmovable.retain(|peer| !holder.holds(peer) && holder.has_given_up_on(peer));
            if unmovable.is_empty() && (holder.holds_any() || !self.bypassing.is_empty()) {
                return Ok(());
            }
        }
        self.take_over.take_if(|take_over| {
            let is_done = take_over.advance(&unmovable).is_break();
            self.reset = take_over.reset;
            is_done
        });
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
        if let Some(holder) = &mut self.holder {
            holder.note_listing(&self.foreign);
            self.bypassing.retain(|peer| !holder.holds(peer));
        }
        if !self.bypassing.is_empty() {
            self.pause();
        }
        self.remove_bypassing(probe)?;
        if self.bypassing.is_empty() {
            self.resume(probe)?;
        }
        let open = self.status.context.connections.open();
        if let Some(limit) =
            self.max_connections.take_if(|limit| open + sockets.peers.len() > *limit as usize)
        {
            warn!(limit, "memcached's -c could not hold all the connections at a stop; raise it");
        }

        let health = &mut self.status.state().health;
        match (health.bypassing, self.bypassing.len()) {
            (0, count @ 1..) if self.take_over.is_some() => info!(
                count,
                "serving uncached while the connections made to memcached before the start are moved or reset"
            ),
            (0, count @ 1..) if self.holder.is_some() => info!(
                count,
                "serving uncached: connections made to memcached before the start bypass the relay until they move; --take-over resets any that cannot"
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
        let counts = self.holder.as_ref().map(|holder| &holder.counts);
        (health.held, health.moved) = counts.map_or((0, 0), |counts| (counts.held, counts.taken));
        health.reset = self.reset + counts.map_or(0, |counts| counts.reset);
        (health.backend_up, health.bypassing, health.direct) =
            (true, self.bypassing.len(), direct.len());
        Ok(())
    }

    /// Reads from memcached all that the engines rely on: its dialect, its time, and any
    /// `flush_all` that is still to take effect.
    fn learn(&mut self, probe: &mut Probe) -> Result<(), ProbeError> {
        let context = &self.status.context;
        let (asked, general) = (context.now(), probe.stats("")?);
        context.shared.statistics.connected(|name| general.count(name));
        let settings = probe.current_settings(&general)?;
        context.shared.set_dialect(settings.dialect);
        context.shared.set_unix_time(settings.unix_time, context.now());
        if let Some(delay) = settings.flush_in {
            context.shared.expect_flush(delay, asked, context.now());
        }
        self.memory = MemoryWatch::new(settings.dialect);
        context.shared.observe_memory(self.memory.poll(&general, probe)?, context.now());
        Ok(())
    }

    fn pause(&mut self) {
        self.pause.get_or_insert_with(|| self.status.context.shared.table.pause());
    }

    /// While the cache was off, commands may have reached memcached unseen.
    fn resume(&mut self, probe: &mut Probe) -> Result<(), ProbeError> {
        if self.pause.is_some() {
            self.learn(probe)?;
        }
        if let Some(pause) = self.pause.take() {
            self.status.context.shared.table.resume(pause);
        }
        Ok(())
    }
}

/// Whether a memcached that has come back is still steered. Its listeners last as long as it does.
fn check_listeners(probe: &mut Probe, steered: &[Endpoint]) -> Result<(), ProbeError> {
    let sockets = probe.sockets()?;
    if !probe.is_direct(&sockets)? {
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
