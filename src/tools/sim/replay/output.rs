//! A replay as a table, JSON, CSV or a page.

use anyhow::Result;
use serde::Serialize;
use serde_json::json;

use super::{Replay, Run};
use crate::server::units::{Bytes, brief};
use crate::tools::report::{Axis, Chart, HtmlPage, Series, TextTable, percent};
use crate::tools::sim::Options;

const ESTIMATE: &str = "The speed-up over vanilla memcached is an estimate, from a model of the \
    server's CPU time, for TCP clients on other hosts that saturate it.";

#[derive(Serialize)]
struct Row {
    policy: String,
    memory_bytes: usize,
    ways: usize,
    hp: Option<u8>,
    requests: u64,
    hit_ratio: f64,
    absent_share_of_hits: f64,
    write_share: f64,
    estimated_speed_up: f64,
    estimated_vanilla_cpu_us: f64,
    estimated_cpu_us: f64,
    hits: u64,
    absent_hits: u64,
    misses: u64,
    writes: u64,
    expiries: u64,
    bypassed_reads: u64,
}

impl Row {
    fn of(Run { config, geometry, counts }: &Run) -> Self {
        let share = |part: u64, whole: u64| part as f64 / whole.max(1) as f64;
        let [estimated_vanilla_cpu_us, estimated_cpu_us] = counts.work.cpu_microseconds();
        Self {
            policy: config.policy.to_string(),
            memory_bytes: config.memory,
            ways: geometry.params.ways,
            hp: config.policy.uses_hp().then_some(config.hp),
            requests: counts.work.keys,
            hit_ratio: share(counts.hits, counts.hits + counts.misses),
            absent_share_of_hits: share(counts.absent_hits, counts.hits),
            write_share: share(counts.work.writes, counts.work.keys),
            estimated_speed_up: counts.work.speed_up(),
            estimated_vanilla_cpu_us,
            estimated_cpu_us,
            hits: counts.hits,
            absent_hits: counts.absent_hits,
            misses: counts.misses,
            writes: counts.work.writes,
            expiries: counts.expiries,
            bypassed_reads: counts.bypassed_reads,
        }
    }

    /// The cache's name, less its size.
    fn name(&self) -> String {
        let hp = self.hp.map(|hp| format!(", HP {hp}")).unwrap_or_default();
        format!("{}, {} ways{hp}", self.policy, self.ways)
    }
}

fn times(speed_up: f64) -> String {
    format!("{speed_up:.1}x")
}

impl Replay {
    fn rows(&self) -> impl Iterator<Item = Row> {
        self.runs.iter().map(Row::of)
    }

    fn summary(&self, options: &Options) -> String {
        format!(
            "{}: {} requests for {} keys in {:.1} s, from an empty cache, with --max-age {}.",
            self.workload,
            brief(self.rows().next().map_or(0, |row| row.requests) as f64),
            brief(self.distinct_keys as f64),
            self.seconds,
            humantime::format_duration(options.max_age),
        )
    }

    fn table(&self) -> TextTable {
        let mut table = TextTable::new(&[
            "policy",
            "--memory",
            "ways",
            "HP",
            "hit ratio",
            "absences in hits",
            "writes",
            "estimated speed-up",
        ]);
        for row in self.rows() {
            table.row([
                row.policy,
                Bytes(row.memory_bytes as u64).to_string(),
                row.ways.to_string(),
                row.hp.map_or_else(|| "-".into(), |hp| hp.to_string()),
                format!("{:.2}%", row.hit_ratio * 100.0),
                percent(row.absent_share_of_hits),
                percent(row.write_share),
                times(row.estimated_speed_up),
            ]);
        }
        table
    }

    pub fn render(&self, options: &Options) -> Result<String> {
        if options.csv {
            self.notes.iter().for_each(|note| eprintln!("xdp-cache: {note}"));
            let mut writer = csv::Writer::from_writer(Vec::new());
            self.rows().try_for_each(|row| writer.serialize(row))?;
            return Ok(String::from_utf8(writer.into_inner()?)?);
        }
        if options.json {
            let document = json!({
                "workload": self.workload,
                "distinct_keys": self.distinct_keys,
                "seconds": self.seconds,
                "estimate": ESTIMATE,
                "notes": self.notes,
                "results": self.rows().collect::<Vec<_>>(),
            });
            return Ok(format!("{document:#}\n"));
        }
        let notes: String = self.notes.iter().map(|note| format!("{note}\n")).collect();
        Ok(format!("{}\n\n{}\n\n{ESTIMATE}\n{notes}", self.summary(options), self.table()))
    }

    pub fn html(&self, options: &Options) -> String {
        let mut page = HtmlPage::new("xdp-cache sim", &self.summary(options));
        page.section("Results", ESTIMATE);
        page.table(&self.table());
        if !self.notes.is_empty() {
            page.section("Assumptions", &self.notes.join(" "));
        }
        let mut rows: Vec<Row> = self.rows().collect();
        rows.sort_by_key(|row| (row.name(), row.memory_bytes));
        if rows.iter().any(|row| row.memory_bytes != rows[0].memory_bytes) {
            let chart = |title: &str, axis: Axis, measure: fn(&Row) -> f64| {
                let curves = rows.chunk_by(|a, b| a.name() == b.name()).map(|sizes| Series {
                    name: sizes[0].name(),
                    points: sizes
                        .iter()
                        .map(|row| ((row.memory_bytes >> 20) as f64, measure(row)))
                        .collect(),
                });
                Chart::lines(title, Axis::log("--memory, MiB", brief), axis, curves.collect())
            };
            page.section("By size", "Where a curve flattens, more memory buys little.");
            page.charts([
                chart("Hit ratio", Axis::linear("hits", percent), |row| row.hit_ratio),
                chart("Estimated speed-up", Axis::linear("over vanilla memcached", times), |row| {
                    row.estimated_speed_up
                }),
            ]);
        }
        page.html()
    }
}
