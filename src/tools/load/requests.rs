//! Which key comes next, and whether it is written.

use anyhow::{Result, ensure};
use foldhash::HashMap;

use super::Options;
use crate::tools::workload::Zipf;

const MAX_KEYS: u64 = 1 << 30;

pub enum RequestStream {
    Zipf {
        zipf: Zipf,
        keys: u32,
        has_writes: bool,
    },
    /// A trace's pattern over the generator's own keys, repeated as need be.
    Trace {
        requests: Vec<(u32, bool)>,
        keys: u32,
        next: usize,
    },
}

impl RequestStream {
    pub fn new(options: &Options) -> Result<Self> {
        if options.trace.trace.is_none() {
            ensure!(
                options.keys <= MAX_KEYS,
                "{} keys are too many to keep track of; give --keys up to 1G",
                options.keys
            );
            let zipf = Zipf::new(options.keys, options.zipf, options.writes, options.seed);
            return Ok(Self::Zipf {
                zipf,
                keys: options.keys as u32,
                has_writes: options.writes > 0.0,
            });
        }
        let (mut numbers, mut requests) = (HashMap::<Box<[u8]>, u32>::default(), Vec::new());
        options.trace.read(&mut |key, write| {
            let unused = numbers.len() as u32;
            let number = numbers
                .get(key)
                .copied()
                .unwrap_or_else(|| *numbers.entry(key.into()).or_insert(unused));
            requests.push((number, write));
        })?;
        Ok(Self::Trace { requests, keys: numbers.len() as u32, next: 0 })
    }

    pub fn keys(&self) -> u32 {
        let (Self::Zipf { keys, .. } | Self::Trace { keys, .. }) = self;
        *keys
    }

    pub fn has_writes(&self) -> bool {
        match self {
            Self::Zipf { has_writes, .. } => *has_writes,
            Self::Trace { requests, .. } => requests.iter().any(|(_, write)| *write),
        }
    }

    #[inline]
    pub fn next(&mut self) -> (u32, bool) {
        match self {
            Self::Zipf { zipf, .. } => {
                let (key, write) = zipf.request();
                (key as u32, write)
            }
            Self::Trace { requests, next, .. } => {
                let request = requests[*next];
                *next = (*next + 1) % requests.len();
                request
            }
        }
    }
}
