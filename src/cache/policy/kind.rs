//! The policies by name.

use std::fmt;

use super::containers::{Containers, Linked, Packed};
use super::sets::{Sets, SetsOf};
use super::{
    MAX_WAYS, Params, arc, belady, bmc, bmc_challenger, challenger, clock, fifo, larc, lfru, lfu,
    lru, lru_challenger, mru, random, s3_fifo, sieve, srrip, tinylfu, tree_plru,
};

/// A replacement policy.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[cfg_attr(feature = "appliance", derive(clap::ValueEnum))]
#[non_exhaustive]
pub enum PolicyKind {
    /// A recency window, hit points and a memory of evicted keys
    #[default]
    Challenger,
    /// One way, always replaced
    Bmc,
    /// One way, defended by hit points against one challenger
    BmcChallenger,
    /// Least recently used
    Lru,
    /// LRU that admits only a persistent challenger
    LruChallenger,
    /// Small, main and ghost FIFO queues
    S3Fifo,
    /// Least frequently used
    Lfu,
    /// An LRU half over an LFU half
    Lfru,
    /// Most recently used
    Mru,
    /// Any entry
    Random,
    /// Static re-reference interval prediction
    Srrip,
    /// Tree pseudo-LRU
    TreePlru,
    /// Adaptive replacement
    Arc,
    /// Lazy adaptive replacement
    Larc,
    /// First in, first out
    Fifo,
    /// FIFO with a second chance
    Clock,
    /// A sweeping hand that leaves survivors in place
    Sieve,
    /// W-TinyLFU
    Tinylfu,
    /// The optimum; simulator only
    Belady,
}

impl PolicyKind {
    /// Whether the policy is defined for one way only.
    pub(crate) fn is_direct_mapped(self) -> bool {
        matches!(self, Self::Bmc | Self::BmcChallenger)
    }

    /// Whether [`Params::hp`] has any effect.
    pub(crate) fn uses_hp(self) -> bool {
        matches!(self, Self::BmcChallenger | Self::LruChallenger)
    }

    /// Fresh state for `count` sets.
    pub(crate) fn sets(self, count: usize, params: Params) -> Box<dyn Sets> {
        match params.ways {
            ..=4 => self.sets_in::<Packed<4>>(count, params),
            5..=16 => self.sets_in::<Packed<16>>(count, params),
            17..=MAX_WAYS => self.sets_in::<Packed<MAX_WAYS>>(count, params),
            _ => self.sets_in::<Linked>(count, params),
        }
    }

    pub(super) fn sets_in<C: Containers>(self, count: usize, params: Params) -> Box<dyn Sets> {
        let build = match self {
            Self::Challenger => SetsOf::<challenger::Challenger<C>>::boxed,
            Self::Bmc => SetsOf::<bmc::Bmc>::boxed,
            Self::BmcChallenger => SetsOf::<bmc_challenger::BmcChallenger>::boxed,
            Self::Lru => SetsOf::<lru::Lru<C>>::boxed,
            Self::LruChallenger => SetsOf::<lru_challenger::LruChallenger<C>>::boxed,
            Self::S3Fifo => SetsOf::<s3_fifo::S3Fifo<C>>::boxed,
            Self::Lfu => SetsOf::<lfu::Lfu<C>>::boxed,
            Self::Lfru => SetsOf::<lfru::Lfru<C>>::boxed,
            Self::Mru => SetsOf::<mru::Mru<C>>::boxed,
            Self::Random => SetsOf::<random::Random<C>>::boxed,
            Self::Srrip => SetsOf::<srrip::Srrip<C>>::boxed,
            Self::TreePlru => SetsOf::<tree_plru::TreePlru<C>>::boxed,
            Self::Arc => SetsOf::<arc::Arc<C>>::boxed,
            Self::Larc => SetsOf::<larc::Larc<C>>::boxed,
            Self::Fifo => SetsOf::<fifo::Fifo<C>>::boxed,
            Self::Clock => SetsOf::<clock::Clock<C>>::boxed,
            Self::Sieve => SetsOf::<sieve::Sieve<C>>::boxed,
            Self::Tinylfu => SetsOf::<tinylfu::TinyLfu<C>>::boxed,
            Self::Belady => SetsOf::<belady::Belady<C>>::boxed,
        };
        build(count, params)
    }
}

impl fmt::Display for PolicyKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Challenger => "challenger",
            Self::Bmc => "bmc",
            Self::BmcChallenger => "bmc-challenger",
            Self::Lru => "lru",
            Self::LruChallenger => "lru-challenger",
            Self::S3Fifo => "s3-fifo",
            Self::Lfu => "lfu",
            Self::Lfru => "lfru",
            Self::Mru => "mru",
            Self::Random => "random",
            Self::Srrip => "srrip",
            Self::TreePlru => "tree-plru",
            Self::Arc => "arc",
            Self::Larc => "larc",
            Self::Fifo => "fifo",
            Self::Clock => "clock",
            Self::Sieve => "sieve",
            Self::Tinylfu => "tinylfu",
            Self::Belady => "belady",
        })
    }
}
