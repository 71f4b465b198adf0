//! The benchmark harness: servers share one core in short time slices, so that drift in the
//! machine affects all alike.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::curve;
use super::results::Comparison;
use super::sample::{Sample, Spread};
use super::scenarios::{Pacing, Scenario};
use super::server_under_test::{ServerKind, ServerUnderTest};
use super::testbed::Testbed;
use crate::server::host::process;
use crate::tools::lab::{self, Cores, QUOTA_PERIOD};
use crate::tools::load::Options;

/// A shared machine changes its pace within seconds.
const SLICE: Duration = Duration::from_millis(100);
/// At the start of each slice, while the queues fill and the core's caches change hands.
const UNMEASURED: Duration = Duration::from_millis(20);
/// Under a quota, a slice is a whole number of periods, so that its place among them does not matter.
const PERIODS_IN_SLICE: u32 = 5;
const MAX_SETTLING_TIME: Duration = Duration::from_secs(30);

pub struct Harness {
    /// One for each server, so that all can be kept running and warm.
    testbeds: Vec<Testbed>,
    cores: Cores,
    appliance_arguments: String,
    binary: PathBuf,
    pub baseline: Option<PathBuf>,
}

impl Harness {
    pub fn new(appliance_arguments: &str) -> Result<Self> {
        lab::require_tools(&[("ethtool", "ethtool"), ("chrt", "util-linux")])?;
        let [client, server] = *process::cores()
            .last_chunk()
            .context("the generator and the server each need a core; run on a machine with two")?;
        let cores = Cores { client, server };
        let testbeds = vec![Testbed::new(cores, appliance_arguments)?];
        Ok(Self {
            testbeds,
            cores,
            appliance_arguments: appliance_arguments.into(),
            binary: std::env::current_exe()?,
            baseline: None,
        })
    }

    /// Measures each server for `duration` in each round. A curve gives a comparison for each of
    /// its rates, and any other scenario gives one.
    pub fn measure(
        &mut self,
        scenario: &Scenario,
        rounds: u32,
        duration: Duration,
    ) -> Result<Vec<Comparison>> {
        let mut servers = vec![ServerKind::Vanilla, ServerKind::Appliance];
        servers.extend(self.baseline.as_ref().map(|_| ServerKind::Baseline));
        servers.extend(scenario.with_reflector.then_some(ServerKind::Reflector));
        while self.testbeds.len() < servers.len() {
            self.testbeds.push(Testbed::new(self.cores, &self.appliance_arguments)?);
        }
        let testbeds = &mut self.testbeds[..servers.len()];
        testbeds.iter_mut().try_for_each(|testbed| testbed.store_keys(scenario))?;
        let load_for = |&server: &ServerKind| Options {
            // A server starts each slice with a full quota, which it must use up first.
            warm_up: if scenario.quota.is_some() { QUOTA_PERIOD } else { UNMEASURED },
            expect_echo: server == ServerKind::Reflector,
            ..scenario.load.clone()
        };
        let loads: Vec<Options> = servers.iter().map(load_for).collect();
        let mut running = (testbeds.iter().zip(&servers).zip(&loads))
            .map(|((testbed, &server), load)| {
                let binary = match server {
                    ServerKind::Appliance => Some(self.binary.as_path()),
                    ServerKind::Baseline => self.baseline.as_deref(),
                    ServerKind::Vanilla | ServerKind::Reflector => None,
                };
                ServerUnderTest::start(testbed, server, binary, scenario, load)
            })
            .collect::<Result<Vec<_>>>()?;
        settle(&mut running).with_context(|| format!("in {}", scenario.name))?;
        let mut run = |rate: Option<u64>, rounds: u32, duration: Duration| {
            take_turns(&mut running, rate, rounds, slices(scenario, rate, duration))
                .with_context(|| format!("in {}", scenario.name))
        };
        let started = Instant::now();
        while started.elapsed() < scenario.lead_in {
            run(None, 1, Duration::from_secs(1))?;
        }
        let peak = |samples: &[Sample]| Spread::of_rates(samples).map_or(0.0, |rate| rate.median);
        let (rates, rounds, duration) = match scenario.pacing {
            Pacing::ClosedLoop => (vec![None], rounds, duration),
            Pacing::ShareOfPeak(share) => {
                let vanilla = peak(&run(None, 1, duration)?[0]);
                (vec![Some((share * vanilla).max(1.0) as u64)], rounds, duration)
            }
            Pacing::Curve => {
                let samples = run(None, 1, duration)?;
                let rates = curve::rates(peak(&samples[0]), peak(&samples[1]));
                // One pause of a shared machine spoils a round's p99. With many short rounds, most
                // have none, and the median is of those.
                (rates.into_iter().map(Some).collect(), rounds * 3, duration / 8)
            }
        };
        let compare = |rate: Option<u64>| {
            Ok(Comparison::new(scenario, rate, &servers, &run(rate, rounds, duration)?))
        };
        rates.into_iter().map(compare).collect()
    }

    /// The share of a core that an appliance without traffic uses.
    pub fn idle_share(&self, duration: Duration) -> Result<f64> {
        let appliance = self.testbeds[0].start_appliance(&self.binary, "256M")?;
        let before = appliance.process.cpu_time()?;
        std::thread::sleep(duration);
        Ok((appliance.process.cpu_time()? - before).div_duration_f64(duration))
    }
}

/// All the servers take turns until the last has settled, since connections that were left idle
/// meanwhile would have to settle again.
fn settle(running: &mut [ServerUnderTest<'_>]) -> Result<()> {
    let started = Instant::now();
    if running.iter().all(ServerUnderTest::has_settled) {
        return Ok(());
    }
    while !running.iter().all(ServerUnderTest::has_settled) && started.elapsed() < MAX_SETTLING_TIME
    {
        running.iter_mut().try_for_each(|under_test| under_test.run_slice(SLICE))?;
    }
    running.iter_mut().try_for_each(|under_test| under_test.end_round().map(drop))
}

/// Returns each server's sample of each round.
fn take_turns(
    running: &mut [ServerUnderTest<'_>],
    rate: Option<u64>,
    rounds: u32,
    (count, length): (u32, Duration),
) -> Result<Vec<Vec<Sample>>> {
    running.iter_mut().for_each(|under_test| under_test.set_rate(rate));
    let mut samples: Vec<Vec<Sample>> = running.iter().map(|_| Vec::new()).collect();
    for _ in 0..rounds {
        for _ in 0..count {
            running.iter_mut().try_for_each(|under_test| under_test.run_slice(length))?;
        }
        for (under_test, own) in running.iter_mut().zip(&mut samples) {
            own.push(under_test.end_round()?);
        }
    }
    Ok(samples)
}

/// The number and length of a server's slices in a round of about `duration`.
fn slices(scenario: &Scenario, rate: Option<u64>, duration: Duration) -> (u32, Duration) {
    let count = |slice: Duration| duration.div_duration_f64(slice).ceil() as u32;
    // A pause would let an open loop's backlog go, and memcaslap cannot pause.
    if rate.is_some() || scenario.uses_memcaslap {
        (1, duration)
    } else if scenario.quota.is_some() {
        let slice = QUOTA_PERIOD * PERIODS_IN_SLICE;
        (count(slice), slice)
    } else {
        (count(SLICE), duration / count(SLICE))
    }
}

#[cfg(test)]
mod tests {
    use super::super::scenarios::named;
    use super::*;

    #[test]
    fn an_open_loop_has_one_slice_and_a_quota_has_whole_periods() {
        let time = Duration::from_millis;
        assert_eq!(slices(&named("tcp"), None, time(240)), (3, time(80)));
        assert_eq!(slices(&named("tcp"), Some(9), time(240)), (1, time(240)));
        assert_eq!(slices(&named("quota-200"), None, time(740)), (2, time(500)));
    }
}
