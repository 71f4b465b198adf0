//! One interface that clients reach, and the NICs under it.

use anyhow::{Result, bail};
use tracing::{info, warn};

use super::device::Device;
use crate::server::access::{Access, AccessPolicy, KernelPolicy, Served};
use crate::server::host::interface::Interface;
use crate::server::host::snapshot::Snapshot;
use crate::server::host::topology::Topology;
use crate::server::preflight::Placement;
use crate::server::threads::Threads;
use crate::server::xdp::Mode;

pub struct ServedInterface {
    pub interface: Interface,
    pub devices: Vec<Device>,
    /// Whether some TCP, and some UDP, is left to the relay although a setting could change that.
    pub is_limited: [bool; 2],
    /// The warnings that have been logged and still hold.
    pub warnings: Vec<String>,
    /// The transports and UDP sources that the log last called open.
    logged_open: Option<(&'static str, Option<String>)>,
    /// The devices under the interface at the last check.
    members: Option<Vec<u32>>,
}

impl ServedInterface {
    pub fn new(interface: Interface, devices: Vec<Device>) -> Self {
        Self {
            interface,
            devices,
            is_limited: [false; 2],
            warnings: Vec::new(),
            logged_open: None,
            members: None,
        }
    }

    /// As [`super::FastPath::start`].
    pub fn start(
        &mut self,
        (served, host, kernel): (&Served, &Snapshot, &mut KernelPolicy),
        placement: &mut Option<&mut Placement>,
        threads: &mut Threads,
    ) -> Result<()> {
        let policy = AccessPolicy { served, host, interface: &self.interface };
        let Ok(access) = policy.decide(Some(kernel)) else { return Ok(()) };
        for device in &mut self.devices {
            if access.has_udp() {
                device.allow_generic_mode();
            }
            device.start(host.topology())?;
            placement.iter_mut().for_each(|placement| device.serve_new_queues(placement, threads));
        }
        Ok(())
    }

    /// Fails if the interface is gone.
    pub fn check(
        &mut self,
        (served, host, kernel): (&Served, &Snapshot, &mut KernelPolicy),
    ) -> Result<()> {
        let (topology, name) = (host.topology(), &self.interface.name);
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

        let policy = AccessPolicy { served, host, interface };
        let access = policy.decide(Some(kernel));
        for device in &mut self.devices {
            if access.as_ref().is_ok_and(Access::has_udp) {
                device.allow_generic_mode();
            }
            let now = topology.get(device.index());
            let filter =
                access.as_ref().ok().zip(now).map(|(access, now)| policy.filter(access, now));
            device.check(topology, filter);
        }
        let present =
            || self.devices.iter().filter(|device| topology.get(device.index()).is_some());
        let by_access = access.as_ref().map_or([true; 2], |access| access.is_limited);
        let by_devices = [Mode::Copy, Mode::Generic]
            .map(|slowest| present().any(|device| !device.serves_all_queues(slowest)));
        self.is_limited = [0, 1].map(|index| by_access[index] || by_devices[index]);
        self.log(access);
        Ok(())
    }

    /// Logs what has changed since the last check.
    fn log(&mut self, access: Result<Access, String>) {
        let open = access.as_ref().ok().filter(|_| self.devices.iter().any(Device::is_open));
        let summary = open.map(|access| (access.transports(), access.udp_sources()));
        if let Some((access, (transports, udp_sources))) = open.zip(summary.as_ref())
            && summary != self.logged_open
        {
            let (interface, remark) = (&self.interface.name, access.remark());
            info!(interface, transports, udp_sources, remark, "the fast path is open");
        }
        let mut warnings = match access {
            Ok(access) => access.left_out,
            Err(why) => vec![format!("nobody takes the fast path: {why}")],
        };
        warnings.extend(self.devices.iter().filter_map(Device::obstacle));
        let new = warnings.iter().filter(|warning| !self.warnings.contains(warning));
        new.for_each(|warning| warn!("{warning}"));
        (self.logged_open, self.warnings) = (summary, warnings);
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
}
