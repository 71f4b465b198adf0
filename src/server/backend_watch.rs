//! Keeps asking memcached how it is set up and who is connected to it, and keeps the cache off
//! while a write could reach it unseen.

use std::sync::Arc;
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Result, bail};
use tracing::{info, warn};

use crate::cache::Pause;
use crate::server::backend::{Endpoint, Probe, ProbeError, ServerConnection, Settings};
use crate::server::host::tcp;
use crate::server::metrics::Status;

const INTERVAL: Duration = Duration::from_millis(400);
const SHORT_INTERVAL: Duration = Duration::from_millis(50);
/// For connections and datagrams that reached memcached's sockets just before steering began.
const SETTLING_TIME: Duration = Duration::from_millis(50);

pub struct BackendWatch {
    probe: Option<Probe>,
    /// Where memcached listens, if it is on this host and so steered.
    steered: Option<Vec<Endpoint>>,
    /// Connections that are not ours, at the last look, and those of them that keep the cache off.
    foreign: Vec<ServerConnection>,
    bypassing: Vec<ServerConnection>,
    pause: Option<Pause>,
    status: Arc<Status>,
}

impl BackendWatch {
    /// To be made once steering has begun, and before any other connection of ours is.
    pub fn new(
        mut probe: Probe,
        settings: &Settings,
        steered: Option<Vec<Endpoint>>,
        options: &super::Options,
        _steering: Arc<super::relay::Steering>,
        status: Arc<Status>,
    ) -> Result<Self> {
        let pause = Some(status.context.shared.table.pause());
        sleep(SETTLING_TIME);
        let foreign = probe.sockets()?.foreign(&status.context.connector.own_ends(), &[]);
        for (own, client) in
            foreign.iter().filter_map(|peer| peer.ends).filter(|_| options.take_over)
        {
            match tcp::reset(own, client) {
                Ok(()) => info!(%client, "reset a connection that bypassed the relay"),
                Err(error) => {
                    warn!(%client, %error, "cannot reset a connection; that takes a memcached on this host and CONFIG_INET_DIAG_DESTROY")
                }
            }
        }
        let watch = Self {
            probe: Some(probe),
            steered,
            bypassing: foreign.clone(),
            foreign,
            pause,
            status,
        };
        watch.apply(settings);
        Ok(watch)
    }

    /// Fails if memcached comes back in a form that cannot be fronted.
    pub fn run(mut self) -> Result<()> {
        let mut backoff = SHORT_INTERVAL;
        loop {
            match self.look() {
                Ok(()) => backoff = SHORT_INTERVAL,
                Err(ProbeError::Unsafe(reason)) => {
                    bail!("cannot front memcached any longer: {reason}")
                }
                Err(ProbeError::Unreachable(error)) => {
                    self.set_paused(true);
                    self.probe = None;
                    if std::mem::take(&mut self.status.state().health.backend_up) {
                        warn!(%error, "memcached is down; the cache is emptied and off until it is back");
                    }
                    sleep(backoff);
                    backoff = INTERVAL.min(backoff * 2);
                }
            }
        }
    }

    fn look(&mut self) -> Result<(), ProbeError> {
        let mut probe = match self.probe.take() {
            Some(probe) => probe,
            None => {
                let mut probe = Probe::connect(&self.status.context.connector)?;
                self.apply(&probe.settings()?);
                info!("memcached is back");
                probe
            }
        };
        self.survey(&mut probe)?;
        probe.watch(if self.bypassing.is_empty() { INTERVAL } else { SHORT_INTERVAL })?;
        self.probe = Some(probe);
        Ok(())
    }

    fn survey(&mut self, probe: &mut Probe) -> Result<(), ProbeError> {
        let sockets = probe.sockets()?;
        if self.steered.as_ref().is_some_and(|steered| *steered != sockets.endpoints) {
            return Err(ProbeError::Unsafe(
                "it has come back on other addresses or transports; start xdp-cache again",
            ));
        }
        let foreign = sockets.foreign(&self.status.context.connector.own_ends(), &self.bypassing);
        // One that we have just closed looks like a stranger, but only once.
        let lasting: Vec<ServerConnection> =
            foreign.iter().copied().filter(|peer| peer.is_among(&self.foreign)).collect();
        // New connections to a steered memcached cannot be, so any is a handshake that straddled
        // the start. Elsewhere they may be a monitor's, and the operator is told.
        let (bypassing, direct): (Vec<ServerConnection>, Vec<ServerConnection>) = lasting
            .into_iter()
            .partition(|peer| self.steered.is_some() || peer.is_among(&self.bypassing));
        (self.foreign, self.bypassing) = (foreign, bypassing);
        self.set_paused(!self.bypassing.is_empty());

        let health = &mut self.status.state().health;
        match (health.bypassing, self.bypassing.len()) {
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
