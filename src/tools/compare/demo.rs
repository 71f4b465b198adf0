//! The headline comparisons, in under a minute.

use std::time::Duration;

use anyhow::Result;

use super::harness::Harness;
use super::idle_mode::IdleMode;
use super::results::{Comparison, ServerResult};
use super::scenarios;
use super::trial::Spread;
use crate::server::units::brief;
use crate::tools::report::{TextTable, percent};

const ROUNDS: u32 = 5;
const DURATION: Duration = Duration::from_millis(1000);

/// Returns what is to be printed.
pub fn run() -> Result<String> {
    let mut harness = Harness::new("")?;
    eprintln!("Building two private labs, each with a veth and memcached, and storing 1M keys.");
    let mut text = "\nGets over a veth: Zipf 0.99, 1M keys, 224 in flight, the whole server side on one core.\n".to_owned();
    for (scenario, transport) in scenarios::headlines().into_iter().zip(["TCP", "UDP"]) {
        let announce =
            |round: u32| eprintln!("  {transport}, round {round} of {ROUNDS}: the two take turns");
        let comparison =
            Comparison::measure(&mut harness, scenario, ROUNDS, DURATION, None, &announce)?;
        text += &describe(transport, &comparison);
    }
    Ok(text + "\nEvery reply was checked, and none was wrong.\n")
}

fn describe(transport: &str, comparison: &Comparison) -> String {
    let results = &comparison.results;
    let mut table = TextTable::new(&[transport, &results[0].name, &results[1].name]);
    let mut row = |name: &str, show: &dyn Fn(&ServerResult) -> String| {
        table.row([name.into()].into_iter().chain(results.iter().map(show)))
    };
    row("throughput, gets a second", &|result| brief(result.requests_per_second.median));
    row("server CPU time for a get", &|result| format!("{:.1} µs", result.cpu_us_per_request));
    let mut note = String::new();
    if results[0].requests_per_second_by_idling.len() > 1 {
        for (name, idling) in [("sleeping", IdleMode::Sleeping), ("polling", IdleMode::Polling)] {
            let rate = |result: &ServerResult| brief(result.requests_per_second_by_idling[&idling]);
            row(&format!("with idle cores {name}"), &rate);
        }
        note += "\nEach server is credited with the idle mode in which it was faster.";
    }
    row("hit ratio", &|result| result.hit_ratio.map_or("-".into(), percent));
    row("p50", &|result| format!("{:.0} µs", result.p50_us));
    row("p99", &|result| format!("{:.0} µs", result.p99_us));
    row("p99.9", &|result| format!("{:.0} µs", result.p999_us));
    row("lost", &|result| result.lost.to_string());
    if results[1].generator_was_limit {
        note += "\nThe generator, not the server, set the pace: xdp-cache had time to spare.";
    }
    if let Some(share) = comparison.stolen_share() {
        note += &format!(
            "\nThis machine's host took {} of the core's time; run again when it is quieter.",
            percent(share)
        );
    }
    let Spread { median, least, most } = results[1].speed_up;
    format!(
        "\n{table}\n\nOver {transport}, xdp-cache ran at {median:.1}x vanilla memcached (median of {ROUNDS} rounds, which gave {least:.1}x to {most:.1}x).{note}\n"
    )
}
