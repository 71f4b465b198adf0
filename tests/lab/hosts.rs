//! Hosts that are not one plain NIC. `make vm-test` has bonds, VLANs and
//! real drivers.

use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use xdp_cache::internals::Interface;

use crate::support::*;

fn check(lab: &Lab, arguments: &str) -> String {
    lab.server.run(&format!("{BINARY} check {arguments}")).unwrap()
}

fn has_program(namespace: &Namespace, name: &str) -> bool {
    namespace.enter(|| Interface::find(Some(name))).unwrap().xdp_program.is_some()
}

/// Reads `k` over 20 flows, and returns how many of the 40 reads the workers served.
fn read_by_workers(appliance: &Appliance, from: &Namespace, to: &str) -> f64 {
    let before = metric(appliance, "frames_received_total", &[]);
    (0..20).for_each(|_| assert_eq!(Udp::connect(from, to).heat("k"), found("k", "v")));
    metric(appliance, "frames_received_total", &[]) - before
}

/// Leaves the server a /32, and a default route to reach the client by.
fn give_lone_address(lab: &Lab) {
    let name = &lab.interface;
    for line in [
        format!("ip address flush dev {name} scope global"),
        format!("ip address add 192.0.2.2/32 dev {name}"),
        format!("ip route add default via 192.0.2.1 dev {name} onlink"),
    ] {
        lab.server.run(&line).unwrap();
    }
}

fn store(namespace: &Namespace) {
    Tcp::connect(namespace, LOOPBACK).set("k", "v");
}

#[test]
fn a_masters_members_take_the_fast_path_and_one_may_be_blocked_or_removed() {
    let lab = lab!();
    let (name, side) = (&lab.interface, Namespace::new().unwrap());
    side.connect(&lab.server, "side", 2).unwrap();
    side.run("ip address add 192.0.2.3/24 dev side").unwrap();
    for line in [
        &format!("ip address flush dev {name}"),
        "ip link add br0 address 02:00:00:00:00:07 up type bridge",
        &format!("ip link set {name} master br0"),
        "ip link set side master br0",
        "ip address add 192.0.2.2/24 dev br0",
        "ip route add default via 192.0.2.1",
    ] {
        lab.server.run(line).unwrap();
    }
    let (_memcached, mut appliance) = (memcached(&lab), appliance(&lab, "--user nobody"));
    store(&lab.server);
    assert_eq!(
        [name, "side", "br0"].map(|name| has_program(&lab.server, name)),
        [true, true, false]
    );
    for from in [&lab.client, &side] {
        assert_eq!(read_by_workers(&appliance, from, "192.0.2.2:11211"), 40.0);
    }

    let blocked = Udp::connect(&side, SERVER);
    lab.server.run("bridge link set dev side state 0").unwrap();
    eventually("the port's frames to be left to the bridge", || {
        blocked.send(1, "get k\r\n");
        blocked.drain().is_empty()
    });
    lab.server.run("ip link delete side").unwrap();
    eventually("the log", || appliance.process.log().contains("device was removed"));
    appliance.wait_for_readiness(200).unwrap();
    assert_eq!(read_by_workers(&appliance, &lab.client, "192.0.2.2:11211"), 40.0);
}

#[test]
fn jumbo_frames_keep_native_mode_and_get_through() {
    let lab = lab!();
    for side in [&lab.client, &lab.server] {
        side.run(&format!("ip link set {} mtu 9000", lab.interface)).unwrap();
    }
    let (_memcached, appliance) = (memcached(&lab), appliance(&lab, ""));
    store(&lab.server);
    assert_eq!(metric(&appliance, "info", &[("xdp_mode", "copy")]), 1.0);
    assert!(appliance.process.log().contains("refused zero-copy mode: an MTU of 9000"));
    lab.client.run("ping -c 1 -W 5 -M do -s 8972 192.0.2.2").unwrap();
    assert_eq!(read_by_workers(&appliance, &lab.client, "192.0.2.2:11211"), 40.0);
    assert_eq!(Udp::connect(&lab.client, SERVER).ask(&set("big", &"v".repeat(8000))), "STORED\r\n");
}

#[test]
fn a_lone_address_takes_no_udp_and_without_tcp_the_nic_is_left_alone_until_it_has_a_subnet() {
    let lab = lab!();
    let name = &lab.interface;
    give_lone_address(&lab);
    let _memcached = memcached(&lab);
    store(&lab.server);
    let says_so =
        |text: &str| text.lines().any(|line| line.contains("/32") && line.contains("--allow"));
    assert!(says_so(&check(&lab, "")));

    let named = appliance(&lab, "--allow 192.0.2.0/24");
    assert_eq!(read_by_workers(&named, &lab.client, "192.0.2.2:11211"), 40.0);
    drop(named);

    let plain = appliance(&lab, "--user nobody --tcp-path relay");
    assert!(says_so(&plain.process.log()) && !has_program(&lab.server, name));
    assert_eq!(metric(&plain, "fast_path_open", &[]), 0.0);
    assert_eq!(read_by_workers(&plain, &lab.client, "192.0.2.2:11211"), 0.0);
    lab.server.run(&format!("ip address add 192.0.2.9/24 dev {name}")).unwrap();
    eventually("the fast path to open", || metric(&plain, "fast_path_open", &[]) == 1.0);
    assert_eq!(read_by_workers(&plain, &lab.client, "192.0.2.9:11211"), 40.0);
}

#[test]
fn tcp_is_fast_on_a_firewalled_lone_address_with_a_small_mtu() {
    let lab = lab!();
    let name = &lab.interface;
    give_lone_address(&lab);
    for line in [
        format!("ip link set {name} mtu 1280"),
        "nft table inet t { chain c { type filter hook input priority 0 ; tcp dport 22 drop ; } ; }".into(),
    ] {
        lab.server.run(&line).unwrap();
    }
    lab.client.run(&format!("ip link set {name} mtu 1280")).unwrap();
    let _memcached = custom_memcached(&lab.server, "", listens(LOOPBACK));
    let (report, appliance) = (check(&lab, ""), appliance(&lab, ""));
    assert!(report.contains("ok    fast path    open for TCP\n"), "{report}");
    for text in [report, appliance.process.log()] {
        assert!(!text.contains("relay serves") && !text.contains("--allow"), "{text}");
    }
    assert_eq!(metric(&appliance, "fast_path_open", &[]), 1.0);
    let mut tcp = Tcp::connect(&lab.client, SERVER);
    tcp.set("k", "v");
    (0..100).for_each(|_| assert_eq!(tcp.ask("get k\r\n"), found("k", "v")));
    assert_eq!(metric(&appliance, "tcp_connections", &[("path", "xdp")]), 1.0);
}

#[test]
fn a_memcached_on_loopback_leaves_the_nic_alone() {
    let lab = lab!();
    let _memcached = custom_memcached(&lab.server, "-l 127.0.0.1 -U 11211", listens(LOOPBACK));
    let appliance = appliance(&lab, "");
    assert!(!has_program(&lab.server, &lab.interface));
    assert_eq!(metric(&appliance, "info", &[("xdp_mode", "none")]), 1.0);
}

#[test]
fn queues_without_a_worker_are_pointed_out_alike_by_check_and_the_log() {
    let lab = lab!();
    let _memcached = memcached(&lab);
    for (queues, spread) in [("0", "equal 1"), ("1", "weight 0 1")] {
        let arguments = format!("--queues {queues}");
        let report = check(&lab, &arguments);
        let warning =
            report.lines().find_map(|line| line.strip_prefix("warn  queues")).unwrap().trim();
        let fix = format!("`ethtool -X {} {spread}`", lab.interface);
        assert!(warning.contains("50% of flows") && warning.ends_with(&fix), "{warning}");
        assert!(appliance(&lab, &arguments).process.log().contains(warning));
    }
}

/// Forwards connections from the server's port to `to`, as Docker's proxy does, until `stop`.
fn forward(lab: &Lab, listener: TcpListener, to: &str, stop: &AtomicBool) {
    listener.set_nonblocking(true).unwrap();
    while !stop.load(Relaxed) {
        let Ok((client, _)) = listener.accept() else {
            std::thread::sleep(Duration::from_millis(5));
            continue;
        };
        let server = lab.server.enter(|| TcpStream::connect(to)).unwrap();
        for (mut from, mut to) in
            [(client.try_clone().unwrap(), server.try_clone().unwrap()), (server, client)]
        {
            std::thread::spawn(move || {
                let _ = std::io::copy(&mut from, &mut to).and_then(|_| to.flush());
                let _ = to.shutdown(std::net::Shutdown::Write);
            });
        }
    }
}

#[test]
fn a_containers_published_port_is_refused_and_its_namespace_works() {
    let lab = lab!();
    let (container, inside) = (Namespace::new().unwrap(), "198.51.100.2:11211");
    container.connect(&lab.server, "eth0", 1).unwrap();
    container.run("ip address add 198.51.100.2/24 dev eth0").unwrap();
    container.run("ip route add default via 198.51.100.1").unwrap();
    lab.server.run("ip address add 198.51.100.1/24 dev eth0").unwrap();
    lab.server.run("sysctl net.ipv4.ip_forward=1 net.ipv4.conf.all.route_localnet=1").unwrap();
    let nat = |chain: &str, rule: &str| {
        lab.server.run(&format!("nft table ip nat {{ chain {chain} {{ type nat hook {chain} priority 0 ; {rule} ; }} ; }}")).unwrap()
    };
    let dnat = format!("th dport 11211 dnat to {inside}");
    nat("prerouting", &format!("meta l4proto {{ tcp, udp }} {dnat}"));
    let _memcached = custom_memcached(&container, "-U 11211", listens(LOOPBACK));
    let refused =
        |arguments: &str| refuses(&lab, BINARY, arguments, &["namespace", "nsenter --net"]);
    refused("");

    let (listener, stop) =
        (lab.server.enter(|| TcpListener::bind("0.0.0.0:11211")).unwrap(), AtomicBool::new(false));
    std::thread::scope(|scope| {
        scope.spawn(|| forward(&lab, listener, inside, &stop));
        let checked = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            refused("");
            refused("--backend 127.0.0.1:11211");
            // With an address of its own to serve, it is a memcached elsewhere like any other.
            // The host has NAT rules, so UDP clients must be named.
            let fronted = appliance(
                &lab,
                "--backend 127.0.0.1:11211 --listen 192.0.2.2:11311 --allow 192.0.2.1",
            );
            Tcp::connect(&lab.client, "192.0.2.2:11311").set("k", "v");
            assert_eq!(read_by_workers(&fronted, &lab.client, "192.0.2.2:11311"), 40.0);
            drop(fronted);
            nat("output", &format!("meta l4proto tcp {dnat}"));
            nat("postrouting", "ip saddr 127.0.0.0/8 oifname eth0 masquerade");
            refused("");
        }));
        stop.store(true, Relaxed);
        checked.unwrap();
    });

    let appliance = appliance_in(&container, "--allow 192.0.2.0/24");
    let udp = Udp::connect(&lab.client, SERVER);
    for (from, to) in
        [(&lab.client, "192.0.2.2:11211"), (&lab.server, LOOPBACK), (&container, LOOPBACK)]
    {
        Tcp::connect(from, to).set("k", to);
        assert_eq!(udp.heat("k"), found("k", to));
    }
    // Of the six reads only the first misses, since the later values are cached from their sets.
    assert_eq!(metric(&appliance, "hits_total", &[("queue", "0"), ("transport", "udp")]), 5.0);
}

#[test]
fn after_bursts_that_overflow_the_rings_each_frame_is_counted_once_and_misses_are_answered() {
    for mode in ["copy", "generic"] {
        let lab = lab!();
        let (_memcached, appliance) =
            (memcached(&lab), appliance(&lab, &format!("--xdp-mode {mode}")));
        let flows: Vec<Udp> = (0..16).map(|_| Udp::connect(&lab.client, SERVER)).collect();
        flows[0].ask("get k\r\n");
        for _ in 0..3 {
            appliance.process.signal(Signal::SIGSTOP).unwrap();
            (0..8000).for_each(|id| flows[usize::from(id) % 16].send(id, format!("get {id}\r\n")));
            lab.client.run("ping -c 1 -W 5 192.0.2.2").unwrap();
            appliance.process.signal(Signal::SIGCONT).unwrap();
            flows[0].drain();
        }
        eventually("every frame to be accounted for", || {
            let scrape = appliance.scrape().unwrap();
            let [redirected, received, sent] = ["redirected", "received", "sent"]
                .map(|what| scrape.sum(&format!("frames_{what}_total"), &[]));
            let [full, empty, other] =
                ["kernel_rx_ring_full", "kernel_fill_ring_empty", "kernel_other"]
                    .map(|reason| scrape.sum("drops_total", &[("reason", reason)]));
            assert_eq!(other, 0.0);
            full + empty > 0.0
                && redirected == received + full + empty
                && redirected == sent + scrape.sum("drops_total", &[])
        });
        (0..20).for_each(|n| {
            assert_eq!(Udp::connect(&lab.client, SERVER).ask(&format!("get new{n}\r\n")), "END\r\n")
        });
        assert_eq!(metric(&appliance, "step_downs_total", &[]), 0.0);
    }
}

#[test]
fn under_systemd_only_a_wrong_setting_ends_with_the_status_that_is_not_retried() {
    let lab = lab!();
    let status = |arguments: &str| {
        let line = format!("NOTIFY_SOCKET=@nobody {BINARY} {arguments}");
        exit_code(&mut lab.server.spawn("env", &line, None).unwrap())
    };
    assert_eq!(status(""), Some(1));
    let _memcached = memcached(&lab);
    for arguments in ["--listen 203.0.113.9:11211", "--queues 5", "--xdp-mode zero-copy"] {
        assert_eq!(status(arguments), Some(78), "{arguments}");
    }
    let folder = tempfile::tempdir().unwrap();
    let _sasl = sasl_memcached(&lab, folder.path(), "-p 11311");
    let options = format!("-p 11411 {}", tls(&lab, folder.path()));
    let _tls = custom_memcached(&lab.server, &options, || {
        listens("127.0.0.1:11311")() && listens("127.0.0.1:11411")()
    });
    assert_eq!(["--port 11311", "--port 11411"].map(status), [Some(78); 2]);
}

#[test]
fn each_source_keeps_its_path_while_the_filter_changes() {
    let lab = lab!();
    lab.client.run(&format!("ip address add 203.0.113.1/32 dev {}", lab.interface)).unwrap();
    let (_memcached, appliance) = (memcached(&lab), appliance(&lab, ""));
    let (outsider, insider) =
        (Udp::bound(&lab.client, "203.0.113.1:0", SERVER), Udp::connect(&lab.client, SERVER));
    std::thread::scope(|scope| {
        let changes = scope.spawn(|| {
            for (step, verb) in ["add", "add", "delete", "delete"].into_iter().enumerate() {
                let address = ["203.0.112.2/24", "2001:db8:1::2/64"][step % 2];
                lab.server
                    .run(&format!("ip address {verb} {address} dev {}", lab.interface))
                    .unwrap();
                std::thread::sleep(Duration::from_millis(300));
            }
        });
        let mut rounds = 0.0;
        while !changes.is_finished() {
            assert_eq!([&outsider, &insider].map(|udp| udp.ask("get k\r\n")), ["END\r\n"; 2]);
            rounds += 1.0;
        }
        // Each of the insider's took the fast path, and none of the outsider's.
        assert_eq!(metric(&appliance, "frames_received_total", &[]), rounds);
        assert_eq!(relayed_reads(&appliance), rounds);
    });
}
