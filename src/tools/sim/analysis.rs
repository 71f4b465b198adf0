//! What can be said only with the whole workload in view: which keys are hot, and where they are.

use foldhash::HashMap;
use serde::Serialize;

use super::{Model, SimRequest};

pub const HEATS: [&str; 4] = ["HOT", "WARM", "MILD", "COLD"];
/// The percentage of keys, by rank, at which each heat but the last ends.
const HEAT_ENDS: [u64; 3] = [5, 15, 45];

pub struct Popularity {
    /// `None` where a key is its own rank.
    ranks: Option<HashMap<u64, u64>>,
    population: u64,
    /// Keys that were asked for.
    pub distinct: u64,
    pub asked_once: u64,
}

impl Popularity {
    pub fn ranked(population: u64, requests: impl Iterator<Item = SimRequest>) -> Self {
        let mut counts = vec![0_u8; population as usize];
        requests.for_each(|request| {
            counts[request.key as usize] = counts[request.key as usize].saturating_add(1)
        });
        let asked =
            |times: fn(u8) -> bool| counts.iter().filter(|&&count| times(count)).count() as u64;
        Self {
            ranks: None,
            population,
            distinct: asked(|count| count > 0),
            asked_once: asked(|count| count == 1),
        }
    }

    pub fn counted(requests: &[SimRequest]) -> Self {
        let mut counts: HashMap<u64, u64> = HashMap::default();
        requests.iter().for_each(|request| *counts.entry(request.key).or_default() += 1);
        let mut keys: Vec<(u64, u64)> =
            counts.into_iter().map(|(key, count)| (count, key)).collect();
        keys.sort_unstable_by(|a, b| b.cmp(a));
        let (distinct, asked_once) =
            (keys.len() as u64, keys.iter().filter(|(count, _)| *count == 1).count() as u64);
        Self {
            ranks: Some(keys.into_iter().map(|(_, key)| key).zip(0..).collect()),
            population: distinct,
            distinct,
            asked_once,
        }
    }

    pub fn first_cold_rank(population: u64) -> u64 {
        (population * HEAT_ENDS[2]).div_ceil(100)
    }

    pub fn one_hit_wonder_ratio(&self) -> f64 {
        self.asked_once as f64 / self.distinct as f64
    }

    /// An index into [`HEATS`].
    fn heat(&self, key: u64) -> usize {
        let rank =
            self.ranks.as_ref().map_or(key, |ranks| ranks.get(&key).copied().unwrap_or(u64::MAX));
        HEAT_ENDS.iter().filter(|&&end| rank >= (self.population * end).div_ceil(100)).count()
    }
}

/// A cache partway through its run.
#[derive(Serialize)]
pub struct Snapshot {
    pub requests: u64,
    /// Since the snapshot before.
    pub hit_ratio: f64,
    /// The share of the capacity that each heat fills.
    pub make_up: [f64; 4],
    #[serde(skip)]
    hits_and_misses: (u64, u64),
}

impl Snapshot {
    pub fn take(
        model: &Model,
        popularity: &Popularity,
        requests: u64,
        before: Option<&Self>,
    ) -> Self {
        let mut counts = [0_u64; 4];
        model.contents().flatten().for_each(|key| counts[popularity.heat(key)] += 1);
        let (hits_before, misses_before) = before.map_or((0, 0), |before| before.hits_and_misses);
        let (hits, misses) = (model.stats.hits - hits_before, model.stats.misses - misses_before);
        Self {
            requests,
            hit_ratio: hits as f64 / (hits + misses).max(1) as f64,
            make_up: counts.map(|count| count as f64 / model.capacity() as f64),
            hits_and_misses: (model.stats.hits, model.stats.misses),
        }
    }
}

/// How the workload's HOT keys fall into a cache's sets, whether or not they are in it now.
#[derive(Serialize)]
pub struct HotKeys {
    pub mean: f64,
    pub deviation: f64,
    pub quartiles: [u32; 3],
    pub most: u32,
    /// The share of sets that no HOT key falls into.
    pub empty_sets: f64,
}

impl HotKeys {
    pub fn count(model: &Model, popularity: &Popularity) -> Self {
        let mut counts = vec![0_u32; model.design.sets()];
        let place = |key: u64| counts[model.set_of(crate::tools::workload::mix(key))] += 1;
        let is_hot = |key: &u64| popularity.heat(*key) == 0;
        match &popularity.ranks {
            Some(ranks) => ranks.keys().copied().filter(is_hot).for_each(place),
            None => (0..).take_while(is_hot).for_each(place),
        }
        counts.sort_unstable();
        let average = |measure: &dyn Fn(f64) -> f64| {
            counts.iter().map(|&count| measure(count.into())).sum::<f64>() / counts.len() as f64
        };
        let mean = average(&|count| count);
        Self {
            mean,
            deviation: average(&|count| (count - mean).powi(2)).sqrt(),
            quartiles: [1, 2, 3].map(|quarter| counts[(counts.len() - 1) * quarter / 4]),
            most: counts[counts.len() - 1],
            empty_sets: average(&|count| (count == 0.0).into()),
        }
    }
}
