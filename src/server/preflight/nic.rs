//! Checks the NICs under the interface, and gives each queue a core.

use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};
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
    pub workers: Vec<(u32, usize)>,
}

/// Gives workers their cores: those of `--cores` in turn, or else the nearest to their queues.
pub struct Placement {
    cores: Vec<usize>,
    nearest: Option<CorePicker>,
    placed: usize,
}

impl Placement {
    pub(super) fn new(options: &Options) -> Result<Self> {
        let cores = options.cores.clone().map_or_else(process::cores, |list| list.0);
        // Tried, because a core may be usable and yet not in this thread's mask.
        cores.iter().try_for_each(|&core| process::on_core(core, || ()))?;
        let nearest = options.cores.is_none().then(|| CorePicker::new(&cores));
        Ok(Self { cores, nearest, placed: 0 })
    }

    pub(super) fn cores(&self) -> usize {
        self.cores.len()
    }

    pub fn place(&mut self, locality: &Locality, queue: u32) -> usize {
        self.placed += 1;
        match &mut self.nearest {
            Some(picker) => picker.pick(locality, queue),
            None => self.cores[(self.placed - 1) % self.cores.len()],
        }
    }
}

/// The devices to attach to: none unless the fast path `is_wanted` and there is an Ethernet one.
pub(super) fn check(
    findings: &mut Findings,
    topology: Topology<'_>,
    interface: &Interface,
    placement: &mut Placement,
    options: &Options,
    is_wanted: bool,
) -> Option<Vec<DevicePlan>> {
    let Interface { name, mtu, .. } = interface;
    findings.track(
        "link",
        "up",
        (!interface.is_up).then(|| format!("down; run `ip link set {name} up`")),
    );
    // If it is too small for UDP, the finding on the fast path says so.
    findings.note("MTU", mtu, None);
    // If there are none, the finding on the fast path says why.
    let devices = topology.devices(interface).unwrap_or_default();
    let planned: Vec<Option<DevicePlan>> =
        devices.into_iter().map(|device| plan(findings, device, placement, options)).collect();
    let mut devices: Vec<DevicePlan> = planned.into_iter().collect::<Option<_>>()?;
    devices.retain(|device| is_wanted && device.interface.mac.is_some());
    for device in &devices {
        findings.expect("XDP hook", hook_is_free(&device.interface, interface.index), |()| {
            format!("free on {}", device.interface.name)
        });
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
    Some(devices)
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

/// A program on the bond or other interface above a device keeps ours off it too.
fn hook_is_free(device: &Interface, chosen: u32) -> Result<()> {
    let started = Instant::now();
    loop {
        let is_in_the_way = |other: &Interface| {
            other.xdp_program.is_some()
                && (other.index == device.index
                    || other.index == chosen && device.master == Some(chosen))
        };
        match Interface::all()?.into_iter().find(is_in_the_way) {
            None => return Ok(()),
            Some(taken) if started.elapsed() > RELEASE_TIME => bail!(xdp::hook_is_taken(&taken)),
            Some(_) => std::thread::sleep(Duration::from_millis(20)),
        }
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

fn check_locked_memory(findings: &mut Findings, devices: &[DevicePlan], wanted: Mode) {
    let needed_in = |mode: Mode| {
        let each = devices
            .iter()
            .map(|device| device.workers.len() * xdp::locked_bytes_per_queue(&device.nic, mode));
        each.sum::<usize>() as u64
    };
    let limit = match process::raise_limit(Resource::RLIMIT_MEMLOCK) {
        _ if process::has(Capability::CAP_IPC_LOCK) => u64::MAX,
        limit => limit.unwrap_or(0),
    };
    let short = |needed: u64| {
        format!(
            "{} must be locked; run `ulimit -l unlimited`, or set LimitMEMLOCK=infinity",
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
