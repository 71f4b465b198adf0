//! A private network for tests, the demo and benchmarks: a client and a server namespace joined by
//! a multi-queue veth, with a real memcached. It touches nothing else on the machine, and the
//! kernel removes it even if this process is killed.

mod appliance;
mod namespace;
mod process;

use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpStream};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use nix::sched::{CpuSet, sched_setaffinity};
use nix::unistd::Pid;

pub use appliance::Appliance;
pub use namespace::Namespace;
pub use process::Process;

/// From a range that is reserved for documentation, and so routed nowhere.
pub const SERVER: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::new(192, 0, 2, 2)), 11211);
const TIMEOUT: Duration = Duration::from_secs(20);

pub struct Lab {
    pub client: Namespace,
    pub server: Namespace,
    /// The name of the veth, at both ends. No other lab's has it.
    pub interface: String,
}

impl Lab {
    /// The client is 192.0.2.1 and 2001:db8::1; the server has 2 for 1.
    pub fn new(queues: u32) -> Result<Self> {
        static LABS: AtomicU32 = AtomicU32::new(0);
        let interface =
            format!("xc{:x}n{:x}", std::process::id(), LABS.fetch_add(1, Relaxed) % 256);
        let lab = Self { client: Namespace::new()?, server: Namespace::new()?, interface };
        lab.client.connect(&lab.server, &lab.interface, queues)?;
        for (namespace, own, other) in [(&lab.client, 1, 2), (&lab.server, 2, 1)] {
            let interface = &lab.interface;
            namespace.run(&format!("ip address add 192.0.2.{own}/24 dev {interface}"))?;
            namespace.run(&format!("ip address add 2001:db8::{own}/64 dev {interface} nodad"))?;
            namespace.run(&format!("ip route add default via 192.0.2.{other}"))?;
        }
        Ok(lab)
    }

    /// Starts memcached on the server, on every address with UDP on, and with `more` arguments.
    pub fn memcached(&self, more: &str, core: Option<usize>) -> Result<Process> {
        let mut memcached =
            self.server.spawn("memcached", &format!("-u root -U 11211 -c 20000 {more}"), core)?;
        memcached.wait_until("memcached to listen", || {
            self.server.enter(|| TcpStream::connect(SERVER)).is_ok()
        })?;
        Ok(memcached)
    }

    /// A veth runs the receiver's share of the network stack on the sender's core. With `cores`,
    /// the client's and the server's, each end gets a kernel thread on its own core instead, as if
    /// it had a NIC. Attaching or detaching a program replaces the threads, so this is repeated.
    ///
    /// Only a sender without TSO wakes its peer's thread, so with `server_tso` RPS does that job.
    pub fn separate_cores(&self, cores: Option<[usize; 2]>, server_tso: bool) -> Result<()> {
        let (sides, threaded) =
            ([&self.client, &self.server], format!("class/net/{}/threaded", self.interface));
        for namespace in sides {
            namespace.run(&format!("ethtool -K {} gro on tx off", self.interface))?;
            namespace.write_sysfs(&threaded, "0")?;
        }
        if server_tso {
            self.server.run(&format!("ethtool -K {} tx on", self.interface))?;
        }
        let mask = cores.filter(|_| server_tso).map_or("0".into(), |[core, _]| {
            format!("{:x}{}", 1_u32 << (core % 32), ",0".repeat(core / 32))
        });
        let rps = format!("class/net/{}/queues/rx-0/rps_cpus", self.interface);
        self.client.write_sysfs(&rps, &mask)?;
        // Both ends' threads have the same name, so each end's are known by when they appear.
        let mut earlier = self.napi_threads()?;
        for (namespace, core) in sides.into_iter().zip(cores.into_iter().flatten()) {
            namespace.write_sysfs(&threaded, "1")?;
            let (threads, mut only) = (self.napi_threads()?, CpuSet::new());
            only.set(core)?;
            let new: Vec<Pid> =
                threads.iter().copied().filter(|thread| !earlier.contains(thread)).collect();
            ensure!(
                !new.is_empty(),
                "cannot find the veth's kernel threads; run on the host, not in a container"
            );
            new.into_iter().try_for_each(|thread| sched_setaffinity(thread, &only))?;
            earlier = threads;
        }
        Ok(())
    }

    fn napi_threads(&self) -> Result<Vec<Pid>> {
        let name = format!("napi/{}-", self.interface);
        let is_ours = |pid: &i32| {
            std::fs::read_to_string(format!("/proc/{pid}/comm"))
                .is_ok_and(|own| own.starts_with(&name))
        };
        let pids = std::fs::read_dir("/proc")?
            .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
        Ok(pids.filter(is_ours).map(Pid::from_raw).collect())
    }
}

/// Polls until `done`, for a bounded time.
pub fn wait_until(what: &str, mut done: impl FnMut() -> Result<bool>) -> Result<()> {
    let started = Instant::now();
    while !done().with_context(|| format!("while waiting for {what}"))? {
        ensure!(started.elapsed() < TIMEOUT, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
    Ok(())
}

/// Fails unless the programs that a lab runs are installed.
pub fn require_tools(tools: &[(&str, &str)]) -> Result<()> {
    for (program, package) in [("ip", "iproute2"), ("memcached", "memcached")].iter().chain(tools) {
        if !std::env::split_paths(&namespace::search_path())
            .any(|folder| folder.join(program).exists())
        {
            bail!("the lab needs `{program}`; install it with `apt-get install {package}`");
        }
    }
    Ok(())
}
