//! One server, running and warm, with the generator that measures it.

use std::fmt;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::core_time::{CoreTime, interprocessor_interrupts};
use super::idle_mode::IdleMode;
use super::memcaslap;
use super::sample::Sample;
use super::scenarios::Scenario;
use super::testbed::Testbed;
use crate::server::metrics::Scrape;
use crate::tools::lab::{Appliance, Link, Process, QUOTA_PERIOD, Quota};
use crate::tools::load::{Generator, Options, Outcome, Transport};

/// For connections to open and buffers to grow.
const SETTLING_TIME: Duration = Duration::from_millis(300);
const TIME_TO_CONNECT: Duration = Duration::from_micros(100);
/// A server may serve a new connection in another way than an old one, as the appliance does until
/// it borrows it. So settling goes on until the connections have made this many requests each.
const SETTLING_REQUESTS: u64 = 32;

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
    scenario: &'a Scenario,
    quota: Option<Quota>,
    generator: Generator<'a>,
    /// With its metrics as of the last round.
    appliance: Option<(Appliance<'a>, Scrape)>,
    _reflector: Option<Process>,
    /// memcached's, as of the last round.
    evictions: u64,
    /// The requests of all the rounds that have ended.
    answered: u64,
    /// The slices so far.
    round: Sample,
}

/// The kernel's counts at one moment.
struct Reading {
    at: Instant,
    server_core: CoreTime,
    client_interrupts: u64,
    throttled_periods: Option<u64>,
}

impl Reading {
    fn take(testbed: &Testbed, quota: Option<&Quota>) -> Result<Self> {
        Ok(Self {
            client_interrupts: interprocessor_interrupts(testbed.cores.client),
            throttled_periods: quota.map(Quota::throttled_periods).transpose()?,
            server_core: CoreTime::of(testbed.cores.server),
            at: Instant::now(),
        })
    }

    fn add_since(&self, start: &Self, sample: &mut Sample) {
        let spent = self.server_core - start.server_core;
        sample.busy_seconds += (self.at - start.at).as_secs_f64() - spent.idle;
        sample.stolen_seconds += spent.stolen;
        sample.client_interrupts += self.client_interrupts.saturating_sub(start.client_interrupts);
        if let Some((now, before)) = self.throttled_periods.zip(start.throttled_periods) {
            *sample.throttled_seconds.get_or_insert(0.0) +=
                (now - before) as f64 * QUOTA_PERIOD.as_secs_f64();
        }
    }
}

impl<'a> ServerUnderTest<'a> {
    pub fn start(
        testbed: &'a Testbed,
        server: ServerKind,
        binary: Option<&Path>,
        scenario: &'a Scenario,
        load: &'a Options,
    ) -> Result<Self> {
        let appliance = binary.map(|binary| warm_appliance(testbed, binary, scenario));
        let appliance = appliance.transpose()?;
        let reflector = (server == ServerKind::Reflector).then(|| testbed.start_reflector());
        let mut under_test = Self {
            _reflector: reflector.transpose()?,
            generator: testbed.open_generator(load, scenario.link)?,
            appliance: appliance.map(|appliance| (appliance, Scrape::default())),
            server,
            testbed,
            scenario,
            quota: None,
            evictions: 0,
            answered: 0,
            round: Sample::default(),
        };
        if !scenario.uses_memcaslap {
            under_test.run_slice(SETTLING_TIME + TIME_TO_CONNECT * load.flows.into())?;
            under_test.end_round()?;
        }
        under_test.quota = scenario.quota.map(|share| testbed.impose_quota(share)).transpose()?;
        Ok(under_test)
    }

    pub fn has_settled(&self) -> bool {
        self.scenario.uses_memcaslap
            || self.answered + self.round.outcome.answered
                >= SETTLING_REQUESTS * u64::from(self.scenario.load.flows)
    }

    /// Between rounds. `None` is a closed loop.
    pub fn set_rate(&mut self, rate: Option<u64>) {
        self.generator.set_rate(rate);
    }

    pub fn run_slice(&mut self, duration: Duration) -> Result<()> {
        let Self { testbed, scenario, quota, generator, round, .. } = self;
        let read = || Reading::take(testbed, quota.as_ref());
        let slice = || {
            let mut start = read();
            if scenario.uses_memcaslap {
                memcaslap::run(testbed, &scenario.load, duration, &mut round.outcome)?;
            } else {
                generator.run_slice(duration, &mut round.outcome, &mut || start = read())?;
            }
            read()?.add_since(&start?, round);
            Ok(())
        };
        IdleMode::best().during(|| testbed.as_client(slice))
    }

    pub fn end_round(&mut self) -> Result<Sample> {
        let mut round = std::mem::take(&mut self.round);
        self.testbed.as_client(|| self.generator.await_replies(&mut round.outcome))?;
        check(&round.outcome)?;
        ensure!(round.outcome.answered > 0, "{} answered nothing", self.server);
        self.answered += round.outcome.answered;
        if let Some((appliance, scrape)) = &mut self.appliance {
            // The metrics lag a little, which is harmless because only their ratios are used.
            let before = std::mem::replace(scrape, appliance.scrape()?);
            round.metrics = Some(scrape.since(&before));
        }
        if self.scenario.memcached_megabytes.is_some() {
            let before = std::mem::replace(&mut self.evictions, self.testbed.evictions()?);
            round.evictions = self.evictions - before;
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
        large: 0.0,
        ..scenario.load.clone()
    };
    if load.operations.is_none() {
        (load.transport, load.flows, load.reconnect) = (Transport::Xdp, 64, false);
        load.in_flight = Some(load.in_flight.unwrap_or(u32::MAX).min(200));
    }
    let mut generator = testbed.open_generator(&load, Link::Polled)?;
    check(&testbed.as_client(|| generator.run(&mut || {}))?)?;
    Ok(appliance)
}

fn check(outcome: &Outcome) -> Result<()> {
    let Outcome { wrong, stale, .. } = outcome;
    ensure!(wrong + stale == 0, "{wrong} replies were wrong and {stale} stale");
    Ok(())
}
