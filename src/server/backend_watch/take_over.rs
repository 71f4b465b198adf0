//! `--take-over`: resets the connections that memcached had at the start, so that their clients
//! come back through the cache.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::ops::ControlFlow;
use std::time::Instant;

use anyhow::{Context, Result};
use tracing::{info, warn};

use super::reset_schedule::ResetSchedule;
use super::resetter::Resetter;
use crate::server::backend::ServerConnection;
use crate::server::host::process;

pub struct TakeOver {
    resetter: Resetter,
    /// The ends of those still to be reset, and their places in the resetter's list.
    left: HashMap<(SocketAddr, SocketAddr), usize>,
    schedule: ResetSchedule,
    started: Option<Instant>,
    pub reset: u64,
    /// The last one. It is harmless if its connection had just closed.
    failure: Option<io::Error>,
}

impl TakeOver {
    /// `None` if there is nothing to reset. There must be no other thread.
    pub fn new(foreign: &[ServerConnection], user: Option<&str>) -> Result<Option<Self>> {
        let ends: Vec<_> = foreign.iter().filter_map(|peer| peer.ends).collect();
        if ends.is_empty() {
            return Ok(None);
        }
        let resetter = Resetter::fork(&ends, user.map(process::user).transpose()?.as_ref())
            .context("cannot start the process that resets connections; raise the limit on processes, or leave --take-over out")?;
        Ok(Some(Self {
            resetter,
            schedule: ResetSchedule::new(ends.len()),
            left: ends.into_iter().zip(0..).collect(),
            started: None,
            reset: 0,
            failure: None,
        }))
    }

    /// Resets those of `open` whose turn it is, and breaks once none is left.
    pub fn advance(&mut self, open: &[ServerConnection]) -> ControlFlow<()> {
        let waiting: Vec<_> = open
            .iter()
            .filter_map(|peer| {
                let ends = peer.ends?;
                Some(((ends, *self.left.get(&ends)?), peer.activity))
            })
            .collect();
        if waiting.is_empty() {
            match self.failure.as_ref().filter(|_| !open.is_empty()) {
                Some(error) => warn!(
                    count = open.len(),
                    %error,
                    "serving uncached: cannot reset connections that bypass the relay, which takes a memcached on this host and CONFIG_INET_DIAG_DESTROY; close them"
                ),
                None => info!(count = self.reset, "reset the connections that bypassed the relay"),
            }
            return ControlFlow::Break(());
        }
        let now = self.started.get_or_insert_with(Instant::now).elapsed();
        for (ends, place) in self.schedule.due(waiting, now) {
            self.left.remove(&ends);
            match self.resetter.reset(place) {
                Ok(()) => self.reset += 1,
                Err(error) => self.failure = Some(error),
            }
        }
        ControlFlow::Continue(())
    }
}
