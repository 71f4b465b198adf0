//! Rounds of samples, reduced to medians.

use std::collections::BTreeMap;

use hdrhistogram::Histogram;
use serde::Serialize;

use super::costs;
use super::idle_mode::IdleMode;
use super::sample::{Sample, Spread};
use super::scenarios::Scenario;
use super::server_under_test::ServerKind;
use crate::server::units::brief;
use crate::tools::sim::Measurement;

/// Below this the server had time to spare, so the generator set the pace.
const SATURATED: f64 = 0.9;
/// Above this share of stolen time, the figures say as much about the host as about the servers.
const DISTURBED: f64 = 0.02;
/// In each second that the server's core is busy. To send an interrupt can take a virtual core
/// 10 µs, so this many can be 3% of the server's time.
const TOLERABLE_INTERRUPTS: f64 = 3000.0;

/// One server over another, round by round. Above 1 is better in both.
#[derive(Clone, Copy, Serialize)]
pub struct Ratios {
    /// Its rate over the other's.
    pub speed_up: Spread,
    /// The other's CPU time for a request over its own.
    pub cpu_ratio: Spread,
}

impl Ratios {
    fn of(own: &[Sample], other: &[Sample]) -> Option<Self> {
        let pairs = || own.iter().zip(other);
        Some(Self {
            speed_up: Spread::of(
                pairs().map(|(own, other)| own.outcome.rate() / other.outcome.rate()),
            )?,
            cpu_ratio: Spread::of(
                pairs().map(|(own, other)| other.cpu_us_per_request() / own.cpu_us_per_request()),
            )?,
        })
    }
}

/// One server in one scenario.
#[derive(Serialize)]
pub struct ServerResult {
    #[serde(skip)]
    pub server: ServerKind,
    #[serde(rename = "server")]
    pub name: String,
    pub requests_per_second: Spread,
    #[serde(flatten)]
    pub over_vanilla: Ratios,
    pub hit_ratio: Option<f64>,
    /// The share of the keys asked for that were not returned.
    pub absent_share: Option<f64>,
    pub cpu_us_per_request: f64,
    pub busy_share: f64,
    pub p50_us: f64,
    pub p99_us: f64,
    pub p999_us: f64,
    pub lost: u64,
    pub evictions: u64,
    pub generator_was_limit: bool,
    pub stolen_share: f64,
    pub client_interrupts_per_second: f64,
    pub idling: IdleMode,
    pub requests_per_second_by_idling: BTreeMap<IdleMode, f64>,
    /// All rounds together. It is empty if the generator does not time its requests.
    #[serde(skip)]
    pub latency: Histogram<u64>,
}

pub struct Comparison {
    pub scenario: Scenario,
    pub offered_rate: Option<u64>,
    /// Vanilla memcached first.
    pub results: Vec<ServerResult>,
    /// The appliance over the baseline, if there is one.
    pub over_baseline: Option<Ratios>,
    /// For `sim`'s model of the costs, if it covers the scenario.
    pub measurement: Option<Measurement>,
}

impl Comparison {
    /// From each server's rounds. Vanilla memcached is first, and the appliance second.
    pub fn new(
        scenario: &Scenario,
        offered_rate: Option<u64>,
        servers: &[ServerKind],
        samples: &[Vec<Sample>],
    ) -> Self {
        let (vanilla, appliance) = (&samples[0], &samples[1]);
        let results: Vec<ServerResult> = (servers.iter().zip(samples))
            .filter_map(|(&server, own)| ServerResult::of(server, own, vanilla))
            .collect();
        let baseline = servers.iter().position(|&server| server == ServerKind::Baseline);
        Self {
            scenario: scenario.clone(),
            offered_rate,
            over_baseline: baseline.and_then(|at| Ratios::of(appliance, &samples[at])),
            measurement: results.first_chunk().and_then(|[bare, ours]| {
                let cpu_us = [bare.cpu_us_per_request, ours.cpu_us_per_request];
                costs::measurement(scenario, appliance, cpu_us, ours.absent_share.unwrap_or(0.0))
            }),
            results,
        }
    }

    /// The scenario's name, with the offered rate if there is one.
    pub fn label(&self) -> String {
        let rate = self.offered_rate.map(|rate| format!(" at {}", brief(rate as f64)));
        format!("{}{}", self.scenario.name, rate.unwrap_or_default())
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
    fn of(server: ServerKind, samples: &[Sample], vanilla: &[Sample]) -> Option<Self> {
        let median_of_some = |measure: &dyn Fn(&Sample) -> Option<f64>| {
            Spread::of(samples.iter().filter_map(measure)).map(|spread| spread.median)
        };
        let median = |measure: &dyn Fn(&Sample) -> f64| median_of_some(&|one| Some(measure(one)));
        let was_limited = |sample: &Sample| match sample.outcome.offered_rate {
            Some(_) => sample.outcome.generator_was_limit(),
            None => sample.saturated_share() < SATURATED,
        };
        let (requests_per_second, idling) = (Spread::of_rates(samples)?, IdleMode::best());
        Some(Self {
            server,
            name: server.to_string(),
            requests_per_second,
            over_vanilla: Ratios::of(samples, vanilla)?,
            absent_share: median_of_some(&|sample| sample.outcome.absent_share()),
            hit_ratio: median_of_some(&|sample| sample.metrics.as_ref()?.hit_ratio(&[])),
            cpu_us_per_request: median(&Sample::cpu_us_per_request)?,
            // A mean, because the kernel counts in hundredths of a second and a round may be short.
            busy_share: samples.iter().map(Sample::busy_share).sum::<f64>() / samples.len() as f64,
            p50_us: median(&|sample| sample.outcome.microseconds(0.5))?,
            p99_us: median(&|sample| sample.outcome.microseconds(0.99))?,
            p999_us: median(&|sample| sample.outcome.microseconds(0.999))?,
            lost: samples.iter().map(|sample| sample.outcome.lost).sum(),
            evictions: samples.iter().map(|sample| sample.evictions).sum(),
            generator_was_limit: samples.iter().filter(|sample| was_limited(sample)).count() * 2
                > samples.len(),
            stolen_share: median(&Sample::stolen_share)?,
            client_interrupts_per_second: median(&Sample::client_interrupts_per_second)?,
            idling,
            requests_per_second_by_idling: [(idling, requests_per_second.median)].into(),
            latency: samples
                .iter()
                .map(|sample| sample.outcome.latency.clone())
                .reduce(|all, one| all + one)?,
        })
    }

    /// Whether interrupting the client's core may have been a noticeable part of its CPU time.
    pub fn paid_for_interrupts(&self) -> bool {
        self.client_interrupts_per_second > TOLERABLE_INTERRUPTS * self.busy_share
    }
}

#[cfg(test)]
mod tests {
    use super::super::sample::tests::rounds;
    use super::super::scenarios::named;
    use super::ServerKind::{Appliance, Baseline, Vanilla};
    use super::*;

    fn range(spread: Spread) -> [f64; 3] {
        [spread.least, spread.median, spread.most]
    }

    #[test]
    fn ratios_are_taken_round_by_round() {
        let mut samples =
            [[100, 200, 100], [400, 1000, 600], [400, 500, 200]].map(|own| rounds(&own));
        samples[2].iter_mut().for_each(|sample| sample.busy_seconds = 0.5);
        let comparison =
            Comparison::new(&named("tcp"), None, &[Vanilla, Appliance, Baseline], &samples);
        assert_eq!(range(comparison.results[1].over_vanilla.speed_up), [4.0, 5.0, 6.0]);
        let over_baseline = comparison.over_baseline.unwrap();
        assert_eq!(range(over_baseline.speed_up), [1.0, 2.0, 3.0]);
        assert_eq!(range(over_baseline.cpu_ratio), [0.5, 1.0, 1.5]);
    }

    #[test]
    fn a_quota_is_saturated_when_it_throttles_and_interrupts_count_against_busy_time() {
        let result = |throttled_seconds, client_interrupts| {
            let mut samples = rounds(&[100]);
            let first = samples.remove(0);
            samples.push(Sample {
                busy_seconds: 0.25,
                throttled_seconds,
                client_interrupts,
                ..first
            });
            let result = ServerResult::of(Vanilla, &samples, &samples).unwrap();
            (result.generator_was_limit, result.paid_for_interrupts())
        };
        assert_eq!(result(Some(1.0), 700), (false, false));
        assert_eq!(result(Some(0.5), 800), (true, true));
        assert_eq!(result(None, 0), (true, false));
    }
}
