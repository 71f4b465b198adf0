//! The appliance as a process in a lab.

use std::path::Path;

use anyhow::Result;

use super::{Namespace, Process};
use crate::server::metrics::{self, Scrape};
use crate::server::{DEFAULT_METRICS, PREFAULT_THREAD};

pub struct Appliance<'a> {
    pub process: Process,
    namespace: &'a Namespace,
}

impl<'a> Appliance<'a> {
    /// Starts `binary` without waiting for it.
    pub fn spawn(
        namespace: &'a Namespace,
        binary: &Path,
        arguments: &str,
        core: Option<usize>,
    ) -> Result<Self> {
        Ok(Self { process: namespace.spawn(binary, arguments, core)?, namespace })
    }

    /// Returns once it is caching, and its table is resident.
    pub fn start(
        namespace: &'a Namespace,
        binary: &Path,
        arguments: &str,
        core: Option<usize>,
    ) -> Result<Self> {
        let mut appliance = Self::spawn(namespace, binary, arguments, core)?;
        appliance.wait_for_readiness(200)?;
        super::wait_until("its table to be resident", || {
            Ok(!appliance.process.has_thread(PREFAULT_THREAD)?)
        })?;
        Ok(appliance)
    }

    /// Waits until `/readyz` has this status.
    pub fn wait_for_readiness(&mut self, status: u16) -> Result<()> {
        let answer = || self.namespace.enter(|| metrics::get(DEFAULT_METRICS, "/readyz"));
        self.process.wait_until(&format!("/readyz to answer {status}"), || {
            answer().is_ok_and(|(own, _)| own == status)
        })
    }

    /// Its metrics, which may lag by a report.
    pub fn scrape(&self) -> Result<Scrape> {
        Ok(self.namespace.enter(|| Scrape::fetch(DEFAULT_METRICS))?)
    }

    /// Its metrics, once every thread has reported all that has happened so far.
    pub fn settled_scrape(&self) -> Result<Scrape> {
        std::thread::sleep(3 * crate::server::event_loop::TICK);
        self.scrape()
    }
}
