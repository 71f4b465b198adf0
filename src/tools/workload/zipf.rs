//! Seeded Zipf requests, in constant time and little memory however many keys there are.
//!
//! The ranks are cut into runs within which popularity differs by under 0.2% for each unit of the
//! exponent. An alias table picks the run, and the rank is uniform within it. That is several
//! times faster than rejection sampling, which would cost more than the simulated cache does.

use rand::{Rng, SeedableRng};
use rand_distr::Distribution;
use rand_distr::weighted::WeightedAliasIndex;
use rand_xoshiro::Xoshiro256PlusPlus;

const RANKS_PER_UNIT_OF_RUN: u64 = 512;

pub struct Zipf {
    /// First rank and length.
    runs: Vec<(u64, u64)>,
    chooser: WeightedAliasIndex<f64>,
    write_threshold: u64,
    rng: Xoshiro256PlusPlus,
}

impl Zipf {
    /// `keys` is at least 1, `exponent` from 0 to 10 and `write_share` from 0 to 1.
    pub fn new(keys: u64, exponent: f64, write_share: f64, seed: u64) -> Self {
        let run_at = |first: u64| {
            (first < keys).then(|| (first, (first / RANKS_PER_UNIT_OF_RUN).clamp(1, keys - first)))
        };
        let runs: Vec<(u64, u64)> =
            std::iter::successors(run_at(0), |(first, len)| run_at(first + len)).collect();
        let weight = |&(first, len): &(u64, u64)| {
            len as f64 * (first as f64 + (len + 1) as f64 / 2.0).powf(-exponent)
        };
        let chooser = WeightedAliasIndex::new(runs.iter().map(weight).collect())
            .expect("the weights are positive");
        Self {
            runs,
            chooser,
            write_threshold: (write_share * 2_f64.powi(24)) as u64,
            rng: SeedableRng::seed_from_u64(seed),
        }
    }

    /// A rank, 0 being the most popular, and whether the request is a write.
    #[inline]
    pub fn request(&mut self) -> (u64, bool) {
        let (first, len) = self.runs[self.chooser.sample(&mut self.rng)];
        let bits = self.rng.next_u64();
        (
            first + ((u128::from(bits) * u128::from(len)) >> 64) as u64,
            bits & 0xff_ffff < self.write_threshold,
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shares_match_the_law() {
        let (keys, draws) = (1_000_000, 2_000_000);
        let mut zipf = Zipf::new(keys, 0.99, 0.1, 1);
        let requests: Vec<_> = (0..draws).map(|_| zipf.request()).collect();
        let mass = |ranks: u64| (1..=ranks).map(|rank| (rank as f64).powf(-0.99)).sum::<f64>();
        for top in [1, 10, 1000, 100_000, keys] {
            let seen =
                requests.iter().filter(|(rank, _)| *rank < top).count() as f64 / draws as f64;
            assert!((seen - mass(top) / mass(keys)).abs() < 0.002, "top {top}: {seen}");
        }
        let writes = requests.iter().filter(|(_, write)| *write).count() as f64 / draws as f64;
        assert!((writes - 0.1).abs() < 0.002);
    }
}
