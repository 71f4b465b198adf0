//! Real clients, unchanged.

use crate::support::*;

#[test]
fn memcaslap_verifies_over_udp_and_tcp() {
    let lab = lab!();
    let (_memcached, appliance) = (memcached(&lab), appliance(&lab, ""));
    for (flag, transport) in [("--udp", "udp"), ("", "tcp")] {
        let report = lab
            .client
            .run(&format!(
                "timeout 60 memcaslap -s {SERVER} {flag} -v 1.0 -T 1 -c 16 -w 1k -X 100 -x 50000"
            ))
            .unwrap();
        for line in ["verify_failed: 0\n", "verify_misses: 0\n", "get_misses: 0\n"] {
            assert!(report.contains(line), "{report}");
        }
        assert!(metric(&appliance, "hits_total", &[("transport", transport)]) > 10_000.0);
    }
}

#[test]
fn memccapable_passes_all_54() {
    let lab = lab!();
    let (_memcached, _appliance) = (memcached(&lab), appliance(&lab, ""));
    let report = lab.client.run("memccapable -h 192.0.2.2 -p 11211 -t 10").unwrap();
    assert_eq!(report.matches("[pass]").count(), 54, "{report}");
}

#[test]
fn pymemcache_works() {
    let lab = lab!();
    let (_memcached, appliance) = (memcached(&lab), appliance(&lab, ""));
    let script = r#"
from pymemcache.client.base import Client
c = Client(("192.0.2.2", 11211), timeout=10)
for n in range(50):
    c.set("a", n); c.set_many({"b": n, "c": "x" * 5000})
    assert c.get("a") == c.get("a") == b"%d" % n
    assert c.incr("b", 2) == n + 2 and c.get_many(["a", "b", "none"]) == {"a": b"%d" % n, "b": b"%d" % (n + 2)}
    _, cas = c.gets("a")
    assert c.cas("a", "won", cas) and not c.cas("a", "lost", cas) and c.get("a") == b"won"
    c.append("a", "!"); assert c.get("a") == b"won!" and len(c.get("c")) == 5000
    c.delete("a"); assert c.get("a") is None
c.flush_all(); assert c.get("b") is None and c.stats()[b"cmd_flush"] == 1
"#;
    let output =
        lab.client.command("/usr/bin/python3", None).args(["-c", script]).output().unwrap();
    assert!(output.status.success(), "{}", text(&output.stderr));
    assert!(metric(&appliance, "hits_total", &[]) >= 100.0);
}

#[test]
// Its text protocol never sends a get over UDP, to any server, so that pair is left out.
fn the_memcache_crate_works_on_both_transports_and_protocols() {
    let lab = lab!();
    let (_memcached, appliance) = (memcached(&lab), appliance(&lab, ""));
    for url in [
        "memcache://{}?timeout=10",
        "memcache://{}?protocol=ascii&timeout=10",
        "memcache+udp://{}?timeout=10",
    ] {
        let before = metric(&appliance, "hits_total", &[]);
        lab.client.enter(|| {
            let client = memcache::connect(url.replace("{}", &SERVER.to_string())).unwrap();
            client.set("k", 40, 0).unwrap();
            (0..3).for_each(|_| assert_eq!(client.get::<u64>("k").unwrap(), Some(40)));
            assert_eq!(client.increment("k", 2).unwrap(), 42);
            assert_eq!(client.get::<u64>("k").unwrap(), Some(42));
            assert!(client.delete("k").unwrap());
            assert_eq!(client.get::<u64>("k").unwrap(), None);
        });
        assert_eq!(metric(&appliance, "hits_total", &[]) - before, 2.0, "{url}");
    }
}
