//! How long a start and a stop take beneath many busy connections, and what their clients notice.

use std::path::Path;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use nix::sys::resource::Resource;
use serde::Serialize;

use super::pool::{Pool, Requests};
use crate::server::host::process;
use crate::tools::lab::{Appliance, Lab, SERVER};

const CONNECTIONS: usize = 10_000;
const PAUSE: Duration = Duration::from_millis(250);
/// Long enough for each connection to make the run of requests after which it is borrowed.
const SERVING_TIME: Duration = Duration::from_secs(8);
/// Long enough for each connection to make a request of memcached alone.
const STOPPED_TIME: Duration = Duration::from_secs(1);

#[derive(Serialize)]
pub struct Restarts {
    connections: usize,
    rounds: Vec<Round>,
    requests: u64,
    errors: usize,
    longest_request_seconds: f64,
}

#[derive(Serialize)]
struct Round {
    start_seconds: f64,
    stop_seconds: f64,
    /// The connections that the appliance had just before the stop, and those that workers had.
    served: u64,
    borrowed: u64,
}

pub fn measure(rounds: u32, appliance_arguments: &str) -> Result<Restarts> {
    let descriptors = process::raise_limit(Resource::RLIMIT_NOFILE)?;
    ensure!(
        descriptors > CONNECTIONS as u64 + 1000,
        "{descriptors} descriptors are too few for `restart`; raise the limit with `ulimit -n 20000`"
    );
    let (lab, binary) = (Lab::new(1)?, std::env::current_exe()?);
    let _memcached = lab.memcached("-t 1", None)?;
    let mut pool = Pool::new(PAUSE);
    pool.connect(&lab.client, SERVER, CONNECTIONS, Requests::ReadsAndIncrements)?;
    let (rounds, tally) = pool.during(|| {
        sleep(STOPPED_TIME);
        (0..rounds).map(|_| start_and_stop(&lab, &binary, appliance_arguments)).collect()
    })?;
    Ok(Restarts {
        connections: CONNECTIONS,
        rounds,
        requests: tally.answered,
        errors: tally.errors,
        longest_request_seconds: tally.longest.as_secs_f64(),
    })
}

fn start_and_stop(lab: &Lab, binary: &Path, arguments: &str) -> Result<Round> {
    let started = Instant::now();
    let mut appliance = Appliance::spawn(&lab.server, binary, arguments, None)?;
    appliance.wait_for_readiness(200)?;
    let start_seconds = started.elapsed().as_secs_f64();
    sleep(SERVING_TIME);
    let scrape = appliance.scrape()?;
    let stopped = Instant::now();
    appliance.process.stop()?;
    let stop_seconds = stopped.elapsed().as_secs_f64();
    sleep(STOPPED_TIME);
    Ok(Round {
        start_seconds,
        stop_seconds,
        served: scrape.sum("tcp_connections", &[]) as u64,
        borrowed: scrape.sum("tcp_connections", &[("path", "xdp")]) as u64,
    })
}

impl Restarts {
    pub fn describe(&self) -> String {
        let slowest = |time: fn(&Round) -> f64| self.rounds.iter().map(time).fold(0.0, f64::max);
        format!(
            "Beneath {} busy connections, of which xdp-cache served at least {} in each round, the slowest start took {:.2} s and the slowest stop {:.2} s. There were {} errors in {} requests, and the longest request took {:.0} ms.",
            self.connections,
            self.rounds.iter().map(|round| round.served).min().unwrap_or(0),
            slowest(|round| round.start_seconds),
            slowest(|round| round.stop_seconds),
            self.errors,
            self.requests,
            self.longest_request_seconds * 1000.0
        )
    }
}
