//! A wire that bypasses the kernel's stack, to outrun a server that does.

use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::ops::RangeInclusive;
use std::os::fd::AsFd;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use socket2::{Domain, Type};

use super::{Arrival, Wire};
use crate::net::Host;
use crate::net::datagram::{self, Path};
use crate::protocol::udp;
use crate::server::event_loop::wait_for_input;
use crate::server::host::ethtool::Nic;
use crate::server::host::interface::Interface;
use crate::server::host::process;
use crate::server::xdp::{Attachment, Filter, Mode, Rule, Service, Socket};

/// Above memcached's usual port, which gets no reply.
const LOWEST_PORT: u16 = 12_000;
/// From here on the kernel picks ports for other programs, unless they are bound.
const EPHEMERAL_PORT: u16 = 32_768;

/// The way to a target: sockets on the interface that leads there, and a run of source ports.
pub struct Port {
    _attachment: Attachment,
    /// Keep anyone else off the source ports.
    _reserved: Vec<Option<socket2::Socket>>,
    pub sockets: Vec<Socket>,
    pub mtu: u16,
    from: ([u8; 6], IpAddr),
    ports: RangeInclusive<u16>,
    to: ([u8; 6], SocketAddr),
}

impl Port {
    pub fn open(target: SocketAddr, flows: usize, service: Service) -> Result<Self> {
        process::require_privileges()?;
        process::raise_limit(nix::sys::resource::Resource::RLIMIT_NOFILE)?;
        let (interface, source, next_hop) = route(target)?;
        let mac = interface.mac.with_context(|| {
            format!("{} is not Ethernet; use --transport udp or tcp", interface.name)
        })?;
        let reserve = |port: u16| {
            let kind = if service == Service::Udp { Type::DGRAM } else { Type::STREAM };
            let socket = socket2::Socket::new(Domain::for_address(target), kind, None).ok()?;
            socket.bind(&SocketAddr::new(source, port).into()).ok()?;
            Some((port >= EPHEMERAL_PORT).then_some(socket))
        };
        // From a random place, since the server may still know an earlier run's connections.
        let highest_first = (EPHEMERAL_PORT - flows as u16).max(LOWEST_PORT + 1000);
        let firsts = (0..50).map(|_| rand::random_range(LOWEST_PORT..highest_first));
        let mut runs = firsts
            .map(|first| first..=first + (flows as u16 - 1))
            .filter(|run| !run.contains(&target.port()));
        let free =
            runs.find_map(|run| Some((run.clone().map(reserve).collect::<Option<_>>()?, run)));
        let (reserved, ports) =
            free.context("no run of source ports is free; give fewer --flows")?;

        let queues = Nic::read(&interface.name).queues;
        let (mut attachment, sockets) = Attachment::open(&interface, queues, Mode::Auto)?;
        attachment.set_filter(&Filter {
            mac,
            destinations: vec![(source, ports.clone(), service)],
            sources: vec![Rule::allow(target.ip().into())],
        });
        Ok(Self {
            _attachment: attachment,
            _reserved: reserved,
            sockets,
            mtu: interface.mtu.try_into().unwrap_or(u16::MAX),
            from: (mac, source),
            ports,
            to: (next_hop, target),
        })
    }

    /// Each flow's source and destination.
    pub fn ends(&self) -> impl Iterator<Item = (Host, Host)> {
        self.ports.clone().map(|port| ((self.from.0, (self.from.1, port).into()), self.to))
    }
}

pub struct AfXdp {
    port: Port,
    paths: Vec<Path>,
}

impl AfXdp {
    pub fn open(target: SocketAddr, flows: usize) -> Result<Self> {
        let port = Port::open(target, flows, Service::Udp)?;
        let paths = port.ends().map(|(from, to)| Path::between(from, to)).collect::<Option<_>>();
        Ok(Self { paths: paths.context("the route's source is of another family")?, port })
    }

    fn receive(&mut self, take: &mut dyn FnMut(usize, Arrival<'_>)) -> usize {
        let first_port = *self.port.ports.start();
        let receive = |socket: &mut Socket| {
            socket.receive(|frames| {
                for frame in frames {
                    let bytes = &frame.buffer[..std::mem::take(&mut frame.len)];
                    let Some(layout) = datagram::parse(bytes) else { continue };
                    let flow = usize::from(layout.destination_port(bytes).wrapping_sub(first_port));
                    if flow < self.paths.len() {
                        take(flow, Arrival::Datagram(&bytes[layout.payload()]));
                    }
                }
            })
        };
        self.port.sockets.iter_mut().map(receive).sum()
    }
}

impl Wire for AfXdp {
    #[inline]
    fn send(&mut self, flow: usize, id: u16, request: &[u8]) -> bool {
        let queue = flow % self.port.sockets.len();
        self.port.sockets[queue]
            .send(|frame| self.paths[flow].write(frame, [&udp::header(id, 0, 1), request], id))
    }

    fn exchange(
        &mut self,
        timeout: Duration,
        take: &mut dyn FnMut(usize, Arrival<'_>),
    ) -> io::Result<()> {
        self.port.sockets.iter_mut().for_each(Socket::flush);
        if self.receive(take) == 0 && !timeout.is_zero() {
            wait_for_input(self.port.sockets.iter().map(Socket::as_fd), timeout)?;
            self.receive(take);
        }
        Ok(())
    }
}

/// The interface, source address and next hop's MAC that the kernel would use.
fn route(target: SocketAddr) -> Result<(Interface, IpAddr, [u8; 6])> {
    let ip = |arguments: &[&str]| -> Result<Value> {
        let output = Command::new("ip")
            .arg("-json")
            .args(arguments)
            .output()
            .context("cannot run `ip`; install iproute2")?;
        ensure!(output.status.success(), "there is no route to {target}; check the address");
        Ok(serde_json::from_slice::<Value>(&output.stdout)?.get(0).cloned().unwrap_or_default())
    };
    let address = target.ip().to_string();
    let route = ip(&["route", "get", &address])?;
    ensure!(
        route["type"] != "local",
        "{target} is this host, which AF_XDP cannot reach; use --transport udp or tcp"
    );
    let interface = Interface::find(Some(route["dev"].as_str().unwrap_or_default()))?;
    let source: IpAddr = route["prefsrc"]
        .as_str()
        .unwrap_or_default()
        .parse()
        .context("the route has no source address; give the interface one")?;
    let hop = route["gateway"].as_str().unwrap_or(&address);
    for _ in 0..20 {
        let neighbour = ip(&["neighbour", "show", "to", hop, "dev", &interface.name])?;
        let octets = neighbour["lladdr"]
            .as_str()
            .unwrap_or_default()
            .split(':')
            .filter_map(|octet| u8::from_str_radix(octet, 16).ok());
        if let Ok(mac) = octets.collect::<Vec<u8>>().try_into() {
            return Ok((interface, source, mac));
        }
        // An empty datagram has the kernel look for the neighbour, and memcached ignores it.
        UdpSocket::bind((source, 0))?.send_to(&[], target)?;
        std::thread::sleep(Duration::from_millis(100));
    }
    anyhow::bail!("{hop} does not answer on {}; check that it is up", interface.name)
}
