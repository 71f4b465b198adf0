//! Loads and configures `bpf/redirect.bpf.c`, for one NIC.

use std::io;
use std::mem::offset_of;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, fence};

use anyhow::{Context, Result};
use ipnet::IpNet;
use libbpf_rs::skel::{OpenSkel, SkelBuilder};
use libbpf_rs::{MapCore, MapFlags, libbpf_sys};

use super::Socket;
use super::flows::FlowTable;
use crate::server::bpf::{SharedMap, attach_link, bpf_address, leak_object};
use crate::server::host::interface::VlanTag;

#[allow(unsafe_code, clippy::undocumented_unsafe_blocks, missing_docs, reason = "generated")]
mod skeleton {
    include!(concat!(env!("OUT_DIR"), "/redirect.skel.rs"));
}
use skeleton::types;

/// Which packets are redirected. The default is none.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Filter {
    pub mac: [u8; 6],
    pub destinations: Vec<(IpAddr, RangeInclusive<u16>, Service)>,
    /// The first that contains the source decides. They do not apply to [`Service::Tcp`].
    pub sources: Vec<Rule>,
}

impl Filter {
    /// The entries that each list may have. Traffic that later ones would match goes to the kernel.
    pub const MAX_ENTRIES: usize = 128;
}

/// What is taken for a destination.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Service {
    Udp,
    /// The connections that workers have borrowed.
    Tcp,
    /// Every segment.
    TcpClient,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rule {
    pub network: IpNet,
    pub allow: bool,
    /// What a reply to this network must carry, outermost first.
    pub tags: Vec<VlanTag>,
}

impl Rule {
    pub fn allow(network: IpNet) -> Self {
        Self { network, allow: true, tags: Vec::new() }
    }
}

/// One `struct queue` of the program.
#[derive(Clone)]
pub struct QueueState {
    map: Arc<SharedMap>,
    pub flows: Arc<FlowTable>,
    pub number: u32,
}

impl QueueState {
    #[inline]
    fn field(&self, offset: usize) -> &AtomicU64 {
        &self.map[(self.number as usize * size_of::<types::queue>() + offset) / 8]
    }

    /// Frames of every kind that the program has run on.
    pub fn seen(&self) -> u64 {
        self.field(offset_of!(types::queue, seen)).load(Relaxed)
    }

    pub fn redirected(&self) -> u64 {
        self.field(offset_of!(types::queue, redirected)).load(Relaxed)
    }

    /// Has datagrams go to the kernel.
    #[inline]
    pub fn decline_udp(&self, declines: bool) {
        self.set(offset_of!(types::queue, declines_udp), declines.into());
    }

    /// Has TCP segments go to the kernel once [`QueueState::redirected`] has reached `count`.
    #[inline]
    pub fn set_full_at(&self, count: u64) {
        self.set(offset_of!(types::queue, full_at), count);
    }

    #[inline]
    fn set(&self, offset: usize, value: u64) {
        // A needless store would take the cache line from the core that runs the program.
        if self.field(offset).load(Relaxed) != value {
            self.field(offset).store(value, Relaxed);
        }
    }
}

pub struct Redirector {
    skeleton: skeleton::RedirectSkel<'static>,
    queues: Arc<SharedMap>,
    flows: Arc<FlowTable>,
}

impl Redirector {
    pub const MAX_QUEUES: u32 = 1024;

    /// The program passes everything until it has sockets and a filter.
    pub fn load(connections: usize, takes_fragments: bool) -> Result<Self> {
        let (buckets, key) = (FlowTable::buckets_for(connections), rand::random());
        let load = |flags: u32| {
            let mut opened = skeleton::RedirectSkelBuilder::default().open(leak_object())?;
            opened.progs.xdp_cache.set_flags(flags);
            opened.maps.flows.set_max_entries(buckets)?;
            if let Some(constants) = opened.maps.rodata_data.as_deref_mut() {
                (constants.flow_key, constants.bucket_mask) = (key, buckets - 1);
            }
            opened.load()
        };
        // Kernels before 5.18 refuse this flag.
        let flags = if takes_fragments { libbpf_sys::BPF_F_XDP_HAS_FRAGS } else { 0 };
        let skeleton = load(flags).or_else(|_| load(0)).context(
            "the kernel refused the XDP program; it takes Linux 5.10 or later with CONFIG_XDP_SOCKETS, and root",
        )?;
        let queues =
            SharedMap::new(&skeleton.maps.queues).context("cannot map the queues' state")?;
        let map = SharedMap::new(&skeleton.maps.flows).context("cannot map the table of flows")?;
        Ok(Self { skeleton, queues: queues.into(), flows: FlowTable::new(map, key).into() })
    }

    /// Runs the program in the driver, or else after it, while the BPF link lives.
    pub fn attach(&self, interface: u32, is_native: bool) -> io::Result<OwnedFd> {
        let flags =
            if is_native { libbpf_sys::XDP_FLAGS_DRV_MODE } else { libbpf_sys::XDP_FLAGS_SKB_MODE };
        attach_link(&self.skeleton.progs.xdp_cache, interface, libbpf_sys::BPF_XDP, flags)
    }

    pub fn flows(&self) -> &FlowTable {
        &self.flows
    }

    pub fn queue(&self, number: u32) -> QueueState {
        QueueState { map: self.queues.clone(), flows: self.flows.clone(), number }
    }

    /// Has the program redirect a queue to `socket`, until that closes.
    pub fn add_socket(&self, queue: u32, socket: &Socket) -> io::Result<()> {
        let fd = socket.as_fd().as_raw_fd();
        let sockets = &self.skeleton.maps.sockets;
        sockets
            .update(&queue.to_ne_bytes(), &fd.to_ne_bytes(), MapFlags::ANY)
            .map_err(io::Error::other)
    }

    /// Takes effect all at once. It writes to shared memory, so it needs no privilege.
    pub fn set_filter(&mut self, filter: &Filter) {
        let Some(shared) = self.skeleton.maps.bss_data.as_deref_mut() else { return };
        let generation = shared.generation.wrapping_add(1);
        let spare = &mut shared.filters[generation as usize % 2];
        let address = |ip: IpAddr| {
            let (high, low) = bpf_address(ip);
            types::address { high, low }
        };
        for (slot, (ip, ports, service)) in spare.services.iter_mut().zip(&filter.destinations) {
            *slot = types::service {
                address: address(*ip),
                first_port: *ports.start(),
                last_port: *ports.end(),
                protocol: if *service == Service::Udp {
                    libc::IPPROTO_UDP
                } else {
                    libc::IPPROTO_TCP
                } as u16,
                is_client: (*service == Service::TcpClient).into(),
            };
        }
        for (slot, rule) in spare.rules.iter_mut().zip(&filter.sources) {
            *slot = types::rule {
                network: address(rule.network.network()),
                mask: address(rule.network.netmask()),
                allow: rule.allow.into(),
                tags: rule.tags.len() as u16,
                outer_tag: rule.tags.first().map_or(0, |tag| u32::from_ne_bytes(*tag)),
            };
        }
        for (word, bytes) in spare.own_mac.iter_mut().zip(filter.mac.as_chunks().0) {
            *word = u16::from_ne_bytes(*bytes);
        }
        (spare.service_count, spare.rule_count) =
            (filter.destinations.len() as u32, filter.sources.len() as u32);
        fence(SeqCst);
        shared.generation = generation;
        fence(SeqCst);
    }
}
