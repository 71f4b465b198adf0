//! `compare`'s findings as a table and as charts.

use super::results::{Comparison, Finding};
use super::scenarios::Series as Kind;
use super::server_under_test::Server;
use crate::server::units::brief;
use crate::tools::report::{Axis, Chart, Page, Series, Table, percent};

const RATE: Axis = Axis::linear("requests a second", brief);
const LATENCY: Axis = Axis::log("microseconds", brief);
const SERVERS: [Server; 3] = [Server::Appliance, Server::Vanilla, Server::Reflector];

pub fn table(comparisons: &[Comparison]) -> Table {
    let mut table = Table::new(&[
        "scenario",
        "server",
        "requests/s",
        "spread",
        "speed-up",
        "hits",
        "CPU µs",
        "p50 µs",
        "p99 µs",
        "p99.9 µs",
        "lost",
    ]);
    for (comparison, finding) in comparisons
        .iter()
        .flat_map(|comparison| comparison.findings.iter().map(move |finding| (comparison, finding)))
    {
        let rate = finding.requests_per_second;
        table.row([
            comparison.scenario.name.into(),
            finding.name.clone(),
            brief(rate.median),
            format!("{}-{}", brief(rate.least), brief(rate.most)),
            format!("{:.2}x", finding.speed_up.median),
            finding.hit_ratio.map_or("-".into(), percent),
            format!("{:.2}", finding.cpu_us_per_request),
            format!("{:.1}", finding.p50_us),
            format!("{:.1}", finding.p99_us),
            format!("{:.1}", finding.p999_us),
            finding.lost.to_string(),
        ]);
    }
    table
}

pub fn notes(comparisons: &[Comparison], idle: Option<f64>) -> Vec<String> {
    let mut notes: Vec<String> = idle
        .iter()
        .map(|share| format!("Idle, xdp-cache uses {:.2}% of a core.", share * 100.0))
        .collect();
    for comparison in comparisons {
        let name = comparison.scenario.name;
        if let Some((own, limit)) =
            comparison.of(Server::Appliance).zip(comparison.of(Server::Reflector))
        {
            let share = own.requests_per_second.median / limit.requests_per_second.median;
            notes.push(format!(
                "In {name}, xdp-cache reaches {} of the reflector's rate.",
                percent(share)
            ));
        }
        let limited = comparison.findings.iter().filter(|finding| finding.generator_was_limit);
        notes.extend(limited.map(|finding| {
            format!("warning: in {name} the generator, not {}, was the bottleneck.", finding.name)
        }));
        notes.extend(comparison.stolen_share().map(|share| {
            format!(
                "warning: in {name} this machine's host took {} of the core's time.",
                percent(share)
            )
        }));
    }
    notes
}

/// A line for each server, over the scenarios of one kind.
fn lines(
    comparisons: &[Comparison],
    kind: Kind,
    x: impl Fn(&Comparison) -> f64,
    y: impl Fn(&Finding) -> f64,
) -> Vec<Series> {
    let line = |server: Server| {
        let own = comparisons.iter().filter(|comparison| comparison.scenario.series == kind);
        Series {
            name: server.to_string(),
            points: own
                .filter_map(|comparison| Some((x(comparison), y(comparison.of(server)?))))
                .collect(),
        }
    };
    SERVERS.map(line).into()
}

fn rate(finding: &Finding) -> f64 {
    finding.requests_per_second.median
}

pub fn hit_ratio_chart(comparisons: &[Comparison]) -> Chart {
    let hit_ratio = |comparison: &Comparison| {
        comparison.of(Server::Appliance).and_then(|finding| finding.hit_ratio).unwrap_or(0.0)
    };
    Chart::lines(
        "UDP gets on one server core, over a veth",
        Axis::linear("xdp-cache's hit ratio", percent),
        RATE,
        lines(comparisons, Kind::HitRatio, hit_ratio, rate),
    )
}

fn percentile_chart(comparison: &Comparison) -> Chart {
    let curve = |server: Server| {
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
        &format!("Latency by percentile, {}", comparison.scenario.name),
        percentile,
        LATENCY,
        SERVERS.map(curve).into(),
    )
}

pub fn render(comparisons: &[Comparison], rounds: u32, notes: &[String]) -> String {
    let method = format!(
        "Medians of {rounds} interleaved rounds over a veth in copy mode. The whole server side (softirq, xdp-cache, memcached) has one core and \
         the generator another. Where the machine allows, a closed loop runs both with idle cores sleeping and with them polling, and each \
         server is credited with its faster way. Every reply is checked. The reflector sends each request straight back, and is the limit of this path."
    );
    let mut page = Page::new("xdp-cache compare", &method);
    let has = |kind: Kind| comparisons.iter().any(|comparison| comparison.scenario.series == kind);
    let sizes = lines(
        comparisons,
        Kind::ValueSize,
        |comparison| comparison.scenario.load.value_size.0 as f64,
        rate,
    );
    let writes =
        lines(comparisons, Kind::WriteShare, |comparison| comparison.scenario.load.writes, rate);
    let throughput = [
        (Kind::HitRatio, hit_ratio_chart(comparisons)),
        (
            Kind::ValueSize,
            Chart::lines(
                "By value size",
                Axis::log("bytes; over 4,096 is never cached", brief),
                RATE,
                sizes,
            ),
        ),
        (
            Kind::WriteShare,
            Chart::lines("By write share", Axis::linear("sets", percent), RATE, writes),
        ),
    ];
    if throughput.iter().any(|(kind, _)| has(*kind)) {
        page.section("Throughput", "A closed loop: each answer lets the next request go.");
        page.charts(throughput.into_iter().filter(|(kind, _)| has(*kind)).map(|(_, chart)| chart));
    }
    let open_loops = comparisons.iter().filter(|comparison| comparison.offered_rate.is_some());
    if let Some(typical) =
        open_loops.min_by_key(|comparison| comparison.scenario.share_of_peak != Some(0.5))
    {
        page.section("Latency", "An open loop at shares of vanilla memcached's peak rate, timed from when each request was due.");
        let by_load = |title: &str, y: fn(&Finding) -> f64| {
            let offered = |comparison: &Comparison| comparison.offered_rate.unwrap_or(0) as f64;
            Chart::lines(
                title,
                Axis::linear("offered requests a second", brief),
                LATENCY,
                lines(comparisons, Kind::Latency, offered, y),
            )
        };
        page.charts([
            by_load("p50 by offered load", |finding| finding.p50_us),
            by_load("p99 by offered load", |finding| finding.p99_us),
            percentile_chart(typical),
        ]);
    }
    page.section("All figures", &notes.join(" "));
    page.table(&table(comparisons));
    page.html()
}
