//! libmemcached's load generator, as a check on figures from this project's own.

use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::testbed::Testbed;
use crate::tools::lab::{self, SERVER};
use crate::tools::load::{Options, Outcome};

/// It starts with keys of its own each time, so a shorter run would be mostly first reads.
const LEAST_SECONDS: u64 = 3;

pub fn require() -> Result<()> {
    lab::require_tools(&[("memcaslap", "libmemcached-tools")])
}

/// Runs it with the connections and value size of `load`, and its own defaults otherwise: one set
/// in ten, and keys of 64 bytes. Adds its counts to `outcome`.
pub fn run(
    testbed: &Testbed,
    load: &Options,
    duration: Duration,
    outcome: &mut Outcome,
) -> Result<()> {
    let arguments = format!(
        "--servers={SERVER} --threads=1 --concurrency={} --fixed_size={} --time={}s",
        load.flows,
        load.value_size.1,
        duration.as_secs().max(LEAST_SECONDS)
    );
    let output = testbed.client_command("memcaslap").args(arguments.split(' ')).output()?;
    let report = String::from_utf8_lossy(&output.stdout);
    ensure!(
        output.status.success(),
        "memcaslap failed: {}",
        String::from_utf8_lossy(&output.stderr)
    );
    add_report(&report, outcome)
        .with_context(|| format!("cannot read memcaslap's report:\n{report}"))
}

fn add_report(report: &str, outcome: &mut Outcome) -> Option<()> {
    let number = |label: &str| -> Option<f64> {
        report.rsplit_once(label)?.1.split_whitespace().next()?.trim_end_matches('s').parse().ok()
    };
    // It prints a server's error replies, and counts them as operations.
    if report.contains("ERROR") {
        return None;
    }
    let (gets, misses) = (number("cmd_get:")? as u64, number("get_misses:")? as u64);
    outcome.answered += number("Ops:")? as u64;
    outcome.duration += Duration::try_from_secs_f64(number("Run time:")?).ok()?;
    outcome.found += gets.saturating_sub(misses);
    outcome.absent += misses;
    Some(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_totals_are_read_unless_the_server_refused_requests() {
        let report = "run time: 3s\ncmd_get: 900\ncmd_set: 100\nget_misses: 90\n\n\
            Run time: 2.5s Ops: 1000 TPS: 400 Net_rate: 0.1M/s\n";
        let mut outcome = Outcome::default();
        add_report(report, &mut outcome).unwrap();
        assert_eq!((outcome.rate(), outcome.absent_share()), (400.0, Some(0.1)));
        assert_eq!(add_report(&format!("<5 CLIENT_ERROR bad\n{report}"), &mut outcome), None);
    }
}
