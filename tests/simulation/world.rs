//! One seeded run: threads, clients and memcached take turns in a random order, on virtual time.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use rand::{RngExt, SeedableRng};
use xdp_cache::Config;
use xdp_cache::internals::*;

use crate::Random;
use crate::client::{Client, Workload};
use crate::history::{self, NEVER, Operation};
use crate::memcached::{ConnectionFault, Memcached};
use crate::thread::{Thread, Wire};

const MILLISECOND: u64 = 1_000_000;
const MAX_STEPS: usize = 2_000_000;

#[derive(Clone, Copy, Default)]
pub struct Scenario {
    pub faults: bool,
    /// Large values, and buffers that hold only a few.
    pub scarce_memory: bool,
}

pub struct World {
    scenario: Scenario,
    random: Random,
    now: Timestamp,
    shared: Arc<Shared>,
    pub threads: Vec<Thread>,
    clients: Vec<Client>,
    pub workload: Workload,
    memcached: Memcached,
    wires: Vec<Wire>,
    /// Connections that were lost at our end, and when memcached must have finished with each.
    orphans: Vec<(Wire, u64)>,
    hung_until: u64,
    down_until: u64,
}

/// Names that share no hold counter or slot, or a run would depend on the process's random hash.
fn key_names(table: &Table, count: usize) -> Vec<String> {
    let (mut holds, mut slots) = (Vec::new(), HashSet::new());
    let candidates = (1000..).map(|number| format!("k{number}")).filter(|name| {
        let key = table.key(name.as_bytes());
        let is_apart = table.write_version(key.hash).is_some() && slots.insert(key.hash as u8);
        holds.push(table.hold(key));
        is_apart
    });
    let names = candidates.take(count).collect();
    holds.into_iter().for_each(|hold| _ = table.release(hold));
    names
}

impl World {
    pub fn new(seed: u64, scenario: Scenario) -> Self {
        let mut random = Random::seed_from_u64(seed);
        let table = Table::new(Geometry::new(&Config::new(1 << 20)).unwrap(), seed).unwrap();
        let workload = Workload {
            names: key_names(&table, random.random_range(3..8)),
            write_ratio: random.random_range(0.05..0.5),
            large_len: if scenario.scarce_memory {
                random.random_range(20_000..150_000)
            } else {
                5000
            },
            history: Vec::new(),
            unanswered: [0; 2],
            serial: 0,
        };
        let max_age = Duration::from_millis(if random.random() { 60_000 } else { 5 });
        let shared = Arc::new(Shared::new(table, ReplyLimiter::default(), max_age));
        if scenario.scarce_memory {
            shared.set_buffer_limit(random.random_range(30_000..300_000));
        }
        let threads = random.random_range(1..=3);
        Self {
            scenario,
            now: Timestamp(0),
            threads: (0..threads).map(|_| Thread::new(shared.clone())).collect(),
            clients: (0..random.random_range(2..=6))
                .map(|_| Client::new(threads, &mut random))
                .collect(),
            shared,
            workload,
            memcached: Memcached::default(),
            wires: Vec::new(),
            orphans: Vec::new(),
            hung_until: 0,
            down_until: 0,
            random,
        }
    }

    /// Runs until the clients are done and the appliance is at rest, with nothing held.
    pub fn run(&mut self) {
        // Each kind of step has its own speed in each run.
        let mut turns: Vec<usize> = Vec::new();
        (0..5).for_each(|kind| turns.extend(vec![kind; 1 << self.random.random_range(0..4)]));
        let mut faults_left = if self.scenario.faults { 4 } else { 0 };
        for _ in 0..MAX_STEPS {
            let is_busy = !self.clients.iter().all(Client::is_done);
            if !is_busy && self.is_at_rest() {
                return;
            }
            let is_waiting = self.scenario.faults && self.shared.table.is_paused();
            let longest = if is_waiting || !is_busy { 4 * MILLISECOND } else { MILLISECOND / 10 };
            self.now.0 += self.random.random_range(1..longest);
            if is_busy && faults_left > 0 && self.random.random_ratio(1, 300) {
                faults_left -= 1;
                self.inflict_fault();
            }
            if self.random.random_ratio(1, 400) {
                let thread = self.random.random_range(0..self.threads.len());
                self.threads[thread].engine.bypass_cache(true, self.random.random_range(1..20));
            }
            let kind = turns[self.random.random_range(0..turns.len())];
            self.step(kind);
        }
        panic!("it never came to rest");
    }

    fn is_at_rest(&self) -> bool {
        let table = &self.shared.table;
        self.threads.iter().all(|thread| thread.engine.load() == (0, 0))
            && self.orphans.is_empty()
            && !table.is_paused()
            && !self.shared.backend_is_down()
            && table.holds() == 0
    }

    fn step(&mut self, kind: usize) {
        let (now, random) = (self.now, &mut self.random);
        let limit = if random.random_ratio(1, 4) { random.random_range(1..60) } else { 64 << 10 };
        let thread = random.random_range(0..self.threads.len());
        for (wire, _) in self.orphans.extract_if(.., |(_, deadline)| *deadline < now.0) {
            wire.borrow_mut().closed = true;
        }
        match kind {
            0 => {
                let client = random.random_range(0..self.clients.len());
                let client = &mut self.clients[client];
                client.step(
                    &mut self.threads[client.thread],
                    limit,
                    &mut self.workload,
                    random,
                    now,
                );
            }
            1 => self.threads[thread].run_sessions(now),
            2 => self.threads[thread].read_backends(limit, now),
            3 => {
                let connect = || {
                    let wire = (now.0 >= self.down_until).then(Wire::default)?;
                    self.wires.push(wire.clone());
                    Some(wire)
                };
                self.threads[thread].write_backends(limit, connect, now);
            }
            _ if now.0 < self.hung_until => {}
            _ => {
                self.wires.retain(|wire| !wire.borrow().closed);
                for wire in &self.wires {
                    while random.random() && self.memcached.serve(&mut wire.borrow_mut()) {}
                }
            }
        }
    }

    fn inflict_fault(&mut self) {
        let (now, random) = (self.now, &mut self.random);
        let thread = random.random_range(0..self.threads.len());
        let (thread, backend) = (&mut self.threads[thread], random.random_range(0..2));
        match random.random_range(0..5) {
            0 => self
                .orphans
                .extend(thread.cut(backend, now).map(|wire| (wire, now.0 + 500 * MILLISECOND))),
            1 => self.hung_until = now.0 + random.random_range(0..3000) * MILLISECOND,
            2 => {
                self.wires.drain(..).for_each(|wire| wire.borrow_mut().closed = true);
                self.down_until = now.0 + random.random_range(0..300) * MILLISECOND;
                // Unlike an empty memcached's, these values tell one restart from another.
                for key in 0..self.workload.names.len() {
                    let value = self.workload.unique().to_string();
                    self.memcached.store(&self.workload.names[key], value.as_bytes());
                }
            }
            kind => {
                let fault =
                    if kind == 3 { ConnectionFault::Stuck } else { ConnectionFault::Garbles };
                // A connection that skipped replies and then went on would be another fault.
                thread.wires[backend]
                    .iter()
                    .for_each(|wire| _ = wire.borrow_mut().fault.get_or_insert(fault));
            }
        }
    }

    /// Panics unless one memcached could have shown the clients what they saw.
    pub fn check(&self) {
        let (mut history, mut cut_short) = (Vec::new(), HashSet::new());
        for &operation in &self.workload.history {
            match self.memcached.version(&self.workload.names[operation.key], operation.version) {
                Some(version) => {
                    assert!(
                        !cut_short.contains(&operation.session),
                        "{operation:?} follows a lost write"
                    );
                    history.push(Operation { version, ..operation });
                }
                None => {
                    assert!(operation.answered == NEVER, "memcached never had {operation:?}");
                    cut_short.insert(operation.session);
                }
            }
        }
        if let Err(cycle) = history::check(&history) {
            panic!("no order has each of these before the next: {cycle:#?}");
        }
    }
}
