//! `compare`'s results as the tables of the manual.

use super::results::{Comparison, ServerResult};
use super::sample::Spread;
use super::scenarios::{Pacing, Scenario};
use super::{curve, ratios};
use crate::server::units::brief;
use crate::tools::load::Transport;

const HEADINGS: [&str; 3] = [
    "Ordinary sockets, with the server held to a quarter of a core",
    "Ordinary sockets, with a whole core",
    "A generator on AF_XDP, with a whole core",
];

pub fn render(comparisons: &[Comparison]) -> String {
    let mut sections = Vec::new();
    for (group, heading) in HEADINGS.into_iter().enumerate() {
        let members = comparisons.iter().filter(|one| group_of(&one.scenario) == Some(group));
        let header =
            "Scenario | Load | Requests a second | Rate ratio | CPU µs | CPU ratio | p99 ms | Lost";
        sections.extend(table(heading, header, members.map(scenario_row).collect()));
    }
    let header = "Offered a second | p50 µs | p99 µs | Core busy | Lost";
    let points = curve::points(comparisons).map(curve_row).collect();
    sections.extend(table("Latency against load, over TCP", header, points));
    sections.extend(curve::describe_highest_rates(comparisons).map(|line| line + "\n"));
    sections.join("\n")
}

/// Its place in [`HEADINGS`]. A curve has a table of its own.
fn group_of(scenario: &Scenario) -> Option<usize> {
    match scenario.load.transport {
        _ if scenario.pacing == Pacing::Curve => None,
        _ if scenario.quota.is_some() => Some(0),
        Transport::Tcp | Transport::Udp => Some(1),
        Transport::XdpTcp | Transport::Xdp => Some(2),
    }
}

fn table(heading: &str, header: &str, rows: Vec<Vec<String>>) -> Option<String> {
    let rule = "---|".repeat(rows.first()?.len());
    let rows: String = rows.iter().map(|cells| format!("| {} |\n", cells.join(" | "))).collect();
    Some(format!("### {heading}\n\n| {header} |\n|{rule}\n{rows}"))
}

/// Vanilla memcached's figure, then the appliance's.
fn pair(comparison: &Comparison, show: impl Fn(&ServerResult) -> String) -> String {
    comparison.results.iter().take(2).map(show).collect::<Vec<_>>().join(", ")
}

fn marks(comparison: &Comparison) -> String {
    let any = |is_so: fn(&ServerResult) -> bool| comparison.results.iter().take(2).any(is_so);
    let marks = [
        (any(|result| result.generator_was_limit), " †"),
        (any(ServerResult::paid_for_interrupts), " ‡"),
    ];
    marks.into_iter().filter_map(|(applies, mark)| applies.then_some(mark)).collect()
}

fn scenario_row(comparison: &Comparison) -> Vec<String> {
    let (scenario, own) = (&comparison.scenario, &comparison.results[1]);
    let ratio = |Spread { median, least, most }: Spread| {
        let stress = if median < ratios::LEAST_TIE { "**" } else { "" };
        format!("{stress}{median:.2}{stress} ({least:.2}–{most:.2})")
    };
    let timed = |cell: String| if own.latency.is_empty() { "-".into() } else { cell };
    let hits = own.hit_ratio.map(|ratio| format!("; {:.0}% hits", ratio * 100.0));
    vec![
        format!("`{}`{}", scenario.name, marks(comparison)),
        ratios::describe(scenario) + &hits.unwrap_or_default(),
        pair(comparison, |result| brief(result.requests_per_second.median)),
        ratio(own.over_vanilla.speed_up),
        pair(comparison, |result| format!("{:.1}", result.cpu_us_per_request)),
        ratio(own.over_vanilla.cpu_ratio),
        timed(pair(comparison, |result| format!("{:.2}", result.p99_us / 1000.0))),
        timed(pair(comparison, |result| result.lost.to_string())),
    ]
}

fn curve_row(point: &Comparison) -> Vec<String> {
    vec![
        brief(point.offered_rate.unwrap_or(0) as f64) + &marks(point),
        pair(point, |result| format!("{:.0}", result.p50_us)),
        pair(point, |result| format!("{:.0}", result.p99_us)),
        pair(point, |result| format!("{:.0}%", result.busy_share * 100.0)),
        pair(point, |result| result.lost.to_string()),
    ]
}

#[cfg(test)]
mod tests {
    use super::super::sample::tests::rounds;
    use super::super::scenarios::named;
    use super::super::server_under_test::ServerKind::{Appliance, Vanilla};
    use super::*;

    #[test]
    fn a_row_marks_a_loss_and_a_server_that_had_time_to_spare() {
        let mut samples = [rounds(&[400]), rounds(&[200])];
        samples[1][0].busy_seconds = 0.25;
        let text =
            render(&[Comparison::new(&named("tcp-200"), None, &[Vanilla, Appliance], &samples)]);
        assert!(text.starts_with("### Ordinary sockets, with a whole core\n"), "{text}");
        let figures =
            "| 400, 200 | **0.50** (0.50–0.50) | 2500.0, 1250.0 | 2.00 (2.00–2.00) | - | - |\n";
        assert!(text.contains("| `tcp-200` † |") && text.ends_with(figures), "{text}");
    }
}
