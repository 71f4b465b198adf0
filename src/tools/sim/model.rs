//! A cache of keys without values.

use std::fmt;
use std::str::FromStr;

use foldhash::HashMap;
use serde::{Serialize, Serializer};

use crate::cache::policy::{Access, MAX_WAYS, Params, PolicyKind, Sets, Stats, Way};
use crate::cache::prefetch;
use crate::tools::workload::mix;

const EMPTY: u64 = u64::MAX;
const LOOKAHEAD: usize = 12;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Ways {
    Set(usize),
    Full,
}

impl FromStr for Ways {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.parse() {
            Ok(ways @ 1..=MAX_WAYS) => Ok(Self::Set(ways)),
            _ if text == "full" => Ok(Self::Full),
            _ => Err("give 1 to 32, or full"),
        }
    }
}

impl fmt::Display for Ways {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Set(ways) => ways.fmt(f),
            Self::Full => f.write_str("full"),
        }
    }
}

impl Serialize for Ways {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match *self {
            Self::Set(ways) => ways.serialize(serializer),
            Self::Full => serializer.collect_str(self),
        }
    }
}

/// A cache to simulate.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Design {
    pub policy: PolicyKind,
    /// Rounded down to whole sets when it is built.
    pub entries: u64,
    pub ways: Ways,
    /// Only for the policies that have it.
    pub hp: Option<u8>,
}

impl Design {
    fn set_size(&self) -> usize {
        if let Ways::Set(ways) = self.ways { ways } else { self.entries.max(1) as usize }
    }

    pub(super) fn sets(&self) -> usize {
        self.entries as usize / self.set_size()
    }

    /// What its miss reduction is measured against.
    pub(super) fn baseline(self) -> Self {
        Self { policy: PolicyKind::Fifo, hp: None, ..self }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct SimRequest {
    /// Anything but `u64::MAX`.
    pub key: u64,
    pub next_use: u64,
    pub write: bool,
}

pub struct Model {
    pub design: Design,
    pub stats: Stats,
    policy: Box<dyn Sets>,
    keys: Vec<u64>,
    ways: usize,
    sets: usize,
    /// For a set too large to search: where each key is, and the empty ways.
    index: Option<(HashMap<u64, Way>, Vec<Way>)>,
}

impl Model {
    pub fn new(design: Design) -> Self {
        let (ways, sets) = (design.set_size(), design.sets());
        Self {
            design,
            stats: Stats::default(),
            policy: design.policy.sets(sets, Params { ways, hp: design.hp.unwrap_or(1) }),
            keys: vec![EMPTY; sets * ways],
            ways,
            sets,
            index: (ways > MAX_WAYS).then(|| (HashMap::default(), (0..ways).rev().collect())),
        }
    }

    /// The keys of each set.
    pub fn contents(&self) -> impl Iterator<Item = impl Iterator<Item = u64>> {
        self.keys.chunks(self.ways).map(|set| set.iter().copied().filter(|&key| key != EMPTY))
    }

    pub fn capacity(&self) -> u64 {
        self.keys.len() as u64
    }

    /// Puts keys into empty ways, uncounted, until the cache is full or they run out.
    pub fn prefill(&mut self, keys: impl Iterator<Item = u64>) {
        for key in keys {
            if self.stats.size == self.capacity() {
                break;
            }
            if self.free_way(self.set_of(mix(key))).is_some() {
                self.request(SimRequest { key, next_use: u64::MAX, write: false });
            }
        }
        self.stats =
            Stats { size: self.stats.size, peak_size: self.stats.size, ..Stats::default() };
    }

    pub fn run(&mut self, requests: &[SimRequest]) {
        let (policy_address, policy_bytes) = self.policy.extent();
        for (at, &request) in requests.iter().enumerate() {
            if let Some(later) = requests.get(at + LOOKAHEAD).filter(|_| self.index.is_none()) {
                let set = self.set_of(mix(later.key));
                let keys = (self.keys.as_ptr().addr() + set * self.ways * 8, self.ways * 8);
                for (start, len) in [keys, (policy_address + set * policy_bytes, policy_bytes)] {
                    [start, start + len / 2, start + len - 1].into_iter().for_each(prefetch);
                }
            }
            self.request(request);
        }
    }

    #[inline]
    fn request(&mut self, SimRequest { key, next_use, write }: SimRequest) {
        let access = Access { hash: mix(key), next_use };
        let set = self.set_of(access.hash);
        let found = match &self.index {
            Some((ways, _)) => ways.get(&key).copied(),
            None => self.search(set, key),
        };
        match (found, write) {
            (Some(way), false) => {
                self.stats.hits += 1;
                self.policy.hit(set, way, access);
            }
            (Some(way), true) => {
                self.stats.removals += 1;
                self.policy.remove(set, way);
                self.vacate(set, way);
            }
            (None, false) => self.miss(set, key, access),
            (None, true) => {}
        }
    }

    fn miss(&mut self, set: usize, key: u64, access: Access) {
        self.stats.misses += 1;
        let free = self.free_way(set);
        if !self.policy.admit(set, access, free.is_none()) {
            self.stats.rejections += 1;
            return;
        }
        let way = free.unwrap_or_else(|| {
            let victim = self.policy.evict(set).expect("a full set has a victim");
            self.stats.evictions += 1;
            self.vacate(set, victim);
            victim
        });
        self.keys[set * self.ways + way] = key;
        if let Some((ways, empty)) = &mut self.index {
            ways.insert(key, way);
            empty.pop();
        }
        self.policy.insert(set, way, access);
        self.stats.adds += 1;
        self.stats.size += 1;
        self.stats.peak_size = self.stats.peak_size.max(self.stats.size);
    }

    fn vacate(&mut self, set: usize, way: Way) {
        let key = std::mem::replace(&mut self.keys[set * self.ways + way], EMPTY);
        if let Some((ways, empty)) = &mut self.index {
            ways.remove(&key);
            empty.push(way);
        }
        self.stats.size -= 1;
    }

    #[inline]
    pub(super) fn set_of(&self, hash: u64) -> usize {
        ((u128::from(hash) * self.sets as u128) >> 64) as usize
    }

    #[inline]
    fn search(&self, set: usize, key: u64) -> Option<Way> {
        self.keys[set * self.ways..][..self.ways].iter().position(|&held| held == key)
    }

    #[inline]
    fn free_way(&self, set: usize) -> Option<Way> {
        match &self.index {
            _ if self.stats.size == self.capacity() => None,
            Some((_, empty)) => empty.last().copied(),
            None => self.search(set, EMPTY),
        }
    }
}
