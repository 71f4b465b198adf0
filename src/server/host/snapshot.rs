//! The host's interfaces and addresses at one moment.

use std::io;

use ipnet::IpNet;

use super::interface::{self, Interface};
use super::topology::Topology;

pub struct Snapshot {
    pub interfaces: Vec<Interface>,
    /// Each with its interface's index.
    pub addresses: Vec<(u32, IpNet)>,
}

impl Snapshot {
    pub fn take() -> io::Result<Self> {
        Ok(Self { interfaces: Interface::all()?, addresses: interface::addresses()? })
    }

    pub fn topology(&self) -> Topology<'_> {
        Topology(&self.interfaces)
    }

    /// An interface's addresses, with their prefixes.
    pub fn networks(&self, interface: &Interface) -> impl Iterator<Item = IpNet> {
        self.addresses.iter().filter(|(owner, _)| *owner == interface.index).map(|&(_, net)| net)
    }
}
