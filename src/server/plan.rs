//! Checks the flags against the machine and memcached before anything is attached.

use std::io::ErrorKind;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr as UnixAddress, UnixDatagram};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use nix::sys::resource::Resource;
use nix::unistd::User;

use super::Options;
use crate::cache::{Config, Geometry};
use crate::server::backend::{Address, Connector, Endpoint, Probe, ProbeError, Settings};
use crate::server::host::interface::Interface;
use crate::server::host::{process, tcp};
use crate::server::units::Bytes;

/// Descriptors kept from clients, for each thread's links, tunnels and listeners.
const DESCRIPTORS_PER_THREAD: u64 = 64;

pub struct Plan {
    pub interface: Interface,
    pub geometry: Geometry,
    /// Each worker's queue and core.
    pub workers: Vec<(u32, usize)>,
    /// Each relay thread's core, if cores were named.
    pub relays: Vec<Option<usize>>,
    pub max_connections: usize,
    pub user: Option<User>,
}

impl Plan {
    pub fn new(options: &Options) -> Result<Self> {
        let geometry = geometry(options)?;
        let interface = Interface::find(options.interface.as_deref())?;
        let user = options.user.as_deref().map(process::user).transpose()?;
        let mut plan = Self {
            interface,
            geometry,
            workers: Vec::new(),
            relays: Vec::new(),
            max_connections: 0,
            user,
        };
        plan.choose_queues(options)?;
        process::require_privileges()?;
        process::raise_limit(Resource::RLIMIT_MEMLOCK)?;
        Ok(plan)
    }

    pub fn choose_queues(&mut self, options: &Options) -> Result<()> {
        self.workers = workers(&self.interface, options)?;
        self.relays = match &options.cores {
            Some(cores) => cores.0.iter().copied().map(Some).collect(),
            // At least as many as memcached's default number of threads, where there are cores.
            None => vec![None; process::cores().len().min(self.workers.len().max(4))],
        };
        let reserved =
            DESCRIPTORS_PER_THREAD * (self.relays.len() as u64 + 1) + 8 * self.workers.len() as u64;
        let descriptors = process::raise_limit(Resource::RLIMIT_NOFILE)?;
        ensure!(
            descriptors > reserved,
            "only {descriptors} files may be open; raise the limit (ulimit -n) well above {reserved}"
        );
        self.max_connections =
            (descriptors - reserved).min(options.max_connections.into()) as usize;
        Ok(())
    }
}

pub fn geometry(options: &Options) -> Result<Geometry> {
    let config = Config {
        policy: options.policy,
        ways: options.ways,
        hp: options.hp,
        ..Config::new(options.memory)
    };
    let geometry = Geometry::new(&config)?;
    let available = process::available_memory().unwrap_or(u64::MAX);
    ensure!(
        options.memory as u64 <= available,
        "only {} of memory is free; give a smaller --memory",
        Bytes(available)
    );
    Ok(geometry)
}

/// Each worker's queue and core.
pub fn workers(interface: &Interface, options: &Options) -> Result<Vec<(u32, usize)>> {
    let (name, count) = (&interface.name, interface.queues() as usize);
    let queues = options.queues.clone().map_or_else(|| (0..count).collect(), |list| list.0);
    if let Some(missing) = queues.iter().find(|&&queue| queue >= count) {
        let wanted = queues.iter().max().map_or(0, |last| last + 1);
        let last = count - 1;
        return Err(anyhow!(
            "{name} has no queue {missing}; give --queues within 0-{last}, or add queues with `ethtool -L {name} combined {wanted}`"
        ));
    }
    let cores = options.cores.clone().map_or_else(process::cores, |list| list.0);
    // Tried on a thread of its own, because a core may be usable and yet not in the mask.
    let try_cores = || cores.iter().try_for_each(|&core| process::pin(core));
    std::thread::scope(|scope| scope.spawn(try_cores).join())
        .map_err(|_| anyhow!("cannot try the cores"))??;
    Ok(queues
        .iter()
        .zip(cores.iter().cycle())
        .map(|(&queue, &core)| (queue as u32, core))
        .collect())
}

/// The named memcached, or else whatever listens on this host's `port`.
pub fn backend_address(named: Option<&Address>, port: u16) -> Result<Address> {
    if let Some(address) = named {
        return Ok(address.clone());
    }
    // A kernel that will not list its sockets most likely has memcached where it usually is.
    let found = tcp::listener(port).unwrap_or(Some(([127, 0, 0, 1], port).into()));
    found.map(Address::Tcp).with_context(|| {
        format!(
            "no memcached listens on TCP port {port}; start it, or name it with --port or --backend"
        )
    })
}

/// Connects to memcached and checks that it can be fronted.
pub fn handshake(connector: &Arc<Connector>) -> Result<(Probe, Settings)> {
    let address = connector.address();
    let asked = Probe::connect(connector)
        .map_err(ProbeError::from)
        .and_then(|mut probe| Ok((probe.settings()?, probe)));
    asked.map(|(settings, probe)| (probe, settings)).map_err(|error| match error {
        ProbeError::Unsafe(reason) => anyhow!("cannot front the memcached at {address}: {reason}"),
        ProbeError::Unreachable(error) if matches!(error.kind(), ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset | ErrorKind::TimedOut) => anyhow!(
            "cannot front the memcached at {address}: {error} when spoken to in plain text; it must be running, without TLS (-Z), SASL authentication (-S) or -B binary"
        ),
        ProbeError::Unreachable(error) => anyhow!("no memcached answers at {address} ({error}); start it, or correct --port or --backend"),
    })
}

/// What to serve: where a memcached on this host listens itself, and `--listen`.
pub fn endpoints(memcached: &[Endpoint], options: &Options) -> Result<Vec<Endpoint>> {
    let mut endpoints = memcached.to_vec();
    for &address in &options.listen {
        ensure!(address.port() != 0, "--listen {address} names no port; give one, such as 11211");
        for udp in [false, true] {
            if !endpoints.iter().any(|served| served.udp == udp && served.covers(address)) {
                endpoints.push(Endpoint { address, udp });
            }
        }
    }
    ensure!(
        !endpoints.is_empty(),
        "a memcached on another host or a Unix socket has no address here to serve; give one with --listen IP:PORT"
    );
    Ok(endpoints)
}

/// Keeps a second appliance in this network namespace off the same memcached and addresses, for as
/// long as the sockets live.
pub fn claim(endpoints: &[Endpoint], connector: &Connector) -> Result<Vec<UnixDatagram>> {
    let names = endpoints.iter().map(ToString::to_string).chain([connector.address().to_string()]);
    names.map(|name| {
        let tail = &name.as_bytes()[name.len().saturating_sub(90)..];
        let claimed = UnixAddress::from_abstract_name([b"xdp-cache ", tail].concat()).and_then(|address| UnixDatagram::bind_addr(&address));
        claimed.map_err(|_| anyhow!("another xdp-cache already fronts {name}; stop it first, because two would miss each other's writes"))
    }).collect()
}
