//! The simulator: one pass of a workload through many caches at once, using the live policies.
//!
//! `--entries` runs the policies alone, on keys. `--memory` is a [`replay`] through the whole engine.

mod analysis;
mod html;
mod model;
mod options;
mod output;
mod replay;
mod source;

use std::sync::Arc;

use anyhow::{Result, anyhow};
use indicatif::ProgressBar;

pub use model::{Design, Model, SimRequest, Ways};
pub use options::Options;
pub use replay::{Measurement, SEGMENT};

use crate::cache::policy::Stats;
use crate::tools::report;
use analysis::{HotKeys, Popularity, Snapshot};
use source::RequestSource;

/// Points in the charts over time.
const SNAPSHOTS: u64 = 50;

/// One cache's run.
struct Run {
    design: Design,
    /// False for a run that only supports the analysis: a FIFO baseline, or a point of a curve.
    requested: bool,
    stats: Stats,
    timeline: Vec<Snapshot>,
    hot_keys: Option<HotKeys>,
}

struct Simulation {
    workload: String,
    requests: u64,
    popularity: Option<Popularity>,
    runs: Vec<Run>,
}

/// Runs the sweep and returns what is to be printed.
pub fn run(options: &Options) -> Result<String> {
    options.html.iter().try_for_each(|path| report::check_writable(path))?;
    if !options.memory.is_empty() {
        return replay::run(options);
    }
    let designs = options.designs()?;
    let source = RequestSource::new(options, &designs)?;
    let popularity = options.analyses().then(|| source.popularity());
    let progress = report::progress(source.len());
    let (requests, runs) = simulate(&source, &designs, popularity.as_ref(), &progress)?;
    progress.finish_and_clear();
    let simulation = Simulation { workload: source::describe(options), requests, popularity, runs };
    if let Some(path) = &options.html {
        report::save(path, html::render(&simulation, options))?;
    }
    output::render(&simulation, options)
}

/// Divides the caches among threads, and sends each chunk of the workload to every thread.
fn simulate(
    source: &RequestSource<'_>,
    designs: &[(Design, bool)],
    popularity: Option<&Popularity>,
    progress: &ProgressBar,
) -> Result<(u64, Vec<Run>)> {
    let threads = std::thread::available_parallelism().map_or(1, usize::from).min(designs.len());
    let period = source.len().map_or(u64::MAX, |len| len.div_ceil(SNAPSHOTS));
    std::thread::scope(|scope| {
        let start_thread = |thread: usize| {
            let (chunks, inbox) = crossbeam_channel::bounded::<Arc<Vec<SimRequest>>>(8);
            let handle = scope.spawn(move || {
                let own = designs.iter().enumerate().skip(thread).step_by(threads);
                let mut runs: Vec<_> = own
                    .map(|(at, &(design, requested))| {
                        (at, requested, source.model(design), Vec::new())
                    })
                    .collect();
                let mut done = 0;
                for chunk in inbox {
                    let is_due = (done + chunk.len() as u64) / period > done / period;
                    done += chunk.len() as u64;
                    for (_, requested, model, timeline) in &mut runs {
                        model.run(&chunk);
                        if let Some(popularity) = popularity
                            .filter(|_| *requested && (is_due || Some(done) == source.len()))
                        {
                            timeline.push(Snapshot::take(model, popularity, done, timeline.last()));
                        }
                    }
                }
                let finish =
                    |(at, requested, model, timeline): (usize, bool, Model, Vec<Snapshot>)| {
                        let hot_keys = popularity
                            .filter(|_| requested)
                            .map(|popularity| HotKeys::count(&model, popularity));
                        (
                            at,
                            Run {
                                design: model.design,
                                requested,
                                stats: model.stats,
                                timeline,
                                hot_keys,
                            },
                        )
                    };
                runs.into_iter().map(finish).collect::<Vec<_>>()
            });
            (chunks, handle)
        };
        let (senders, handles): (Vec<_>, Vec<_>) = (0..threads).map(start_thread).unzip();
        let streamed = source.stream(period, |chunk| {
            progress.inc(chunk.len() as u64);
            let chunk = Arc::new(chunk);
            // A thread that is gone has panicked, which joining it reports.
            senders.iter().for_each(|sender| drop(sender.send(chunk.clone())));
        });
        drop(senders);
        let mut runs = Vec::new();
        for handle in handles {
            runs.extend(handle.join().map_err(|_| anyhow!("a simulation failed"))?);
        }
        streamed?;
        runs.sort_by_key(|(at, _)| *at);
        Ok((progress.position(), runs.into_iter().map(|(_, run)| run).collect()))
    })
}
