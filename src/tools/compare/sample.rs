//! What was measured of one server in one round, and the spread of several rounds.

use serde::Serialize;

use crate::server::metrics::Scrape;
use crate::tools::load::Outcome;

#[derive(Default)]
pub struct Sample {
    pub outcome: Outcome,
    /// How the appliance's metrics grew, in the unmeasured parts of the round too.
    pub metrics: Option<Scrape>,
    /// While the server's core was not idle.
    pub busy_seconds: f64,
    /// While a virtual machine's host kept that core waiting.
    pub stolen_seconds: f64,
    /// The length of the periods in which the server used up its quota, if it has one.
    pub throttled_seconds: Option<f64>,
    /// The interrupts that the client's core got from other cores.
    pub client_interrupts: u64,
    /// The items that memcached evicted.
    pub evictions: u64,
}

impl Sample {
    pub fn busy_share(&self) -> f64 {
        self.share(self.busy_seconds)
    }

    /// The share of the time in which the server had no CPU time to spare.
    pub fn saturated_share(&self) -> f64 {
        self.share(self.throttled_seconds.unwrap_or(self.busy_seconds))
    }

    /// The whole server side's.
    pub fn cpu_us_per_request(&self) -> f64 {
        self.busy_share() * 1e6 / self.outcome.rate()
    }

    pub fn stolen_share(&self) -> f64 {
        self.share(self.stolen_seconds)
    }

    pub fn client_interrupts_per_second(&self) -> f64 {
        self.client_interrupts as f64 / self.outcome.duration.as_secs_f64()
    }

    fn share(&self, seconds: f64) -> f64 {
        (seconds / self.outcome.duration.as_secs_f64()).clamp(0.0, 1.0)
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

    pub fn as_ratio(self) -> String {
        format!("{:.2}x ({:.2}-{:.2})", self.median, self.least, self.most)
    }
}

#[cfg(test)]
pub mod tests {
    use std::time::Duration;

    use super::*;

    /// Rounds of a second at these rates, on a core that was always busy.
    pub fn rounds(rates: &[u64]) -> Vec<Sample> {
        let sample = |&answered| Sample {
            outcome: Outcome { answered, duration: Duration::from_secs(1), ..Outcome::default() },
            busy_seconds: 1.0,
            ..Sample::default()
        };
        rates.iter().map(sample).collect()
    }
}
