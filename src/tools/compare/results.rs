//! Rounds of samples, reduced to medians.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;
use hdrhistogram::Histogram;
use serde::Serialize;

use super::harness::Harness;
use super::idle_mode::IdleMode;
use super::scenarios::Scenario;
use super::server_under_test::ServerKind;
use super::trial::{Sample, Spread, Trial};
use crate::tools::load::Options;

/// Below this the server's core had time to spare, so the generator set the pace.
const SATURATED: f64 = 0.9;
/// Above this share of stolen time, the figures say as much about the host as about the servers.
const DISTURBED: f64 = 0.02;

/// One server in one scenario, in the idle mode that suits it.
#[derive(Serialize)]
pub struct ServerResult {
    #[serde(skip)]
    pub server: ServerKind,
    #[serde(rename = "server")]
    pub name: String,
    pub requests_per_second: Spread,
    /// Its rate over vanilla memcached's in the same round.
    pub speed_up: Spread,
    /// Vanilla memcached's CPU time for a request over its own, in the same round.
    pub cpu_ratio: Spread,
    pub hit_ratio: Option<f64>,
    /// The share of the keys asked for that were not returned.
    pub absent_share: Option<f64>,
    pub cpu_us_per_request: f64,
    pub p50_us: f64,
    pub p99_us: f64,
    pub p999_us: f64,
    pub lost: u64,
    pub generator_was_limit: bool,
    pub stolen_share: f64,
    pub idling: IdleMode,
    pub requests_per_second_by_idling: BTreeMap<IdleMode, f64>,
    /// All rounds together.
    #[serde(skip)]
    pub latency: Histogram<u64>,
}

pub struct Comparison {
    pub scenario: Scenario,
    pub offered_rate: Option<u64>,
    /// Vanilla memcached first.
    pub results: Vec<ServerResult>,
}

impl Comparison {
    pub fn measure(
        harness: &mut Harness,
        scenario: Scenario,
        rounds: u32,
        duration: Duration,
        offered_rate: Option<u64>,
        announce: &dyn Fn(u32),
    ) -> Result<Self> {
        let mut servers = vec![ServerKind::Vanilla, ServerKind::Appliance];
        servers.extend(harness.baseline.as_ref().map(|_| ServerKind::Baseline));
        servers.extend(scenario.with_reflector.then_some(ServerKind::Reflector));
        let load = Options { duration, rate: offered_rate, ..scenario.load.clone() };
        let trials = harness.measure(&scenario, &servers, &load, rounds, announce)?;
        let results = servers
            .iter()
            .zip(&trials)
            .filter_map(|(&server, own)| ServerResult::of(server, own, &trials[0]))
            .collect();
        Ok(Self { scenario, offered_rate, results })
    }

    /// The greatest share of the server core's time that its host took, if that is enough to matter.
    pub fn stolen_share(&self) -> Option<f64> {
        let shares = self.results.iter().map(|result| result.stolen_share);
        shares.reduce(f64::max).filter(|&share| share > DISTURBED)
    }

    pub fn of(&self, server: ServerKind) -> Option<&ServerResult> {
        self.results.iter().find(|result| result.server == server)
    }
}

impl ServerResult {
    pub(super) fn of(server: ServerKind, trial: &Trial, vanilla: &Trial) -> Option<Self> {
        let ((idling, samples), (_, vanilla)) = trial.best().zip(vanilla.best())?;
        let median = |measure: &dyn Fn(&Sample) -> f64| {
            Spread::of(samples.iter().map(measure)).map(|spread| spread.median)
        };
        let was_limited = |sample: &Sample| match sample.outcome.offered_rate {
            Some(_) => sample.outcome.generator_was_limit(),
            None => sample.busy_share() < SATURATED,
        };
        let ratio = |of: &dyn Fn(&Sample, &Sample) -> f64| {
            Spread::of(samples.iter().zip(vanilla).map(|(own, vanilla)| of(own, vanilla)))
        };
        Some(Self {
            server,
            name: server.to_string(),
            requests_per_second: Spread::of_rates(samples)?,
            speed_up: ratio(&|own, vanilla| own.outcome.rate() / vanilla.outcome.rate())?,
            cpu_ratio: ratio(&|own, vanilla| {
                vanilla.cpu_us_per_request() / own.cpu_us_per_request()
            })?,
            absent_share: Spread::of(
                samples.iter().filter_map(|sample| sample.outcome.absent_share()),
            )
            .map(|spread| spread.median),
            hit_ratio: Spread::of(samples.iter().filter_map(|sample| sample.hit_ratio))
                .map(|spread| spread.median),
            cpu_us_per_request: median(&Sample::cpu_us_per_request)?,
            p50_us: median(&|sample| sample.outcome.microseconds(0.5))?,
            p99_us: median(&|sample| sample.outcome.microseconds(0.99))?,
            p999_us: median(&|sample| sample.outcome.microseconds(0.999))?,
            lost: trial.lost(),
            generator_was_limit: samples.iter().filter(|sample| was_limited(sample)).count() * 2
                > samples.len(),
            stolen_share: median(&Sample::stolen_share)?,
            idling,
            requests_per_second_by_idling: trial.rates(),
            latency: samples
                .iter()
                .map(|sample| sample.outcome.latency.clone())
                .reduce(|all, one| all + one)?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::super::trial::tests::trial;
    use super::*;

    #[test]
    fn a_speed_up_is_over_memcached_at_its_best() {
        let vanilla = trial(&[[100, 50], [200, 100], [100, 50]]);
        let own = trial(&[[300, 400], [600, 1000], [300, 600]]);
        let result = ServerResult::of(ServerKind::Appliance, &own, &vanilla).unwrap();
        let Spread { median, least, most } = result.speed_up;
        assert_eq!((result.idling, [least, median, most]), (IdleMode::Polling, [4.0, 5.0, 6.0]));
        // Both cores were always busy, so CPU time is the inverse of the rate.
        assert_eq!(result.cpu_ratio.median, 5.0);
    }
}
