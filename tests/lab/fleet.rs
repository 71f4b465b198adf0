//! Three nodes, each with its own appliance, while one appliance is killed and restarted.

use std::thread::{self, sleep};
use std::time::Duration;

use crate::support::*;

const NODES: [&str; 3] = ["198.51.100.2:11211", "198.51.100.6:11211", "198.51.100.10:11211"];

/// Runs `clients` in the hub while the first node's appliance dies and comes back.
fn through_a_restart(hub: &Namespace, clients: impl FnOnce() + Send) {
    let nodes = [0, 1, 2].map(|number| {
        let node = Namespace::new().unwrap();
        hub.connect(&node, &format!("node{number}"), 1).unwrap();
        hub.run(&format!("ip address add 198.51.100.{}/30 dev node{number}", 4 * number + 1))
            .unwrap();
        node.run(&format!("ip address add 198.51.100.{}/30 dev node{number}", 4 * number + 2))
            .unwrap();
        node.run(&format!("ip route add default via 198.51.100.{}", 4 * number + 1)).unwrap();
        node
    });
    let _servers =
        nodes.each_ref().map(|node| custom_memcached(node, "-U 11211 -t 1", listens(LOOPBACK)));
    let mut appliances = nodes.each_ref().map(|node| appliance_in(node, ""));
    thread::scope(|scope| {
        scope.spawn(clients);
        eventually("hits", || appliances[0].scrape().unwrap().sum("hits_total", &[]) > 100.0);
        appliances[0].process.signal(Signal::SIGKILL).unwrap();
        sleep(Duration::from_millis(500));
        appliances[0] = appliance_in(&nodes[0], "--take-over");
    });
    appliances.iter().for_each(|appliance| assert!(metric(appliance, "hits_total", &[]) > 100.0));
}

#[test]
fn behind_twemproxy() {
    let lab = lab!();
    let config = tempfile::NamedTempFile::new().unwrap();
    let servers: String = NODES.iter().map(|node| format!("   - {node}:1\n")).collect();
    std::fs::write(&config, format!("fleet:\n  listen: {SERVER}\n  distribution: ketama\n  hash: murmur\n  auto_eject_hosts: false\n  timeout: 2000\n  servers:\n{servers}")).unwrap();
    let mut proxy =
        lab.server.spawn("nutcracker", &format!("-c {}", config.path().display()), None).unwrap();
    proxy.wait_until("twemproxy", || lab.client.enter(listens("192.0.2.2:11211"))).unwrap();
    through_a_restart(&lab.server, || {
        let keyspace = stored_keys(&lab, 1000, ValueSize(32, 32));
        let mixed = Load {
            writes: 0.05,
            duration: Duration::from_secs(6),
            no_preload: true,
            ..load(Transport::Tcp, 1000, u64::MAX)
        };
        assert_eq!(run(&lab, &mixed, &keyspace).absent, 0);
        let sweep = run(
            &lab,
            &Load { zipf: 0.0, no_preload: true, ..load(Transport::Tcp, 1000, 20_000) },
            &keyspace,
        );
        assert_eq!((sweep.answered, sweep.absent), (20_000, 0));
    });
}

#[test]
fn with_a_clients_consistent_hashing() {
    let lab = lab!();
    let script = r#"
import random, sys, time
from pymemcache.client.hash import HashClient
from pymemcache.exceptions import MemcacheError
client = HashClient(sys.argv[1:], timeout=5, retry_attempts=1000, retry_timeout=0, default_noreply=False)
def insist(call):
    for _ in range(200):
        try: return call()
        except (OSError, MemcacheError): time.sleep(0.01)
    raise SystemExit("the node stayed away")
random.seed(1)
stored = {f"key{n}": 0 for n in range(300)}
for key in stored: assert client.set(key, 0)
end = time.time() + 6
while time.time() < end:
    key = random.choice(list(stored))
    if random.random() < 0.05:
        stored[key] += 1
        assert insist(lambda: client.set(key, stored[key]))
    assert insist(lambda: client.get(key)) == b"%d" % stored[key]
assert client.get_many(list(stored)) == {key: b"%d" % n for key, n in stored.items()}
"#;
    through_a_restart(&lab.server, || {
        let output = lab
            .server
            .command("/usr/bin/python3", None)
            .args(["-c", script])
            .args(NODES)
            .output()
            .unwrap();
        assert!(output.status.success(), "{}", text(&output.stderr));
    });
}
