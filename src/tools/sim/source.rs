//! The workload as chunks of requests: streamed, or held whole where the future is needed.

use std::hash::Hasher;

use anyhow::Result;
use foldhash::HashMap;

use super::analysis::Popularity;
use super::options::require_memory;
use super::{Design, Model, Options, SimRequest};
use crate::cache::policy::PolicyKind;
use crate::server::units::brief;
use crate::tools::workload::Zipf;

const CHUNK: u64 = 1 << 14;
/// Trace keys lie below this; cold filler lies above.
const FILLER: u64 = 1 << 63;

pub struct RequestSource<'a> {
    options: &'a Options,
    whole: Option<Vec<SimRequest>>,
}

impl<'a> RequestSource<'a> {
    pub fn new(options: &'a Options, designs: &[(Design, bool)]) -> Result<Self> {
        let needs_future = designs.iter().any(|(design, _)| design.policy == PolicyKind::Belady);
        let mut source = Self { options, whole: None };
        if options.analyses() && options.zipf.is_some() {
            require_memory(options.keys)?;
        }
        if needs_future || (options.analyses() && options.zipf.is_none()) {
            require_memory(source.len().unwrap_or(0).saturating_mul(64))?;
            let mut whole = Vec::new();
            source.generate(|request| whole.push(request))?;
            let mut next_use: HashMap<u64, u64> = HashMap::default();
            for (at, request) in whole.iter_mut().enumerate().rev() {
                // An entry is of no use past a write.
                let own = if request.write { u64::MAX } else { at as u64 };
                request.next_use = next_use.insert(request.key, own).unwrap_or(u64::MAX);
            }
            source.whole = Some(whole);
        }
        Ok(source)
    }

    pub fn len(&self) -> Option<u64> {
        self.whole
            .as_ref()
            .map(|whole| whole.len() as u64)
            .or(self.options.zipf.map(|_| self.options.requests))
    }

    /// For a trace, only once it is held whole.
    pub fn popularity(&self) -> Popularity {
        match self.zipf() {
            Some(requests) => Popularity::ranked(self.options.keys, requests),
            None => Popularity::counted(self.whole.as_deref().unwrap_or_default()),
        }
    }

    /// A cache in the state that the run starts from.
    pub fn model(&self, design: Design) -> Model {
        let mut model = Model::new(design);
        if self.options.cold_start {
            // The coldest Zipf keys first, then keys that are never asked for.
            let cold = self.options.zipf.map_or(0..0, |_| {
                Popularity::first_cold_rank(self.options.keys)..self.options.keys
            });
            model.prefill(cold.rev().chain(FILLER..));
        }
        model
    }

    /// No chunk is longer than `longest`.
    pub fn stream(&self, longest: u64, mut take: impl FnMut(Vec<SimRequest>)) -> Result<()> {
        let size = longest.min(CHUNK) as usize;
        if let Some(whole) = &self.whole {
            whole.chunks(size).for_each(|chunk| take(chunk.to_vec()));
            return Ok(());
        }
        let mut chunk = Vec::with_capacity(size);
        self.generate(|request| {
            chunk.push(request);
            if chunk.len() == size {
                take(std::mem::replace(&mut chunk, Vec::with_capacity(size)));
            }
        })?;
        if !chunk.is_empty() {
            take(chunk);
        }
        Ok(())
    }

    fn zipf(&self) -> Option<impl Iterator<Item = SimRequest>> {
        let Options { keys, writes, seed, requests, .. } = *self.options;
        let mut zipf = Zipf::new(keys, self.options.zipf?, writes, seed);
        Some((0..requests).map(move |_| zipf.request()).map(|(key, write)| SimRequest {
            key,
            write,
            next_use: u64::MAX,
        }))
    }

    fn generate(&self, mut take: impl FnMut(SimRequest)) -> Result<()> {
        if let Some(requests) = self.zipf() {
            requests.for_each(take);
            return Ok(());
        }
        let notes = self.options.trace.read(&mut |key, write| {
            take(SimRequest { key: digest(key) % FILLER, write, next_use: u64::MAX });
        })?;
        notes.iter().for_each(|note| eprintln!("xdp-cache: {}: {note}", self.options.trace.name()));
        Ok(())
    }
}

pub fn describe(options: &Options) -> String {
    let Options { keys, seed, writes, .. } = options;
    let zipf = |exponent: f64| {
        format!(
            "Zipf {exponent} over {} keys, {}% writes, seed {seed}",
            brief(*keys as f64),
            brief(writes * 100.0)
        )
    };
    options.zipf.map_or_else(|| options.trace.name(), zipf)
}

/// Stands for a trace's key.
pub fn digest(key: &[u8]) -> u64 {
    let mut hasher =
        std::hash::BuildHasher::build_hasher(&foldhash::quality::FixedState::default());
    hasher.write(key);
    hasher.finish()
}
