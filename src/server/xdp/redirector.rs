//! Loads, attaches and configures `bpf/redirect.bpf.c`.

use std::fmt;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::atomic::{Ordering::SeqCst, fence};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use clap::ValueEnum;
use ipnet::IpNet;
use libbpf_rs::skel::{OpenSkel, SkelBuilder};
use libbpf_rs::{MapCore, MapFlags, libbpf_sys};

use super::{Socket, attach_link, bpf_address, leak_object};
use crate::server::host::interface::Interface;

#[allow(clippy::undocumented_unsafe_blocks, missing_docs, reason = "generated")]
mod skeleton {
    include!(concat!(env!("OUT_DIR"), "/redirect.skel.rs"));
}
use skeleton::types;

/// The kernel frees a killed predecessor's link and queues a moment after its death.
const PREDECESSOR_GRACE: Duration = Duration::from_secs(2);

/// How frames reach the workers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub enum Mode {
    /// The best that works
    #[default]
    Auto,
    /// The driver writes into the workers' memory
    ZeroCopy,
    /// The driver runs the program, and the kernel copies
    Copy,
    /// Any driver, after a socket buffer is built
    Generic,
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.to_possible_value().ok_or(fmt::Error)?.get_name())
    }
}

/// Which datagrams are redirected.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Filter {
    pub mac: [u8; 6],
    pub destinations: Vec<(IpAddr, RangeInclusive<u16>)>,
    /// The first that contains the source says whether it is allowed.
    pub sources: Vec<(IpNet, bool)>,
}

impl Filter {
    /// The entries that each list may have. Traffic that later ones would match goes to the kernel.
    pub const MAX_ENTRIES: usize = 128;
}

pub struct Redirector {
    // First, so that it detaches before anything else closes.
    _link: OwnedFd,
    skeleton: skeleton::RedirectSkel<'static>,
    interface: String,
    mode: Mode,
}

impl Redirector {
    /// Attaches the program, which passes everything until it has sockets and a filter.
    pub fn attach(interface: &Interface, wanted: Mode) -> Result<Self> {
        let name = &interface.name;
        let loaded =
            skeleton::RedirectSkelBuilder::default().open(leak_object()).and_then(OpenSkel::load);
        let skeleton = loaded.context("the kernel refused the XDP program; it takes Linux 5.10 or later with CONFIG_XDP_SOCKETS, and root")?;
        let attach = |flags: u32| {
            retry_while_busy(|| attach_link(&skeleton.progs.xdp_cache, interface.index, flags))
        };
        let is_taken = |error: &std::io::Error| {
            matches!(error.raw_os_error(), Some(libc::EBUSY | libc::EEXIST))
        };
        let mut mode = wanted;
        let mut link = attach(if mode == Mode::Generic {
            libbpf_sys::XDP_FLAGS_SKB_MODE
        } else {
            libbpf_sys::XDP_FLAGS_DRV_MODE
        });
        if mode == Mode::Auto && link.as_ref().is_err_and(|error| !is_taken(error)) {
            (mode, link) = (Mode::Generic, attach(libbpf_sys::XDP_FLAGS_SKB_MODE));
        }
        match link {
            Ok(link) => Ok(Self { _link: link, skeleton, interface: name.clone(), mode }),
            Err(error) if is_taken(&error) => {
                bail!(
                    "an XDP program is already attached to {name}; stop its owner, or run `ip link set dev {name} xdp off`"
                )
            }
            Err(error) => bail!(
                "cannot attach to {name} in {mode} mode ({error}); run `xdp-cache check`, or try --xdp-mode generic"
            ),
        }
    }

    /// What is in use; never `Auto` once a socket is open.
    pub fn mode(&self) -> Mode {
        self.mode
    }

    /// Opens a queue's socket and has the program redirect to it.
    pub fn open(&mut self, queue: u32) -> Result<Socket> {
        let bind =
            |zero_copy: bool| retry_while_busy(|| Socket::bind(&self.interface, queue, zero_copy));
        let (mode, bound) = match self.mode {
            Mode::Auto => bind(true)
                .map_or_else(|_| (Mode::Copy, bind(false)), |socket| (Mode::ZeroCopy, Ok(socket))),
            mode => (mode, bind(mode == Mode::ZeroCopy)),
        };
        self.mode = mode;
        let socket = bound.map_err(|error| {
            let mend = match error.raw_os_error() {
                Some(libc::ENOBUFS | libc::ENOMEM) => {
                    "raise the locked-memory limit (ulimit -l) or grant CAP_IPC_LOCK"
                }
                Some(libc::EBUSY) => "stop the program that has an AF_XDP socket on it",
                Some(libc::EOPNOTSUPP) => "the driver lacks this mode, so use --xdp-mode auto",
                _ => "run `xdp-cache check`",
            };
            anyhow!(
                "cannot open queue {queue} of {} in {mode} mode ({error}); {mend}",
                self.interface
            )
        })?;
        let fd = socket.as_fd().as_raw_fd();
        let added = self.skeleton.maps.sockets.update(
            &queue.to_ne_bytes(),
            &fd.to_ne_bytes(),
            MapFlags::ANY,
        );
        added
            .with_context(|| format!("cannot redirect queue {queue}; give --queues below 1024"))?;
        Ok(socket)
    }

    /// Writes to memory that is shared with the program, so it needs no privilege.
    pub fn set_filter(&mut self, filter: &Filter) {
        let Some(shared) = self.skeleton.maps.bss_data.as_deref_mut() else { return };
        // While the lists change, everything goes to the kernel.
        (shared.service_count, shared.rule_count) = (0, 0);
        fence(SeqCst);
        let address = |(high, low): (u64, u64)| types::address { high, low };
        for (slot, (ip, ports)) in shared.services.iter_mut().zip(&filter.destinations) {
            *slot = types::service {
                address: address(bpf_address(*ip)),
                first_port: (*ports.start()).into(),
                last_port: (*ports.end()).into(),
            };
        }
        for (slot, (net, allow)) in shared.rules.iter_mut().zip(&filter.sources) {
            *slot = types::rule {
                network: address(bpf_address(net.network())),
                mask: address(bpf_address(net.netmask())),
                allow: (*allow).into(),
            };
        }
        shared.own_mac =
            [0, 2, 4].map(|at| u16::from_ne_bytes([filter.mac[at], filter.mac[at + 1]]));
        fence(SeqCst);
        (shared.service_count, shared.rule_count) =
            (filter.destinations.len() as u32, filter.sources.len() as u32);
    }
}

fn retry_while_busy<T>(mut attempt: impl FnMut() -> std::io::Result<T>) -> std::io::Result<T> {
    let started = Instant::now();
    loop {
        match attempt() {
            Err(error)
                if error.raw_os_error() == Some(libc::EBUSY)
                    && started.elapsed() < PREDECESSOR_GRACE =>
            {
                std::thread::sleep(Duration::from_millis(20));
            }
            result => return result,
        }
    }
}
