//! What a cache is built from.

use crate::cache::policy::{MAX_WAYS, Params, PolicyKind};

const MIN_MEMORY: usize = 1 << 20;

/// The size and policy of a cache.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Config {
    /// Bytes for table and values together; at least 1 MiB.
    pub memory: usize,
    /// The replacement policy.
    pub policy: PolicyKind,
    /// Entries in a set, 1 to 32. `None` means 16, or 1 for the one-way policies.
    pub ways: Option<usize>,
    /// Hit points, for `bmc-challenger` and `lru-challenger`; at least 1.
    pub hp: u8,
}

/// Why a cache could not be built.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ConfigError {
    /// Too little memory.
    #[error("{0} bytes of memory are too few; give at least 1M")]
    Memory(usize),
    /// Ways out of range.
    #[error("a set cannot have {0} ways; give 1 to 32")]
    Ways(usize),
    /// More than one way for a policy that has one.
    #[error("the {0} policy has one way; leave the ways out or give 1")]
    DirectMapped(PolicyKind),
    /// No hit points.
    #[error("0 hit points defend nothing; give at least 1")]
    Hp,
    /// Belady was asked for.
    #[error(
        "belady needs to know the future; use it in the simulator and pick another policy here"
    )]
    NeedsFuture,
    /// The system refused the memory.
    #[error("cannot reserve the cache's memory ({0}); ask for less")]
    Reserve(std::io::Error),
}

impl Config {
    /// The default policy in `memory` bytes.
    pub fn new(memory: usize) -> Self {
        Self { memory, policy: PolicyKind::default(), ways: None, hp: 3 }
    }

    pub(crate) fn params(&self) -> Result<Params, ConfigError> {
        let one_way = self.policy.is_direct_mapped();
        match self.ways.unwrap_or(if one_way { 1 } else { 16 }) {
            _ if self.memory < MIN_MEMORY => Err(ConfigError::Memory(self.memory)),
            _ if self.policy == PolicyKind::Belady => Err(ConfigError::NeedsFuture),
            _ if self.hp == 0 => Err(ConfigError::Hp),
            ways if !(1..=MAX_WAYS).contains(&ways) => Err(ConfigError::Ways(ways)),
            2.. if one_way => Err(ConfigError::DirectMapped(self.policy)),
            ways => Ok(Params { ways, hp: self.hp }),
        }
    }
}
