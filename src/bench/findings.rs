//! Rounds of samples, reduced to medians.

use std::time::Duration;

use anyhow::Result;
use hdrhistogram::Histogram;
use serde::Serialize;

use super::contender::{Sample, Server};
use super::rig::Rig;
use super::scenarios::Scenario;
use crate::load::Options;

/// Below this the server's core had time to spare, so the generator set the pace.
const SATURATED: f64 = 0.9;
/// Above this share of stolen time, the figures say as much about the host as about the servers.
const DISTURBED: f64 = 0.02;

#[derive(Clone, Copy, Serialize)]
pub struct Spread {
    pub median: f64,
    pub least: f64,
    pub most: f64,
}

impl Spread {
    fn of(values: impl Iterator<Item = f64>) -> Option<Self> {
        let mut values: Vec<f64> = values.collect();
        values.sort_by(f64::total_cmp);
        let (&least, &most) = values.first().zip(values.last())?;
        Some(Self {
            median: values[(values.len() - 1) / 2].midpoint(values[values.len() / 2]),
            least,
            most,
        })
    }
}

/// One server in one scenario.
#[derive(Serialize)]
pub struct Finding {
    #[serde(skip)]
    pub server: Server,
    #[serde(rename = "server")]
    pub name: String,
    pub requests_per_second: Spread,
    /// Its rate over vanilla memcached's in the same round.
    pub speed_up: Spread,
    pub hit_ratio: Option<f64>,
    pub cpu_us_per_request: f64,
    pub p50_us: f64,
    pub p99_us: f64,
    pub p999_us: f64,
    pub lost: u64,
    pub generator_was_limit: bool,
    pub stolen_share: f64,
    /// All rounds together.
    #[serde(skip)]
    pub latency: Histogram<u64>,
}

pub struct Comparison {
    pub scenario: Scenario,
    pub offered_rate: Option<u64>,
    /// Vanilla memcached first.
    pub findings: Vec<Finding>,
}

impl Comparison {
    pub fn measure(
        rig: &mut Rig,
        scenario: Scenario,
        rounds: u32,
        duration: Duration,
        offered_rate: Option<u64>,
        announce: &dyn Fn(u32),
    ) -> Result<Self> {
        let servers = &[Server::Vanilla, Server::Appliance, Server::Reflector]
            [..2 + usize::from(scenario.with_reflector)];
        let load = Options { duration, rate: offered_rate, ..scenario.load.clone() };
        let samples = rig.measure(&scenario, servers, &load, rounds, announce)?;
        let findings = servers
            .iter()
            .zip(&samples)
            .filter_map(|(&server, own)| Finding::of(server, own, &samples[0]))
            .collect();
        Ok(Self { scenario, offered_rate, findings })
    }

    /// The greatest share of the server core's time that its host took, if that is enough to matter.
    pub fn stolen_share(&self) -> Option<f64> {
        let shares = self.findings.iter().map(|finding| finding.stolen_share);
        shares.reduce(f64::max).filter(|&share| share > DISTURBED)
    }

    pub fn of(&self, server: Server) -> Option<&Finding> {
        self.findings.iter().find(|finding| finding.server == server)
    }
}

impl Finding {
    fn of(server: Server, samples: &[Sample], vanilla: &[Sample]) -> Option<Self> {
        let median = |measure: &dyn Fn(&Sample) -> f64| {
            Spread::of(samples.iter().map(measure)).map(|spread| spread.median)
        };
        let was_limited = |sample: &Sample| match sample.outcome.offered_rate {
            Some(_) => sample.outcome.generator_was_limit(),
            None => sample.server_busy < SATURATED,
        };
        Some(Self {
            server,
            name: server.to_string(),
            requests_per_second: Spread::of(samples.iter().map(|sample| sample.outcome.rate()))?,
            speed_up: Spread::of(
                samples
                    .iter()
                    .zip(vanilla)
                    .map(|(own, vanilla)| own.outcome.rate() / vanilla.outcome.rate()),
            )?,
            hit_ratio: Spread::of(samples.iter().filter_map(|sample| sample.hit_ratio))
                .map(|spread| spread.median),
            cpu_us_per_request: median(&|sample| sample.server_busy * 1e6 / sample.outcome.rate())?,
            p50_us: median(&|sample| sample.outcome.microseconds(0.5))?,
            p99_us: median(&|sample| sample.outcome.microseconds(0.99))?,
            p999_us: median(&|sample| sample.outcome.microseconds(0.999))?,
            lost: samples.iter().map(|sample| sample.outcome.lost).sum(),
            generator_was_limit: samples.iter().filter(|sample| was_limited(sample)).count() * 2
                > samples.len(),
            stolen_share: median(&|sample| sample.stolen)?,
            latency: samples
                .iter()
                .map(|sample| sample.outcome.latency.clone())
                .reduce(|all, one| all + one)?,
        })
    }
}
