//! Checks the flags against the machine and memcached, and changes nothing.
//!
//! `check` prints the findings, and the start goes by the same ones, so the two cannot disagree.

mod budget;
mod findings;
mod memcached;
mod nic;
mod privileges;
mod socket_memory;

use std::net::{TcpListener, UdpSocket};

use anyhow::{Context, Result, anyhow, ensure};
use nix::sys::resource::Resource;
use nix::unistd::User;

pub use findings::Findings;
pub use memcached::{Backend, claim, handshake};
pub use nic::{DevicePlan, InterfacePlan, Placement};
pub use socket_memory::SocketMemory;

use super::access::{AccessPolicy, KernelPolicy, Served};
use super::host::cgroup;
use super::host::interface::Interface;
use super::host::process;
use super::host::snapshot::Snapshot;
use super::units::Bytes;
use super::{Options, xdp};
use crate::cache::{Config, Geometry};
use budget::{Budget, Demand};

const OLDEST_KERNEL: (u32, u32) = (5, 10);
/// Descriptors kept from clients, for each thread's backend connections, tunnels and listeners.
const DESCRIPTORS_PER_THREAD: u64 = 64;
const DESCRIPTORS_PER_WORKER: u64 = 16;

/// What the start is to set up.
pub struct Plan {
    pub geometry: Geometry,
    pub backend: Backend,
    pub interfaces: Vec<InterfacePlan>,
    pub placement: Placement,
    pub kernel_policy: KernelPolicy,
    /// Each relay thread's core, if cores were named.
    pub relays: Vec<Option<usize>>,
    /// The connections that there is memory for, and the number beyond which clients are refused.
    /// Between the two, the appliance stops, since memcached alone would serve those clients.
    pub max_connections: usize,
    pub refuses_beyond: usize,
    /// For each thread, if a cgroup's limit leaves less than the default.
    pub buffer_limit: Option<usize>,
    pub socket_memory: Option<SocketMemory>,
    pub user: Option<User>,
}

/// There is a plan only if nothing has failed.
pub fn run(options: &Options) -> (Findings, Option<Plan>) {
    let mut findings = Findings::default();
    let mut plan = plan(&mut findings, options).filter(|_| findings.failure().is_none());
    // These steps are slow, so `--standby` must not repeat them for as long as a refusal lasts.
    if let Some(plan) = &mut plan {
        nic::wait_for_hooks(&plan.interfaces);
        memcached::start_mover(&mut findings, &mut plan.backend, options);
    }
    (findings, plan)
}

/// Goes on after a failure as far as it can, so that `check` shows them all.
fn plan(findings: &mut Findings, options: &Options) -> Option<Plan> {
    findings.require("kernel", kernel(), |release| format!("Linux {release}"));
    let is_privileged = findings
        .require("privileges", privileges::check(), |()| "enough to attach".into())
        .is_some();
    let user = options
        .user
        .as_deref()
        .and_then(|name| findings.require("user", process::user(name), |user| user.name.clone()));
    let limits = cgroup::Limits::read();
    let host = findings.expect("interface", read_host(options), |(_, chosen)| {
        chosen.iter().map(|interface| &*interface.name).collect::<Vec<_>>().join(" ")
    });
    let mut placement =
        findings.require("cores", Placement::new(options, limits.cores), |placement| {
            format!("{} can be used", placement.cores())
        });

    // Whether the NIC matters depends on memcached, but what is wrong with the NIC is listed first.
    let mut of_memcached = Findings::default();
    let backend = memcached::check(&mut of_memcached, options);
    let is_wanted = backend.as_ref().is_none_or(|backend| backend.has_fast_path(options));
    let interfaces =
        host.as_ref().zip(placement.as_mut()).and_then(|((host, chosen), placement)| {
            nic::check(findings, host.topology(), chosen, placement, options, is_wanted)
        });
    findings.extend(of_memcached);

    let mut kernel_policy = read_kernel_policy(findings, is_privileged);
    if let Some(policy) = &kernel_policy {
        let has_udp = backend.iter().flat_map(|backend| &backend.endpoints).any(|end| end.udp);
        let skipped = policy.skipped_rules().filter(|_| has_udp && options.allow.is_empty());
        let skipped = skipped.map(|rules| {
            format!("{rules}; name the clients whose UDP may skip them with `--allow CIDR`")
        });
        findings.track("firewall", "nobody gets past it unasked", skipped);
    }
    if let (Some((host, chosen)), Some(backend)) = (&host, &backend) {
        let served = &Served::new(backend.endpoints.clone(), options);
        for interface in chosen {
            check_access(
                findings,
                AccessPolicy { served, host, interface },
                kernel_policy.as_mut(),
            );
        }
    }
    if options.busy_poll && is_privileged {
        let tried = UdpSocket::bind("127.0.0.1:0").and_then(xdp::enable_busy_poll);
        let fix = "cannot switch busy polling on, which takes Linux 5.11; leave --busy-poll out";
        findings.require("busy poll", tried.context(fix), |()| "can be switched on".into());
    }
    if let Some(address) = options.metrics {
        findings.require("metrics", metrics_listener(address), |_| address.to_string());
    }

    let (interfaces, placement) = (interfaces?, placement?);
    let workers = interfaces.iter().map(InterfacePlan::workers).sum();
    let relays = relays(options, workers, placement.cores());
    let connections =
        findings.require("open files", max_connections(options, relays.len(), workers), |count| {
            format!("{count} connections")
        });
    let settings = backend.as_ref().map(|backend| &backend.settings);
    let devices = interfaces.iter().flat_map(|plan| &plan.devices);
    let demand = Demand {
        table: options.memory.map(|bytes| bytes as u64),
        connections: connections? as u64,
        memcached_connections: settings.map_or(0, |settings| settings.max_connections.into()),
        item_size_max: settings.map_or(0, |settings| settings.dialect.item_size_max as u64),
        workers: workers as u64,
        relays: relays.len() as u64,
        frames: devices.map(|device| device.locked_bytes(options.xdp_mode)).sum(),
    };
    let budget = check_memory(findings, &demand, limits.memory)?;
    check_room(
        findings,
        &demand,
        budget.connections,
        backend.as_ref().map_or(0, |own| own.clients),
    );
    let socket_memory = SocketMemory::watch(limits.memory);
    if let Some(Err(full)) = socket_memory.as_ref().map(SocketMemory::check_before_start) {
        findings.expect("memory", Err::<(), _>(full), |()| String::new());
    }
    let geometry = findings.require("cache", geometry(options, budget.table), |geometry| {
        format!("{} holds {} small entries", Bytes(budget.table), geometry.entries(16, 32))
    });
    Some(Plan {
        geometry: geometry?,
        backend: backend?,
        interfaces,
        placement,
        kernel_policy: kernel_policy?,
        relays,
        max_connections: budget.connections as usize,
        refuses_beyond: budget.connections.max(demand.usual_connections()) as usize,
        buffer_limit: budget.buffer_limit.map(|bytes| bytes as usize),
        socket_memory,
        user,
    })
}

fn read_host(options: &Options) -> Result<(Snapshot, Vec<Interface>)> {
    let names = options.interface.iter().map(|name| Some(name.as_str()));
    let mut chosen: Vec<Interface> = Vec::new();
    for name in names.chain(options.interface.is_empty().then_some(None)) {
        let interface = Interface::find(name)?;
        if chosen.iter().all(|other| other.index != interface.index) {
            chosen.push(interface);
        }
    }
    Ok((Snapshot::take()?, chosen))
}

fn check_access(
    findings: &mut Findings,
    policy: AccessPolicy<'_>,
    kernel: Option<&mut KernelPolicy>,
) {
    let warnings = match policy.decide(kernel) {
        Ok(access) => {
            let remark = access.remark().map_or(String::new(), |remark| format!("; {remark}"));
            findings.note("fast path", format!("open for {}{remark}", access.transports()), None);
            access.left_out
        }
        Err(why) => vec![why],
    };
    warnings.into_iter().for_each(|why| findings.track("fast path", "", Some(why)));
}

fn check_memory(findings: &mut Findings, demand: &Demand, limit: Option<u64>) -> Option<Budget> {
    let fitted = demand.fit(limit).and_then(|budget| free_memory(budget.table).map(|()| budget));
    let budget = findings.expect("memory", fitted, |budget| match limit {
        Some(limit) => format!(
            "the cgroup allows {}, and load can take {}",
            Bytes(limit),
            demand.describe(budget, limit)
        ),
        None => "enough is free".into(),
    })?;
    Some(budget)
}

/// `room` is the number of connections that fit the memory limit, and `clients` what memcached has.
fn check_room(findings: &mut Findings, demand: &Demand, room: u64, clients: usize) {
    if room >= demand.usual_connections() {
        return;
    }
    let advice = format!(
        "the cgroup's memory limit leaves room for {room} connections, where memcached alone takes {}; raise it if there can be more clients",
        demand.memcached_connections
    );
    findings.note("memory", "", Some(advice));
    // The margin keeps a count near the limit from starting and stopping the appliance over and over.
    if clients as u64 > room - room / 8 {
        findings.expect("memory", Err::<(), _>(too_many_clients(clients, room as usize)), |()| {
            String::new()
        });
    }
}

pub fn too_many_clients(clients: usize, room: usize) -> anyhow::Error {
    anyhow!(
        "there are {clients} clients, and the cgroup's memory limit leaves room for {room}; raise the limit"
    )
}

fn kernel() -> Result<String> {
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease")?.trim().to_owned();
    let mut numbers = release.split(['.', '-']).map(|number| number.parse().unwrap_or(0));
    let version: (u32, u32) = (numbers.next().unwrap_or(0), numbers.next().unwrap_or(0));
    ensure!(
        version >= OLDEST_KERNEL,
        "Linux {release} is older than 5.10; run `apt-get install linux-image-amd64` and reboot"
    );
    Ok(release)
}

fn geometry(options: &Options, memory: u64) -> Result<Geometry> {
    let Options { policy, ways, hp, .. } = *options;
    Ok(Geometry::new(&Config { policy, ways, hp, ..Config::new(memory as usize) })?)
}

fn free_memory(table: u64) -> Result<()> {
    let available = process::available_memory().unwrap_or(u64::MAX);
    ensure!(
        table <= available,
        "only {} of memory is free; give a smaller --memory",
        Bytes(available)
    );
    Ok(())
}

fn read_kernel_policy(findings: &mut Findings, is_privileged: bool) -> Option<KernelPolicy> {
    match KernelPolicy::watch() {
        Ok(policy) => return Some(policy),
        Err(error) if is_privileged => {
            let failure: Result<()> = Err(anyhow!(
                "cannot read the firewall's rules or the IPsec policies ({error}); run as root"
            ));
            findings.expect("firewall", failure, |()| String::new());
        }
        Err(_) => findings.note(
            "firewall",
            "",
            Some("its rules cannot be read; run `sudo xdp-cache check`".into()),
        ),
    }
    None
}

pub fn metrics_listener(address: std::net::SocketAddr) -> Result<TcpListener> {
    TcpListener::bind(address).map_err(|error| {
        anyhow!("cannot serve metrics on {address} ({error}); give --metrics another address")
    })
}

fn relays(options: &Options, workers: usize, cores: usize) -> Vec<Option<usize>> {
    match &options.cores {
        Some(cores) => cores.0.iter().copied().map(Some).collect(),
        // At least as many as memcached's default number of threads, where there are cores.
        None => vec![None; cores.min(workers.max(4))],
    }
}

fn max_connections(options: &Options, relays: usize, workers: usize) -> Result<usize> {
    let reserved =
        DESCRIPTORS_PER_THREAD * (relays as u64 + 1) + DESCRIPTORS_PER_WORKER * workers as u64;
    let descriptors = process::raise_limit(Resource::RLIMIT_NOFILE)?;
    ensure!(
        descriptors > reserved,
        "only {descriptors} files may be open; raise the limit (ulimit -n) well above {reserved}"
    );
    Ok((descriptors - reserved).min(options.max_connections.into()) as usize)
}
