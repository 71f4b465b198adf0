//! Several interfaces, NICs that are taken, addresses that leave, and how the appliance says that
//! clients are left to the relay.

use std::path::Path;

use xdp_cache::internals::{DEFAULT_METRICS, Scrape, http_get};

use crate::support::*;

fn limited(appliance: &Appliance) -> [f64; 2] {
    let scrape = appliance.settled_scrape().unwrap();
    ["tcp", "udp"].map(|transport| scrape.sum("fast_path_limited", &[("transport", transport)]))
}

#[test]
fn every_interface_that_is_named_takes_the_fast_path() {
    let (lab, side) = (lab!(), Namespace::new().unwrap());
    side.connect(&lab.server, "side", 1).unwrap();
    side.run("ip address add 198.51.100.1/24 dev side").unwrap();
    lab.server.run("ip address add 198.51.100.2/24 dev side").unwrap();
    let _memcached = memcached(&lab);
    Tcp::connect(&lab.client, SERVER).set("k", "v");
    let both = format!("--interface {} --interface side", lab.interface);
    for (arguments, frames, tcp_is_limited) in [("", 2.0, 1.0), (&both, 4.0, 0.0)] {
        let appliance = appliance(&lab, arguments);
        for (from, to) in [(&lab.client, "192.0.2.2:11211"), (&side, "198.51.100.2:11211")] {
            assert_eq!(Udp::connect(from, to).heat("k"), found("k", "v"));
        }
        assert_eq!(metric(&appliance, "frames_received_total", &[]), frames);
        assert_eq!(limited(&appliance)[0], tcp_is_limited);
    }
}

#[test]
fn the_relay_serves_a_second_memcached_until_the_nic_is_free() {
    let lab = lab!();
    let _first_memcached = memcached(&lab);
    let _second_memcached =
        custom_memcached(&lab.server, "-p 11311 -U 11311", listens("127.0.0.1:11311"));
    let mut first = lab.server.spawn(BINARY, "--memory 8M --metrics 9152", None).unwrap();
    let first_scrape = || lab.server.enter(|| Scrape::fetch(address("127.0.0.1:9152")));
    first
        .wait_until("the first", || first_scrape().is_ok_and(|own| own.sum("ready", &[]) == 1.0))
        .unwrap();
    let second = appliance(&lab, "--port 11311 --user nobody");
    let (_, page) = lab.server.enter(|| http_get(DEFAULT_METRICS, "/readyz")).unwrap();
    for said in [page, second.process.log()] {
        assert!(said.contains("the relay serves") && said.contains("already attached"), "{said}");
    }
    assert_eq!(limited(&second), [1.0; 2]);
    let addresses = ["192.0.2.2:11211", "192.0.2.2:11311"];
    addresses.iter().for_each(|to| Tcp::connect(&lab.client, to).set("k", to));
    for to in addresses {
        assert_eq!(Udp::connect(&lab.client, to).heat("k"), found("k", to));
    }
    assert_eq!(metric(&second, "hits_total", &[("queue", "relay")]), 1.0);
    assert_eq!(first_scrape().unwrap().sum("frames_received_total", &[]), 2.0);

    first.stop().unwrap();
    eventually("the second to take the fast path", || {
        assert_eq!(Udp::connect(&lab.client, addresses[1]).heat("k"), found("k", addresses[1]));
        metric(&second, "frames_received_total", &[]) > 0.0
    });
}

#[test]
fn clients_beyond_the_subnet_get_fast_tcp_and_what_holds_their_udp_back_is_said() {
    let lab = lab!();
    lab.client.run(&format!("ip address add 203.0.113.1/32 dev {}", lab.interface)).unwrap();
    lab.client
        .run(&format!("ip route add 192.0.2.2 dev {} src 203.0.113.1", lab.interface))
        .unwrap();
    let _memcached = memcached(&lab);
    let report = lab.server.run(&format!("{BINARY} check")).unwrap();
    assert!(!report.contains("`-c"), "{report}");
    let plain = appliance(&lab, "");
    for said in [report, plain.process.log()] {
        assert!(said.contains("beyond the interface's subnets"), "{said}");
    }
    let mut tcp = Tcp::connect(&lab.client, SERVER);
    tcp.set("k", "v");
    eventually("the connection to be borrowed", || {
        (0..50).for_each(|_| assert_eq!(tcp.ask("get k\r\n"), found("k", "v")));
        plain.scrape().unwrap().sum("tcp_connections", &[("path", "xdp")]) == 1.0
    });
    assert_eq!(limited(&plain), [0.0, 1.0]);
    lab.server
        .run("nft table inet t { chain c { type filter hook input priority 0 ; tcp dport 22 drop ; } ; }")
        .unwrap();
    eventually("/readyz to name the firewall", || {
        let answer = lab.server.enter(|| http_get(DEFAULT_METRICS, "/readyz")).unwrap();
        matches!(answer, (200, page) if page.contains("the firewall has"))
    });
    drop((tcp, plain));
    assert_eq!(limited(&appliance(&lab, "--allow 203.0.113.0/24")), [0.0; 2]);
}

#[test]
fn memcached_stays_reachable_at_one_address_when_the_other_leaves() {
    let lab = lab!();
    let (own, floating) = ("192.0.2.2:11211", "198.51.100.9:11211");
    let change = |verb: &str, net: &str| {
        lab.server.run(&format!("ip address {verb} {net} dev {}", lab.interface)).unwrap()
    };
    change("add", "198.51.100.9/32");
    let _memcached =
        custom_memcached(&lab.server, "-l 198.51.100.9,192.0.2.2 -U 11211", listens(own));
    let arguments = "--standby --memory 8M";
    let mut appliance = Appliance::start(&lab.server, Path::new(BINARY), arguments, None).unwrap();
    assert!(appliance.process.log().contains(&format!("backend={own}")));

    // The address that looked the less likely to leave is the one that does.
    lab.server.run(&format!("ip route add 192.0.2.1 dev {}", lab.interface)).unwrap();
    lab.client.run(&format!("ip route add 198.51.100.9 dev {}", lab.interface)).unwrap();
    change("delete", "192.0.2.2/24");
    let log = || appliance.process.log();
    eventually("another start", || log().contains(&format!("backend={floating}")));
    assert!(log().contains("192.0.2.2 has left this host"));
    appliance.wait_for_readiness(200).unwrap();
    Tcp::connect(&lab.client, floating).set("k", "v");
    change("add", "192.0.2.2/24");
    assert_eq!(Udp::connect(&lab.client, own).heat("k"), found("k", "v"));
}
