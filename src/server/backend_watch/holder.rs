//! Has the mover hold the connections that memcached had at the start, once memcached is shown to
//! be between commands on them. `server/handover` says what becomes of them.

use std::collections::{HashMap, HashSet};
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::net::tcp::Flow;
use crate::server::backend::{Connector, Probe, ServerConnection};
use crate::server::handover::{BATCH, Mover, Report, Step};

/// A connection is tried this often in quick succession, and then more and more seldom.
const QUICK_TRIES: u32 = 10;
const QUICK_PAUSE: Duration = Duration::from_millis(50);
const MAX_PAUSE: Duration = Duration::from_secs(10);

pub struct Holder {
    mover: Arc<Mover>,
    /// Those that cannot write to memcached, since they are held or have moved. Each says whether
    /// memcached's last listing lacked it. That listing is made without a lock, and may be wrong.
    held: HashMap<Flow, bool>,
    /// The tries of each connection so far, and when the next is due.
    tries: HashMap<Flow, (u32, Instant)>,
    /// The mover's latest counts.
    pub counts: Report,
}

fn flow_of(connection: &ServerConnection) -> Option<Flow> {
    connection.ends.map(|(local, peer)| Flow::new(local, peer))
}

impl Holder {
    pub fn new(mover: Arc<Mover>) -> Self {
        Self { mover, held: HashMap::new(), tries: HashMap::new(), counts: Report::default() }
    }

    pub fn holds(&self, connection: &ServerConnection) -> bool {
        flow_of(connection).is_some_and(|flow| self.held.contains_key(&flow))
    }

    pub fn holds_any(&self) -> bool {
        !self.held.is_empty()
    }

    /// Whether a connection has failed to move so often that `--take-over` is to reset it.
    pub fn has_given_up_on(&self, connection: &ServerConnection) -> bool {
        let tries = |flow: Flow| self.tries.get(&flow).map_or(0, |(count, _)| *count);
        flow_of(connection).is_none_or(|flow| tries(flow) >= QUICK_TRIES)
    }

    fn step(&mut self, step: Step, flows: Vec<Flow>) -> io::Result<Vec<Flow>> {
        self.counts = self.mover.step(step, flows)?;
        Ok(std::mem::take(&mut self.counts.flows))
    }

    /// Forgets the connections that memcached no longer has.
    pub fn note_listing(&mut self, listed: &[ServerConnection]) {
        let listed: HashSet<Flow> = listed.iter().filter_map(flow_of).collect();
        self.held.retain(|flow, was_missing| {
            let is_missing = !listed.contains(flow);
            !(std::mem::replace(was_missing, is_missing) && is_missing)
        });
        self.tries.retain(|flow, _| listed.contains(flow));
    }

    /// Held connections that have sent something and cannot move.
    pub fn stuck(&mut self) -> io::Result<Vec<Flow>> {
        if self.holds_any() { self.step(Step::Poll, Vec::new()) } else { Ok(Vec::new()) }
    }

    /// Lets connections reach memcached again. The cache must be off.
    pub fn release(&mut self, flows: Vec<Flow>) -> io::Result<()> {
        flows.iter().for_each(|flow| _ = self.held.remove(flow));
        self.step(Step::Release, flows).map(drop)
    }

    /// Tries to hold the connections whose turn it is. The cache must be off.
    pub fn hold(
        &mut self,
        bypassing: &[ServerConnection],
        probe: &mut Probe,
        connector: &Arc<Connector>,
    ) -> io::Result<()> {
        let now = Instant::now();
        let is_due = |flow: &Flow| self.tries.get(flow).is_none_or(|(_, due)| *due <= now);
        let due: Vec<Flow> = bypassing.iter().filter_map(flow_of).filter(is_due).collect();
        due.chunks(BATCH).try_for_each(|batch| self.hold_batch(batch.into(), probe, connector))
    }

    fn hold_batch(
        &mut self,
        batch: Vec<Flow>,
        probe: &mut Probe,
        connector: &Arc<Connector>,
    ) -> io::Result<()> {
        let now = Instant::now();
        for flow in &batch {
            let (count, due) = self.tries.entry(*flow).or_insert((0, now));
            *count += 1;
            let slowdown = 1 << count.saturating_sub(QUICK_TRIES).min(8);
            *due = now + MAX_PAUSE.min(QUICK_PAUSE * (*count).min(QUICK_TRIES) * slowdown);
        }
        let parked = self.park(batch.clone(), probe, connector);
        self.held.extend(parked.iter().flatten().map(|flow| (*flow, false)));
        let rest = batch.into_iter().filter(|flow| !self.held.contains_key(flow)).collect();
        self.release(rest).and(parked.map(drop))
    }

    fn park(
        &mut self,
        batch: Vec<Flow>,
        probe: &mut Probe,
        connector: &Arc<Connector>,
    ) -> io::Result<Vec<Flow>> {
        let held = self.step(Step::Hold, batch)?;
        // memcached is given the time to read what reached its sockets before the hold.
        if held.is_empty() || probe.visit_every_thread(connector).is_err() {
            return Ok(Vec::new());
        }
        let mut read = self.step(Step::Check, held)?;
        // A thread that has just read a command still shows its connection at rest.
        if read.is_empty() || probe.visit_every_thread(connector).is_err() {
            return Ok(Vec::new());
        }
        let peers = probe.sockets()?.peers;
        let at_rest: HashSet<Flow> =
            peers.iter().filter(|peer| peer.is_at_rest).filter_map(flow_of).collect();
        read.retain(|flow| at_rest.contains(flow));
        self.step(Step::Park, read)
    }
}
