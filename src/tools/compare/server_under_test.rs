//! One server, running and warm, with the generator that measures it.

use std::fmt;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::core_time::CoreTime;
use super::idle_mode::IdleMode;
use super::scenarios::Scenario;
use super::testbed::Testbed;
use super::trial::Round;
use crate::server::metrics::Scrape;
use crate::tools::lab::{Appliance, Process};
use crate::tools::load::{Generator, Options, Outcome, Transport};

/// For connections to open and buffers to grow.
const SETTLING_TIME: Duration = Duration::from_millis(300);
const TIME_TO_CONNECT: Duration = Duration::from_micros(100);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ServerKind {
    Vanilla,
    Appliance,
    /// Another build of the appliance.
    Baseline,
    Reflector,
}

impl fmt::Display for ServerKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Vanilla => "memcached",
            Self::Appliance => "xdp-cache",
            Self::Baseline => "baseline",
            Self::Reflector => "reflector",
        })
    }
}

pub struct ServerUnderTest<'a> {
    server: ServerKind,
    testbed: &'a Testbed,
    generator: Generator<'a>,
    /// With its metrics as of the last round.
    appliance: Option<(Appliance<'a>, Scrape)>,
    _reflector: Option<Process>,
    /// The slices so far.
    round: Round,
}

impl<'a> ServerUnderTest<'a> {
    pub fn start(
        testbed: &'a Testbed,
        server: ServerKind,
        binary: Option<&Path>,
        scenario: &Scenario,
        load: &'a Options,
    ) -> Result<Self> {
        let appliance = binary.map(|binary| warm_appliance(testbed, binary, scenario));
        let appliance = appliance.transpose()?;
        let reflector = (server == ServerKind::Reflector).then(|| testbed.start_reflector());
        let mut under_test = Self {
            _reflector: reflector.transpose()?,
            generator: testbed.open_generator(load, scenario.has_tso)?,
            appliance: appliance.map(|appliance| (appliance, Scrape::default())),
            server,
            testbed,
            round: Round::new(),
        };
        under_test
            .run_slice(SETTLING_TIME + TIME_TO_CONNECT * load.flows.into(), IdleMode::Sleeping)?;
        under_test.end_round()?;
        Ok(under_test)
    }

    pub fn run_slice(&mut self, duration: Duration, idling: IdleMode) -> Result<()> {
        let (core, generator) = (self.testbed.cores.server, &mut self.generator);
        let sample = self.round.entry(idling).or_default();
        let slice = || {
            let mut start = (Instant::now(), CoreTime::default());
            let mut warmed_up = || start = (Instant::now(), CoreTime::of(core));
            generator.run_slice(duration, &mut sample.outcome, &mut warmed_up)?;
            let spent = CoreTime::of(core) - start.1;
            sample.busy_seconds += start.0.elapsed().as_secs_f64() - spent.idle;
            sample.stolen_seconds += spent.stolen;
            Ok(())
        };
        idling.during(|| self.testbed.as_client(slice))
    }

    pub fn end_round(&mut self) -> Result<Round> {
        let mut round = std::mem::take(&mut self.round);
        for sample in round.values_mut() {
            self.testbed.as_client(|| self.generator.await_replies(&mut sample.outcome))?;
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

/// Starts the appliance and fills its cache: by the fastest way, unless the load is a mix of
/// operations, whose requests may not fit a datagram.
fn warm_appliance<'a>(
    testbed: &'a Testbed,
    binary: &Path,
    scenario: &Scenario,
) -> Result<Appliance<'a>> {
    let appliance = testbed.start_appliance(binary, scenario.memory)?;
    let mut load = Options {
        warm_up: Duration::ZERO,
        requests: Some(scenario.warm_up_requests),
        seed: 2,
        ..scenario.load.clone()
    };
    if load.operations.is_none() {
        (load.transport, load.flows, load.reconnect) = (Transport::Xdp, 64, false);
        load.in_flight = load.in_flight.or(Some(200));
    }
    let mut generator = testbed.open_generator(&load, false)?;
    check(&testbed.as_client(|| generator.run(&mut || {}))?)?;
    Ok(appliance)
}

fn check(outcome: &Outcome) -> Result<()> {
    let Outcome { wrong, stale, .. } = outcome;
    ensure!(wrong + stale == 0, "{wrong} replies were wrong and {stale} stale");
    Ok(())
}
