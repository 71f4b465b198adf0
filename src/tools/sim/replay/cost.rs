//! A linear model of the server's CPU time, for TCP clients on other hosts that saturate it.

use serde::{Deserialize, Serialize};

/// The payload of a TCP segment on Ethernet.
pub const SEGMENT: usize = 1448;

/// A scenario of `compare`: the mean of each count of [`Work`] for a request, and its CPU time.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Measurement {
    pub scenario: String,
    pub keys: f64,
    pub long_requests: f64,
    pub extra_segments: f64,
    pub fetches: f64,
    pub writes: f64,
    pub forwarded_kib: f64,
    pub vanilla_cpu_us: f64,
    pub cpu_us: f64,
}

/// What a workload made the server do.
#[derive(Clone, Copy, Debug, Default)]
pub struct Work {
    /// A multi-get is one.
    pub requests: u64,
    pub keys: u64,
    /// Beyond the first of each request and of each reply.
    pub extra_segments: u64,
    /// Keys that missed and were asked of memcached.
    pub fetches: u64,
    pub writes: u64,
    /// To and from memcached.
    pub forwarded_bytes: u64,
}

impl Work {
    /// CPU microseconds for each, with vanilla memcached and with the appliance in front of it, fitted
    /// to the `compare` scenarios named. A key that misses costs vanilla memcached more as well,
    /// because it is not in the CPU's caches either.
    #[rustfmt::skip]
    fn terms(&self) -> [(f64, [f64; 2]); 6] {
        [
            (self.requests as f64,                 [14.5, 3.3]),  // tcp-hits-100
            (self.keys as f64,                     [0.5,  0.25]), // multi-get-hot
            (self.extra_segments as f64,           [0.8,  1.9]),  // cluster-42, get-100k
            (self.fetches as f64,                  [1.5,  2.4]),  // tcp-hits-0, multi-get-uncached
            (self.writes as f64,                   [2.5,  7.0]),  // cluster-12, cluster-52
            (self.forwarded_bytes as f64 / 1024.0, [0.0,  0.3]),  // cluster-49
        ]
    }

    /// For each request: vanilla memcached's, and that of the appliance and memcached together.
    pub fn cpu_microseconds(&self) -> [f64; 2] {
        let total =
            |side: usize| self.terms().iter().map(|(count, cost)| count * cost[side]).sum::<f64>();
        [0, 1].map(|side| total(side) / self.requests as f64)
    }

    pub fn speed_up(&self) -> f64 {
        let [vanilla, ours] = self.cpu_microseconds();
        vanilla / ours
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_estimate_is_within_a_quarter_of_what_compare_measured() {
        // For 100 requests: keys, extra segments, fetches, writes and KiB forwarded. Then the CPU ratio.
        let scenarios = [
            ("tcp-hits-100", [100, 0, 0, 0, 0], 5.1),
            ("tcp-hits-0", [100, 0, 100, 0, 10], 3.1),
            ("cluster-52", [100, 0, 10, 6, 5], 3.1),
            ("cluster-12", [100, 0, 18, 80, 108], 1.85),
            ("cluster-42", [100, 286, 2, 4, 28], 1.73),
            ("cluster-49", [100, 650, 31, 43, 740], 0.84),
            ("multi-get-hot", [10_000, 500, 0, 0, 0], 1.86),
            ("multi-get-uncached", [10_000, 500, 10_000, 0, 780], 0.72),
            ("get-100k", [100, 7000, 0, 0, 0], 0.57),
        ];
        for (name, [keys, extra_segments, fetches, writes, kib], measured) in scenarios {
            let work = Work {
                requests: 100,
                keys,
                extra_segments,
                fetches,
                writes,
                forwarded_bytes: kib << 10,
            };
            assert!((work.speed_up() / measured - 1.0).abs() < 0.25, "{name}: {}", work.speed_up());
        }
    }
}
