//! The appliance's ratios to vanilla memcached: its wins and its losses.

use serde::Serialize;

use super::clusters;
use super::results::{Comparison, ServerResult};
use super::scenarios::{Pacing, Scenario, Sweep};
use super::server_under_test::ServerKind;
use crate::server::units::brief;
use crate::tools::lab::Link;
use crate::tools::load::Transport;
use crate::tools::report::{TextTable, percent};

/// A ratio from here up is shown as 1.00.
pub const LEAST_TIE: f64 = 0.995;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct GeometricMean {
    pub clusters: usize,
    pub speed_up: f64,
    pub cpu_ratio: f64,
}

impl GeometricMean {
    /// Of the medians of the clusters that were run, if any was.
    pub fn of_clusters(comparisons: &[Comparison]) -> Option<Self> {
        let results: Vec<&ServerResult> = comparisons
            .iter()
            .filter(|comparison| comparison.scenario.sweep == Sweep::Clusters)
            .filter_map(|comparison| comparison.of(ServerKind::Appliance))
            .collect();
        let mean = |ratio: fn(&ServerResult) -> f64| {
            let logarithms: f64 = results.iter().map(|result| ratio(result).ln()).sum();
            (logarithms / results.len() as f64).exp()
        };
        (!results.is_empty()).then(|| Self {
            clusters: results.len(),
            speed_up: mean(|result| result.over_vanilla.speed_up.median),
            cpu_ratio: mean(|result| result.over_vanilla.cpu_ratio.median),
        })
    }

    pub fn describe(&self) -> String {
        format!(
            "Geometric mean over {} of the {} clusters: {:.2}x in rate, {:.2}x in CPU time.",
            self.clusters,
            clusters::ALL.len(),
            self.speed_up,
            self.cpu_ratio
        )
    }
}

/// The measures in which the appliance did worse than vanilla memcached.
pub fn losses(comparison: &Comparison) -> Vec<&'static str> {
    let ratios = comparison
        .of(ServerKind::Appliance)
        .into_iter()
        .map(|result| result.over_vanilla)
        .flat_map(|own| [("rate", own.speed_up), ("cpu", own.cpu_ratio)]);
    ratios.filter(|(_, ratio)| ratio.median < LEAST_TIE).map(|(name, _)| name).collect()
}

/// A row for each scenario, with a description of its load if there `is_room`.
pub fn table<'a>(
    comparisons: impl IntoIterator<Item = &'a Comparison>,
    is_room: bool,
) -> TextTable {
    let mut header = vec!["scenario", "rate ratio", "CPU ratio", "result", "absent"];
    header.extend(is_room.then_some("load"));
    let mut table = TextTable::new(&header);
    for comparison in comparisons.into_iter().filter(|one| one.scenario.pacing != Pacing::Curve) {
        let Some(result) = comparison.of(ServerKind::Appliance) else { continue };
        let losses = losses(comparison);
        let cells = [
            comparison.scenario.name.into(),
            result.over_vanilla.speed_up.as_ratio(),
            result.over_vanilla.cpu_ratio.as_ratio(),
            if losses.is_empty() { "-".into() } else { format!("LOSS: {}", losses.join(", ")) },
            result.absent_share.map_or("-".into(), percent),
        ];
        table.row(cells.into_iter().chain(is_room.then(|| describe(&comparison.scenario))));
        if !losses.is_empty() {
            table.highlight_last_row();
        }
    }
    table
}

/// The appliance over the baseline, if there was one.
pub fn baseline_table(comparisons: &[Comparison]) -> Option<TextTable> {
    comparisons.first()?.over_baseline?;
    let mut table = TextTable::new(&["xdp-cache over the baseline", "rate ratio", "CPU ratio"]);
    for comparison in comparisons {
        let ratios = comparison.over_baseline?;
        table.row([comparison.label(), ratios.speed_up.as_ratio(), ratios.cpu_ratio.as_ratio()]);
    }
    Some(table)
}

pub fn describe(scenario: &Scenario) -> String {
    if let Some(summary) = scenario.published_summary() {
        return summary.into();
    }
    let load = &scenario.load;
    let flows = match load.transport {
        Transport::Tcp => "sockets",
        Transport::XdpTcp => "connections",
        Transport::Udp | Transport::Xdp => "UDP flows",
    };
    let shares: Vec<(&str, f64)> = match &load.operations {
        Some(mix) => mix.iter().map(|(command, share)| (command.name(), share)).collect(),
        None => vec![("get", 1.0 - load.writes), ("set", load.writes)],
    };
    let operations: Vec<String> = shares
        .iter()
        .filter(|(_, share)| *share > 0.0)
        .map(|(name, share)| format!("{:.0}% {name}", share * 100.0))
        .collect();
    let width =
        if load.multi_get > 1 { format!(" of {} keys", load.multi_get) } else { String::new() };
    format!(
        "{} {flows}{}; {}{width}; {} values of {} B, Zipf {:.2}",
        load.flows,
        if scenario.link == Link::Tso { ", with TSO" } else { "" },
        operations.join(", "),
        brief(load.keys as f64),
        load.value_size.1,
        load.zipf
    )
}

#[cfg(test)]
mod tests {
    use super::super::sample::tests::rounds;
    use super::super::{output, scenarios};
    use super::*;

    /// The appliance at `rate`, and vanilla memcached at 100.
    fn comparison(name: &str, rate: u64) -> Comparison {
        let (servers, samples) = ([ServerKind::Vanilla, ServerKind::Appliance], [100, rate]);
        Comparison::new(&scenarios::named(name), None, &servers, &samples.map(|own| rounds(&[own])))
    }

    #[test]
    fn losses_are_marked_and_only_clusters_are_in_the_mean() {
        let all = [
            comparison("cluster-4", 800),
            comparison("cluster-12", 50),
            comparison("set-only", 100),
        ];
        assert_eq!(all.each_ref().map(losses), [vec![], vec!["rate", "cpu"], vec![]]);
        let mean = "over 2 of the 8 clusters: 2.00x in rate, 2.00x in CPU time";
        for report in [output::text(&all, &[]), output::render(&all, 1, &[])] {
            let marked: Vec<&str> = report.lines().filter(|line| line.contains("LOSS:")).collect();
            assert!(marked.len() == 1 && marked[0].contains("cluster-12"), "{report}");
            assert!(marked[0].contains("0.50x (0.50-0.50)") && report.contains(mean), "{report}");
        }
        assert_eq!(GeometricMean::of_clusters(&all[2..]), None);
    }
}
