//! Loads, attaches and configures `bpf/steer.bpf.c`.

use std::fs::File;
use std::net::IpAddr;
use std::os::fd::AsRawFd;
use std::sync::{Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result, ensure};
use libbpf_rs::skel::{OpenSkel, SkelBuilder};
use libbpf_rs::{Link, MapCore, MapFlags};

use super::Listeners;
use crate::server::bpf::{bpf_address, leak_object};

#[allow(unsafe_code, clippy::undocumented_unsafe_blocks, missing_docs, reason = "generated")]
mod skeleton {
    include!(concat!(env!("OUT_DIR"), "/steer.skel.rs"));
}
use skeleton::{SteerSkel, types};

pub struct Steering(Mutex<SteerSkel<'static>>);

fn address(ip: IpAddr) -> types::address {
    let (high, low) = bpf_address(ip);
    types::address { high, low }
}

impl Steering {
    pub fn load() -> Result<Self> {
        let loaded =
            skeleton::SteerSkelBuilder::default().open(leak_object()).and_then(OpenSkel::load);
        Ok(Self(loaded.context("the kernel refused the sk_lookup program; it takes Linux 5.10 or later, and root")?.into()))
    }

    fn skeleton(&self) -> MutexGuard<'_, SteerSkel<'static>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Says whether connections from this port of `backend`'s address to that address are our own.
    pub fn exempt(&self, backend: IpAddr, port: u16, is_own: bool) {
        if let Some(shared) = self.skeleton().maps.bss_data.as_deref_mut() {
            shared.backend = address(backend);
            shared.own_ports[usize::from(port.to_be())] = is_own.into();
        }
    }

    /// Has new connections and datagrams refused, as a closed port refuses them.
    pub fn refuse(&self, refusing: bool) {
        if let Some(shared) = self.skeleton().maps.bss_data.as_deref_mut() {
            shared.refusing = refusing.into();
        }
    }

    /// Steers each endpoint to its socket, or to another in its group, while the BPF link lives.
    pub fn attach(&self, listeners: &Listeners) -> Result<Link> {
        let skeleton = &mut *self.skeleton();
        let shared =
            skeleton.maps.bss_data.as_deref_mut().context("the steering program has no data")?;
        let limit = shared.endpoints.len();
        ensure!(
            listeners.iter().count() <= limit,
            "there are over {limit} endpoints to serve; have memcached listen on fewer addresses"
        );
        for (index, (endpoint, socket)) in (0_u32..).zip(listeners.iter()) {
            let ip = endpoint.address.ip();
            shared.endpoints[index as usize] = types::endpoint {
                address: address(ip),
                port: endpoint.address.port().into(),
                protocol: if endpoint.udp { libc::IPPROTO_UDP } else { libc::IPPROTO_TCP } as u32,
                family: if ip.is_ipv4() { libc::AF_INET } else { libc::AF_INET6 } as u32,
                any_address: ip.is_unspecified().into(),
            };
            shared.endpoint_count = index + 1;
            let fd = socket.as_raw_fd() as u64;
            let added = skeleton.maps.sockets.update(
                &index.to_ne_bytes(),
                &fd.to_ne_bytes(),
                MapFlags::ANY,
            );
            added.with_context(|| format!("cannot steer {endpoint} to the relay"))?;
        }
        let namespace = File::open("/proc/thread-self/ns/net")
            .context("cannot open the network namespace; mount /proc")?;
        skeleton
            .progs
            .xdp_cache_steer
            .attach_netns(namespace.as_raw_fd())
            .context("cannot attach the sk_lookup program")
    }
}
