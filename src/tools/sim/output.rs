//! A simulation as a table, JSON or CSV.

use anyhow::Result;
use serde::Serialize;
use serde_json::{Value, json};

use super::{Design, Options, Run, Simulation, Ways};
use crate::cache::{Config, Geometry};
use crate::server::units::{Bytes, brief};
use crate::tools::report::{TextTable, percent};

const MIB: usize = 1 << 20;

/// The flat part of a result.
#[derive(Serialize)]
struct Row {
    policy: String,
    entries: u64,
    ways: Ways,
    hp: Option<u8>,
    requests: u64,
    hit_ratio: f64,
    miss_reduction_over_fifo: Option<f64>,
    memory_bytes: Option<usize>,
}

impl Simulation {
    pub fn requested(&self) -> impl Iterator<Item = &Run> {
        self.runs.iter().filter(|run| run.requested)
    }

    /// The share of FIFO's misses that this cache avoids, if FIFO was run at its size and ways.
    pub fn miss_reduction(&self, run: &Run) -> Option<f64> {
        let fifo = self.runs.iter().find(|other| other.design == run.design.baseline())?;
        Some(1.0 - run.stats.misses as f64 / fifo.stats.misses as f64)
            .filter(|share| share.is_finite())
    }

    pub fn summary(&self) -> String {
        let keys = self.popularity.as_ref().map(|popularity| {
            let once = percent(popularity.one_hit_wonder_ratio());
            format!(
                " for {} keys, of which {once} are one-hit wonders",
                brief(popularity.distinct as f64)
            )
        });
        format!(
            "{}: {} requests{}.",
            self.workload,
            brief(self.requests as f64),
            keys.unwrap_or_default()
        )
    }

    fn row(&self, run: &Run, options: &Options) -> Row {
        let Design { policy, entries, ways, hp } = run.design;
        Row {
            policy: policy.to_string(),
            entries,
            ways,
            hp,
            requests: self.requests,
            hit_ratio: run.stats.hit_ratio(),
            miss_reduction_over_fifo: self.miss_reduction(run),
            memory_bytes: memory(run.design, options),
        }
    }

    pub fn table(&self, options: &Options) -> TextTable {
        let mut table = TextTable::new(&[
            "policy",
            "entries",
            "ways",
            "HP",
            "hit ratio",
            "misses below FIFO",
            "evictions",
            "rejections",
            "--memory",
        ]);
        for run in self.requested() {
            let (row, or_dash) =
                (self.row(run, options), |text: Option<String>| text.unwrap_or_else(|| "-".into()));
            table.row([
                row.policy,
                row.entries.to_string(),
                row.ways.to_string(),
                or_dash(row.hp.map(|hp| hp.to_string())),
                format!("{:.2}%", row.hit_ratio * 100.0),
                or_dash(row.miss_reduction_over_fifo.map(percent)),
                run.stats.evictions.to_string(),
                run.stats.rejections.to_string(),
                or_dash(row.memory_bytes.map(|bytes| Bytes(bytes as u64).to_string())),
            ]);
        }
        table
    }

    pub fn hot_key_table(&self) -> TextTable {
        let mut table = TextTable::new(&[
            "HOT keys per set",
            "mean",
            "deviation",
            "25%",
            "median",
            "75%",
            "most",
            "empty sets",
        ]);
        let mut seen = std::collections::HashSet::new();
        for Run { design, hot_keys, .. } in
            self.requested().filter(|run| seen.insert((run.design.entries, run.design.ways)))
        {
            let Some(hot) = hot_keys else { continue };
            let start = [
                format!("{} entries, {} ways", design.entries, design.ways),
                format!("{:.2}", hot.mean),
                format!("{:.2}", hot.deviation),
            ];
            table.row(
                start
                    .into_iter()
                    .chain(hot.quartiles.iter().chain([&hot.most]).map(u32::to_string))
                    .chain([percent(hot.empty_sets)]),
            );
        }
        table
    }
}

/// The `--memory`, in whole MiB, that gives a live cache this many entries; `None` if none can be built.
fn memory(design: Design, options: &Options) -> Option<usize> {
    let Ways::Set(ways) = design.ways else { return None };
    let geometry =
        Geometry::new(&Config { policy: design.policy, ways: Some(ways), ..Config::new(MIB) })
            .ok()?;
    Some(
        geometry
            .memory_for(design.entries as usize, options.key_size.into(), options.value_size)
            .next_multiple_of(MIB),
    )
}

pub fn render(simulation: &Simulation, options: &Options) -> Result<String> {
    if options.csv {
        let mut writer = csv::Writer::from_writer(Vec::new());
        simulation
            .requested()
            .try_for_each(|run| writer.serialize((simulation.row(run, options), run.stats)))?;
        return Ok(String::from_utf8(writer.into_inner()?)?);
    }
    if options.json {
        let result = |run: &Run| {
            let parts = [json!(simulation.row(run, options)), json!(run.stats)];
            let analysis = run
                .hot_keys
                .as_ref()
                .map(|hot| json!({"hot_keys_per_set": hot, "timeline": run.timeline}));
            let objects =
                parts.into_iter().chain(analysis).filter_map(|part| part.as_object().cloned());
            Value::Object(objects.flatten().collect())
        };
        let mut document = json!({"workload": simulation.workload, "results": simulation.requested().map(result).collect::<Vec<_>>()});
        if let Some(popularity) = &simulation.popularity {
            document["distinct_keys"] = json!(popularity.distinct);
            document["one_hit_wonder_ratio"] = json!(popularity.one_hit_wonder_ratio());
        }
        return Ok(format!("{document:#}\n"));
    }
    let hot_keys =
        simulation.popularity.as_ref().map(|_| format!("\n{}\n", simulation.hot_key_table()));
    Ok(format!(
        "{}\n\n{}\n{}",
        simulation.summary(),
        simulation.table(options),
        hot_keys.unwrap_or_default()
    ))
}
