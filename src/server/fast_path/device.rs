//! One NIC and its workers: attaches, watches the queues, and steps down when one stops.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use crossbeam_channel::{Sender, unbounded};
use tracing::{info, warn};

use crate::engine::Counter;
use crate::server::Options;
use crate::server::event_loop::Source;
use crate::server::exit::WrongSetting;
use crate::server::host::ethtool::Nic;
use crate::server::host::interface::Interface;
use crate::server::host::locality::Locality;
use crate::server::host::topology::Topology;
use crate::server::metrics::Status;
use crate::server::preflight::{DevicePlan, Placement};
use crate::server::threads::Threads;
use crate::server::xdp::{
    Attachment, Borrowing, Command, Filter, Mode, NicSample, Sample, Service, Socket,
    StallDetector, Worker, drivers, hook_obstacle,
};

/// Checks for which a queue has been stalled when `/readyz` fails, and when the NIC steps down.
const NOT_READY_AFTER: u32 = 4;
const STEP_DOWN_AFTER: u32 = 12;
/// How long workers get to give their connections and their sockets back.
const CLOSING_TIME: Duration = Duration::from_secs(2);

struct WorkerHandle {
    source: Source,
    queue: u32,
    core: Option<usize>,
    commands: Sender<Command>,
}

#[derive(Clone, Copy)]
pub struct Limits {
    /// For each worker.
    pub connections: usize,
    /// The slowest mode that is worth attaching in.
    pub slowest: Mode,
}

pub struct Device {
    attachment: Attachment,
    interface: Interface,
    nic: Nic,
    locality: Locality,
    workers: Vec<WorkerHandle>,
    limits: Limits,
    borrowing: Arc<Borrowing>,
    busy_poll: bool,
    is_mode_chosen: bool,
    has_been_attached: bool,
    filter: Filter,
    detector: StallDetector,
    stall: Option<String>,
    /// Why it is not attached, while another program has the NIC.
    obstacle: Option<String>,
    status: Arc<Status>,
}

impl Device {
    pub fn new(
        plan: DevicePlan,
        options: &Options,
        limits: Limits,
        borrowing: Arc<Borrowing>,
        status: Arc<Status>,
        threads: &mut Threads,
    ) -> Result<Self> {
        let mut device = Self {
            attachment: Attachment::new(
                &plan.interface,
                plan.nic.clone(),
                options.xdp_mode,
                limits.connections * plan.workers.len(),
            )?,
            interface: plan.interface,
            nic: plan.nic,
            locality: plan.locality,
            workers: Vec::new(),
            limits,
            borrowing,
            busy_poll: options.busy_poll,
            is_mode_chosen: options.xdp_mode != Mode::Auto,
            has_been_attached: false,
            filter: Filter::default(),
            detector: StallDetector::default(),
            stall: None,
            obstacle: None,
            status,
        };
        plan.workers
            .into_iter()
            .try_for_each(|(queue, core)| device.add_worker(queue, core, threads))?;
        Ok(device)
    }

    pub fn index(&self) -> u32 {
        self.interface.index
    }

    pub fn mode(&self) -> Option<Mode> {
        self.attachment.mode()
    }

    pub fn is_open(&self) -> bool {
        self.mode().is_some() && !self.filter.destinations.is_empty()
    }

    pub fn stall(&self) -> Option<String> {
        self.stall.clone()
    }

    pub fn obstacle(&self) -> Option<String> {
        self.obstacle.clone()
    }

    /// Whether it is attached in `slowest` mode or a better one, with a worker for every queue.
    pub fn serves_all_queues(&self, slowest: Mode) -> bool {
        self.mode().is_some_and(|mode| mode <= slowest)
            && self.workers.len() >= self.nic.queues as usize
    }

    pub fn workers(&self) -> String {
        let pairs = self.workers.iter().map(|WorkerHandle { queue, core, .. }| {
            format!("({queue}, {})", core.map_or("any".into(), |core| core.to_string()))
        });
        format!("[{}]", pairs.collect::<Vec<_>>().join(", "))
    }

    fn add_worker(&mut self, queue: u32, core: Option<usize>, threads: &mut Threads) -> Result<()> {
        self.attachment.add_queue(queue, core)?;
        let (state, context) = (self.attachment.queue_state(queue), self.status.context.clone());
        let tcp = match self.limits.connections {
            0 => None,
            share => Some(self.borrowing.set_up(self.index(), state.clone(), core, share)?),
        };
        let (number, (commands, inbox)) =
            (self.status.add_worker(queue, state.clone()), unbounded());
        // Made on its own thread, so that its buffers are on its own node.
        threads.add(format!("queue-{queue}"), core, move || {
            Ok(Worker::new(context, number, state, tcp, inbox)?.run()?)
        });
        self.workers.push(WorkerHandle { source: Source::Worker(number), queue, core, commands });
        Ok(())
    }

    /// For when UDP may take the fast path. A NIC that refused the native modes is tried again.
    pub fn allow_generic_mode(&mut self) {
        if std::mem::replace(&mut self.limits.slowest, Mode::Generic) != Mode::Generic {
            self.has_been_attached &=
                self.mode().is_some() || self.status.state().health.step_downs > 0;
        }
    }

    /// A NIC that another program has is no failure, since the relay serves it. Nor is a driver
    /// without XDP, where only TCP is served.
    pub fn start(&mut self, topology: Topology<'_>) -> Result<()> {
        if hook_obstacle(topology, self.index()).is_some() {
            return Ok(());
        }
        let needs_no_xdp = self.limits.slowest < Mode::Generic && !self.is_mode_chosen;
        match self.attach() {
            Err(error) if needs_no_xdp || !error.is::<WrongSetting>() => {
                warn!("the relay serves everything: {error:#}");
                Ok(())
            }
            attached => attached,
        }
    }

    fn attach(&mut self) -> Result<()> {
        self.has_been_attached = true;
        let sockets = self.attachment.attach(&self.interface, self.limits.slowest)?;
        self.workers
            .iter()
            .zip(sockets)
            .for_each(|(worker, socket)| self.hand_over(worker, socket));
        self.detector = StallDetector::default();
        Ok(())
    }

    /// virtio-net adds queues for the program to send on, and its host then delivers to them too.
    pub fn serve_new_queues(&mut self, placement: &mut Placement, threads: &mut Threads) {
        let queues = self.mode().map_or(0, |_| Nic::read(&self.interface.name).queues);
        for queue in self.nic.queues..queues {
            let core = placement.place(&self.locality, queue);
            match self
                .add_worker(queue, core, threads)
                .and_then(|()| self.attachment.bind_last(&self.interface))
            {
                Ok(socket) => self
                    .workers
                    .last()
                    .into_iter()
                    .zip([socket])
                    .for_each(|(worker, socket)| self.hand_over(worker, socket)),
                Err(error) => return warn!("the relay serves queue {queue}: {error:#}"),
            }
        }
    }

    fn hand_over(&self, worker: &WorkerHandle, mut socket: Socket) {
        if self.busy_poll
            && let Err(error) = socket.enable_busy_poll()
        {
            warn!(%error, "cannot switch busy polling on without privileges; start again for it");
        }
        // A worker that has ended has reported why.
        let _ = worker.commands.send(Command::Serve(Box::new(socket)));
    }

    /// `access` is its filter, unless nobody is allowed.
    pub fn check(&mut self, topology: Topology<'_>, access: Option<Filter>) {
        let is_wanted = access.is_some() && !self.has_been_attached;
        self.obstacle = hook_obstacle(topology, self.index()).filter(|_| is_wanted);
        let Some(now) = topology.get(self.index()) else {
            if self.mode().is_some() {
                warn!(interface = self.interface.name, "the device was removed");
                self.detach();
            }
            return;
        };
        self.interface = now.clone();
        if is_wanted && self.obstacle.is_none() {
            match self.attach() {
                Ok(()) => info!(
                    interface = now.name,
                    xdp_mode = self.mode().map(tracing::field::display),
                    "attached"
                ),
                Err(error) => warn!("the relay serves everything: {error:#}; start again to retry"),
            }
        }
        let refusals = std::mem::take(&mut self.attachment.refusals);
        if self.mode() == Some(Mode::Generic) && !refusals.is_empty() {
            warn!(
                "generic mode is slower, leaves TCP to the relay, and turns GRO off for all traffic: {}",
                refusals.join("; and ")
            );
        } else {
            refusals.iter().for_each(|refusal| info!("{refusal}"));
        }
        let mut filter = access.unwrap_or_default();
        if self.mode() == Some(Mode::Generic) {
            filter.destinations.retain(|(.., service)| *service == Service::Udp);
        }
        self.set_filter(filter);
        self.watch();
    }

    /// From here on the kernel gets all that arrives.
    pub fn close(&mut self) {
        self.set_filter(Filter::default());
    }

    fn set_filter(&mut self, filter: Filter) {
        if filter != self.filter {
            self.attachment.set_filter(&filter);
            self.filter = filter;
        }
    }

    fn watch(&mut self) {
        let Interface { name, is_up, .. } = &self.interface;
        self.stall = None;
        match (self.mode(), drivers::zero_copy_obstacle(&self.interface, &self.nic)) {
            (Some(Mode::ZeroCopy), Some(why)) => self.step_down(format!("on {name} {why}")),
            (Some(mode), _) if *is_up => {
                let samples: Vec<Sample> =
                    self.workers.iter().map(|worker| self.sample(worker)).collect();
                let Some((index, stall, checks)) =
                    self.detector.sample(&samples, self.nic_sample(mode))
                else {
                    return;
                };
                let why = format!("queue {} of {name} {stall}", self.workers[index].queue);
                match checks {
                    STEP_DOWN_AFTER.. => self.step_down(why),
                    NOT_READY_AFTER.. => self.stall = Some(why),
                    _ => {}
                }
            }
            _ => self.detector = StallDetector::default(),
        }
    }

    fn sample(&self, worker: &WorkerHandle) -> Sample {
        let (queue, state) = (self.attachment.queue_state(worker.queue), self.status.state());
        let mut sample =
            Sample { seen: queue.seen(), redirected: queue.redirected(), ..Sample::default() };
        if let Some(report) = state.threads.get(&worker.source) {
            let counters = &report.metrics.counters;
            sample.reports = state.reports[&worker.source];
            (sample.received, sample.sent) =
                (counters[Counter::FramesReceived], counters[Counter::FramesSent]);
            sample.offered = sample.sent + counters[Counter::DropSend] + report.frames_out as u64;
            // Replies that wait for a frame in vain.
            sample.offered +=
                if report.frames_out > 0 { counters[Counter::DropTimeout] } else { 0 };
        }
        sample
    }

    fn nic_sample(&self, mode: Mode) -> NicSample {
        let others = (0..self.nic.queues)
            .filter(|&queue| self.workers.iter().all(|worker| worker.queue != queue));
        NicSample {
            // Only in zero-copy mode does the NIC depend on us for its buffers.
            missed: if mode == Mode::ZeroCopy { self.interface.missed } else { 0 },
            seen_elsewhere: others.map(|queue| self.attachment.queue_state(queue).seen()).sum(),
            ring: self.nic.ring,
        }
    }

    /// From zero-copy to copy mode, and from any other to the relay alone.
    fn step_down(&mut self, why: String) {
        let Some(from) = self.mode() else { return };
        warn!("stepping down from {from} mode: {why}");
        self.status.state().health.stall = Some(why.clone());
        if self.detach()
            && from == Mode::ZeroCopy
            && let Err(error) = self.attach()
        {
            warn!("{error:#}");
        }
        let to = self.mode().map_or("the relay alone".into(), |mode| format!("{mode} mode"));
        let summary = format!("stepped down from {from} mode to {to}: {why}");
        warn!("{summary}; start again to undo that");
        let health = &mut self.status.state().health;
        (health.step_downs, health.stepped_down) = (health.step_downs + 1, Some(summary));
    }

    /// Returns whether every worker has given its socket back.
    pub fn detach(&mut self) -> bool {
        let (release, released) = unbounded();
        for worker in &self.workers {
            let _ = worker.commands.send(Command::Release(release.clone()));
        }
        drop(release);
        let deadline = Instant::now() + CLOSING_TIME;
        let sockets: Vec<Option<Socket>> =
            std::iter::from_fn(|| released.recv_deadline(deadline).ok()).collect();
        // Before the sockets close, so that a driver resets once and not for each queue too.
        self.attachment.detach();
        sockets.len() == self.workers.len()
    }
}
