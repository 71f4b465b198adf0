//! Starts the appliance's threads, and hears of any that fails.

use std::thread;

use anyhow::{Result, anyhow};
use crossbeam_channel::{Receiver, Sender, bounded};

use crate::server::host::process;

/// The thread that makes the table resident after a start, and then ends.
pub const PREFAULT_THREAD: &str = "prefault";

type Job = Box<dyn FnOnce() -> Result<()> + Send>;

/// Threads that are set up but do not start until privileges have been dropped.
#[derive(Default)]
pub struct Threads(Vec<(String, Option<usize>, Job)>);

impl Threads {
    pub fn add(
        &mut self,
        name: String,
        core: Option<usize>,
        job: impl FnOnce() -> Result<()> + Send + 'static,
    ) {
        self.0.push((name, core, Box::new(job)));
    }

    /// Returns where their failures arrive.
    pub fn start(self) -> Result<Receiver<anyhow::Error>> {
        let (failed, failures): (Sender<anyhow::Error>, _) = bounded(self.0.len());
        for (name, core, job) in self.0 {
            let failed = failed.clone();
            thread::Builder::new().name(name.clone()).spawn(move || {
                let pinned = move || core.map_or(Ok(()), process::pin).and_then(|()| job());
                let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(pinned));
                if let Err(error) = outcome.unwrap_or_else(|_| Err(anyhow!("it panicked"))) {
                    let _ = failed.send(error.context(format!("{name} stopped")));
                }
            })?;
        }
        Ok(failures)
    }
}
