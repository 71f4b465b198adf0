//! A lab with the whole server side on one core and the generator on another.

use std::fmt;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use super::reflector;
use super::scenarios::Scenario;
use crate::host::process;
use crate::lab::{self, Appliance, Lab, Process, SERVER};
use crate::load::{self, Keyspace, Options, Outcome, Transport, ValueSize};

const SETTLING_TIME: Duration = Duration::from_millis(300);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Server {
    Vanilla,
    Appliance,
    Reflector,
}

impl fmt::Display for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Vanilla => "memcached",
            Self::Appliance => "xdp-cache",
            Self::Reflector => "reflector",
        })
    }
}

/// One run of one server.
pub struct Sample {
    pub outcome: Outcome,
    pub hit_ratio: Option<f64>,
    /// The share of the time that the server's core was not idle.
    pub server_busy: f64,
}

pub struct Rig {
    // Before the lab, so that it ends first.
    _memcached: Process,
    lab: Lab,
    binary: PathBuf,
    /// The generator's and the server's.
    cores: [usize; 2],
    appliance_arguments: String,
    /// What memcached holds.
    stored: Option<((u64, ValueSize), Keyspace)>,
}

impl Rig {
    pub fn new(appliance_arguments: &str) -> Result<Self> {
        lab::require_tools(&[("ethtool", "ethtool")])?;
        let lab = Lab::new(1)?;
        let cores = *process::cores()
            .last_chunk()
            .context("the generator and the server each need a core; run on a machine with two")?;
        // One thread is memcached's fastest setting on one core.
        let memcached = lab.memcached("-t 1 -m 1024", Some(cores[1]))?;
        Ok(Self {
            _memcached: memcached,
            lab,
            binary: std::env::current_exe()?,
            cores,
            appliance_arguments: appliance_arguments.into(),
            stored: None,
        })
    }

    fn start_appliance(&self, memory: &str) -> Result<Appliance<'_>> {
        let arguments = format!(
            "--memory {memory} --cores {} --take-over {}",
            self.cores[1], self.appliance_arguments
        );
        Appliance::start(&self.lab.server, &self.binary, &arguments, Some(self.cores[1]))
    }

    /// `rate` makes it an open loop.
    pub fn measure(
        &mut self,
        scenario: &Scenario,
        server: Server,
        duration: Duration,
        rate: Option<u64>,
    ) -> Result<Sample> {
        let contents = (scenario.load.keys, scenario.load.value_size);
        if self.stored.as_ref().is_none_or(|(stored, _)| *stored != contents) {
            let keyspace = Keyspace::new(contents.0 as u32, scenario.load.key_size.into());
            self.lab.client.enter(|| load::preload(SERVER, &keyspace, contents.1))?;
            self.stored = Some((contents, keyspace));
        }
        let appliance = (server == Server::Appliance)
            .then(|| self.start_appliance(scenario.memory))
            .transpose()?;
        let _reflector =
            (server == Server::Reflector).then(|| self.start_reflector()).transpose()?;
        let mut options = Options {
            warm_up: Duration::ZERO,
            expect_echo: server == Server::Reflector,
            ..scenario.load.clone()
        };
        if appliance.is_some() {
            // By the fastest way, whatever is then measured.
            let requests = Some(scenario.warm_up_requests);
            let in_flight = options.in_flight.or(Some(200));
            self.drive(
                &Options {
                    transport: Transport::Xdp,
                    requests,
                    in_flight,
                    seed: 2,
                    ..options.clone()
                },
                true,
                &mut || {},
            )?;
        }
        (options.warm_up, options.duration, options.rate) = (SETTLING_TIME, duration, rate);
        let before = appliance.as_ref().map(Appliance::settled_scrape).transpose()?;
        let mut at_start = (Instant::now(), 0.0);
        // Latency is measured without the extra threads, whose wake-ups would swamp it.
        let (outcome, at_end) = self.drive(&options, rate.is_none(), &mut || {
            at_start = (Instant::now(), idle_seconds(self.cores[1]))
        })?;
        let after = appliance.as_ref().map(Appliance::settled_scrape).transpose()?;
        ensure!(outcome.answered > 0, "{server} answered nothing in {}", scenario.name);
        // Not a share of the time until the end, which includes waiting for lost requests.
        let busy_seconds = (at_end.0 - at_start.0).as_secs_f64() - (at_end.1 - at_start.1);
        Ok(Sample {
            server_busy: (busy_seconds / outcome.duration.as_secs_f64()).clamp(0.0, 1.0),
            hit_ratio: after
                .zip(before)
                .and_then(|(after, before)| after.since(&before).hit_ratio(&[])),
            outcome,
        })
    }

    /// The share of a core that an appliance without traffic uses.
    pub fn idle_share(&self, duration: Duration) -> Result<f64> {
        let appliance = self.start_appliance("256M")?;
        let before = appliance.process.cpu_time()?;
        std::thread::sleep(duration);
        Ok((appliance.process.cpu_time()? - before).div_duration_f64(duration))
    }

    fn start_reflector(&self) -> Result<Process> {
        let mut process = self.lab.server.spawn(
            &self.binary,
            &format!("reflect --interface {}", self.lab.interface),
            Some(self.cores[1]),
        )?;
        lab::wait_until("the reflector", || {
            ensure!(process.exit_status()?.is_none(), process.log());
            Ok(process.log().contains(reflector::READY))
        })?;
        Ok(process)
    }

    /// Returns the outcome, and the time and the server core's idle time at its end.
    fn drive(
        &self,
        options: &Options,
        separate: bool,
        warmed_up: &mut (dyn FnMut() + Send),
    ) -> Result<(Outcome, (Instant, f64))> {
        let (_, keyspace) = self.stored.as_ref().context("no keys are stored")?;
        self.lab.client.enter(|| {
            process::pin(self.cores[0])?;
            let mut generator = load::Generator::open(options, keyspace)?;
            self.lab.separate_cores(separate.then_some(self.cores))?;
            let outcome = generator.run(warmed_up)?;
            ensure!(
                outcome.wrong + outcome.stale == 0,
                "{} replies were wrong and {} stale",
                outcome.wrong,
                outcome.stale
            );
            Ok((outcome, (Instant::now(), idle_seconds(self.cores[1]))))
        })
    }
}

/// The time that a core has spent idle.
fn idle_seconds(core: usize) -> f64 {
    let report = std::fs::read_to_string("/proc/stat").unwrap_or_default();
    let line = report
        .lines()
        .find_map(|line| line.strip_prefix(&format!("cpu{core} ")))
        .unwrap_or_default();
    line.split_whitespace()
        .skip(3)
        .take(2)
        .filter_map(|ticks| ticks.parse::<f64>().ok())
        .sum::<f64>()
        / 100.0
}
