//! The control thread's side of the fast path. It follows the interface, its addresses and the
//! firewall, attaches to the NICs once something may take that path, and watches their queues.

mod device;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail};
use ipnet::IpNet;
use tracing::{info, warn};

use super::Options;
use super::access::{Access, AccessPolicy};
use super::backend::Endpoint;
use super::host::firewall::Firewall;
use super::host::interface::{self, Interface};
use super::host::topology::Topology;
use super::metrics::Status;
use super::preflight::{DevicePlan, Placement};
use super::threads::Threads;
use super::xdp::Mode;
use device::{Device, Limits};

pub struct FastPath {
    interface: Interface,
    devices: Vec<Device>,
    served: Served,
    firewall: Firewall,
    logged: Option<Result<Access, String>>,
    /// The devices under the interface at the last check.
    members: Option<Vec<u32>>,
    status: Arc<Status>,
}

/// What the flags and memcached say is to be served, and to whom.
struct Served {
    endpoints: Vec<Endpoint>,
    takes_tcp: bool,
    allow: Vec<IpNet>,
}

/// The interfaces and addresses at one moment.
struct Snapshot {
    interfaces: Vec<Interface>,
    addresses: Vec<(u32, IpNet)>,
    firewall: Option<String>,
}

impl FastPath {
    /// Loads the programs and takes the memory, but leaves the NICs alone.
    pub fn new(
        interface: Interface,
        devices: Vec<DevicePlan>,
        endpoints: Vec<Endpoint>,
        firewall: Firewall,
        options: &Options,
        status: Arc<Status>,
        threads: &mut Threads,
    ) -> Result<Self> {
        let workers: usize = devices.iter().map(|device| device.workers.len()).sum();
        let share = (options.max_connections as usize).div_ceil(workers.max(1));
        let limits = Limits {
            connections: if options.workers_serve_tcp() { share } else { 0 },
            // Generic mode would cost all traffic its GRO, and takes no TCP.
            slowest: if endpoints.iter().any(|endpoint| endpoint.udp) {
                Mode::Generic
            } else {
                Mode::Copy
            },
        };
        let devices = devices
            .into_iter()
            .map(|plan| Device::new(plan, options, limits, status.clone(), threads));
        Ok(Self {
            interface,
            devices: devices.collect::<Result<_>>()?,
            served: Served {
                endpoints,
                takes_tcp: options.workers_serve_tcp(),
                allow: options.allow.clone(),
            },
            firewall,
            logged: None,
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
        let snapshot = self.snapshot()?;
        if self.served.policy(&snapshot, &self.interface).decide().is_ok() {
            for device in &mut self.devices {
                device.start()?;
                placement
                    .iter_mut()
                    .for_each(|placement| device.serve_new_queues(placement, threads));
            }
        }
        self.publish(false);
        Ok(())
    }

    /// Lets the workers answer what they have taken, has them reset their connections, and detaches.
    pub fn stop(mut self, grace: Duration) {
        self.devices.iter_mut().for_each(Device::close);
        std::thread::sleep(grace);
        self.devices.iter_mut().for_each(|device| _ = device.detach());
    }

    /// Each device's queues and their cores.
    pub fn workers(&self) -> String {
        self.devices.iter().map(Device::workers).collect::<Vec<_>>().join(" ")
    }

    /// To be called at even intervals. Fails if the interface is gone.
    pub fn check(&mut self) -> Result<()> {
        // A listing that changes kept interrupting is taken again at the next check.
        let Ok(snapshot) = self.snapshot() else { return Ok(()) };
        let (topology, name) = (Topology(&snapshot.interfaces), &self.interface.name);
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

        let policy = self.served.policy(&snapshot, interface);
        let access = policy.decide();
        for device in &mut self.devices {
            let now = topology.get(device.index());
            let filter = access
                .as_ref()
                .ok()
                .zip(now)
                .map(|(access, now)| (policy.filter(access, now), access.mtu));
            device.check(now, filter);
        }
        let is_open = self.devices.iter().any(Device::is_open);
        if self.logged.as_ref() != Some(&access) {
            match &access {
                Ok(access) if is_open => {
                    let sources: Vec<String> =
                        access.allowed.iter().map(ToString::to_string).collect();
                    info!(
                        sources = sources.join(" "),
                        transports = access.transports(),
                        "the fast path is open"
                    );
                    access.left_out.iter().for_each(|why| warn!("{why}"));
                }
                Ok(_) => {}
                Err(why) => warn!("nobody takes the fast path: {why}"),
            }
            self.logged = (is_open || access.is_err()).then_some(access);
        }
        self.publish(is_open);
        self.status.state().health.link_up = self.interface.is_up;
        Ok(())
    }

    fn snapshot(&mut self) -> Result<Snapshot> {
        Ok(Snapshot {
            interfaces: Interface::all()?,
            addresses: interface::addresses()?,
            firewall: self.firewall.input_rules(),
        })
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

impl Served {
    fn policy<'a>(&'a self, snapshot: &'a Snapshot, interface: &'a Interface) -> AccessPolicy<'a> {
        AccessPolicy {
            topology: Topology(&snapshot.interfaces),
            interface,
            addresses: &snapshot.addresses,
            endpoints: &self.endpoints,
            takes_tcp: self.takes_tcp,
            allow: &self.allow,
            firewall: snapshot.firewall.as_deref(),
        }
    }
}
