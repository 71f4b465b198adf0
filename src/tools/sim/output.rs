//! A study as a table, JSON or CSV.

use anyhow::Result;
use serde::Serialize;
use serde_json::{Value, json};

use super::{Design, Options, Outcome, Study, Ways};
use crate::cache::{Config, Geometry};
use crate::server::units::{Bytes, brief};
use crate::tools::report::{Table, percent};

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

impl Study {
    pub fn requested(&self) -> impl Iterator<Item = &Outcome> {
        self.outcomes.iter().filter(|outcome| outcome.requested)
    }

    /// The share of FIFO's misses that this cache avoids, if FIFO was run at its size and ways.
    pub fn miss_reduction(&self, outcome: &Outcome) -> Option<f64> {
        let fifo = self.outcomes.iter().find(|other| other.design == outcome.design.baseline())?;
        Some(1.0 - outcome.stats.misses as f64 / fifo.stats.misses as f64)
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

    fn row(&self, outcome: &Outcome, options: &Options) -> Row {
        let Design { policy, entries, ways, hp } = outcome.design;
        Row {
            policy: policy.to_string(),
            entries,
            ways,
            hp,
            requests: self.requests,
            hit_ratio: outcome.stats.hit_ratio(),
            miss_reduction_over_fifo: self.miss_reduction(outcome),
            memory_bytes: memory(outcome.design, options),
        }
    }

    pub fn table(&self, options: &Options) -> Table {
        let mut table = Table::new(&[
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
        for outcome in self.requested() {
            let (row, or_dash) = (self.row(outcome, options), |text: Option<String>| {
                text.unwrap_or_else(|| "-".into())
            });
            table.row([
                row.policy,
                row.entries.to_string(),
                row.ways.to_string(),
                or_dash(row.hp.map(|hp| hp.to_string())),
                format!("{:.2}%", row.hit_ratio * 100.0),
                or_dash(row.miss_reduction_over_fifo.map(percent)),
                outcome.stats.evictions.to_string(),
                outcome.stats.rejections.to_string(),
                or_dash(row.memory_bytes.map(|bytes| Bytes(bytes as u64).to_string())),
            ]);
        }
        table
    }

    pub fn hot_key_table(&self) -> Table {
        let mut table = Table::new(&[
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
        for Outcome { design, hot_keys, .. } in self
            .requested()
            .filter(|outcome| seen.insert((outcome.design.entries, outcome.design.ways)))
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
            .memory_for(design.entries as usize, options.key_size.into(), options.value_size.into())
            .next_multiple_of(MIB),
    )
}

pub fn render(study: &Study, options: &Options) -> Result<String> {
    if options.csv {
        let mut writer = csv::Writer::from_writer(Vec::new());
        study.requested().try_for_each(|outcome| {
            writer.serialize((study.row(outcome, options), outcome.stats))
        })?;
        return Ok(String::from_utf8(writer.into_inner()?)?);
    }
    if options.json {
        let result = |outcome: &Outcome| {
            let parts = [json!(study.row(outcome, options)), json!(outcome.stats)];
            let analysis = outcome
                .hot_keys
                .as_ref()
                .map(|hot| json!({"hot_keys_per_set": hot, "timeline": outcome.timeline}));
            let objects =
                parts.into_iter().chain(analysis).filter_map(|part| part.as_object().cloned());
            Value::Object(objects.flatten().collect())
        };
        let mut document = json!({"workload": study.workload, "results": study.requested().map(result).collect::<Vec<_>>()});
        if let Some(popularity) = &study.popularity {
            document["distinct_keys"] = json!(popularity.distinct);
            document["one_hit_wonder_ratio"] = json!(popularity.one_hit_wonder_ratio());
        }
        return Ok(format!("{document:#}\n"));
    }
    let hot_keys = study.popularity.as_ref().map(|_| format!("\n{}\n", study.hot_key_table()));
    Ok(format!("{}\n\n{}\n{}", study.summary(), study.table(options), hot_keys.unwrap_or_default()))
}
