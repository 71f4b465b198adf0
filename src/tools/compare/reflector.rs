//! The limit: a server that sends each datagram straight back, by the same sockets and program.

use std::os::fd::AsFd;

use anyhow::{Context, Result};

use crate::net::datagram;
use crate::server::event_loop::{TICK, wait_for_input};
use crate::server::host::interface::Interface;
use crate::server::xdp::{Attachment, Filter, Mode, Rule, Service};
use crate::tools::lab::SERVER;

pub const READY: &str = "reflecting";

/// Serves the lab's server address on the first queue, until killed.
pub fn run(interface: &str) -> Result<()> {
    let interface = Interface::find(Some(interface))?;
    let (mut attachment, mut sockets) = Attachment::open(&interface, 1, Mode::Auto)?;
    let socket = &mut sockets[0];
    attachment.set_filter(&Filter {
        mac: interface.mac.context("the interface is not Ethernet")?,
        destinations: vec![(SERVER.ip(), SERVER.port()..=SERVER.port(), Service::Udp)],
        sources: vec![Rule::allow(ipnet::IpNet::new(SERVER.ip(), 24)?)],
    });
    eprintln!("{READY}");
    loop {
        let count = socket.receive(|frames| {
            for frame in frames {
                match datagram::parse(&frame.buffer[..frame.len]) {
                    Some(layout) => layout.swap_addresses(frame.buffer),
                    None => frame.len = 0,
                }
            }
        });
        socket.flush();
        if count == 0 {
            wait_for_input([socket.as_fd()], TICK)?;
        }
    }
}
