//! A simulation as a page of charts.

use super::analysis::HEATS;
use super::{Design, Options, Run, Simulation};
use crate::server::units::brief;
use crate::tools::report::{Axis, Chart, HtmlPage, Series, percent};

const ENTRIES: Axis = Axis::log("entries", brief);
const REQUESTS: Axis = Axis::linear("requests", brief);

/// A cache's name, less its size.
fn name(design: &Design, options: &Options) -> String {
    let ways = (options.ways.len() > 1).then(|| format!(", {} ways", design.ways));
    let hp = design.hp.filter(|_| options.hp.len() > 1).map(|hp| format!(", HP {hp}"));
    format!("{}{}{}", design.policy, ways.unwrap_or_default(), hp.unwrap_or_default())
}

pub fn render(simulation: &Simulation, options: &Options) -> String {
    let mut page = HtmlPage::new("xdp-cache sim", &simulation.summary());
    let sizes = format!(
        "--memory is what the live cache needs for that many {}-byte keys with {}-byte values.",
        options.key_size, options.value_size
    );
    page.section("Results", &sizes);
    page.table(&simulation.table(options));

    let curves = |measure: &dyn Fn(&Run) -> Option<f64>| -> Vec<Series> {
        let curve = |kind: &Run| {
            let sizes = simulation.runs.iter().filter(|other| {
                Design { entries: kind.design.entries, ..other.design } == kind.design
            });
            Series {
                name: name(&kind.design, options),
                points: sizes
                    .filter_map(|run| Some((run.design.entries as f64, measure(run)?)))
                    .collect(),
            }
        };
        simulation
            .requested()
            .filter(|run| run.design.entries == options.entries[0])
            .map(curve)
            .collect()
    };
    page.section("By size", "Where a curve flattens, more memory buys little. FIFO is run at the same size and ways as each cache.");
    page.charts([
        Chart::lines(
            "Miss ratio",
            ENTRIES,
            Axis::linear("misses", percent),
            curves(&|run| Some(1.0 - run.stats.hit_ratio())),
        ),
        Chart::lines(
            "Miss reduction over FIFO",
            ENTRIES,
            Axis::linear("FIFO's misses avoided", percent),
            curves(&|run| simulation.miss_reduction(run)),
        ),
    ]);

    page.section("Hit ratio over time", "Each point covers the requests since the one before.");
    page.charts(options.entries.iter().map(|&entries| {
        let series =
            simulation.requested().filter(|run| run.design.entries == entries).map(|run| Series {
                name: name(&run.design, options),
                points: run
                    .timeline
                    .iter()
                    .map(|snapshot| (snapshot.requests as f64, snapshot.hit_ratio))
                    .collect(),
            });
        Chart::lines(
            &format!("{} entries", brief(entries as f64)),
            REQUESTS,
            Axis::linear("hits", percent),
            series.collect(),
        )
    }));

    page.section("What the cache holds", "By popularity, the first 5% of keys are HOT, those up to 15% WARM, those up to 45% MILD, and the rest COLD.");
    page.charts(simulation.requested().map(|run| {
        let layers = HEATS.iter().enumerate().map(|(heat, &name)| Series {
            name: name.into(),
            points: run
                .timeline
                .iter()
                .map(|snapshot| (snapshot.requests as f64, snapshot.make_up[heat]))
                .collect(),
        });
        let title =
            format!("{}, {} entries", name(&run.design, options), brief(run.design.entries as f64));
        Chart::stacked(
            &title,
            REQUESTS,
            Axis::linear("share of the cache", percent),
            layers.collect(),
        )
    }));

    page.section("Hot keys per set", "How the HOT keys hash into sets. A set with more of them than ways must miss some; a set with none wastes its room.");
    page.table(&simulation.hot_key_table());
    page.html()
}
