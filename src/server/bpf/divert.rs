//! Loads and drives `bpf/divert.bpf.c`, which keeps a connection from being reset while it has no socket.

use std::fs::File;
use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use anyhow::{Context, Result};
use libbpf_rs::skel::{OpenSkel, SkelBuilder};
use libbpf_rs::{MapCore, MapFlags, MapHandle, libbpf_sys};
use socket2::{Domain, Socket, Type};

use super::{SharedMap, attach_filter, attach_link, bpf_address, leak_object};
use crate::net::tcp::Flow;

#[allow(unsafe_code, clippy::undocumented_unsafe_blocks, missing_docs, reason = "generated")]
mod skeleton {
    include!(concat!(env!("OUT_DIR"), "/divert.skel.rs"));
}

/// The words of a `struct slot`.
const SLOT_WORDS: usize = 6;

/// The attached program. One serves all workers, since a network namespace has room for only 64.
pub struct Diverter {
    link: OwnedFd,
    slots: OwnedFd,
    listeners: MapHandle,
    next_index: AtomicU32,
}

impl Diverter {
    /// This takes privileges, and so does [`Diverter::add`].
    pub fn attach() -> Result<Self> {
        let attach = || -> Result<Self> {
            let skeleton = skeleton::DivertSkelBuilder::default().open(leak_object())?.load()?;
            let namespace = File::open("/proc/thread-self/ns/net")?;
            let (program, target) = (&skeleton.progs.xdp_cache_divert, namespace.as_raw_fd());
            Ok(Self {
                link: attach_link(program, target as u32, libbpf_sys::BPF_SK_LOOKUP, 0)?,
                slots: skeleton.maps.slots.as_fd().try_clone_to_owned()?,
                listeners: MapHandle::try_from(&skeleton.maps.listeners)?,
                next_index: 0.into(),
            })
        };
        attach().context("the kernel refused the sk_lookup program for borrowed connections; it takes Linux 5.10 or later, and root")
    }

    /// A slot for one worker, whose diverted segments go to its capture `filter`.
    pub fn add(&self, filter: BorrowedFd<'_>) -> Result<Diversion> {
        let add = || -> Result<Diversion> {
            let (index, listener) = (self.next_index.fetch_add(1, SeqCst), listen(filter)?);
            let fd = listener.as_raw_fd() as u64;
            self.listeners.update(&index.to_ne_bytes(), &fd.to_ne_bytes(), MapFlags::ANY)?;
            let descriptors = [self.slots.try_clone()?, self.link.try_clone()?, listener.into()];
            Ok(Diversion::open(index, descriptors)?)
        };
        add().context("cannot open a worker's listener on loopback; give --tcp-path relay")
    }
}

/// A listener for both IP versions. It never accepts or answers, since `filter` drops everything.
fn listen(filter: BorrowedFd<'_>) -> io::Result<Socket> {
    let (socket, loopback): (_, IpAddr) = match Socket::new(Domain::IPV6, Type::STREAM, None) {
        Ok(socket) => {
            socket.set_only_v6(false)?;
            (socket, Ipv4Addr::LOCALHOST.to_ipv6_mapped().into())
        }
        // The kernel has no IPv6.
        Err(_) => (Socket::new(Domain::IPV4, Type::STREAM, None)?, Ipv4Addr::LOCALHOST.into()),
    };
    attach_filter(&socket, filter)?;
    socket.set_freebind_v4(true)?;
    socket.bind(&SocketAddr::new(loopback, 0).into())?;
    socket.listen(0)?;
    Ok(socket)
}

/// One worker's slot. Using it takes no privilege.
pub struct Diversion {
    pub index: u32,
    /// The map of slots, the program's BPF link and the listener. Another process can open the slot
    /// with copies of them, and it then goes on working if the appliance dies.
    pub descriptors: [OwnedFd; 3],
    /// It ends with this worker's slot.
    slots: SharedMap,
}

impl Diversion {
    pub fn open(index: u32, descriptors: [OwnedFd; 3]) -> io::Result<Self> {
        let start = index as usize * SLOT_WORDS;
        let slots = SharedMap::prefix(&descriptors[0], (start + SLOT_WORDS) * size_of::<u64>())?;
        slots[start].store(true.into(), SeqCst);
        Ok(Self { index, descriptors, slots })
    }

    /// While `action` runs, the flow's segments that find no socket go to the worker.
    pub fn during<T>(&self, flow: &Flow, action: impl FnOnce() -> T) -> T {
        let [remote, local] = [flow.peer(), flow.local()].map(|end| bpf_address(end.ip()));
        let ports = u64::from(flow.local_port) << 16 | u64::from(flow.remote_port.to_be());
        let words = [remote.0, remote.1, local.0, local.1, ports];
        let slot = &self.slots[self.slots.len() - words.len()..];
        slot.iter().zip(words).for_each(|(word, value)| word.store(value, SeqCst));
        let outcome = action();
        slot[words.len() - 1].store(0, SeqCst);
        outcome
    }
}
