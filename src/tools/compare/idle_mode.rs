//! What cores do when they have no work.
//!
//! A core that sleeps wakes late, above all in a virtual machine, and that delay would pass for the
//! server's. So idle cores poll while a server is measured, where the machine allows it.

use std::fs::File;
use std::io::Write;

use anyhow::{Context, Result};
use serde::Serialize;

/// The kernel's limit on wake-up latency, which a request lowers for as long as its file is open.
const LATENCY_REQUESTS: &str = "/dev/cpu_dma_latency";
const DRIVER: &str = "/sys/devices/system/cpu/cpuidle/current_driver";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum IdleMode {
    /// As the machine is set up.
    Sleeping,
    Polling,
}

impl IdleMode {
    /// The mode that wakes soonest, of those that this machine offers.
    pub fn best() -> Self {
        let has_driver = std::fs::read_to_string(DRIVER).is_ok_and(|name| name.trim() != "none");
        if has_driver && File::options().write(true).open(LATENCY_REQUESTS).is_ok() {
            Self::Polling
        } else {
            Self::Sleeping
        }
    }

    /// Runs `work` with every core in this mode.
    pub fn during<T>(self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let _request = (self == Self::Polling).then(request_no_latency).transpose()?;
        work()
    }
}

fn request_no_latency() -> Result<File> {
    let file = File::options().write(true).open(LATENCY_REQUESTS);
    file.and_then(|mut file| file.write_all(&0_i32.to_ne_bytes()).map(|()| file))
        .with_context(|| format!("cannot keep the cores awake; allow writing {LATENCY_REQUESTS}"))
}
