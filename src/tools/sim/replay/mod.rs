//! `sim --memory`: a workload through the appliance's own engine and table, on the workload's clock.
//!
//! What memcached holds does not depend on the cache, so one model of it (`memcached`) turns each
//! record into a step that carries memcached's answer. Every cache (`appliance`) then takes the
//! same steps, and `cost` turns its counts into an estimate of the speed-up.

mod appliance;
mod cost;
mod memcached;
mod output;
#[cfg(test)]
mod tests;
mod wire;

use std::sync::Arc;

use anyhow::{Result, anyhow};

use super::{Options, source};
use crate::cache::{Config, Geometry, Table};
use crate::engine::{ReplyLimiter, Shared};
use crate::tools::report;
use crate::tools::workload::Zipf;
use crate::tools::workload::trace::{Operation, Record};
use appliance::{Appliance, Counts};
pub use cost::{Measurement, SEGMENT};
use memcached::{Memcached, Step};

const CHUNK: usize = 1 << 12;

/// One cache's run.
struct Run {
    config: Config,
    geometry: Geometry,
    counts: Counts,
}

struct Replay {
    workload: String,
    distinct_keys: usize,
    seconds: f64,
    /// What the trace did not tell, and what was assumed instead.
    notes: Vec<String>,
    runs: Vec<Run>,
}

/// Returns what is to be printed.
pub fn run(options: &Options) -> Result<String> {
    let caches = options.live_caches()?;
    let mut memcached = Memcached::new(options);
    let counts = replay(&caches, options, &mut memcached)?;
    let runs = caches.into_iter().zip(counts);
    let replay = Replay {
        workload: source::describe(options),
        distinct_keys: memcached.distinct_keys(),
        seconds: memcached.elapsed().as_secs_f64(),
        notes: memcached.notes(),
        runs: runs.map(|((config, geometry), counts)| Run { config, geometry, counts }).collect(),
    };
    if let Some(path) = &options.html {
        report::save(path, replay.html(options))?;
    }
    replay.render(options)
}

/// Divides the caches among threads, and sends each chunk of steps to every thread.
fn replay(
    caches: &[(Config, Geometry)],
    options: &Options,
    memcached: &mut Memcached<'_>,
) -> Result<Vec<Counts>> {
    let build = |&(_, geometry): &(Config, Geometry)| {
        let table = Table::new(geometry, options.seed)?;
        Ok(Arc::new(Shared::new(table, ReplyLimiter::default(), options.max_age)))
    };
    let caches = caches.iter().map(build).collect::<Result<Vec<_>>>()?;
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    std::thread::scope(|scope| {
        let (senders, handles): (Vec<_>, Vec<_>) = caches
            .chunks(caches.len().div_ceil(threads))
            .map(|own| {
                let (chunks, inbox) = crossbeam_channel::bounded::<Arc<Vec<Step>>>(8);
                let handle = scope.spawn(move || -> Result<Vec<Counts>> {
                    let mut appliances: Vec<_> = own.iter().cloned().map(Appliance::new).collect();
                    for chunk in inbox {
                        appliances.iter_mut().try_for_each(|appliance| appliance.run(&chunk))?;
                    }
                    Ok(appliances.into_iter().map(Appliance::finish).collect())
                });
                (chunks, handle)
            })
            .unzip();
        let streamed = stream(options, memcached, |chunk| {
            let chunk = Arc::new(chunk);
            // A thread that is gone has failed, which joining it reports.
            senders.iter().for_each(|sender| drop(sender.send(chunk.clone())));
        });
        drop(senders);
        let mut counts = Vec::new();
        for handle in handles {
            counts.extend(handle.join().map_err(|_| anyhow!("a simulation failed"))??);
        }
        streamed.map(|()| counts)
    })
}

/// No request is divided between two chunks.
fn stream(
    options: &Options,
    memcached: &mut Memcached<'_>,
    mut take: impl FnMut(Vec<Step>),
) -> Result<()> {
    let progress = report::progress(options.zipf.map(|_| options.requests));
    let mut chunk = Vec::new();
    let mut push = |key: u64, record: Record| {
        if chunk.len() >= CHUNK && !record.continues {
            progress.inc(chunk.len() as u64);
            take(std::mem::take(&mut chunk));
        }
        chunk.push(memcached.step(key, record)?);
        Ok(())
    };
    if let Some(exponent) = options.zipf {
        let mut zipf = Zipf::new(options.keys, exponent, options.writes, options.seed);
        for _ in 0..options.requests {
            let (key, write) = zipf.request();
            push(key, Record::of(if write { Operation::Set } else { Operation::GET }))?;
        }
    } else {
        let notes =
            options.trace.read_records(&mut |key, record| push(source::digest(key), record))?;
        notes.iter().for_each(|note| eprintln!("xdp-cache: {}: {note}", options.trace.name()));
    }
    take(chunk);
    Ok(())
}
