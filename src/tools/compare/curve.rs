//! Latency against offered load: the rates to offer, and the highest that each server bears.

use std::collections::BTreeMap;

use super::results::{Comparison, ServerResult};
use super::scenarios::Pacing;
use crate::server::units::brief;

const P99_LIMIT_US: f64 = 1000.0;
const SHARES_OF_VANILLA: [f64; 3] = [0.1, 0.2, 0.3];
/// Each rate beyond those is at most this much above the last, so that the highest rate that a
/// server bears is found with the same precision for all of them.
const STEP: f64 = 1.2;

/// From a tenth of vanilla memcached's peak to the higher of that and the appliance's.
pub fn rates(vanilla_peak: f64, peak: f64) -> Vec<u64> {
    let mut rates = SHARES_OF_VANILLA.map(|share| share * vanilla_peak).to_vec();
    let (last, peak) = (rates[rates.len() - 1], peak.max(vanilla_peak));
    let steps = (peak / last).log(STEP).ceil() as u32;
    rates.extend(
        (1..=steps).map(|step| last * (peak / last).powf(f64::from(step) / f64::from(steps))),
    );
    rates.into_iter().map(|rate| rate.round().max(1.0) as u64).collect()
}

pub fn points(comparisons: &[Comparison]) -> impl Iterator<Item = &Comparison> {
    comparisons.iter().filter(|comparison| comparison.scenario.pacing == Pacing::Curve)
}

/// For each server, the highest offered rate at which it lost nothing and kept p99 under 1 ms.
pub fn highest_rates(comparisons: &[Comparison]) -> BTreeMap<&str, Option<u64>> {
    let is_borne = |result: &ServerResult| {
        result.p99_us < P99_LIMIT_US && result.lost == 0 && !result.generator_was_limit
    };
    let mut highest = BTreeMap::<&str, Option<u64>>::new();
    for point in points(comparisons) {
        for result in &point.results {
            let rate = highest.entry(&result.name).or_default();
            *rate = point.offered_rate.filter(|_| is_borne(result)).max(*rate);
        }
    }
    highest
}

/// `None` if no curve was measured.
pub fn describe_highest_rates(comparisons: &[Comparison]) -> Option<String> {
    let rates: Vec<String> = highest_rates(comparisons)
        .into_iter()
        .map(|(name, rate)| {
            format!("{} for {name}", rate.map_or("none".into(), |rate| brief(rate as f64)))
        })
        .collect();
    (!rates.is_empty())
        .then(|| format!("The highest of these rates with p99 under 1 ms: {}.", rates.join(", ")))
}

#[cfg(test)]
mod tests {
    use super::super::sample::tests::rounds;
    use super::super::scenarios::named;
    use super::super::server_under_test::ServerKind::{Appliance, Vanilla};
    use super::*;

    #[test]
    fn the_rates_rise_from_a_tenth_of_one_peak_to_the_other() {
        let all = rates(1000.0, 3000.0);
        assert_eq!((all[0], all[all.len() - 1]), (100, 3000));
        assert!(all.is_sorted() && all[2..].windows(2).all(|pair| pair[1] * 100 <= pair[0] * 120));
        assert_eq!(rates(1000.0, 900.0).last(), Some(&1000));
    }

    #[test]
    fn a_rate_with_a_slow_tail_or_a_lost_request_is_not_borne() {
        let point = |rate, microseconds: [u64; 2], lost| {
            let samples = microseconds.map(|latency| {
                let mut samples = rounds(&[rate]);
                samples[0].outcome.latency.record(latency * 1000).unwrap();
                samples[0].outcome.lost = lost;
                samples
            });
            Comparison::new(&named("tcp-latency"), Some(rate), &[Vanilla, Appliance], &samples)
        };
        let curve = [point(10, [1100, 90], 0), point(20, [1100, 900], 0), point(30, [90, 90], 1)];
        assert_eq!(highest_rates(&curve), [("memcached", None), ("xdp-cache", Some(20))].into());
    }
}
