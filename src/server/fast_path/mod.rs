//! The control thread's side of the fast path. It follows the interface, its addresses and the
//! kernel's policy, attaches to the NICs once something may take that path, and watches their queues.

mod device;

use std::sync::Arc;

use anyhow::{Result, bail};
use tracing::{info, warn};

use super::Options;
use super::access::{Access, AccessPolicy, KernelPolicy, Served};
use super::backend::Endpoint;
use super::host::interface::Interface;
use super::host::snapshot::Snapshot;
use super::host::topology::Topology;
use super::metrics::Status;
use super::preflight::{DevicePlan, Placement};
use super::threads::Threads;
use super::xdp::{Borrowing, Mode};
use device::{Device, Limits};

pub struct FastPath {
    interface: Interface,
    devices: Vec<Device>,
    served: Served,
    kernel_policy: KernelPolicy,
    /// The transports and UDP sources that the log last called open.
    logged_open: Option<(&'static str, Option<String>)>,
    /// The warnings that have been logged and still hold.
    logged_warnings: Vec<String>,
    /// The devices under the interface at the last check.
    members: Option<Vec<u32>>,
    status: Arc<Status>,
}

impl FastPath {
    /// Loads the programs and takes the memory, but leaves the NICs alone.
    pub fn new(
        interface: Interface,
        devices: Vec<DevicePlan>,
        endpoints: Vec<Endpoint>,
        kernel_policy: KernelPolicy,
        options: &Options,
        (status, borrowing): (Arc<Status>, Arc<Borrowing>),
        threads: &mut Threads,
    ) -> Result<Self> {
        let workers: usize = devices.iter().map(|device| device.workers.len()).sum();
        let share = (options.max_connections as usize).div_ceil(workers.max(1));
        let limits = Limits {
            connections: if options.workers_serve_tcp() { share } else { 0 },
            // Generic mode costs all traffic its GRO and takes no TCP, so it waits until UDP is open.
            slowest: Mode::Copy,
        };
        let devices = devices.into_iter().map(|plan| {
            Device::new(plan, options, limits, borrowing.clone(), status.clone(), threads)
        });
        Ok(Self {
            interface,
            devices: devices.collect::<Result<_>>()?,
            served: Served::new(endpoints, options),
            kernel_policy,
            logged_open: None,
            logged_warnings: Vec::new(),
            members: None,
            status,
        })
    }

    /// Attaches, unless nothing would take the fast path. With `placement`, queues that a driver
    /// adds on getting the program are served too.
    pub fn start(
        &mut self,
        mut placement: Option<&mut Placement>,
        threads: &mut Threads,
    ) -> Result<()> {
        let policy = AccessPolicy {
            served: &self.served,
            host: &Snapshot::take()?,
            interface: &self.interface,
        };
        if let Ok(access) = policy.decide(Some(&mut self.kernel_policy)) {
            for device in &mut self.devices {
                if access.has_udp() {
                    device.allow_generic_mode();
                }
                device.start()?;
                placement
                    .iter_mut()
                    .for_each(|placement| device.serve_new_queues(placement, threads));
            }
        }
        self.publish(false);
        Ok(())
    }

    /// From here on the kernel gets all that arrives.
    pub fn close(&mut self) {
        self.devices.iter_mut().for_each(Device::close);
    }

    /// Has the workers give back any connection that they still have, and detaches.
    pub fn detach(mut self) {
        self.devices.iter_mut().for_each(|device| _ = device.detach());
    }

    /// Each device's queues and their cores.
    pub fn workers(&self) -> String {
        self.devices.iter().map(Device::workers).collect::<Vec<_>>().join(" ")
    }

    /// To be called at even intervals. Fails if the interface is gone.
    pub fn check(&mut self) -> Result<()> {
        // A listing that changes kept interrupting is taken again at the next check.
        let Ok(snapshot) = Snapshot::take() else { return Ok(()) };
        let (topology, name) = (snapshot.topology(), &self.interface.name);
        let Some(interface) = topology.get(self.interface.index) else {
            bail!("the interface {name} was removed; start again once it is back");
        };
        match (self.interface.is_up, interface.is_up) {
            (true, false) => warn!(interface = name, "the link is down; waiting for it"),
            (false, true) => info!(interface = name, "the link is up"),
            _ => {}
        }
        self.interface = interface.clone();
        self.note_new_members(topology);

        let policy = AccessPolicy { served: &self.served, host: &snapshot, interface };
        let access = policy.decide(Some(&mut self.kernel_policy));
        for device in &mut self.devices {
            if access.as_ref().is_ok_and(Access::has_udp) {
                device.allow_generic_mode();
            }
            let now = topology.get(device.index());
            let filter =
                access.as_ref().ok().zip(now).map(|(access, now)| policy.filter(access, now));
            device.check(now, filter);
        }
        let is_open = self.devices.iter().any(Device::is_open);
        self.log(access, is_open);
        self.publish(is_open);
        self.status.state().health.link_up = self.interface.is_up;
        Ok(())
    }

    /// Logs what has changed since the last check.
    fn log(&mut self, access: Result<Access, String>, is_open: bool) {
        let open = access.as_ref().ok().filter(|_| is_open);
        let summary = open.map(|access| (access.transports(), access.udp_sources()));
        if let Some((access, (transports, udp_sources))) = open.zip(summary.as_ref())
            && summary != self.logged_open
        {
            info!(transports, udp_sources, remark = access.remark, "the fast path is open");
        }
        let warnings = match access {
            Ok(access) => access.left_out,
            Err(why) => vec![format!("nobody takes the fast path: {why}")],
        };
        let new = warnings.iter().filter(|warning| !self.logged_warnings.contains(warning));
        new.for_each(|warning| warn!("{warning}"));
        (self.logged_open, self.logged_warnings) = (summary, warnings);
    }

    fn note_new_members(&mut self, topology: Topology<'_>) {
        let members = topology.devices(&self.interface).unwrap_or_default();
        let Some(known) = self.members.replace(members.iter().map(|member| member.index).collect())
        else {
            return;
        };
        let is_served = |index: u32| self.devices.iter().any(|device| device.index() == index);
        for member in members
            .iter()
            .filter(|member| !known.contains(&member.index) && !is_served(member.index))
        {
            warn!(
                "{} has joined {}, and the relay serves it; start again to give it the fast path",
                member.name, self.interface.name
            );
        }
    }

    fn publish(&self, is_open: bool) {
        let health = &mut self.status.state().health;
        health.fast_path_open = is_open;
        health.mode = self.devices.iter().filter_map(Device::mode).max();
        health.stall = self.devices.iter().find_map(Device::stall);
    }
}
