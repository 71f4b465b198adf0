//! Replies follow the kernel's routes, neighbours and MTUs.

use super::side::*;
use crate::support::*;

/// Checks that values of one segment and of many get through both ways, and that a worker serves
/// those that are short.
fn assert_served(side: &Side, tcp: &mut Tcp) {
    let short = value(4000);
    side.local().set("several-segments", &short);
    side.borrow(tcp);
    // A worker whose segments were too long would lose them, and give the connection back.
    eventually("a worker to serve every one of a run of reads", || {
        let before = side.hits_by_workers("tcp");
        (0..200).for_each(|_| get(tcp, "several-segments", &short));
        side.workers().is_none() || side.hits_by_workers("tcp") - before >= 199.0
    });
    for len in [1200, 1400, 8000, 9500, 100_000] {
        store(tcp, "k", &value(len));
        get(tcp, "k", &value(len));
    }
}

#[test]
fn connections_are_borrowed_at_any_mtu() {
    at_once([1280, 1410, 1440, 9001], |mtu| {
        let script = &format!("ip link set NIC mtu {mtu}");
        let to = if mtu == 1410 { SERVER_V4 } else { SERVER_V6 };
        Setup { server: script, client: script, memcached: "-U 0", appliance: "" }
            .on_both(|side| assert_served(side, &mut side.connect(to)))
    });
}

#[test]
fn an_mtu_that_is_lowered_applies_to_open_connections_and_to_datagrams() {
    Setup::default().on_both(|side| {
        let (lab, value) = (side.lab, value(1350));
        let mut tcp = side.borrowed(&lab.client, SERVER_V4);
        side.local().set("datagram", &value);
        run_script(lab, &lab.client, "ip link set NIC mtu 1280");
        side.change("ip link set NIC mtu 1280");
        assert_served(side, &mut tcp);
        for to in BOTH_FAMILIES {
            assert_eq!(Udp::connect(&lab.client, to).heat("datagram"), found("datagram", &value));
        }
    });
}

#[test]
fn a_host_with_a_lone_address_needs_no_flags() {
    let server = "ip address flush dev NIC scope global
        ip address add 192.0.2.2/32 dev NIC
        ip route add default via 192.0.2.1 dev NIC onlink";
    Setup { server, ..Setup::default() }
        .on_both(|side| assert_served(side, &mut side.connect(SERVER_V4)));
}

#[test]
fn a_client_behind_a_router_needs_no_flags() {
    at_once(BOTH_FAMILIES, |to| {
        Setup::default()
            .on_both(|side| assert_served(side, &mut Tcp::connect(&side.behind_router(), to)))
    });
}

#[test]
fn connections_go_on_when_a_mac_address_changes() {
    let announce = "sysctl net.ipv4.conf.NIC.arp_notify=1 net.ipv6.conf.NIC.ndisc_notify=1";
    at_once(["client", "gateway", "server"], |whose| {
        Setup { server: announce, client: announce, ..Setup::default() }.on_both(|side| {
            let (lab, far) = (side.lab, (whose == "gateway").then(|| side.behind_router()));
            let from = far.as_ref().unwrap_or(&lab.client);
            let mut open = BOTH_FAMILIES.map(|to| side.borrowed(from, to));
            let host = if whose == "server" { &lab.server } else { &lab.client };
            run_script(lab, host, "ip link set NIC address 02:00:00:00:00:09");
            for tcp in &mut open {
                store(tcp, "k", "v");
                side.borrow(tcp);
            }
        })
    });
}

#[test]
fn replies_leave_by_another_interface_once_the_route_does() {
    // The client takes replies only from the interface by which the server routes them.
    let only_by_second = &chain("filter", "input", "iifname NIC th sport 11211 drop");
    let loosely = "sysctl net.ipv4.conf.all.rp_filter=2";
    Setup { server: loosely, client: loosely, ..Setup::default() }.on_both(|side| {
        let lab = side.lab;
        lab.client.connect(&lab.server, "second", 1).unwrap();
        run_script(lab, &lab.client, "ip address add 198.51.100.1/24 dev second");
        run_script(lab, &lab.server, "ip address add 198.51.100.2/24 dev second");
        let mut tcp = side.borrowed(&lab.client, SERVER_V4);
        side.change("ip route add 192.0.2.1 via 198.51.100.1 src 192.0.2.2");
        run_script(lab, &lab.client, only_by_second);
        side.assert_never_borrowed(&mut tcp);
        side.assert_never_borrowed(&mut side.connect(SERVER_V4));
        assert_eq!(Udp::connect(&lab.client, SERVER_V4).heat(SHORT.0), found(SHORT.0, SHORT.1));
    });
}

/// Times a value that is a little too long for one segment on a path of 1,400 bytes, whose router
/// says so. The kernel may have learnt that from an earlier connection.
fn assert_path_mtu_is_found(is_known: bool) {
    Setup::default().assert_no_stall(millis(100), |side| {
        let (far, value) = (side.behind_router(), value(1380));
        let narrow = "ip route add 198.51.100.2 dev far mtu lock 1400
            ip route add 2001:db8:1::2 dev far mtu lock 1400";
        run_script(side.lab, &side.lab.client, narrow);
        side.local().set("k", &value);
        let mut times = Times::new();
        for to in BOTH_FAMILIES {
            if is_known {
                let mut tcp = Tcp::connect(&far, to);
                times.push((format!("new, to {to}"), time(|| get(&mut tcp, "k", &value))));
            }
            let mut tcp = side.borrowed(&far, to);
            times.push((format!("borrowed, to {to}"), time(|| get(&mut tcp, "k", &value))));
        }
        times
    });
}

#[test]
fn a_path_mtu_that_the_kernel_has_learnt_holds_for_later_connections() {
    assert_path_mtu_is_found(true);
}

#[test]
fn a_packet_too_big_for_a_borrowed_connection_is_acted_on_at_once() {
    assert_path_mtu_is_found(false);
}
