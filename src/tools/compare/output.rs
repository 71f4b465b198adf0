//! `compare`'s results as a table and as charts.

use super::ratios::{self, GeometricMean};
use super::results::{Comparison, ServerResult};
use super::scenarios::{GROUPS, Pacing, Sweep};
use super::server_under_test::ServerKind;
use super::{clusters, curve};
use crate::server::units::brief;
use crate::tools::report::{Axis, Chart, HtmlPage, Series, TextTable, percent};

const RATE: Axis = Axis::linear("requests a second", brief);
const LATENCY: Axis = Axis::log("microseconds", brief);
const SERVERS: [ServerKind; 3] =
    [ServerKind::Appliance, ServerKind::Vanilla, ServerKind::Reflector];

const RATIOS: &str = "The rate ratio is xdp-cache's requests a second over memcached's, and the CPU ratio is \
    memcached's server time for a request over xdp-cache's. Each is a median, with the least and greatest round; under 1 is a loss.";

pub fn text(comparisons: &[Comparison], notes: &[String]) -> String {
    let mut parts = vec![table(comparisons).to_string(), notes.join("\n")];
    if comparisons.len() > curve::points(comparisons).count() {
        parts.push(format!("\n{}", ratios::table(comparisons, false)));
    }
    parts.extend(ratios::baseline_table(comparisons).map(|table| format!("\n{table}")));
    parts.extend(GeometricMean::of_clusters(comparisons).map(|mean| mean.describe()));
    parts.join("\n") + "\n"
}

fn table(comparisons: &[Comparison]) -> TextTable {
    let mut table = TextTable::new(&[
        "scenario",
        "server",
        "requests/s",
        "CPU µs",
        "spread",
        "speed-up",
        "hits",
        "p50 µs",
        "p99 µs",
        "p99.9 µs",
        "lost",
        "IPIs/s",
    ]);
    for (comparison, result) in comparisons
        .iter()
        .flat_map(|comparison| comparison.results.iter().map(move |result| (comparison, result)))
    {
        let rate = result.requests_per_second;
        let timed = |cell: String| if result.latency.is_empty() { "-".into() } else { cell };
        table.row([
            comparison.label(),
            result.name.clone(),
            brief(rate.median),
            format!("{:.2}", result.cpu_us_per_request),
            format!("{}-{}", brief(rate.least), brief(rate.most)),
            format!("{:.2}x", result.over_vanilla.speed_up.median),
            result.hit_ratio.map_or("-".into(), percent),
            timed(format!("{:.1}", result.p50_us)),
            timed(format!("{:.1}", result.p99_us)),
            timed(format!("{:.1}", result.p999_us)),
            timed(result.lost.to_string()),
            format!("{:.0}", result.client_interrupts_per_second),
        ]);
    }
    table
}

pub fn notes(comparisons: &[Comparison], idle: Option<f64>) -> Vec<String> {
    let mut notes: Vec<String> = idle
        .iter()
        .map(|share| format!("Idle, xdp-cache uses {:.2}% of a core.", share * 100.0))
        .collect();
    notes.extend(curve::describe_highest_rates(comparisons));
    for comparison in comparisons {
        if let Some((own, limit)) =
            comparison.of(ServerKind::Appliance).zip(comparison.of(ServerKind::Reflector))
        {
            let (name, share) = (comparison.label(), percent(rate(own) / rate(limit)));
            notes.push(format!("In {name}, xdp-cache reaches {share} of the reflector's rate."));
        }
        notes.extend(warnings(comparison));
    }
    notes
}

/// The reasons to doubt a comparison's figures.
pub fn warnings(comparison: &Comparison) -> Vec<String> {
    let mut reasons = Vec::new();
    for result in &comparison.results {
        if result.generator_was_limit {
            reasons.push(format!("the generator, not {}, was the bottleneck", result.name));
        }
        if result.paid_for_interrupts() {
            reasons.push(format!(
                "{} paid for interrupting the client's core {} times a second, which a NIC would spare it",
                result.name,
                brief(result.client_interrupts_per_second)
            ));
        }
    }
    let stolen = comparison.stolen_share().map(percent);
    reasons
        .extend(stolen.map(|share| format!("this machine's host took {share} of the core's time")));
    reasons.iter().map(|reason| format!("warning: in {} {reason}.", comparison.label())).collect()
}

/// A line for each server, over the scenarios of one sweep.
fn lines(
    comparisons: &[Comparison],
    sweep: Sweep,
    x: impl Fn(&Comparison) -> f64,
    y: impl Fn(&ServerResult) -> f64,
) -> Vec<Series> {
    let line = |server: ServerKind| {
        let own = comparisons.iter().filter(|comparison| comparison.scenario.sweep == sweep);
        Series {
            name: server.to_string(),
            points: own
                .filter_map(|comparison| Some((x(comparison), y(comparison.of(server)?))))
                .collect(),
        }
    };
    SERVERS.map(line).into()
}

fn rate(result: &ServerResult) -> f64 {
    result.requests_per_second.median
}

pub fn hit_ratio_chart(comparisons: &[Comparison], sweep: Sweep) -> Chart {
    let transport = if sweep == Sweep::TcpHitRatio { "TCP" } else { "UDP" };
    let hit_ratio = |comparison: &Comparison| {
        comparison.of(ServerKind::Appliance).and_then(|result| result.hit_ratio).unwrap_or(0.0)
    };
    Chart::lines(
        &format!("{transport} gets on one server core, over a veth"),
        Axis::linear("xdp-cache's hit ratio", percent),
        RATE,
        lines(comparisons, sweep, hit_ratio, rate),
    )
}

fn percentile_chart(comparison: &Comparison) -> Chart {
    let curve = |server: ServerKind| {
        let steps = (0..=40).map(|step| 10_f64.powf(f64::from(step) / 10.0));
        let points = steps.filter_map(|one_in| {
            Some((
                one_in,
                comparison.of(server)?.latency.value_at_quantile(1.0 - 1.0 / one_in) as f64
                    / 1000.0,
            ))
        });
        Series { name: server.to_string(), points: points.collect() }
    };
    let percentile =
        Axis::log("percentile", |one_in| format!("{}%", (1e6 - 1e6 / one_in).round() / 1e4));
    Chart::lines(
        &format!("Latency by percentile, {}", comparison.label()),
        percentile,
        LATENCY,
        SERVERS.map(curve).into(),
    )
}

fn latency_charts(comparisons: &[Comparison], sweep: Sweep) -> Vec<Chart> {
    let by_load = |title: &str, axis: Axis, y: fn(&ServerResult) -> f64| {
        let offered = |comparison: &Comparison| comparison.offered_rate.unwrap_or(0) as f64;
        let series = lines(comparisons, sweep, offered, y);
        Chart::lines(title, Axis::linear("offered requests a second", brief), axis, series)
    };
    let mut charts = vec![
        by_load("p50 by offered load", LATENCY, |result| result.p50_us),
        by_load("p99 by offered load", LATENCY, |result| result.p99_us),
        by_load("CPU by offered load", Axis::linear("core busy", percent), |result| {
            result.busy_share
        }),
    ];
    let typical = (comparisons.iter().filter(|comparison| comparison.scenario.sweep == sweep))
        .min_by_key(|comparison| comparison.scenario.pacing != Pacing::ShareOfPeak(0.5));
    charts.extend(typical.map(percentile_chart));
    charts
}

fn add_ratios(page: &mut HtmlPage, comparisons: &[Comparison]) {
    let mean = GeometricMean::of_clusters(comparisons).map(|mean| mean.describe());
    let clusters = format!(
        "{} Synthetic loads with each cluster's sizes, popularity, operations, TTLs and miss ratio, over TCP from AF_XDP. {}",
        mean.unwrap_or_default(),
        clusters::CREDIT
    );
    let sockets =
        "These clients cost as much as the server and may not saturate it, so read the CPU ratio.";
    let sections = [
        (Some(Sweep::Clusters), "Twitter's clusters", clusters.as_str()),
        (Some(Sweep::Sockets), "Operations from kernel TCP sockets", sockets),
        (
            None,
            "Gets and sets",
            "By transport, hit ratio, value size, share of sets and offered load.",
        ),
    ];
    for (group, heading, explanation) in sections {
        let is_member = |comparison: &&Comparison| {
            let sweep = comparison.scenario.sweep;
            GROUPS.iter().any(|&(_, own)| own == sweep).then_some(sweep) == group
        };
        let members: Vec<&Comparison> = comparisons.iter().filter(is_member).collect();
        if !members.is_empty() {
            page.section(heading, explanation);
            page.table(&ratios::table(members, true));
        }
    }
}

pub fn render(comparisons: &[Comparison], rounds: u32, notes: &[String]) -> String {
    let method = format!(
        "Medians of {rounds} interleaved rounds over a veth in copy mode. The whole server side (softirq, xdp-cache, memcached) has one core and \
         the generator another. The client's end of the veth is polled, so that no server pays for waking it. \
         Every reply is checked. The reflector sends each request straight back, and is the limit of this path. {RATIOS}"
    );
    let mut page = HtmlPage::new("xdp-cache compare", &method);
    add_ratios(&mut page, comparisons);
    let has =
        |sweep: Sweep| comparisons.iter().any(|comparison| comparison.scenario.sweep == sweep);
    let sizes = lines(
        comparisons,
        Sweep::ValueSize,
        |comparison| comparison.scenario.load.value_size.0 as f64,
        rate,
    );
    let writes =
        lines(comparisons, Sweep::WriteShare, |comparison| comparison.scenario.load.writes, rate);
    let throughput = [
        (Sweep::TcpHitRatio, hit_ratio_chart(comparisons, Sweep::TcpHitRatio)),
        (Sweep::HitRatio, hit_ratio_chart(comparisons, Sweep::HitRatio)),
        (Sweep::ValueSize, Chart::lines("By value size", Axis::log("bytes", brief), RATE, sizes)),
        (
            Sweep::WriteShare,
            Chart::lines("By write share", Axis::linear("sets", percent), RATE, writes),
        ),
    ];
    if throughput.iter().any(|(sweep, _)| has(*sweep)) {
        page.section("Throughput", "A closed loop: each answer lets the next request go.");
        page.charts(
            throughput.into_iter().filter(|(sweep, _)| has(*sweep)).map(|(_, chart)| chart),
        );
    }
    for (sweep, heading) in
        [(Sweep::TcpLatency, "Latency over TCP"), (Sweep::Latency, "Latency over UDP")]
    {
        if has(sweep) {
            page.section(heading, "An open loop, timed from when each request was due.");
            page.charts(latency_charts(comparisons, sweep));
        }
    }
    if let Some(table) = ratios::baseline_table(comparisons) {
        page.section("Against the baseline", "Above 1, this build is the better.");
        page.table(&table);
    }
    page.section("All figures", &notes.join(" "));
    page.table(&table(comparisons));
    page.html()
}
