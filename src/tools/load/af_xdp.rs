//! A wire that bypasses the kernel's stack, to outrun a server that does.

use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::AsFd;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use super::{Arrival, Wire};
use crate::net::packet::{self, Path};
use crate::protocol::udp;
use crate::server::event_loop::wait_for_input;
use crate::server::host::ethtool::Nic;
use crate::server::host::interface::Interface;
use crate::server::host::process;
use crate::server::xdp::{Attachment, Filter, Mode, Rule, Socket};

pub struct AfXdp {
    _attachment: Attachment,
    /// Keep anyone else off the source ports.
    _reserved: Vec<UdpSocket>,
    sockets: Vec<Socket>,
    paths: Vec<Path>,
    first_port: u16,
}

impl AfXdp {
    pub fn open(target: SocketAddr, flows: usize) -> Result<Self> {
        process::require_privileges()?;
        process::raise_limit(nix::sys::resource::Resource::RLIMIT_NOFILE)?;
        let (interface, source, next_hop) = route(target)?;
        let mac = interface
            .mac
            .with_context(|| format!("{} is not Ethernet; use --transport udp", interface.name))?;
        let reserve = |first: u16| {
            (first..first + flows as u16)
                .map(|port| UdpSocket::bind((source, port)))
                .collect::<io::Result<Vec<_>>>()
                .ok()
        };
        let free_ports =
            (20_000..32_000).step_by(1000).find_map(|first| Some((first, reserve(first)?)));
        let (first_port, reserved) =
            free_ports.context("no run of UDP ports is free; give fewer --flows")?;
        let ports = first_port..=first_port + (flows as u16 - 1);
        let paths = ports
            .clone()
            .map(|port| Path::between((mac, (source, port).into()), (next_hop, target)))
            .collect::<Option<_>>()
            .context("the route's source is of another family")?;

        let queues = Nic::read(&interface.name).queues;
        let (mut attachment, sockets) = Attachment::open(&interface, queues, Mode::Auto)?;
        attachment.set_filter(&Filter {
            mac,
            destinations: vec![(source, ports)],
            sources: vec![Rule::allow(target.ip().into())],
        });
        Ok(Self { _attachment: attachment, _reserved: reserved, sockets, paths, first_port })
    }

    fn receive(&mut self, take: &mut dyn FnMut(usize, Arrival<'_>)) -> usize {
        let receive = |socket: &mut Socket| {
            socket.receive(|frames| {
                for frame in frames {
                    let bytes = &frame.buffer[..std::mem::take(&mut frame.len)];
                    let Some(layout) = packet::parse(bytes) else { continue };
                    let flow =
                        usize::from(layout.destination_port(bytes).wrapping_sub(self.first_port));
                    if flow < self.paths.len() {
                        take(flow, Arrival::Datagram(&bytes[layout.payload()]));
                    }
                }
            })
        };
        self.sockets.iter_mut().map(receive).sum()
    }
}

impl Wire for AfXdp {
    #[inline]
    fn send(&mut self, flow: usize, id: u16, request: &[u8]) -> bool {
        let queue = flow % self.sockets.len();
        self.sockets[queue]
            .send(|frame| self.paths[flow].write(frame, [&udp::header(id, 0, 1), request], id))
    }

    fn exchange(
        &mut self,
        timeout: Duration,
        take: &mut dyn FnMut(usize, Arrival<'_>),
    ) -> io::Result<()> {
        self.sockets.iter_mut().for_each(Socket::flush);
        if self.receive(take) == 0 && !timeout.is_zero() {
            wait_for_input(self.sockets.iter().map(Socket::as_fd), timeout)?;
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
        "{target} is this host, which AF_XDP cannot reach; use --transport udp"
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
