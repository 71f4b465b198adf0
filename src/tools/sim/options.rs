//! The simulator's flags, and the caches that they ask for.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{ArgGroup, Args, ValueEnum};

use super::{Design, Ways};
use crate::cache::policy::PolicyKind;
use crate::cache::{Config, Geometry, MAX_VALUE};
use crate::protocol::Dialect;
use crate::server::host::process;
use crate::server::units::{self, Bytes};
use crate::tools::workload::trace::TraceOptions;

/// More than any policy needs for a simulated entry, set-associative and fully associative.
const BYTES_PER_ENTRY: [u64; 2] = [40, 160];

#[derive(Args, Clone, Debug)]
#[command(group(ArgGroup::new("workload").required(true).args(["trace", "zipf"])))]
#[command(group(ArgGroup::new("size").required(true).args(["memory", "entries"])))]
pub struct Options {
    #[command(flatten)]
    pub trace: TraceOptions,
    /// Draw keys by Zipf's law with this exponent
    #[arg(long, value_name = "S", value_parser = units::exponent)]
    pub zipf: Option<f64>,
    /// Distinct Zipf keys
    #[arg(long, value_name = "N", default_value = "1M", value_parser = units::count, conflicts_with = "trace")]
    pub keys: u64,
    /// Zipf requests
    #[arg(long, value_name = "N", default_value = "10M", value_parser = units::count, conflicts_with = "trace")]
    pub requests: u64,
    /// The share of Zipf requests that are writes
    #[arg(long, value_name = "SHARE", default_value = "0", value_parser = units::share, conflicts_with = "trace")]
    pub writes: f64,
    /// Seed for the Zipf requests
    #[arg(long, value_name = "N", default_value_t = 1)]
    pub seed: u64,
    /// Start with the cache full of cold keys instead of empty
    #[arg(long)]
    pub cold_start: bool,
    /// Replay through the live cache at these sizes, such as 64M,256M, with value sizes, TTLs and absent keys, and estimate the speed-up
    #[arg(long, value_name = "SIZE", value_delimiter = ',', value_parser = units::size, conflicts_with_all = ["cold_start", "analyse"])]
    pub memory: Vec<usize>,
    /// The longest that an entry is served before it is fetched again; with --memory
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = units::duration, conflicts_with = "entries")]
    pub max_age: Duration,
    /// Requests a second, for a workload without times; with --memory
    #[arg(long, value_name = "N", default_value = "100K", value_parser = units::count, conflicts_with = "entries")]
    pub rate: u64,
    /// Run the policy alone, on keys without sizes or times, at these sizes, such as 100K,1M
    #[arg(long, value_name = "N", value_delimiter = ',', value_parser = units::count)]
    pub entries: Vec<u64>,
    /// Entries in a set: 1 to 32, or full. The bmc policies always have 1
    #[arg(long, value_name = "N", value_delimiter = ',', default_value = "16")]
    pub ways: Vec<Ways>,
    /// Policies, or all
    #[arg(long, value_delimiter = ',', default_value = "challenger", value_parser = policies())]
    pub policy: Vec<Option<PolicyKind>>,
    /// Hit points, for bmc-challenger and lru-challenger
    #[arg(long, value_name = "N", value_delimiter = ',', default_value = "3", value_parser = clap::value_parser!(u8).range(1..))]
    pub hp: Vec<u8>,
    /// Key length where the trace does not tell; with --entries, for the memory that a size needs
    #[arg(long, value_name = "BYTES", default_value_t = 16, value_parser = clap::value_parser!(u16).range(1..=250))]
    pub key_size: u16,
    /// Value length, likewise
    #[arg(long, value_name = "SIZE", default_value = "32", value_parser = value_size)]
    pub value_size: usize,
    /// Add the whole-trace analyses, which keep the trace in memory
    #[arg(long, alias = "analyze")]
    pub analyse: bool,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
    /// Print CSV
    #[arg(long, conflicts_with = "json")]
    pub csv: bool,
    /// Also write a report with charts; with --entries it implies --analyse
    #[arg(long, value_name = "FILE")]
    pub html: Option<PathBuf>,
}

/// A policy by name; `None` for all.
fn policies() -> impl TypedValueParser<Value = Option<PolicyKind>> {
    let names = PolicyKind::value_variants().iter().filter_map(ValueEnum::to_possible_value);
    PossibleValuesParser::new(names.chain(["all".into()]))
        .map(|name| PolicyKind::from_str(&name, false).ok())
}

fn value_size(text: &str) -> Result<usize, String> {
    Some(units::size(text)?)
        .filter(|&size| size <= Dialect::DEFAULT.item_size_max)
        .ok_or_else(|| "give a size up to 1M, which is memcached's default limit".into())
}

impl Options {
    pub(super) fn analyses(&self) -> bool {
        self.analyse || self.html.is_some()
    }

    /// Each live cache that `--memory` asks for.
    pub(super) fn live_caches(&self) -> Result<Vec<(Config, Geometry)>> {
        ensure!(
            !self.policy.contains(&Some(PolicyKind::Belady)),
            "the live cache cannot run belady, which needs the future; give --entries instead of --memory"
        );
        let mut caches: Vec<(Config, Geometry)> = Vec::new();
        let mut seen = std::collections::HashSet::new();
        for &memory in &self.memory {
            for policy in self.policies().filter(|&policy| policy != PolicyKind::Belady) {
                for &ways in &self.ways {
                    let Ways::Set(ways) = ways else {
                        bail!(
                            "the live cache has 1 to 32 ways; for --ways full give --entries instead of --memory"
                        )
                    };
                    let ways = (!policy.is_direct_mapped()).then_some(ways);
                    for &hp in &self.hp {
                        let config = Config { memory, policy, ways, hp };
                        if seen.insert((memory, policy, ways, policy.uses_hp().then_some(hp))) {
                            caches.push((config, Geometry::new(&config)?));
                        }
                    }
                }
            }
        }
        require_memory(
            caches.iter().map(|(config, _)| config.memory as u64).fold(0, u64::saturating_add),
        )?;
        Ok(caches)
    }

    fn policies(&self) -> impl Iterator<Item = PolicyKind> {
        self.policy
            .iter()
            .flat_map(|named| {
                named.as_ref().map_or(PolicyKind::value_variants(), std::slice::from_ref)
            })
            .copied()
    }

    /// Each cache that `--entries` asks to simulate, and whether it was asked for or only supports the analysis.
    pub(super) fn designs(&self) -> Result<Vec<(Design, bool)>> {
        ensure!(
            self.value_size <= MAX_VALUE,
            "an entry holds a value of up to {MAX_VALUE} bytes; for larger ones give --memory instead of --entries"
        );
        let mut designs: Vec<(Design, bool)> = Vec::new();
        for &entries in &self.entries {
            for (policy, &ways) in
                self.policies().flat_map(|policy| self.ways.iter().map(move |ways| (policy, ways)))
            {
                for &hp in &self.hp {
                    let ways = if policy.is_direct_mapped() { Ways::Set(1) } else { ways };
                    let design =
                        Design { policy, entries, ways, hp: policy.uses_hp().then_some(hp) };
                    ensure!(
                        design.sets() > 0,
                        "{entries} entries do not fill one set of {ways} ways; give more --entries or fewer --ways"
                    );
                    designs.push((design, true));
                }
            }
        }
        // A curve needs more than one size.
        if let ([entries], true) = (&self.entries[..], self.html.is_some()) {
            let sizes = [
                entries / 8,
                entries / 4,
                entries / 2,
                entries.saturating_mul(2),
                entries.saturating_mul(4),
            ];
            let resized = designs.iter().flat_map(|&(design, _)| {
                sizes.map(|entries| (Design { entries, ..design }, false))
            });
            designs.extend(resized.filter(|(design, _)| design.sets() > 0).collect::<Vec<_>>());
        }
        if self.analyses() {
            designs.extend(
                designs.iter().map(|(design, _)| (design.baseline(), false)).collect::<Vec<_>>(),
            );
        }
        let mut seen = std::collections::HashSet::new();
        designs.retain(|(design, _)| seen.insert(*design));
        ensure!(
            designs.iter().all(|(design, _)| design.entries < 1 << 31),
            "a cache of 2^31 entries is too large to simulate; give fewer --entries"
        );
        require_memory(
            designs
                .iter()
                .map(|(design, _)| {
                    design.entries * BYTES_PER_ENTRY[usize::from(design.ways == Ways::Full)]
                })
                .sum(),
        )?;
        Ok(designs)
    }
}

pub(super) fn require_memory(bytes: u64) -> Result<()> {
    let free = process::available_memory().unwrap_or(u64::MAX);
    ensure!(
        bytes <= free,
        "this run may take {} of memory and {} is free; simulate fewer or smaller caches, or a smaller workload",
        Bytes(bytes),
        Bytes(free)
    );
    Ok(())
}
