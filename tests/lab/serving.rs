//! Hits, misses and writes, on every path.

use std::thread::sleep;
use std::time::Duration;

use crate::monitoring::hits_in_memcached;
use crate::support::*;

#[test]
fn a_hot_key_is_served_from_the_cache_and_follows_every_change() {
    for mode in ["copy", "generic"] {
        let lab = lab!();
        let (_memcached, appliance) =
            (memcached(&lab), appliance(&lab, &format!("--queues 0-1 --xdp-mode {mode}")));
        assert!(appliance.process.log().contains(&format!("xdp_mode={mode}")));
        let (mut tcp, udp) = (Tcp::connect(&lab.client, SERVER), Udp::connect(&lab.client, SERVER));
        let (key, value) = ("k".repeat(250), "v".repeat(1000));
        let get = format!("get {key}\r\n");
        tcp.set(&key, &value);
        (0..1000).for_each(|_| assert_eq!(udp.ask(&get), found(&key, &value)));
        assert!(hits_in_memcached(&mut tcp) < 20);
        assert_eq!(metric(&appliance, "hits_total", &[("queue", "relay")]), 0.0);

        tcp.set(&key, "second");
        assert_eq!(udp.heat(&key), found(&key, "second"));
        assert_eq!(udp.ask(&format!("delete {key}\r\n")), "DELETED\r\n");
        assert_eq!(udp.ask(&get), "END\r\n");
        tcp.ask(format!("set {key} 0 4 1\r\nx\r\n"));
        assert_eq!(udp.heat(&key), found(&key, "x"));
        // `me` is never cached.
        eventually("expiry", || tcp.ask(format!("me {key}\r\n")) == "EN\r\n");
        assert_eq!(udp.ask(&get), "END\r\n");
    }
}

#[test]
fn every_kind_of_read_hits_from_everywhere() {
    let lab = lab!();
    let (_memcached, _appliance) = (memcached(&lab), appliance(&lab, ""));
    let side = Namespace::new().unwrap();
    side.connect(&lab.server, "side", 1).unwrap();
    side.run("ip address add 198.51.100.1/24 dev side").unwrap();
    lab.server.run("ip address add 198.51.100.2/24 dev side").unwrap();
    let places = [
        (&lab.client, "192.0.2.2:11211"),
        (&lab.client, SERVER_V6),
        (&lab.server, LOOPBACK),
        (&lab.server, "[::1]:11211"),
        (&side, "198.51.100.2:11211"),
    ];
    let (mut admin, reader) =
        (Tcp::connect(&lab.client, SERVER), Udp::connect(&lab.client, SERVER));
    for (from, to) in places {
        let (mut tcp, mut binary_tcp, udp) =
            (Tcp::connect(from, to), Tcp::connect(from, to), Udp::connect(from, to));
        tcp.set("k", "by-tcp");
        assert_eq!(reader.heat("k"), found("k", "by-tcp"));
        assert_eq!(udp.ask(&set("k", to)), "STORED\r\n");
        assert_eq!(reader.heat("k"), found("k", to));
        // The entry that a set leaves has no cas until a read has fetched one.
        assert!(reader.ask("gets k\r\n").contains(to));
        let before = hits_in_memcached(&mut admin);
        for read in ["get k\r\n", "gets k\r\n", "mg k v t f s\r\n", "mg aw== b v\r\n"] {
            assert!(tcp.ask(read).contains(to) && udp.ask(read).contains(to), "{read}");
        }
        binary_tcp.send(binary(0x0c, b"", b"k", b""));
        assert_eq!(binary_tcp.read_until(to.as_bytes()).len(), 24 + 4 + 1 + to.len());
        assert_eq!(hits_in_memcached(&mut admin), before, "{to}");
    }
}

#[test]
fn both_queues_serve_and_one_that_is_left_out_goes_through_the_relay() {
    let lab = lab!();
    let _memcached = memcached(&lab);
    for (queues, servers) in [("0-1", ["0", "1"]), ("1", ["1", "relay"])] {
        let appliance = appliance(&lab, &format!("--queues {queues}"));
        Tcp::connect(&lab.client, SERVER).set("k", "v");
        (0..40)
            .for_each(|_| assert_eq!(Udp::connect(&lab.client, SERVER).heat("k"), found("k", "v")));
        let hits = servers.map(|queue| metric(&appliance, "hits_total", &[("queue", queue)]));
        assert!(hits[0] > 0.0 && hits[1] > 0.0 && hits[0] + hits[1] == 79.0, "{hits:?}");
    }
}

#[test]
fn other_traffic_is_untouched_and_memcached_outlives_the_appliance() {
    let lab = lab!();
    let _memcached = memcached(&lab);
    let _neighbour = custom_memcached(&lab.server, "-p 11311 -U 11311", listens("127.0.0.1:11311"));
    let udp = Udp::connect(&lab.client, SERVER);
    for signal in [Signal::SIGKILL, Signal::SIGINT, Signal::SIGTERM] {
        let mut appliance = appliance(&lab, "");
        lab.client.run("ping -c 1 -W 5 192.0.2.2").unwrap();
        Tcp::connect(&lab.client, "192.0.2.2:11311").set("k", "other");
        Tcp::connect(&lab.client, SERVER).set("k", signal.as_str());
        assert_eq!(Udp::connect(&lab.client, "192.0.2.2:11311").heat("k"), found("k", "other"));
        assert_eq!(udp.heat("k"), found("k", signal.as_str()));
        assert_eq!(metric(&appliance, "hits_total", &[]), 1.0);

        appliance.process.signal(signal).unwrap();
        assert_eq!(exit_code(&mut appliance.process), (signal != Signal::SIGKILL).then_some(0));
        assert_eq!(interface(&lab.server, &lab).xdp_program, None);
        assert_eq!(udp.ask("get k\r\n"), found("k", signal.as_str()));
        assert_eq!(Tcp::connect(&lab.client, SERVER).ask("get k\r\n"), found("k", signal.as_str()));
    }
}

#[test]
fn vlan_tags_are_kept_and_malformed_frames_are_counted() {
    let lab = lab!();
    let (_memcached, appliance) = (memcached(&lab), appliance(&lab, ""));
    Tcp::connect(&lab.client, SERVER).set("k", "v");
    let plain = [
        frame(&lab, "192.0.2.1:4000", SERVER, "get k\r\n"),
        frame(&lab, "[2001:db8::1]:4000", SERVER_V6, "get k\r\n"),
    ];
    let damaged = [&plain[0][..plain[0].len() - 3], b"x\r\n"].concat();
    assert_eq!(
        exchange_frames(&lab, &[damaged, plain[0][..plain[0].len() - 2].to_vec()]),
        [[0; 0]; 0]
    );
    assert_eq!(metric(&appliance, "drops_total", &[("reason", "malformed")]), 2.0);
    for (request, tags) in plain.iter().flat_map(|frame| {
        [&[0x81, 0, 0, 5][..], &[0x88, 0xa8, 0, 6, 0x81, 0, 0, 7]].map(|tags| (frame, tags))
    }) {
        let replies = exchange_frames(&lab, &[[&request[..12], tags, &request[12..]].concat()]);
        assert!(
            matches!(&replies[..], [reply] if reply[12..].starts_with(tags) && reply.ends_with(found("k", "v").as_bytes())),
            "{replies:?}"
        );
    }
}

#[test]
fn an_entry_is_fetched_again_after_max_age() {
    let lab = lab!();
    let (_memcached, _appliance) = (memcached(&lab), appliance(&lab, "--max-age 1s"));
    let mut tcp = Tcp::connect(&lab.client, SERVER);
    tcp.set("k", "v");
    tcp.ask("get k\r\n");
    sleep(Duration::from_millis(1100));
    tcp.ask("get k\r\n");
    assert_eq!(hits_in_memcached(&mut tcp), 2);
}

#[test]
fn listen_and_backend_front_a_private_a_unix_or_a_remote_memcached() {
    let lab = lab!();
    let folder = tempfile::tempdir().unwrap();
    let socket = folder.path().join("memcached.sock").display().to_string();
    let _servers = [
        custom_memcached(&lab.server, "-l 127.0.0.1 -p 11211", listens(LOOPBACK)),
        custom_memcached(&lab.server, &format!("-s {socket}"), || {
            std::os::unix::net::UnixStream::connect(&socket).is_ok()
        }),
        custom_memcached(&lab.client, "-p 11400", listens("127.0.0.1:11400")),
    ];
    for (backend, listen) in [
        (LOOPBACK, "0.0.0.0:11211"),
        (&socket, "192.0.2.2:11211"),
        ("192.0.2.1:11400", "192.0.2.2:11211"),
    ] {
        let appliance = appliance(&lab, &format!("--backend {backend} --listen {listen}"));
        let (mut tcp, udp) = (Tcp::connect(&lab.client, SERVER), Udp::connect(&lab.client, SERVER));
        for value in ["one", "two"] {
            tcp.set("k", value);
            assert_eq!(udp.heat("k"), found("k", value));
        }
        // The second value is cached from its set.
        assert_eq!(hits_in_memcached(&mut tcp), 1, "{backend}");
        sleep(Duration::from_secs(1));
        assert_eq!(
            metric(&appliance, "direct_connections", &[])
                + metric(&appliance, "hits_total", &[("queue", "relay")]),
            0.0
        );
    }
}
