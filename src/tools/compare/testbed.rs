//! A lab with the whole server side on one core and the generator on another.

use std::path::Path;

use anyhow::{Result, ensure};

use super::reflector;
use crate::server::host::process;
use crate::tools::lab::{self, Appliance, Lab, Process, SERVER};
use crate::tools::load::{self, Command, Generator, Keyspace, Options, ValueSize};

#[derive(Clone, Copy)]
pub struct Cores {
    pub generator: usize,
    pub server: usize,
}

pub struct Testbed {
    // Before the lab, so that it ends first.
    memcached: Option<Process>,
    lab: Lab,
    pub cores: Cores,
    appliance_arguments: String,
    keyspace: Keyspace,
    /// The number of keys that memcached holds, their size and their values', unless a load may
    /// have removed some.
    stored: Option<(u64, u8, ValueSize)>,
}

impl Testbed {
    pub fn new(cores: Cores, appliance_arguments: &str) -> Result<Self> {
        let lab = Lab::new(1)?;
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
        testbed.start_memcached()?;
        Ok(testbed)
    }

    /// Starts a memcached with just the keys of a load, unless one is running.
    pub fn store_keys(&mut self, load: &Options) -> Result<()> {
        let is_lasting = load.ttl.is_none() && !load.sends(Command::Delete);
        let contents = is_lasting.then_some((load.keys, load.key_size, load.value_size));
        if contents.is_none() || self.stored != contents {
            self.start_memcached()?;
            self.keyspace = Keyspace::for_load(load.keys as u32, load);
            self.lab.client.enter(|| load::preload(SERVER, &self.keyspace, load.value_size))?;
            self.stored = contents;
        }
        Ok(())
    }

    /// A new one, since memory that an old one has given to one size of value stays with that size.
    fn start_memcached(&mut self) -> Result<()> {
        self.memcached = None;
        // A thread for each core that it has, and room never to evict.
        self.memcached = Some(self.lab.memcached("-t 1 -m 2048", Some(self.cores.server))?);
        Ok(())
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
    pub fn open_generator<'a>(&'a self, load: &'a Options, has_tso: bool) -> Result<Generator<'a>> {
        let generator = self.as_client(|| Generator::open(load, &self.keyspace))?;
        // Latency is measured without the extra threads, whose wake-ups would swamp it.
        let cores = (load.rate.is_none() && load.flows > 1)
            .then_some([self.cores.generator, self.cores.server]);
        self.lab.separate_cores(cores, has_tso)?;
        Ok(generator)
    }

    /// Runs `work` in the client's namespace, on the generator's core.
    pub fn as_client<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        self.lab.client.enter(|| process::pin(self.cores.generator).and_then(|()| work()))
    }
}
