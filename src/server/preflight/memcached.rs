//! Finds memcached, and checks that it can be fronted and that every write to it would be seen.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr as UnixAddress, UnixDatagram};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail, ensure};

use super::Findings;
use crate::server::Options;
use crate::server::backend::{
    Address, Connector, Endpoint, Probe, ProbeError, Settings, later_release_warning,
};
use crate::server::exit::WrongSetting;
use crate::server::handover::Mover;
use crate::server::host::{interface, tcp};
use crate::server::options::DEFAULT_MAX_CONNECTIONS;
use crate::server::relay::Listeners;

const IN_ITS_NAMESPACE: &str =
    "run xdp-cache in its network namespace, with `nsenter --net=/proc/PID/ns/net xdp-cache`";

pub struct Backend {
    pub address: Address,
    /// Where it listens, if it is in this network namespace and so can be steered.
    pub steered: Option<Vec<Endpoint>>,
    /// All that is served: those, and `--listen`.
    pub endpoints: Vec<Endpoint>,
    pub settings: Settings,
    /// How many connections it has from others.
    pub(super) clients: usize,
    /// `None` if connections cannot move between it and the appliance.
    pub mover: Option<Mover>,
}

impl Backend {
    /// Whether anything that it serves could come from a NIC's fast path.
    pub fn has_fast_path(&self, options: &Options) -> bool {
        let mut outward =
            self.endpoints.iter().filter(|endpoint| !endpoint.address.ip().is_loopback());
        outward.any(|endpoint| endpoint.udp || options.workers_serve_tcp())
    }
}

pub(super) fn check(findings: &mut Findings, options: &Options) -> Option<Backend> {
    let (address, settings, steered, clients) =
        findings.expect("memcached", ask(options), |(address, Settings { version, .. }, ..)| {
            format!("{version} at {address}, with meta commands and no authentication or TLS")
        })?;
    if let Some(warning) = later_release_warning(&settings.version) {
        findings.note("memcached", "", Some(warning));
    }
    let endpoints = findings.require(
        "serving",
        endpoints(steered.as_deref().unwrap_or_default(), options),
        |endpoints| endpoints.iter().map(ToString::to_string).collect::<Vec<_>>().join(" "),
    )?;
    Some(Backend { address, steered, endpoints, settings, clients, mover: None })
}

/// Only starting it shows whether the kernel has all that it takes. It attaches nothing yet.
pub(super) fn start_mover(findings: &mut Findings, backend: &mut Backend, options: &Options) {
    let mover = (backend.steered.as_deref())
        .context("memcached is not on this host's network")
        .and_then(|endpoints| Mover::spawn(endpoints, options.user.as_deref()));
    let obstacle = mover.as_ref().err().map(|why| {
        format!("a stop will close the clients' connections, since they cannot move: {why}")
    });
    findings.note("handover", "connections move at a start and a stop", obstacle);
    let (clients, room) = (backend.clients, backend.settings.max_connections);
    // The default allows far more than most hosts have, so it is no sign of how many to expect.
    let expected = match options.max_connections {
        DEFAULT_MAX_CONNECTIONS => 2 * clients,
        given => given as usize,
    };
    if mover.is_ok() && expected > room as usize {
        let advice = format!(
            "memcached has {clients} clients, and its `-c {room}` could not hold {expected} at a stop; raise it, or give a lower `--max-connections`"
        );
        findings.track("handover", "", Some(advice));
    }
    let bypass = (clients > 0 && !options.take_over && mover.is_err()).then(|| {
        format!("{clients} would keep the cache off until they close; start with `--take-over`")
    });
    findings.track("connections", "none would bypass the relay", bypass);
    backend.mover = mover.ok();
}

/// Its address and settings, where it listens if it can be steered, and how many clients it has.
fn ask(options: &Options) -> Result<(Address, Settings, Option<Vec<Endpoint>>, usize)> {
    let address = options.backend.clone().map_or_else(|| find(options.port), Ok)?;
    // Another appliance would answer in memcached's place.
    ensure_unclaimed(&address.to_string())?;
    let connector = Connector::new(address.clone(), None, options.accept_later_memcached);
    let (mut probe, settings) = handshake(&connector)?;
    let is_local = matches!(address, Address::Tcp(address) if interface::is_local(address.ip())?);
    let sockets = probe.sockets()?;
    let is_steered = is_local && probe.is_direct(&sockets)?;
    if is_local && !is_steered && (options.backend.is_none() || options.listen.is_empty()) {
        bail!(WrongSetting(format!(
            "the memcached at {address} is behind DNAT or a forwarder, as with a container's published port, so writes could reach it unseen; {IN_ITS_NAMESPACE}"
        )));
    }
    let foreign = sockets.foreign(&connector.own_ends(), &[]).len();
    Ok((address, settings, is_steered.then_some(sockets.endpoints), foreign))
}

/// Whatever listens on this host's `port`, at the address that is least likely to leave the host.
fn find(port: u16) -> Result<Address> {
    // A kernel that will not list its sockets most likely has memcached where it usually is.
    let listeners = tcp::listeners(port).unwrap_or(vec![([127, 0, 0, 1], port).into()]);
    let own = interface::addresses()?;
    // A floating address usually has no subnet, or was added after the host's own.
    let rank = |address: &SocketAddr| {
        let place = own.iter().position(|(_, net)| net.addr() == address.ip());
        let is_lone = place.map(|at| own[at].1.prefix_len() == own[at].1.max_prefix_len());
        (!address.ip().is_loopback(), place.is_none(), is_lone, place)
    };
    let found = listeners.into_iter().min_by_key(rank);
    found.map(Address::Tcp).with_context(|| {
        format!("no memcached listens on TCP port {port}; start it, or name it with --port or --backend; if it is in a container, {IN_ITS_NAMESPACE}")
    })
}

/// Connects to memcached and checks that it can be fronted.
pub fn handshake(connector: &Arc<Connector>) -> Result<(Probe, Settings)> {
    let address = connector.address();
    let asked = Probe::connect(connector)
        .map_err(ProbeError::from)
        .and_then(|mut probe| Ok((probe.settings()?, probe)));
    asked.map(|(settings, probe)| (probe, settings)).map_err(|error| match error {
        ProbeError::Unsafe(reason) => WrongSetting(format!("cannot front the memcached at {address}: {reason}")).into(),
        ProbeError::Unreachable(error) if matches!(error.kind(), ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset | ErrorKind::TimedOut) => anyhow!(
            "cannot front the memcached at {address}: {error}; see whether it is stopped or overloaded"
        ),
        ProbeError::Unreachable(error) => anyhow!("no memcached answers at {address} ({error}); start it, or correct --port or --backend"),
    })
}

/// What to serve: where a steered memcached listens itself, and `--listen`, which is tried.
fn endpoints(memcached: &[Endpoint], options: &Options) -> Result<Vec<Endpoint>> {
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
    endpoints.iter().try_for_each(|endpoint| ensure_unclaimed(&endpoint.to_string()))?;
    // A socket on memcached's own UDP port would take its datagrams for that moment.
    let is_harmless = |endpoint: &&Endpoint| {
        !memcached
            .iter()
            .any(|own| own.udp && endpoint.udp && own.address.port() == endpoint.address.port())
    };
    let added: Vec<Endpoint> =
        endpoints[memcached.len()..].iter().filter(is_harmless).copied().collect();
    Listeners::open(&added, memcached, 1)?;
    for address in &options.listen {
        let is_here = address.ip().is_unspecified()
            || std::net::UdpSocket::bind((address.ip(), 0)).is_ok()
            || matches!(address, SocketAddr::V6(v6) if v6.scope_id() != 0);
        ensure!(is_here, "cannot serve {address}; give --listen an address of this host");
    }
    Ok(endpoints)
}

/// Keeps a second appliance in this network namespace off the same memcached and addresses, for as
/// long as the sockets live.
pub fn claim(backend: &Backend) -> Result<Vec<UnixDatagram>> {
    let names =
        backend.endpoints.iter().map(ToString::to_string).chain([backend.address.to_string()]);
    names
        .map(|name| {
            claim_address(&name)
                .and_then(|at| UnixDatagram::bind_addr(&at))
                .map_err(|_| claimed(&name))
        })
        .collect()
}

fn ensure_unclaimed(name: &str) -> Result<()> {
    match UnixDatagram::unbound()?.connect_addr(&claim_address(name)?) {
        Ok(()) => Err(claimed(name)),
        Err(_) => Ok(()),
    }
}

fn claim_address(name: &str) -> io::Result<UnixAddress> {
    let tail = &name.as_bytes()[name.len().saturating_sub(90)..];
    UnixAddress::from_abstract_name([b"xdp-cache ", tail].concat())
}

fn claimed(name: &str) -> anyhow::Error {
    anyhow!(
        "another xdp-cache already fronts {name}; stop it first, because two would miss each other's writes"
    )
}
