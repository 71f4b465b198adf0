//! Servers that take short turns on one core, so that drift in the machine touches all alike.

use std::time::Duration;

use anyhow::{Context, Result};

use super::contender::{Contender, Sample, Server};
use super::scenarios::Scenario;
use super::station::{Cores, Station};
use crate::host::process;
use crate::lab;
use crate::load::Options;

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

    /// For each server, a sample of each round. `load` is the scenario's, with a duration for one
    /// round and perhaps a rate.
    pub fn measure(
        &mut self,
        scenario: &Scenario,
        servers: &[Server],
        load: &Options,
        rounds: u32,
        announce: &dyn Fn(u32),
    ) -> Result<Vec<Vec<Sample>>> {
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
        // A pause would let an open loop's backlog go, and so hide it.
        let turns = match load.rate {
            Some(_) => 1,
            None => load.duration.div_duration_f64(TURN).ceil() as u32,
        };
        let mut samples: Vec<Vec<Sample>> = servers.iter().map(|_| Vec::new()).collect();
        for round in 1..=rounds {
            announce(round);
            for _ in 0..turns {
                for contender in &mut contenders {
                    contender.take_turn(load.duration / turns)?;
                }
            }
            for (contender, samples) in contenders.iter_mut().zip(&mut samples) {
                samples.push(contender.sample().with_context(|| format!("in {}", scenario.name))?);
            }
        }
        Ok(samples)
    }

    /// The share of a core that an appliance without traffic uses.
    pub fn idle_share(&self, duration: Duration) -> Result<f64> {
        let appliance = self.stations[0].start_appliance("256M")?;
        let before = appliance.process.cpu_time()?;
        std::thread::sleep(duration);
        Ok((appliance.process.cpu_time()? - before).div_duration_f64(duration))
    }
}
