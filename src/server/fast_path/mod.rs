//! The control thread's side of the fast path. It follows the interfaces, their addresses and the
//! kernel's policy, attaches to the NICs once something may take that path, and watches their queues.

mod device;
mod interface;

use std::sync::Arc;

use anyhow::Result;

use super::access::{KernelPolicy, Served};
use super::backend::Endpoint;
use super::host::snapshot::Snapshot;
use super::metrics::Status;
use super::options::Options;
use super::preflight::{InterfacePlan, Placement};
use super::threads::Threads;
use super::xdp::{Borrowing, Mode};
use device::{Device, Limits};
use interface::ServedInterface;

pub struct FastPath {
    interfaces: Vec<ServedInterface>,
    served: Served,
    kernel_policy: KernelPolicy,
    status: Arc<Status>,
}

impl FastPath {
    /// Loads the programs and takes the memory, but leaves the NICs alone.
    pub fn new(
        plans: Vec<InterfacePlan>,
        connections: usize,
        endpoints: Vec<Endpoint>,
        kernel_policy: KernelPolicy,
        options: &Options,
        (status, borrowing): (Arc<Status>, Arc<Borrowing>),
        threads: &mut Threads,
    ) -> Result<Self> {
        let workers: usize = plans.iter().map(InterfacePlan::workers).sum();
        let share = connections.div_ceil(workers.max(1));
        let limits = Limits {
            connections: if options.workers_serve_tcp() { share } else { 0 },
            // Generic mode costs all traffic its GRO and takes no TCP, so it waits until UDP is open.
            slowest: Mode::Copy,
        };
        let mut interfaces = Vec::new();
        for InterfacePlan { interface, devices } in plans {
            let devices = devices.into_iter().map(|plan| {
                Device::new(plan, options, limits, borrowing.clone(), status.clone(), threads)
            });
            interfaces.push(ServedInterface::new(interface, devices.collect::<Result<_>>()?));
        }
        Ok(Self { interfaces, served: Served::new(endpoints, options), kernel_policy, status })
    }

    fn devices(&self) -> impl Iterator<Item = &Device> {
        self.interfaces.iter().flat_map(|served| &served.devices)
    }

    fn devices_mut(&mut self) -> impl Iterator<Item = &mut Device> {
        self.interfaces.iter_mut().flat_map(|served| &mut served.devices)
    }

    /// Attaches, unless nothing would take the fast path. With `placement`, queues that a driver
    /// adds on getting the program are served too.
    pub fn start(
        &mut self,
        mut placement: Option<&mut Placement>,
        threads: &mut Threads,
    ) -> Result<()> {
        let host = Snapshot::take()?;
        for served in &mut self.interfaces {
            served.start(
                (&self.served, &host, &mut self.kernel_policy),
                &mut placement,
                threads,
            )?;
        }
        self.publish(&host);
        Ok(())
    }

    /// From here on the kernel gets all that arrives.
    pub fn close(&mut self) {
        self.devices_mut().for_each(Device::close);
    }

    /// Has the workers give back any connection that they still have, and detaches.
    pub fn detach(mut self) {
        self.devices_mut().for_each(|device| _ = device.detach());
    }

    /// Each device's queues and their cores.
    pub fn workers(&self) -> String {
        self.devices().map(Device::workers).collect::<Vec<_>>().join(" ")
    }

    /// To be called at even intervals. Fails if an interface is gone.
    pub fn check(&mut self, host: &Snapshot) -> Result<()> {
        for served in &mut self.interfaces {
            served.check((&self.served, host, &mut self.kernel_policy))?;
        }
        self.publish(host);
        let down = self.interfaces.iter().find(|served| !served.interface.is_up);
        self.status.state().health.link_down = down.map(|served| served.interface.name.clone());
        Ok(())
    }

    /// Whether TCP, and whether UDP, can arrive by a path that another setting would make fast.
    fn is_limited(&self, host: &Snapshot) -> [bool; 2] {
        let topology = host.topology();
        let is_ours = |index: u32| self.devices().any(|device| device.index() == index);
        let has_other_nic = |owner: u32| {
            let nics = topology.get(owner).and_then(|owner| topology.devices(owner).ok());
            nics.iter().flatten().any(|nic| nic.is_up && nic.mac.is_some() && !is_ours(nic.index))
        };
        [false, true].map(|udp| {
            self.served.outward_interfaces(host, udp).any(|owner| {
                self.interfaces.iter().any(|served| served.is_limited[usize::from(udp)])
                    || has_other_nic(owner)
            })
        })
    }

    fn publish(&self, host: &Snapshot) {
        let is_limited = self.is_limited(host);
        let warnings = self.interfaces.iter().flat_map(|served| served.warnings.clone());
        let health = &mut self.status.state().health;
        health.fast_path_open = self.devices().any(Device::is_open);
        (health.fast_path_limited, health.left_to_relay) = (is_limited, warnings.collect());
        health.mode = self.devices().filter_map(Device::mode).max();
        health.stall = self.devices().find_map(Device::stall);
    }
}
