//! One server, running and warm, with the generator that measures it.

use std::fmt;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::core_time::CoreTime;
use super::scenarios::Scenario;
use super::station::Station;
use crate::lab::{Appliance, Process};
use crate::load::{Generator, Options, Outcome, Transport};
use crate::metrics::Scrape;

/// For connections to open and buffers to grow.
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

/// One round of one server.
pub struct Sample {
    pub outcome: Outcome,
    pub hit_ratio: Option<f64>,
    /// The share of the time that the server's core was not idle.
    pub server_busy: f64,
    /// The share of the time that a virtual machine's host kept that core waiting.
    pub stolen: f64,
}

pub struct Contender<'a> {
    server: Server,
    station: &'a Station,
    generator: Generator<'a>,
    /// With its metrics as of the last sample.
    appliance: Option<(Appliance<'a>, Scrape)>,
    _reflector: Option<Process>,
    /// Of the server's core, in the turns since the last sample.
    busy_seconds: f64,
    stolen_seconds: f64,
}

impl<'a> Contender<'a> {
    pub fn start(
        station: &'a Station,
        server: Server,
        scenario: &Scenario,
        load: &'a Options,
    ) -> Result<Self> {
        let appliance = (server == Server::Appliance).then(|| warm_appliance(station, scenario));
        let appliance = appliance.transpose()?;
        let reflector = (server == Server::Reflector).then(|| station.start_reflector());
        let mut contender = Self {
            _reflector: reflector.transpose()?,
            generator: station.open_generator(load)?,
            appliance: appliance.map(|appliance| (appliance, Scrape::default())),
            server,
            station,
            busy_seconds: 0.0,
            stolen_seconds: 0.0,
        };
        contender.take_turn(SETTLING_TIME)?;
        contender.sample()?;
        Ok(contender)
    }

    pub fn take_turn(&mut self, duration: Duration) -> Result<()> {
        let (core, generator) = (self.station.cores.server, &mut self.generator);
        let (elapsed, spent) = self.station.as_client(|| {
            let mut start = (Instant::now(), CoreTime::default());
            generator.stretch(duration, &mut || start = (Instant::now(), CoreTime::of(core)))?;
            Ok((start.0.elapsed(), CoreTime::of(core) - start.1))
        })?;
        self.busy_seconds += elapsed.as_secs_f64() - spent.idle;
        self.stolen_seconds += spent.stolen;
        Ok(())
    }

    /// The turns since the last sample.
    pub fn sample(&mut self) -> Result<Sample> {
        let outcome = checked(self.station.as_client(|| self.generator.conclude())?)?;
        ensure!(outcome.answered > 0, "{} answered nothing", self.server);
        let mut hit_ratio = None;
        if let Some((appliance, scrape)) = &mut self.appliance {
            let before = std::mem::replace(scrape, appliance.settled_scrape()?);
            hit_ratio = scrape.since(&before).hit_ratio(&[]);
        }
        let [server_busy, stolen] =
            [&mut self.busy_seconds, &mut self.stolen_seconds].map(|seconds| {
                (std::mem::take(seconds) / outcome.duration.as_secs_f64()).clamp(0.0, 1.0)
            });
        Ok(Sample { outcome, hit_ratio, server_busy, stolen })
    }
}

/// Starts the appliance and fills its cache by the fastest way, whatever is then measured.
fn warm_appliance<'a>(station: &'a Station, scenario: &Scenario) -> Result<Appliance<'a>> {
    let appliance = station.start_appliance(scenario.memory)?;
    let load = Options {
        transport: Transport::Xdp,
        warm_up: Duration::ZERO,
        requests: Some(scenario.warm_up_requests),
        in_flight: scenario.load.in_flight.or(Some(200)),
        seed: 2,
        ..scenario.load.clone()
    };
    let mut generator = station.open_generator(&load)?;
    checked(station.as_client(|| generator.run(&mut || {}))?)?;
    Ok(appliance)
}

fn checked(outcome: Outcome) -> Result<Outcome> {
    let Outcome { wrong, stale, .. } = outcome;
    ensure!(wrong + stale == 0, "{wrong} replies were wrong and {stale} stale");
    Ok(outcome)
}
