//! The appliance on the TCP path that `TCP_PATH` names. `make test` runs the tests of these modules
//! on both, and each must show that its connections took that path.

use std::ops::{Deref, DerefMut};
use std::path::Path;

use xdp_cache::internals::{self, Namespace};

const ON_BOTH_PATHS: [&str; 9] = [
    "backpressure",
    "caching",
    "clients",
    "consistency",
    "differential",
    "faults",
    "limits",
    "monitoring",
    "ordering",
];

pub struct Appliance<'a>(internals::Appliance<'a>);

fn is_relay() -> bool {
    std::env::var("TCP_PATH").is_ok_and(|path| path == "relay")
}

fn with_path(arguments: &str) -> String {
    format!("{arguments}{}", if is_relay() { " --tcp-path relay" } else { "" })
}

impl<'a> Appliance<'a> {
    pub fn spawn(
        namespace: &'a Namespace,
        binary: &Path,
        arguments: &str,
        core: Option<usize>,
    ) -> anyhow::Result<Self> {
        internals::Appliance::spawn(namespace, binary, &with_path(arguments), core).map(Self)
    }

    pub fn start(
        namespace: &'a Namespace,
        binary: &Path,
        arguments: &str,
        core: Option<usize>,
    ) -> anyhow::Result<Self> {
        internals::Appliance::start(namespace, binary, &with_path(arguments), core).map(Self)
    }

    /// A test whose appliance ends before it is dropped calls this itself.
    pub fn assert_tcp_path(&self) {
        let scrape = self.settled_scrape().unwrap();
        let [xdp, relay] =
            ["xdp", "relay"].map(|path| scrape.sum("tcp_accepted_total", &[("path", path)]));
        // Loopback and overflow are the relay's on either path.
        assert!(
            if is_relay() { xdp == 0.0 } else { xdp > 0.0 || relay == 0.0 },
            "{xdp} by the workers and {relay} by the relay"
        );
    }
}

impl Drop for Appliance<'_> {
    fn drop(&mut self) {
        let thread = std::thread::current();
        let module = thread.name().and_then(|name| name.split("::").next()).unwrap_or_default();
        let is_running = matches!(self.process.exit_status(), Ok(None));
        if ON_BOTH_PATHS.contains(&module) && is_running && !std::thread::panicking() {
            self.assert_tcp_path();
        }
    }
}

impl<'a> Deref for Appliance<'a> {
    type Target = internals::Appliance<'a>;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl DerefMut for Appliance<'_> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.0
    }
}
