//! The work and the CPU time of each scenario, to which `sim` fits its estimate.

use anyhow::Result;

use super::sample::Sample;
use super::scenarios::{Pacing, Scenario, Sweep};
use crate::tools::load::{Command, Transport};
use crate::tools::sim::{Measurement, SEGMENT};

/// About what a command or a `VALUE` line takes, besides its key and its value.
const FRAMING: usize = 16;
/// The model has no term for the cost of many connections.
const MAX_CONNECTIONS: u16 = 1000;

/// From the appliance's rounds. `None` unless the scenario is of the kind that `sim` estimates:
/// a closed loop of TCP clients that saturate the server.
pub fn measurement(
    scenario: &Scenario,
    samples: &[Sample],
    [vanilla_cpu_us, cpu_us]: [f64; 2],
    absent_share: f64,
) -> Option<Measurement> {
    let load = &scenario.load;
    // Kernel sockets saturate a server only with long requests or replies.
    let is_long = load.multi_get > 1 || load.value_size.1 > SEGMENT;
    let is_covered = (load.transport == Transport::XdpTcp
        || scenario.sweep == Sweep::Sockets && is_long)
        && load.flows <= MAX_CONNECTIONS
        && scenario.pacing == Pacing::ClosedLoop;
    if !is_covered {
        return None;
    }
    let total = |count: &dyn Fn(&Sample) -> f64| samples.iter().map(count).sum::<f64>();
    let share_of = |is_wanted: fn(Command) -> bool| {
        let wanted = || Command::ALL.into_iter().filter(|&command| is_wanted(command));
        total(&|one| wanted().map(|command| one.outcome.operations[command as usize] as f64).sum())
            / total(&|one| one.outcome.answered as f64)
    };
    let metric =
        |name: &str| total(&|one| one.metrics.as_ref().map_or(0.0, |own| own.sum(name, &[])));
    let reads = share_of(|command| matches!(command, Command::Get | Command::Gets | Command::Gat));
    let (stores, writes) = (share_of(Command::is_storage), 1.0 - reads);
    let (width, found) = (usize::from(load.multi_get), 1.0 - absent_share);
    let keys_read = reads * width as f64;
    let fetches = keys_read * metric("fetches_total")
        / (metric("hits_total") + metric("misses_total")).max(1.0);
    let line = usize::from(load.key_size) + FRAMING;
    let item = line + load.value_size.1;
    // The share of the requests with each kind of message that may be long, and its length.
    let messages = [
        (reads * found * (1.0 - load.large), item * width),
        (reads * load.large, line + load.large_size),
        (stores, item),
    ];
    let sum =
        |of: fn(usize) -> usize| messages.iter().map(|&(share, len)| share * of(len) as f64).sum();
    Some(Measurement {
        scenario: scenario.name.into(),
        keys: keys_read + writes,
        long_requests: sum(|len| usize::from(len > SEGMENT)),
        extra_segments: sum(|len| (len - 1) / SEGMENT),
        fetches,
        writes,
        forwarded_kib: (fetches * (line as f64 + found * item as f64) + stores * item as f64)
            / 1024.0,
        vanilla_cpu_us,
        cpu_us,
    })
}

pub fn csv<'a>(mut rows: impl Iterator<Item = &'a Measurement>) -> Result<Vec<u8>> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    rows.try_for_each(|row| writer.serialize(row))?;
    Ok(writer.into_inner()?)
}
