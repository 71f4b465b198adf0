//! Connections move between memcached and the appliance when it starts, stops or is killed.
//! `restart` and `startup` have what happens on a kernel without the means.

/// A lab whose kernel can move connections. On an older one the test ends here, loudly.
macro_rules! moving_lab {
    () => {{
        if !$crate::support::kernel_moves_connections() {
            return $crate::support::skip("NEEDS LINUX 6.9 OR LATER");
        }
        lab!()
    }};
}

mod kills;
mod pools;
mod starts;
mod stops;
mod streams;

use std::path::Path;

use crate::support::*;

const SERVER_V4: &str = "192.0.2.2:11211";

/// A remote and a local client of each IP family: where it is, and what it connects to.
fn ways_in(lab: &Lab) -> [(&Namespace, &'static str); 4] {
    let (client, server) = (&lab.client, &lab.server);
    [(client, SERVER_V4), (client, SERVER_V6), (server, LOOPBACK), (server, "[::1]:11211")]
}

/// Starts the appliance without waiting for its cache.
fn spawn_appliance<'a>(lab: &'a Lab, arguments: &str) -> Appliance<'a> {
    let arguments = format!("--memory 8M {arguments}");
    Appliance::spawn(&lab.server, Path::new(BINARY), &arguments, None).unwrap()
}

/// Whether the appliance has moved so many connections to itself, and has served hits on them.
fn serves(appliance: &Appliance, connections: usize) -> bool {
    let scrape = appliance.scrape().unwrap();
    assert_eq!(scrape.sum("connections_reset_total", &[]), 0.0, "{}", appliance.process.log());
    scrape.sum("tcp_connections", &[]) == connections as f64
        && scrape.sum("connections_moved_total", &[]) >= connections as f64
        && scrape.sum("hits_total", &[("transport", "tcp")]) >= 20.0
}

/// Checks that a stopped appliance gave memcached so many connections, and closed none.
#[track_caller]
fn assert_handed_over(appliance: &Appliance, connections: usize) {
    let log = appliance.process.log();
    let last = |name| log.split_whitespace().rev().find_map(|word| word.strip_prefix(name));
    let expected = connections.to_string();
    assert_eq!((last("moved="), last("closed=")), (Some(&*expected), Some("0")), "{log}");
}

#[track_caller]
fn stop(mut appliance: Appliance, connections: usize) {
    appliance.process.stop().unwrap();
    assert_handed_over(&appliance, connections);
}
