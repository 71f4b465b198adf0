//! W-TinyLFU: a 1% LRU window before a segmented LRU. What falls out of the window displaces the
//! main part's victim only if a count-min sketch has seen it more often.

use super::containers::{Class, Containers, Queues};
use super::{Access, Params, Policy, Way};

const PROBATION: Class = 0;
const PROTECTED: Class = 1;
const WINDOW: Class = 2;
const SAMPLES_PER_WAY: u64 = 10;
/// Odd multipliers, one for each row of the sketch.
const ROWS: [u64; 4] =
    [0x9e37_79b9_7f4a_7c15, 0xc2b2_ae3d_27d4_eb4f, 0xff51_afd7_ed55_8ccd, 0xd6e8_feb8_6659_fd93];

pub struct TinyLfu<C: Containers> {
    queues: C::Queues,
    fingerprints: C::PerWay<u32>,
    /// Sixteen four-bit counters for each way.
    sketch: C::PerWay<u64>,
    samples: u64,
    ways: u32,
}

impl<C: Containers> TinyLfu<C> {
    /// The word and shift of each of a key's counters.
    fn counters(&self, fingerprint: u32) -> [(usize, u64); 4] {
        ROWS.map(|row| {
            let mixed = u64::from(fingerprint).wrapping_add(1).wrapping_mul(row);
            let counter = ((u128::from(mixed) * u128::from(self.ways) * 16) >> 64) as u64;
            ((counter / 16) as usize, counter % 16 * 4)
        })
    }

    fn frequency(&self, way: Way) -> u64 {
        let counts =
            self.counters(self.fingerprints[way]).map(|(word, at)| self.sketch[word] >> at & 15);
        counts.into_iter().fold(15, u64::min)
    }

    fn record(&mut self, access: Access) {
        for (word, at) in self.counters(access.hash as u32) {
            self.sketch[word] += u64::from(self.sketch[word] >> at & 15 < 15) << at;
        }
        self.samples += 1;
        if self.samples >= SAMPLES_PER_WAY * u64::from(self.ways) {
            self.samples /= 2;
            self.sketch.iter_mut().for_each(|word| *word = *word >> 1 & 0x7777_7777_7777_7777);
        }
    }

    fn window_share(&self) -> usize {
        (self.ways as usize / 100).max(1)
    }

    fn push_bounded(&mut self, way: Way, class: Class, limit: usize) {
        self.queues.push(way, class);
        if let Some(oldest) = self.queues.oldest(class).filter(|_| self.queues.len(class) > limit) {
            self.queues.push(oldest, PROBATION);
        }
    }
}

impl<C: Containers> Policy for TinyLfu<C> {
    fn new(params: Params) -> Self {
        Self {
            queues: Queues::new(params.ways),
            fingerprints: C::per_way(params.ways),
            sketch: C::per_way(params.ways),
            samples: 0,
            ways: params.ways as u32,
        }
    }

    fn hit(&mut self, way: Way, access: Access) {
        self.record(access);
        if self.queues.class(way) == Some(WINDOW) {
            self.queues.push(way, WINDOW);
        } else {
            self.push_bounded(way, PROTECTED, (self.ways as usize - self.window_share()) * 4 / 5);
        }
    }

    fn admit(&mut self, access: Access, _full: bool) -> bool {
        self.record(access);
        true
    }

    fn evict(&mut self) -> Option<Way> {
        let victim = self.queues.lowest()?;
        let window_full = self.queues.len(WINDOW) >= self.window_share();
        let candidate = self.queues.oldest(WINDOW).filter(|_| window_full);
        let loser = candidate.filter(|&way| self.frequency(way) <= self.frequency(victim));
        loser.or(Some(victim)).inspect(|&way| self.queues.remove(way))
    }

    fn insert(&mut self, way: Way, access: Access) {
        self.fingerprints[way] = access.hash as u32;
        self.push_bounded(way, WINDOW, self.window_share());
    }

    fn remove(&mut self, way: Way) {
        self.queues.remove(way);
    }
}
