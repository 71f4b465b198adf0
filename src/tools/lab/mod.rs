//! A private network for tests, the demo and benchmarks: a client and a server namespace joined by
//! a multi-queue veth, with a real memcached. It touches nothing else on the machine, and the
//! kernel removes it even if this process is killed.

mod appliance;
mod link;
mod namespace;
mod process;
mod quota;

use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpStream};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};

pub use appliance::Appliance;
pub use link::{Cores, Link};
pub use namespace::Namespace;
pub use process::Process;
#[cfg(feature = "internals")]
pub use quota::MemoryLimit;
pub use quota::{QUOTA_PERIOD, Quota};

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
