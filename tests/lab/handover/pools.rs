//! pymemcache, libmemcached and twemproxy see no error, no wrong count and no long wait.

use std::collections::BTreeSet;
use std::thread::sleep;
use std::time::Duration;

use super::{serves, stop};
use crate::support::*;

/// Those that `pools.py` has to the server: two for each library, and the proxy's one.
const CONNECTIONS: usize = 5;
const PROXY_PORT: u16 = 22121;

struct Pools<'a> {
    clients: Process,
    _proxy: Process,
    namespace: &'a Namespace,
    first_addresses: BTreeSet<String>,
}

/// The clients' ends of their connections to the server.
fn addresses(namespace: &Namespace) -> BTreeSet<String> {
    let sockets = namespace.run("ss -Htn state established dport = :11211").unwrap();
    sockets.lines().map(|line| line.split_whitespace().nth(2).unwrap().into()).collect()
}

impl<'a> Pools<'a> {
    fn start(namespace: &'a Namespace, mode: &str, host: &str) -> Self {
        let (config, listen) =
            (tempfile::NamedTempFile::new().unwrap(), format!("127.0.0.1:{PROXY_PORT}"));
        let settings = format!("pool:\n  listen: {listen}\n  servers:\n   - {host}:11211:1\n");
        std::fs::write(&config, settings).unwrap();
        let arguments = format!("-c {}", config.path().display());
        let mut proxy = namespace.spawn("nutcracker", &arguments, None).unwrap();
        proxy.wait_until("twemproxy", || namespace.enter(listens(&listen))).unwrap();

        let mut command = namespace.command("/usr/bin/python3", None);
        command.args(["-c", include_str!("pools.py"), mode, host, &PROXY_PORT.to_string()]);
        let clients = Process::start(&mut command).unwrap();
        eventually("the clients to connect", || !clients.log().is_empty());
        assert_eq!(clients.log().trim(), "connected");
        let first_addresses = addresses(namespace);
        assert_eq!(first_addresses.len(), CONNECTIONS);
        Self { clients, _proxy: proxy, namespace, first_addresses }
    }

    fn assert_no_fault(&self, appliance: &Appliance) {
        assert_eq!(self.clients.log().trim(), "connected", "{}", appliance.process.log());
    }

    /// A client may replace a connection without reporting an error, so their ports are compared.
    fn finish(mut self) {
        assert_eq!(addresses(self.namespace), self.first_addresses, "{}", self.clients.log());
        self.clients.stop().unwrap();
    }
}

#[test]
fn pools_count_exactly_through_twenty_starts_and_stops() {
    let lab = moving_lab!();
    let _memcached = memcached(&lab);
    let pools = [(&lab.client, "192.0.2.2"), (&lab.server, "127.0.0.1")]
        .map(|(namespace, host)| Pools::start(namespace, "count", host));
    for round in 0..20 {
        let appliance = appliance(&lab, "");
        eventually(&format!("the pools to be served in round {round}"), || {
            pools.iter().for_each(|pools| pools.assert_no_fault(&appliance));
            let scrape = appliance.scrape().unwrap();
            // Every other stop meets borrowed connections.
            serves(&appliance, 2 * CONNECTIONS)
                && (round % 2 == 0 || scrape.sum("tcp_connections", &[("path", "xdp")]) > 0.0)
        });
        stop(appliance, 2 * CONNECTIONS);
    }
    pools.into_iter().for_each(Pools::finish);
}

#[test]
fn pools_that_only_read_go_on_through_kills() {
    let lab = moving_lab!();
    let _memcached = memcached(&lab);
    let pools = Pools::start(&lab.client, "read", "192.0.2.2");
    for round in 0..3 {
        let appliance = appliance(&lab, "");
        eventually(&format!("the pools to be borrowed in round {round}"), || {
            pools.assert_no_fault(&appliance);
            let borrowed = appliance.scrape().unwrap().sum("tcp_connections", &[("path", "xdp")]);
            serves(&appliance, CONNECTIONS) && borrowed == CONNECTIONS as f64
        });
        appliance.process.signal(Signal::SIGKILL).unwrap();
        // This is longer than a request may wait, so the next appliance cannot be what saves them.
        sleep(Duration::from_millis(600));
        pools.assert_no_fault(&appliance);
    }
    pools.finish();
}
