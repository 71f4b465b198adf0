//! Makes a lab's veth behave like a pair of NICs, for benchmarks.
//!
//! Left alone, a veth runs the receiver's network stack on the sender's core. Giving each end a
//! kernel thread on its own core mends that, but the sender must then wake the thread with an
//! interprocessor interrupt. In a virtual machine that costs about as much as a whole request, and
//! a server with a NIC never pays it. So the client's end finds its packets by a timer instead.

use anyhow::{Context, Result, ensure};
use nix::sched::{CpuSet, sched_setaffinity};
use nix::unistd::Pid;

use super::{Lab, Namespace};

#[derive(Clone, Copy)]
pub struct Cores {
    pub client: usize,
    pub server: usize,
}

/// How packets cross the veth. Both ends always have checksum offload and GRO. The client's end
/// never has TSO, so the server receives the segments that a wire would carry, with or without XDP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Link {
    /// Each end receives on its own core, and the server never interrupts the client's.
    Polled,
    /// The server's end also has TSO. The veth then bypasses the client's thread, so RPS moves the
    /// packets to the client's core, at the price of an interrupt. The client must use kernel
    /// sockets, because an XDP program at one end of a veth turns TSO off at the other.
    Tso,
    /// Each end receives on the sender's core, with no timer to delay a lone request.
    Direct,
}

/// After a packet, each end looks for more at this interval, as a NIC moderates its interrupts.
const POLL_INTERVAL_NS: u32 = 100_000;
/// The polls in a row that must find nothing before an end waits to be woken again. The client's
/// end goes on for as long as a load lasts, and the server's stops at once, as a NIC would.
const CLIENT_EMPTY_POLLS: u32 = 100;
const SERVER_EMPTY_POLLS: u32 = 1;

impl Lab {
    /// Attaching or detaching a program replaces the veth's threads, so call this again after it.
    pub fn set_link(&self, link: Link, cores: Cores) -> Result<()> {
        let server_tso = if link == Link::Tso { "on" } else { "off" };
        for (end, tso) in [(&self.client, "off"), (&self.server, server_tso)] {
            end.run(&format!("ethtool -K {} gro on tx on tso {tso}", self.interface))?;
            self.set(
                end,
                &[("threaded", 0), ("gro_flush_timeout", 0), ("napi_defer_hard_irqs", 0)],
            )?;
        }
        let mask = match link {
            Link::Tso => {
                format!("{:x}{}", 1_u32 << (cores.client % 32), ",0".repeat(cores.client / 32))
            }
            Link::Polled | Link::Direct => "0".into(),
        };
        self.set(&self.client, &[("queues/rx-0/rps_cpus", mask)])?;
        if link != Link::Direct {
            self.receive_on(&self.client, cores.client, CLIENT_EMPTY_POLLS)?;
            self.receive_on(&self.server, cores.server, SERVER_EMPTY_POLLS)?;
        }
        Ok(())
    }

    /// Has the lab's IPv4 connections use CUBIC, Linux's default, whatever this machine's is.
    pub fn use_cubic(&self) -> Result<()> {
        let setting = "/proc/sys/net/ipv4/tcp_congestion_control";
        for (end, own, other) in [(&self.client, 1, 2), (&self.server, 2, 1)] {
            if end.enter(|| std::fs::write(setting, "cubic")).is_ok() {
                continue;
            }
            // A namespace may choose only what the host has allowed, but a route may name anything.
            let routes = [
                format!("192.0.2.{other} dev {}", self.interface),
                format!("local 192.0.2.{own} dev {}", self.interface),
                "local 127.0.0.1 dev lo".into(),
            ];
            for route in routes {
                end.run(&format!("ip route replace {route} congctl cubic"))
                    .context("the lab needs CUBIC; load it with `modprobe tcp_cubic`")?;
            }
        }
        Ok(())
    }

    fn receive_on(&self, end: &Namespace, core: usize, empty_polls: u32) -> Result<()> {
        // Both ends' threads have the same name, so this end's are known by when they appear.
        let earlier = self.napi_threads()?;
        self.set(
            end,
            &[
                ("gro_flush_timeout", POLL_INTERVAL_NS),
                ("napi_defer_hard_irqs", empty_polls),
                ("threaded", 1),
            ],
        )?;
        let mut threads = self.napi_threads()?;
        threads.retain(|thread| !earlier.contains(thread));
        ensure!(
            !threads.is_empty(),
            "cannot find the veth's kernel threads; run on the host, not in a container"
        );
        let mut only = CpuSet::new();
        only.set(core)?;
        for thread in threads {
            sched_setaffinity(thread, &only)?;
            // A NIC's softirq runs ahead of every process, and so must the thread that stands for it.
            end.run(&format!("chrt --fifo --pid 1 {thread}"))?;
        }
        Ok(())
    }

    fn set(&self, end: &Namespace, settings: &[(&str, impl std::fmt::Display)]) -> Result<()> {
        settings.iter().try_for_each(|(name, value)| {
            end.write_sysfs(&format!("class/net/{}/{name}", self.interface), &value.to_string())
        })
    }

    fn napi_threads(&self) -> Result<Vec<Pid>> {
        let name = format!("napi/{}-", self.interface);
        super::process::find(|folder| {
            std::fs::read_to_string(folder.join("comm")).is_ok_and(|own| own.starts_with(&name))
        })
    }
}
