//! The results of a load, and the forms in which they are reported.

use std::time::{Duration, SystemTime};

use anyhow::Result;
use hdrhistogram::Histogram;
use hdrhistogram::serialization::V2DeflateSerializer;
use hdrhistogram::serialization::interval_log::IntervalLogWriterBuilder;
use serde_json::{Value, json};

use super::{Command, Verdict};
use crate::server::units::brief;
use crate::tools::report::TextTable;

const PERCENTILES: [(&str, f64); 6] =
    [("p50", 0.5), ("p90", 0.9), ("p99", 0.99), ("p99.9", 0.999), ("p99.99", 0.9999), ("max", 1.0)];

/// Requests are counted while measuring; faults, in the warm-up too.
#[derive(Clone, Debug)]
pub struct Outcome {
    pub sent: u64,
    pub answered: u64,
    /// Answered requests that were sets.
    pub sets: u64,
    /// Answered requests, in the order of [`Command::ALL`].
    pub operations: [u64; Command::ALL.len()],
    /// Requests without a whole, successful answer in time.
    pub lost: u64,
    /// Replies that no correct server would send.
    pub wrong: u64,
    /// Items that an acknowledged write had replaced or deleted, or that had expired.
    pub stale: u64,
    /// Keys that a retrieval returned.
    pub found: u64,
    /// Keys that a retrieval did not return.
    pub absent: u64,
    /// `SERVER_ERROR` replies.
    pub errors: u64,
    pub duration: Duration,
    pub generator_cpu: Duration,
    pub offered_rate: Option<u64>,
    /// Nanoseconds.
    pub latency: Histogram<u64>,
}

impl Default for Outcome {
    fn default() -> Self {
        Self {
            sent: 0,
            answered: 0,
            sets: 0,
            operations: Default::default(),
            found: 0,
            lost: 0,
            wrong: 0,
            stale: 0,
            absent: 0,
            errors: 0,
            duration: Duration::ZERO,
            generator_cpu: Duration::ZERO,
            offered_rate: None,
            latency: Histogram::new_with_bounds(1, 3_600_000_000_000, 3)
                .expect("the bounds are valid"),
        }
    }
}

impl Outcome {
    /// Answered requests a second.
    pub fn rate(&self) -> f64 {
        self.answered as f64 / self.duration.as_secs_f64().max(1e-9)
    }

    /// The share of the keys asked for that were not returned.
    pub fn absent_share(&self) -> Option<f64> {
        let asked = self.found + self.absent;
        (asked > 0).then(|| self.absent as f64 / asked as f64)
    }

    #[inline]
    pub(super) fn count(&mut self, verdict: Verdict) {
        self.stale += u64::from(verdict == Verdict::Stale);
        self.wrong += u64::from(verdict == Verdict::Wrong);
    }

    pub fn microseconds(&self, quantile: f64) -> f64 {
        self.latency.value_at_quantile(quantile) as f64 / 1000.0
    }

    /// Whether the figures say more about the generator than about the server.
    pub fn generator_was_limit(&self) -> bool {
        match self.offered_rate {
            Some(rate) => (self.sent as f64) < 0.98 * rate as f64 * self.duration.as_secs_f64(),
            None => self.generator_cpu > self.duration.mul_f64(0.95),
        }
    }

    fn counts(&self) -> [(&'static str, u64); 9] {
        [
            ("sent", self.sent),
            ("answered", self.answered),
            ("sets", self.sets),
            ("lost", self.lost),
            ("wrong", self.wrong),
            ("stale", self.stale),
            ("found", self.found),
            ("absent", self.absent),
            ("errors", self.errors),
        ]
    }

    pub(super) fn json(&self) -> Value {
        let mut document = json!({
            "seconds": self.duration.as_secs_f64(),
            "requests_per_second": self.rate(),
            "offered_rate": self.offered_rate,
            "generator_was_limit": self.generator_was_limit(),
            "operations": Value::from_iter(Command::ALL.map(|command| (command.name(), self.operations[command as usize]))),
            "latency_us": Value::from_iter(PERCENTILES.map(|(name, quantile)| (name, self.microseconds(quantile)))),
        });
        self.counts().into_iter().for_each(|(name, count)| document[name] = count.into());
        document
    }

    pub(super) fn describe(&self) -> String {
        let mut table = TextTable::new(&["requests a second", &brief(self.rate())]);
        self.counts()
            .into_iter()
            .for_each(|(name, count)| table.row([name.into(), count.to_string()]));
        PERCENTILES.into_iter().for_each(|(name, quantile)| {
            table.row([name.into(), format!("{:.1} µs", self.microseconds(quantile))])
        });
        let warning = "warning: the generator was the bottleneck; try --transport xdp or xdp-tcp, or run several\n";
        format!("{table}\n{}", if self.generator_was_limit() { warning } else { "" })
    }

    /// The `.hgrm` text that HdrHistogram's plotter reads.
    pub(super) fn percentile_distribution(&self) -> String {
        let (latency, mut total) = (&self.latency, 0);
        let rows = latency.iter_quantiles(5).map(|step| {
            total += step.count_since_last_iteration();
            let quantile = step.quantile_iterated_to();
            let inverse = if quantile < 1.0 {
                format!(" {:14.2}", 1.0 / (1.0 - quantile))
            } else {
                String::new()
            };
            format!(
                "{:12.3} {quantile:2.12} {total:10}{inverse}\n",
                step.value_iterated_to() as f64 / 1000.0
            )
        });
        format!(
            "{:>12} {:>14} {:>10} {:>14}\n\n{}#[Mean    = {:12.3}, StdDeviation   = {:12.3}]\n#[Max     = {:12.3}, Total count    = {:12}]\n#[Buckets = {:12}, SubBuckets     = {:12}]\n",
            "Value",
            "Percentile",
            "TotalCount",
            "1/(1-Percentile)",
            rows.collect::<String>(),
            latency.mean() / 1000.0,
            latency.stdev() / 1000.0,
            self.microseconds(1.0),
            latency.len(),
            latency.buckets(),
            2 * latency.distinct_values() / (usize::from(latency.buckets()) + 1),
        )
    }

    pub(super) fn interval_log(&self) -> Result<Vec<u8>> {
        let (mut log, mut serializer) = (Vec::new(), V2DeflateSerializer::new());
        let started = SystemTime::now() - self.duration;
        let mut writer = IntervalLogWriterBuilder::new()
            .with_start_time(started)
            .with_base_time(started)
            .with_max_value_divisor(1e6)
            .begin_log_with(&mut log, &mut serializer)?;
        writer.write_histogram(&self.latency, Duration::ZERO, self.duration, None)?;
        Ok(log)
    }
}
