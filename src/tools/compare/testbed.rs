//! A lab with the whole server side on one core and the generator on another.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::reflector;
use super::scenarios::Scenario;
use crate::server::host::process;
use crate::tools::lab::{self, Appliance, Cores, Lab, Link, Process, Quota, SERVER};
use crate::tools::load::{self, Command, Generator, Keyspace, Options, ValueSize};

/// A thread for the one core that it has, and a hash table that need not grow while it is measured.
const MEMCACHED: &str = "-t 1 -o hashpower=20";
/// Enough for it never to evict.
const AMPLE_MEGABYTES: u32 = 2048;

pub struct Testbed {
    // Before the lab, so that it ends first.
    memcached: Option<Process>,
    lab: Lab,
    pub cores: Cores,
    appliance_arguments: String,
    keyspace: Keyspace,
    /// The number of keys that memcached holds, their size and their values', if it holds just those.
    stored: Option<(u64, u8, ValueSize)>,
}

impl Testbed {
    pub fn new(cores: Cores, appliance_arguments: &str) -> Result<Self> {
        let lab = Lab::new(1)?;
        lab.use_cubic()?;
        // Or a client that keeps reconnecting would measure its own shortage of ports.
        lab.client.enter(|| std::fs::write("/proc/sys/net/ipv4/tcp_max_tw_buckets", "0"))?;
        let mut testbed = Self {
            memcached: None,
            lab,
            cores,
            appliance_arguments: appliance_arguments.into(),
            keyspace: Keyspace::new(0, 16),
            stored: None,
        };
        testbed.start_memcached(AMPLE_MEGABYTES)?;
        Ok(testbed)
    }

    /// Starts a memcached with just the keys of a scenario, unless one is running.
    pub fn store_keys(&mut self, scenario: &Scenario) -> Result<()> {
        let load = &scenario.load;
        let is_reusable = load.no_evictions
            && load.ttl.is_none()
            && load.large == 0.0
            && !load.sends(Command::Delete);
        let contents = is_reusable.then_some((load.keys, load.key_size, load.value_size));
        if contents.is_none() || self.stored != contents {
            self.start_memcached(scenario.memcached_megabytes.unwrap_or(AMPLE_MEGABYTES))?;
            self.keyspace = Keyspace::for_load(load.keys as u32, load);
            self.lab.set_link(Link::Direct, self.cores)?;
            self.as_client(|| load::preload(SERVER, &self.keyspace, load.value_size))?;
            self.stored = contents;
            self.let_memcached_settle()?;
        }
        Ok(())
    }

    /// A new one, since memory that an old one has given to one size of value stays with that size.
    fn start_memcached(&mut self, megabytes: u32) -> Result<()> {
        self.memcached = None;
        let arguments = format!("{MEMCACHED} -m {megabytes}");
        self.memcached = Some(self.lab.memcached(&arguments, Some(self.cores.server))?);
        Ok(())
    }

    /// Its background threads go on sorting new items into their lists after the last is stored.
    fn let_memcached_settle(&self) -> Result<()> {
        const WINDOW: Duration = Duration::from_millis(50);
        let memcached = self.memcached.as_ref().context("memcached is not running")?;
        lab::wait_until("memcached to settle", || {
            let before = memcached.cpu_time()?;
            std::thread::sleep(WINDOW);
            Ok(memcached.cpu_time()? - before < WINDOW / 20)
        })
    }

    /// The items that memcached has evicted since it started.
    pub fn evictions(&self) -> Result<u64> {
        let mut stream = self.lab.server.enter(|| TcpStream::connect(SERVER))?;
        stream.set_read_timeout(Some(Duration::from_secs(10)))?;
        stream.write_all(b"stats\r\n")?;
        let count = (BufReader::new(stream).lines().map_while(Result::ok))
            .find_map(|line| line.strip_prefix("STAT evictions ")?.parse().ok());
        count.context("memcached does not report its evictions")
    }

    /// Holds the servers that are running to this share of their core.
    pub fn impose_quota(&self, share: f64) -> Result<Quota> {
        Quota::impose(&self.lab, share)
    }

    pub fn start_appliance(&self, binary: &Path, memory: &str) -> Result<Appliance<'_>> {
        let core = self.cores.server;
        let arguments =
            format!("--memory {memory} --cores {core} --take-over {}", self.appliance_arguments);
        Appliance::start(&self.lab.server, binary, &arguments, Some(core))
    }

    pub fn start_reflector(&self) -> Result<Process> {
        let mut process = self.lab.server.spawn(
            std::env::current_exe()?,
            &format!("reflect --interface {}", self.lab.interface),
            Some(self.cores.server),
        )?;
        lab::wait_until("the reflector", || {
            ensure!(process.exit_status()?.is_none(), process.log());
            Ok(process.log().contains(reflector::READY))
        })?;
        Ok(process)
    }

    /// Only once the server has started, since attaching a program replaces the veth's threads.
    pub fn open_generator<'a>(&'a self, load: &'a Options, link: Link) -> Result<Generator<'a>> {
        let generator = self.as_client(|| Generator::open(load, &self.keyspace))?;
        self.lab.set_link(link, self.cores)?;
        Ok(generator)
    }

    /// A command that will run in the client's namespace, on the generator's core.
    pub fn client_command(&self, program: &str) -> std::process::Command {
        self.lab.client.command(program, Some(self.cores.client))
    }

    /// Runs `work` in the client's namespace, on the generator's core.
    pub fn as_client<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        self.lab.client.enter(|| process::pin(self.cores.client).and_then(|()| work()))
    }
}
