//! Vanilla memcached, the appliance and the reflector (the upper bound), over every scenario.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::Args;
use clap::builder::PossibleValuesParser;
use serde_json::json;

use super::harness::Harness;
use super::ratios::{self, GeometricMean};
use super::results::Comparison;
use super::{costs, curve, markdown, memcaslap, output, restart, scenarios};
use crate::server::units;
use crate::tools::report;

const IDLE: &str = "idle";
const RESTART: &str = "restart";

#[derive(Args, Clone, Debug)]
pub struct Options {
    /// Run just these scenarios, or the groups `published`, `sockets` and `clusters`
    #[arg(long, value_name = "NAME", value_delimiter = ',', value_parser = PossibleValuesParser::new(scenarios::all().iter().map(|scenario| scenario.name).chain([IDLE, RESTART, scenarios::PUBLISHED_GROUP]).chain(scenarios::GROUPS.map(|(name, _)| name))))]
    only: Vec<String>,
    /// Interleaved rounds of each
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// Measuring time for each server in each round
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = units::duration)]
    duration: Duration,
    /// Give the appliance --busy-poll
    #[arg(long)]
    busy_poll: bool,
    /// Also measure this other build of xdp-cache, in the same turns
    #[arg(long, value_name = "FILE")]
    baseline: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Print the tables of docs/performance.md
    #[arg(long, conflicts_with = "json")]
    markdown: bool,
    /// Also write the work and CPU time of each scenario, to which `sim` fits its estimate
    #[arg(long, value_name = "FILE")]
    costs: Option<PathBuf>,
    /// Also write a report with charts
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Also write the chart of UDP throughput against hit ratio
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
}

/// Returns what is to be printed.
pub fn run(options: &Options) -> Result<String> {
    [&options.html, &options.svg, &options.costs]
        .into_iter()
        .flatten()
        .try_for_each(|path| report::check_writable(path))?;
    anyhow::ensure!(
        options.duration >= Duration::from_millis(100),
        "that is too short to measure; give a --duration of 100ms or more"
    );
    let scenarios = scenarios::select(&options.only);
    if scenarios.iter().any(|scenario| scenario.uses_memcaslap) {
        memcaslap::require()?;
    }
    let appliance_arguments = if options.busy_poll { "--busy-poll" } else { "" };
    let mut harness = Harness::new(appliance_arguments)?;
    let locate = |path: &PathBuf| {
        path.canonicalize().with_context(|| {
            format!("cannot find {}; give --baseline a built xdp-cache", path.display())
        })
    };
    harness.baseline = options.baseline.as_ref().map(locate).transpose()?;
    let mut comparisons = Vec::new();
    for (number, scenario) in (1..).zip(&scenarios) {
        eprintln!("{number} of {}: {}", scenarios.len(), scenario.name);
        comparisons.extend(harness.measure(scenario, options.rounds, options.duration)?);
    }
    let idle = (options.only.is_empty() || options.only.iter().any(|name| name == IDLE))
        .then(|| harness.idle_share(options.duration * options.rounds))
        .transpose()?;
    let restarts = (options.only.iter().any(|name| name == RESTART))
        .then(|| restart::measure(options.rounds, appliance_arguments))
        .transpose()?;
    let mut notes = output::notes(&comparisons, idle);
    notes.extend(restarts.as_ref().map(restart::Restarts::describe));
    if let Some(path) = &options.html {
        report::save(path, output::render(&comparisons, options.rounds, &notes))?;
    }
    if let Some(path) = &options.svg {
        report::save(
            path,
            output::hit_ratio_chart(&comparisons, scenarios::Sweep::HitRatio).svg(),
        )?;
    }
    if let Some(path) = &options.costs {
        let rows = comparisons.iter().filter_map(|comparison| comparison.measurement.as_ref());
        report::save(path, costs::csv(rows)?)?;
    }
    if options.markdown {
        notes.iter().for_each(|note| eprintln!("{note}"));
        return Ok(markdown::render(&comparisons));
    }
    if !options.json {
        return Ok(output::text(&comparisons, &notes));
    }
    let scenario = |comparison: &Comparison| {
        json!({
            "name": comparison.scenario.name,
            "offered_rate": comparison.offered_rate,
            "servers": comparison.results,
            "over_baseline": comparison.over_baseline,
            "losses": ratios::losses(comparison),
        })
    };
    let document = json!({
        "scenarios": comparisons.iter().map(scenario).collect::<Vec<_>>(),
        "clusters_geometric_mean": GeometricMean::of_clusters(&comparisons),
        "highest_rate_with_p99_under_1ms": curve::highest_rates(&comparisons),
        "idle_core_share": idle,
        "restart": restarts,
    });
    Ok(format!("{document:#}\n"))
}
