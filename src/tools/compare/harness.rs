//! The benchmark harness: servers share one core in short time slices, so that drift in the
//! machine affects all alike.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};

use super::idle_mode::IdleMode;
use super::scenarios::Scenario;
use super::server_under_test::{ServerKind, ServerUnderTest};
use super::testbed::{Cores, Testbed};
use super::trial::Trial;
use crate::server::host::process;
use crate::tools::lab;
use crate::tools::load::Options;

/// A shared machine changes its pace within seconds.
const SLICE: Duration = Duration::from_millis(100);
/// At the start of each slice, while the queues fill and the core's caches change hands.
const UNMEASURED: Duration = Duration::from_millis(20);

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
        lab::require_tools(&[("ethtool", "ethtool")])?;
        let [generator, server] = *process::cores()
            .last_chunk()
            .context("the generator and the server each need a core; run on a machine with two")?;
        let cores = Cores { generator, server };
        let testbeds = vec![Testbed::new(cores, appliance_arguments)?];
        Ok(Self {
            testbeds,
            cores,
            appliance_arguments: appliance_arguments.into(),
            binary: std::env::current_exe()?,
            baseline: None,
        })
    }

    /// A trial for each server. `load` is the scenario's, with a duration for one round and perhaps
    /// a rate.
    pub fn measure(
        &mut self,
        scenario: &Scenario,
        servers: &[ServerKind],
        load: &Options,
        rounds: u32,
        announce: &dyn Fn(u32),
    ) -> Result<Vec<Trial>> {
        while self.testbeds.len() < servers.len() {
            self.testbeds.push(Testbed::new(self.cores, &self.appliance_arguments)?);
        }
        let testbeds = &mut self.testbeds[..servers.len()];
        testbeds.iter_mut().try_for_each(|testbed| testbed.store_keys(load))?;
        let load_for = |&server: &ServerKind| Options {
            warm_up: UNMEASURED,
            expect_echo: server == ServerKind::Reflector,
            ..load.clone()
        };
        let loads: Vec<Options> = servers.iter().map(load_for).collect();
        let mut running = (testbeds.iter().zip(servers).zip(&loads))
            .map(|((testbed, &server), load)| {
                let binary = match server {
                    ServerKind::Appliance => Some(self.binary.as_path()),
                    ServerKind::Baseline => self.baseline.as_deref(),
                    ServerKind::Vanilla | ServerKind::Reflector => None,
                };
                ServerUnderTest::start(testbed, server, binary, scenario, load)
            })
            .collect::<Result<Vec<_>>>()?;
        let slices = schedule(load, IdleMode::available());
        let mut trials: Vec<Trial> = servers.iter().map(|_| Trial::default()).collect();
        for round in 1..=rounds {
            announce(round);
            for &idling in &slices {
                for under_test in &mut running {
                    under_test.run_slice(load.duration / slices.len() as u32, idling)?;
                }
            }
            for (under_test, trial) in running.iter_mut().zip(&mut trials) {
                trial.add(under_test.end_round().with_context(|| format!("in {}", scenario.name))?);
            }
        }
        Ok(trials)
    }

    /// The share of a core that an appliance without traffic uses.
    pub fn idle_share(&self, duration: Duration) -> Result<f64> {
        let appliance = self.testbeds[0].start_appliance(&self.binary, "256M")?;
        let before = appliance.process.cpu_time()?;
        std::thread::sleep(duration);
        Ok((appliance.process.cpu_time()? - before).div_duration_f64(duration))
    }
}

/// How the cores idle in each of a server's slices in a round.
fn schedule(load: &Options, modes: &[IdleMode]) -> Vec<IdleMode> {
    match load.rate {
        // A pause would let an open loop's backlog go, and a late wake-up would pass for the server's.
        Some(_) => modes.last().copied().into_iter().collect(),
        None => {
            modes.repeat(load.duration.div_duration_f64(SLICE * modes.len() as u32).ceil() as usize)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::IdleMode::{Polling, Sleeping};
    use super::*;

    #[test]
    fn a_closed_loop_has_as_many_slices_in_each_mode_and_an_open_loop_one_slice() {
        let load = |milliseconds, rate| Options {
            duration: Duration::from_millis(milliseconds),
            rate,
            ..Options::against(lab::SERVER)
        };
        let both = [Sleeping, Polling];
        assert_eq!(schedule(&load(100, None), &both), both);
        assert_eq!(schedule(&load(300, None), &both), [Sleeping, Polling, Sleeping, Polling]);
        assert_eq!(schedule(&load(300, None), &[Sleeping]), [Sleeping; 3]);
        assert_eq!(schedule(&load(300, Some(9)), &both), [Polling]);
        assert_eq!(schedule(&load(300, Some(9)), &[Sleeping]), [Sleeping]);
    }
}
