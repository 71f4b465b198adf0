//! A linear model of the server's CPU time, for TCP clients on other hosts that saturate it.
//!
//! Its costs are fitted to the measurements in `costs.csv`, which `make figures` writes.

use std::sync::LazyLock;

use serde::{Deserialize, Serialize};

/// The payload of a TCP segment on Ethernet.
pub const SEGMENT: usize = 1448;

/// A worker gives a connection back for a reply of more segments than this. Giving it back and
/// borrowing it again costs what borrowing saves on so many requests (`server/tcp/backoff.rs`).
const SEGMENTS_PER_RETURN: f64 = 10.0;
const REQUESTS_PER_RETURN: f64 = 32.0;

/// The scenarios that the costs are fitted to. Each stresses one or two of the terms, and the other
/// scenarios in the file are left for testing the result.
const FITTED: [&str; 9] = [
    "tcp-hits-80",
    "tcp-hits-0",
    "multi-get-hot",
    "multi-get-uncached",
    "cluster-12",
    "get-10k",
    "set-10k",
    "get-100k",
    "set-100k",
];

/// A number for requests, and one for each other count of [`Work`].
type Terms = [f64; 7];

/// CPU microseconds for each term: with vanilla memcached, and with the appliance in front of it.
static COSTS: LazyLock<[Terms; 2]> = LazyLock::new(|| {
    let fitted: Vec<Measurement> = measurements().filter(Measurement::is_fitted).collect();
    [|row: &Measurement| row.vanilla_cpu_us, |row: &Measurement| row.cpu_us]
        .map(|time| fit(&fitted.iter().map(|row| (row.terms(), time(row))).collect::<Vec<_>>()))
});

/// What a workload made the server do.
#[derive(Clone, Copy, Debug, Default)]
pub struct Work {
    /// A multi-get is one.
    pub requests: u64,
    pub keys: u64,
    /// Requests that take several segments, or whose replies do.
    pub long_requests: u64,
    /// Beyond the first of each request and of each reply.
    pub extra_segments: u64,
    /// Keys that missed and were asked of memcached.
    pub fetches: u64,
    pub writes: u64,
    /// To and from memcached.
    pub forwarded_bytes: u64,
}

impl Work {
    /// For each request: vanilla memcached's, and that of the appliance and memcached together.
    pub fn cpu_microseconds(&self) -> [f64; 2] {
        let totals = [
            self.requests,
            self.keys,
            self.long_requests,
            self.extra_segments,
            self.fetches,
            self.writes,
            self.forwarded_bytes >> 10,
        ];
        estimate(&totals.map(|total| total as f64 / self.requests as f64))
    }

    pub fn speed_up(&self) -> f64 {
        let [vanilla, ours] = self.cpu_microseconds();
        vanilla / ours
    }
}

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

impl Measurement {
    fn is_fitted(&self) -> bool {
        FITTED.contains(&self.scenario.as_str())
    }

    fn terms(&self) -> Terms {
        [
            1.0,
            self.keys,
            self.long_requests,
            self.extra_segments,
            self.fetches,
            self.writes,
            self.forwarded_kib,
        ]
    }
}

fn measurements() -> impl Iterator<Item = Measurement> {
    let rows = csv::Reader::from_reader(&include_bytes!("costs.csv")[..]).into_deserialize();
    rows.map(|row| row.expect("compare wrote the file"))
}

fn estimate(counts: &Terms) -> [f64; 2] {
    let [vanilla, ours] = &*COSTS;
    [dot(counts, vanilla), dot(&with_returns(*counts), ours)]
}

/// A very long request also has its connection given back, which makes some short requests cost as
/// much as long ones. In the fitted scenarios all are long or none is, so this leaves them alone.
fn with_returns(mut counts: Terms) -> Terms {
    let [_, _, long_requests, extra_segments, ..] = &mut counts;
    let returns = long_requests.min(*extra_segments / SEGMENTS_PER_RETURN);
    *long_requests = (*long_requests + REQUESTS_PER_RETURN * returns).min(1.0);
    counts
}

fn dot(counts: &Terms, costs: &Terms) -> f64 {
    counts.iter().zip(costs).map(|(count, cost)| count * cost).sum()
}

/// The costs, none of them negative, with the least sum of squared relative errors over rows of
/// counts and their time. It improves one cost at a time, which converges because the sum is convex.
fn fit(rows: &[(Terms, f64)]) -> Terms {
    const PASSES: usize = 2000;
    let rows: Vec<Terms> =
        rows.iter().map(|(counts, time)| counts.map(|count| count / time)).collect();
    let mut costs = Terms::default();
    for term in (0..PASSES).flat_map(|_| 0..Terms::default().len()) {
        let slope: f64 = rows.iter().map(|row| row[term] * (1.0 - dot(row, &costs))).sum();
        let weight: f64 = rows.iter().map(|row| row[term] * row[term]).sum();
        costs[term] = (costs[term] + slope / weight).max(0.0);
    }
    costs
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_fit_recovers_known_costs() {
        let costs = [3.0, 0.25, 6.0, 0.5, 2.0, 4.0, 0.0];
        let rows = measurements().filter(Measurement::is_fitted).map(|row| row.terms());
        let found = fit(&rows.map(|counts| (counts, dot(&counts, &costs))).collect::<Vec<_>>());
        assert!(found.iter().zip(costs).all(|(own, cost)| (own - cost).abs() < 0.01), "{found:?}");
    }

    #[test]
    fn the_estimate_is_within_a_quarter_on_scenarios_that_it_was_not_fitted_to() {
        let (fitted, others): (Vec<_>, Vec<_>) = measurements().partition(Measurement::is_fitted);
        assert!(fitted.len() == FITTED.len() && others.len() >= 4, "run `make figures`");
        println!("costs: {:.2?}", *COSTS);
        let error = |row: &Measurement| {
            let ([vanilla, ours], measured) =
                (estimate(&row.terms()), row.vanilla_cpu_us / row.cpu_us);
            println!("{}: {:.2} estimated, {measured:.2} measured", row.scenario, vanilla / ours);
            (vanilla / ours / measured - 1.0).abs()
        };
        let worst = fitted.iter().chain(&others).map(error).fold(0.0, f64::max);
        assert!(worst < 0.25, "{worst}");
    }
}
