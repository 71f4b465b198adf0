//! Checks the NICs under the interface, and gives each queue a core.

use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use caps::Capability;
use nix::sys::resource::Resource;

use super::Findings;
use crate::server::Options;
use crate::server::host::ethtool::Nic;
use crate::server::host::interface::Interface;
use crate::server::host::locality::{CorePicker, Locality};
use crate::server::host::process;
use crate::server::host::topology::Topology;
use crate::server::units::Bytes;
use crate::server::xdp::{self, Mode, RELEASE_TIME, drivers};

pub struct DevicePlan {
    pub interface: Interface,
    pub nic: Nic,
    pub locality: Locality,
    /// Each worker's queue and core.
    pub workers: Vec<(u32, Option<usize>)>,
}

/// An interface that clients reach.
pub struct InterfacePlan {
    pub interface: Interface,
    /// None if nothing could ever take the fast path.
    pub devices: Vec<DevicePlan>,
}

impl InterfacePlan {
    pub fn workers(&self) -> usize {
        self.devices.iter().map(|device| device.workers.len()).sum()
    }
}

/// Gives workers their cores: those of `--cores` in turn, or else the nearest to their queues.
pub struct Placement {
    cores: Vec<usize>,
    nearest: Option<CorePicker>,
    placed: usize,
    /// The cores' worth of time that the cgroup allows.
    quota: Option<f64>,
}

impl Placement {
    pub(super) fn new(options: &Options, quota: Option<f64>) -> Result<Self> {
        let cores = options.cores.clone().map_or_else(process::cores, |list| list.0);
        // Tried, because a core may be usable and yet not in this thread's mask.
        cores.iter().try_for_each(|&core| process::on_core(Some(core), || ()))?;
        let nearest = options.cores.is_none().then(|| CorePicker::new(&cores));
        Ok(Self { cores, nearest, placed: 0, quota })
    }

    /// How many threads can be kept busy at once.
    pub(super) fn cores(&self) -> usize {
        self.cores.len().min(self.quota.map_or(usize::MAX, |quota| quota.ceil() as usize))
    }

    /// A virtual NIC is near no core, so its workers are left to the scheduler. Appliances in other
    /// containers would otherwise all choose the same core.
    pub fn place(&mut self, locality: &Locality, queue: u32) -> Option<usize> {
        self.placed += 1;
        match &mut self.nearest {
            Some(_) if locality.node.is_empty() && locality.interrupts.is_empty() => None,
            Some(picker) => Some(picker.pick(locality, queue)),
            None => Some(self.cores[(self.placed - 1) % self.cores.len()]),
        }
    }
}

/// The devices to attach to: none unless the fast path `is_wanted` and there is an Ethernet one.
pub(super) fn check(
    findings: &mut Findings,
    topology: Topology<'_>,
    interfaces: &[Interface],
    placement: &mut Placement,
    options: &Options,
    is_wanted: bool,
) -> Option<Vec<InterfacePlan>> {
    let (mut plans, mut seen, mut has_failed) = (Vec::new(), Vec::new(), false);
    for interface @ Interface { name, mtu, is_up, .. } in interfaces {
        findings.track(
            "link",
            "up",
            (!is_up).then(|| format!("down; run `ip link set {name} up`")),
        );
        // If it is too small for UDP, the finding on the fast path says so.
        findings.note("MTU", mtu, None);
        let mut devices = Vec::new();
        // If there are none, the finding on the fast path says why.
        for device in topology.devices(interface).unwrap_or_default() {
            if seen.contains(&device.index) {
                let advice = format!(
                    "{name} shares {} with an interface named before it; name its UDP clients with --allow CIDR",
                    device.name
                );
                findings.note("interface", "", Some(advice).filter(|_| options.allow.is_empty()));
                continue;
            }
            seen.push(device.index);
            let planned = plan(findings, device, placement, options);
            has_failed |= planned.is_none();
            devices.extend(planned.filter(|_| is_wanted && device.mac.is_some()));
        }
        plans.push(InterfacePlan { interface: interface.clone(), devices });
    }
    if has_failed {
        return None;
    }
    let devices: Vec<&DevicePlan> = plans.iter().flat_map(|plan| &plan.devices).collect();
    for device @ DevicePlan { interface, .. } in &devices {
        let obstacle = xdp::hook_obstacle(topology, interface.index);
        findings.track("XDP hook", format!("free on {}", interface.name), obstacle);
        check_driver(findings, device, options.xdp_mode);
    }
    if let Some(first) = devices.first() {
        let (workers, cores) = (placement.placed, placement.cores());
        let sharing = (workers > cores).then(|| {
            let each = (cores / devices.len()).max(1);
            format!(
                "{workers} workers would share {cores} cores; run `ethtool -L {} combined {each}`",
                first.interface.name
            )
        });
        findings.note("workers", format!("{workers} on {cores} cores"), sharing);
        check_locked_memory(findings, &devices, options.xdp_mode);
    }
    Some(plans)
}

fn plan(
    findings: &mut Findings,
    interface: &Interface,
    placement: &mut Placement,
    options: &Options,
) -> Option<DevicePlan> {
    let (name, nic) = (&interface.name, Nic::read(&interface.name));
    let queues: Vec<u32> = match &options.queues {
        Some(list) => list.0.iter().map(|&queue| queue as u32).collect(),
        None => (0..nic.queues).collect(),
    };
    let highest = queues.iter().copied().max().unwrap_or(0);
    if let Some(missing) = queues.iter().find(|&&queue| queue >= nic.queues) {
        let error = anyhow!(
            "{name} has no queue {missing}; give --queues within 0-{}, or add queues with `ethtool -L {name} combined {}`",
            nic.queues - 1,
            highest + 1
        );
        return findings.require("queues", Err(error), |_| String::new());
    }
    let (share, count) = (nic.share_outside(&queues), queues.len());
    let summary = format!("{count} of {} queues on {name} get a worker", nic.queues);
    let missed = (share > 0.0).then(|| {
        let weights: String = (0..=highest).map(|queue| if queues.contains(&queue) { " 1" } else { " 0" }).collect();
        let spread = if count == highest as usize + 1 { format!("equal {count}") } else { format!("weight{weights}") };
        format!(
            "only {summary}, so {:.0}% of flows will go through the slower relay; run `ethtool -X {name} {spread}`",
            100.0 * share
        )
    });
    findings.note("queues", &summary, missed);
    let locality = Locality::of(interface);
    let workers =
        queues.into_iter().map(|queue| (queue, placement.place(&locality, queue))).collect();
    Some(DevicePlan { interface: interface.clone(), nic, locality, workers })
}

/// Gives the kernel time to remove the program of an appliance that has only just ended.
pub(super) fn wait_for_hooks(plans: &[InterfacePlan]) {
    let started = Instant::now();
    let is_taken = |all: Vec<Interface>| {
        let mut devices = plans.iter().flat_map(|plan| &plan.devices);
        devices.any(|device| xdp::hook_obstacle(Topology(&all), device.interface.index).is_some())
    };
    while started.elapsed() < RELEASE_TIME && Interface::all().is_ok_and(is_taken) {
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// Only attaching shows what a driver can do, and attaching may reset the link.
fn check_driver(
    findings: &mut Findings,
    DevicePlan { interface, nic, .. }: &DevicePlan,
    wanted: Mode,
) {
    let (name, driver) = (&interface.name, nic.driver.as_str());
    let best = drivers::expected_mode(interface, nic).unwrap_or(Mode::Generic);
    let unknown = (best == Mode::Generic && wanted != best).then(|| {
        format!("the driver {driver:?} of {name} is not known to run XDP itself, so expect the slower generic mode; choose a physical device with `--interface`")
    });
    findings.track("driver", format!("{driver}; expect {} mode", best.max(wanted)), unknown);
    let obstacle = drivers::native_obstacle(interface, nic).filter(|_| wanted != Mode::Generic);
    findings.track(
        "native XDP",
        "no setting is in the way",
        obstacle.map(|why| format!("{name} may fall to generic mode: {why}")),
    );
    if let Some(why) = drivers::hides_headers(interface, nic) {
        findings.note("MTU", "", Some(why));
    }
    let one_queue = (nic.queues > 1 && nic.ignores_udp_ports).then(|| {
        format!("all UDP from one client host lands on one queue; run `ethtool -N {name} rx-flow-hash udp4 sdfn`")
    });
    findings.note("RSS", "nothing to set", one_queue);
}

impl DevicePlan {
    pub(super) fn locked_bytes(&self, mode: Mode) -> u64 {
        (self.workers.len() * xdp::locked_bytes_per_queue(&self.nic, mode)) as u64
    }
}

fn check_locked_memory(findings: &mut Findings, devices: &[&DevicePlan], wanted: Mode) {
    let needed_in =
        |mode: Mode| devices.iter().map(|device| device.locked_bytes(mode)).sum::<u64>();
    let limit = match process::raise_limit(Resource::RLIMIT_MEMLOCK) {
        _ if process::has(Capability::CAP_IPC_LOCK) => u64::MAX,
        limit => limit.unwrap_or(0),
    };
    let short = |needed: u64| {
        format!(
            "{} must be locked; run `ulimit -l unlimited`, set LimitMEMLOCK=infinity, or grant CAP_IPC_LOCK",
            Bytes(needed)
        )
    };
    let (least, most) =
        (needed_in(if wanted == Mode::Auto { Mode::Copy } else { wanted }), needed_in(wanted));
    if limit < least {
        findings.require("memlock", Err::<(), _>(anyhow!(short(least))), |()| String::new());
    } else {
        findings.note(
            "memlock",
            format!("{} can be locked", Bytes(most)),
            (limit < most).then(|| format!("for zero-copy mode {}", short(most))),
        );
    }
}
