//! What was measured of one server, and the part of it that the server is judged by.

use std::collections::BTreeMap;

use serde::Serialize;

use super::idle_mode::IdleMode;
use crate::tools::load::Outcome;

/// A round's slices in one idle mode.
#[derive(Default)]
pub struct Sample {
    pub outcome: Outcome,
    pub hit_ratio: Option<f64>,
    /// While the server's core was not idle.
    pub busy_seconds: f64,
    /// While a virtual machine's host kept that core waiting.
    pub stolen_seconds: f64,
}

impl Sample {
    pub fn busy_share(&self) -> f64 {
        self.share(self.busy_seconds)
    }

    /// The whole server side's.
    pub fn cpu_us_per_request(&self) -> f64 {
        self.busy_share() * 1e6 / self.outcome.rate()
    }

    pub fn stolen_share(&self) -> f64 {
        self.share(self.stolen_seconds)
    }

    fn share(&self, seconds: f64) -> f64 {
        (seconds / self.outcome.duration.as_secs_f64()).clamp(0.0, 1.0)
    }
}

pub type Round = BTreeMap<IdleMode, Sample>;

#[derive(Default)]
pub struct Trial(BTreeMap<IdleMode, Vec<Sample>>);

impl Trial {
    pub fn add(&mut self, round: Round) {
        for (idling, sample) in round {
            self.0.entry(idling).or_default().push(sample);
        }
    }

    /// The median rate in each idle mode.
    pub fn rates(&self) -> BTreeMap<IdleMode, f64> {
        let median = |samples: &[Sample]| Some(Spread::of_rates(samples)?.median);
        self.0.iter().filter_map(|(&idling, samples)| Some((idling, median(samples)?))).collect()
    }

    /// All rounds in the idle mode that suits the server. To choose round by round would reward noise.
    pub fn best(&self) -> Option<(IdleMode, &[Sample])> {
        let (idling, _) = self.rates().into_iter().max_by(|a, b| a.1.total_cmp(&b.1))?;
        Some((idling, &self.0[&idling]))
    }

    /// In every idle mode, since a request may be given up on in a later slice than its own.
    pub fn lost(&self) -> u64 {
        self.0.values().flatten().map(|sample| sample.outcome.lost).sum()
    }
}

#[derive(Clone, Copy, Serialize)]
pub struct Spread {
    pub median: f64,
    pub least: f64,
    pub most: f64,
}

impl Spread {
    pub fn of(values: impl Iterator<Item = f64>) -> Option<Self> {
        let mut values: Vec<f64> = values.collect();
        values.sort_by(f64::total_cmp);
        let (&least, &most) = values.first().zip(values.last())?;
        Some(Self {
            median: values[(values.len() - 1) / 2].midpoint(values[values.len() / 2]),
            least,
            most,
        })
    }

    pub fn of_rates(samples: &[Sample]) -> Option<Self> {
        Self::of(samples.iter().map(|sample| sample.outcome.rate()))
    }
}

#[cfg(test)]
pub mod tests {
    use std::time::Duration;

    use super::*;

    /// From each round's rates when sleeping and when polling. Every sample loses one request.
    pub fn trial(rounds: &[[u64; 2]]) -> Trial {
        let sample = |answered| Sample {
            outcome: Outcome {
                answered,
                lost: 1,
                duration: Duration::from_secs(1),
                ..Outcome::default()
            },
            busy_seconds: 1.0,
            ..Sample::default()
        };
        let mut trial = Trial::default();
        for rates in rounds {
            trial.add(
                [IdleMode::Sleeping, IdleMode::Polling]
                    .into_iter()
                    .zip(rates.map(sample))
                    .collect(),
            );
        }
        trial
    }

    #[test]
    fn one_lucky_round_does_not_choose_the_idle_mode() {
        let trial = trial(&[[70, 60], [72, 500], [74, 62]]);
        let (idling, samples) = trial.best().unwrap();
        assert_eq!(idling, IdleMode::Sleeping);
        assert_eq!(samples.iter().map(|s| s.outcome.answered).collect::<Vec<_>>(), [70, 72, 74]);
        assert_eq!(trial.rates().into_values().collect::<Vec<_>>(), [72.0, 62.0]);
        assert_eq!(trial.lost(), 6);
    }
}
