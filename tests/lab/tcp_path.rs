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

fn is_on_both_paths() -> bool {
    let thread = std::thread::current();
    ON_BOTH_PATHS
        .contains(&thread.name().and_then(|name| name.split("::").next()).unwrap_or_default())
}

/// These tests make few requests on a connection, so it is borrowed as soon and as often as can be.
fn with_path(arguments: &str) -> String {
    let path = match (is_relay(), is_on_both_paths()) {
        (true, _) => " --tcp-path relay",
        (false, true) => " --borrow-after 0",
        (false, false) => "",
    };
    format!("{arguments}{path}")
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
        // Loopback is the relay's on either path, and a connection may end before it is borrowed.
        let borrows = scrape.sum("tcp_borrows_total", &[]);
        let tcp = ("transport", "tcp");
        let hits =
            scrape.sum("hits_total", &[tcp]) - scrape.sum("hits_total", &[tcp, ("queue", "relay")]);
        assert!(
            match is_relay() {
                true => xdp + borrows == 0.0,
                false => (xdp > 0.0 || relay == 0.0) && (borrows > 0.0 || hits < 1000.0),
            },
            "{xdp} came by the workers and {relay} by the relay; {borrows} borrows and {hits} hits"
        );
    }
}

impl Drop for Appliance<'_> {
    fn drop(&mut self) {
        let is_running = matches!(self.process.exit_status(), Ok(None));
        if is_on_both_paths() && is_running && !std::thread::panicking() {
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
