//! Servers that take short turns on one core, so that drift in the machine touches all alike.

use std::time::Duration;

use anyhow::{Context, Result};

use super::idle_mode::Idling;
use super::scenarios::Scenario;
use super::server_under_test::{Contender, Server};
use super::testbed::{Cores, Station};
use super::trial::Trial;
use crate::server::host::process;
use crate::tools::lab;
use crate::tools::load::Options;

/// A shared machine changes its pace within seconds.
const TURN: Duration = Duration::from_millis(100);
/// At the start of each turn, while the queues fill and the core's caches change hands.
const UNMEASURED: Duration = Duration::from_millis(20);

pub struct Rig {
    /// One for each server, so that all can be kept running and warm.
    stations: Vec<Station>,
    cores: Cores,
    appliance_arguments: String,
}

impl Rig {
    pub fn new(appliance_arguments: &str) -> Result<Self> {
        lab::require_tools(&[("ethtool", "ethtool")])?;
        let [generator, server] = *process::cores()
            .last_chunk()
            .context("the generator and the server each need a core; run on a machine with two")?;
        let cores = Cores { generator, server };
        let stations = vec![Station::new(cores, appliance_arguments)?];
        Ok(Self { stations, cores, appliance_arguments: appliance_arguments.into() })
    }

    /// A trial for each server. `load` is the scenario's, with a duration for one round and perhaps
    /// a rate.
    pub fn measure(
        &mut self,
        scenario: &Scenario,
        servers: &[Server],
        load: &Options,
        rounds: u32,
        announce: &dyn Fn(u32),
    ) -> Result<Vec<Trial>> {
        while self.stations.len() < servers.len() {
            self.stations.push(Station::new(self.cores, &self.appliance_arguments)?);
        }
        let stations = &mut self.stations[..servers.len()];
        stations.iter_mut().try_for_each(|station| station.store_keys(load))?;
        let load_for = |&server: &Server| Options {
            warm_up: UNMEASURED,
            expect_echo: server == Server::Reflector,
            ..load.clone()
        };
        let loads: Vec<Options> = servers.iter().map(load_for).collect();
        let mut contenders = (stations.iter().zip(servers).zip(&loads))
            .map(|((station, &server), load)| Contender::start(station, server, scenario, load))
            .collect::<Result<Vec<_>>>()?;
        let turns = schedule(load, Idling::available());
        let mut trials: Vec<Trial> = servers.iter().map(|_| Trial::default()).collect();
        for round in 1..=rounds {
            announce(round);
            for &idling in &turns {
                for contender in &mut contenders {
                    contender.take_turn(load.duration / turns.len() as u32, idling)?;
                }
            }
            for (contender, trial) in contenders.iter_mut().zip(&mut trials) {
                trial.add(contender.end_round().with_context(|| format!("in {}", scenario.name))?);
            }
        }
        Ok(trials)
    }

    /// The share of a core that an appliance without traffic uses.
    pub fn idle_share(&self, duration: Duration) -> Result<f64> {
        let appliance = self.stations[0].start_appliance("256M")?;
        let before = appliance.process.cpu_time()?;
        std::thread::sleep(duration);
        Ok((appliance.process.cpu_time()? - before).div_duration_f64(duration))
    }
}

/// How the cores idle in each of a server's turns in a round.
fn schedule(load: &Options, ways: &[Idling]) -> Vec<Idling> {
    match load.rate {
        // A pause would let an open loop's backlog go, and a late wake-up would pass for the server's.
        Some(_) => ways.last().copied().into_iter().collect(),
        None => {
            ways.repeat(load.duration.div_duration_f64(TURN * ways.len() as u32).ceil() as usize)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Idling::{Polling, Sleeping};
    use super::*;

    #[test]
    fn a_closed_loop_has_as_many_turns_of_each_way_and_an_open_loop_one_turn() {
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
