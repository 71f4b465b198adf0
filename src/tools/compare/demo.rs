//! The headline comparisons, in about a minute.

use std::time::Duration;

use anyhow::Result;

use super::harness::Harness;
use super::results::{Comparison, ServerResult};
use super::{output, scenarios};
use crate::server::units::brief;
use crate::tools::report::{TextTable, percent};

const ROUNDS: u32 = 3;
const DURATION: Duration = Duration::from_millis(1000);
const SCENARIOS: [(&str, &str); 3] = [
    (
        "quota-200",
        "Ordinary clients: 200 sockets, one set in 11, the server held to a quarter of a core.",
    ),
    ("quota-pipeline", "A proxy: the same requests and limit, in pipelines of 16 on 16 sockets."),
    (
        "tcp-hits-80",
        "Peak capacity: gets on 224 connections from AF_XDP, which saturate a whole core.",
    ),
];

/// Returns what is to be printed.
pub fn run() -> Result<String> {
    let mut harness = Harness::new("")?;
    eprintln!("Building two private labs, each with a veth and memcached, and storing 1M keys.");
    let mut text =
        "\nTCP over a veth, with 32-byte values and Zipf 0.99 over 1M keys.\n".to_owned();
    for (number, (name, description)) in (1..).zip(SCENARIOS) {
        eprintln!("{number} of {}: {name}", SCENARIOS.len());
        for comparison in harness.measure(&scenarios::named(name), ROUNDS, DURATION)? {
            text += &format!("\n{description}\n\n{}", describe(&comparison));
        }
    }
    Ok(text
        + "\nEvery reply was checked, and none was wrong. The gain is in peak capacity: a lightly\n\
           loaded memcached saves little or nothing.\n")
}

fn describe(comparison: &Comparison) -> String {
    let results = &comparison.results;
    let mut table = TextTable::new(&[comparison.scenario.name, &results[0].name, &results[1].name]);
    let mut row = |name: &str, show: &dyn Fn(&ServerResult) -> String| {
        table.row([name.into()].into_iter().chain(results.iter().map(show)))
    };
    row("requests a second", &|result| brief(result.requests_per_second.median));
    row("server CPU time for each", &|result| format!("{:.1} µs", result.cpu_us_per_request));
    row("hit ratio", &|result| result.hit_ratio.map_or("-".into(), percent));
    row("p50", &|result| format!("{:.0} µs", result.p50_us));
    row("p99", &|result| format!("{:.0} µs", result.p99_us));
    row("lost", &|result| result.lost.to_string());
    let warnings: String =
        output::warnings(comparison).into_iter().map(|line| line + "\n").collect();
    format!(
        "{table}\n\nxdp-cache ran at {} the rate of vanilla memcached, over {ROUNDS} rounds.\n{warnings}",
        results[1].over_vanilla.speed_up.as_ratio()
    )
}
