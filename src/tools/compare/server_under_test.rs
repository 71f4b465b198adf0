//! One server, running and warm, with the generator that measures it.

use std::fmt;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::core_time::CoreTime;
use super::idle_mode::Idling;
use super::scenarios::Scenario;
use super::testbed::Station;
use super::trial::Round;
use crate::server::metrics::Scrape;
use crate::tools::lab::{Appliance, Process};
use crate::tools::load::{Generator, Options, Outcome, Transport};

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

pub struct Contender<'a> {
    server: Server,
    station: &'a Station,
    generator: Generator<'a>,
    /// With its metrics as of the last round.
    appliance: Option<(Appliance<'a>, Scrape)>,
    _reflector: Option<Process>,
    /// The turns so far.
    round: Round,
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
            round: Round::new(),
        };
        contender.take_turn(SETTLING_TIME, Idling::Sleeping)?;
        contender.end_round()?;
        Ok(contender)
    }

    pub fn take_turn(&mut self, duration: Duration, idling: Idling) -> Result<()> {
        let (core, generator) = (self.station.cores.server, &mut self.generator);
        let sample = self.round.entry(idling).or_default();
        let turn = || {
            let mut start = (Instant::now(), CoreTime::default());
            let mut warmed_up = || start = (Instant::now(), CoreTime::of(core));
            generator.stretch(duration, &mut sample.outcome, &mut warmed_up)?;
            let spent = CoreTime::of(core) - start.1;
            sample.busy_seconds += start.0.elapsed().as_secs_f64() - spent.idle;
            sample.stolen_seconds += spent.stolen;
            Ok(())
        };
        idling.during(|| self.station.as_client(turn))
    }

    pub fn end_round(&mut self) -> Result<Round> {
        let mut round = std::mem::take(&mut self.round);
        for sample in round.values_mut() {
            self.station.as_client(|| self.generator.conclude(&mut sample.outcome))?;
            check(&sample.outcome)?;
            ensure!(sample.outcome.answered > 0, "{} answered nothing", self.server);
        }
        if let Some((appliance, scrape)) = &mut self.appliance {
            let before = std::mem::replace(scrape, appliance.settled_scrape()?);
            let hit_ratio = scrape.since(&before).hit_ratio(&[]);
            round.values_mut().for_each(|sample| sample.hit_ratio = hit_ratio);
        }
        Ok(round)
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
    check(&station.as_client(|| generator.run(&mut || {}))?)?;
    Ok(appliance)
}

fn check(outcome: &Outcome) -> Result<()> {
    let Outcome { wrong, stale, .. } = outcome;
    ensure!(wrong + stale == 0, "{wrong} replies were wrong and {stale} stale");
    Ok(())
}
