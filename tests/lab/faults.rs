//! memcached, a connection to it and the interface misbehave. `soak` covers the same under load.

use std::io::{ErrorKind, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::os::unix::net::{UnixListener, UnixStream};
use std::thread;
use std::time::Duration;

use crate::monitoring::hits_in_memcached;
use crate::support::*;

#[test]
fn a_restarted_memcached_empties_the_cache() {
    let lab = lab!();
    let (first, mut appliance) = (memcached(&lab), appliance(&lab, ""));
    let (mut tcp, udp) = (Tcp::connect(&lab.client, SERVER), Udp::connect(&lab.client, SERVER));
    tcp.set("k", "v");
    udp.heat("k");
    drop(first);
    appliance.wait_for_readiness(503).unwrap();
    assert_eq!(tcp.read_until(b"\n"), b"");
    let second = memcached(&lab);
    appliance.wait_for_readiness(200).unwrap();
    assert_eq!(udp.heat("k"), "END\r\n");
    let mut tcp = Tcp::connect(&lab.client, SERVER);
    tcp.set("k", "again");
    assert_eq!(udp.heat("k"), found("k", "again"));
    assert_eq!((tcp.stat("curr_items"), hits_in_memcached(&mut tcp)), (1, 1));

    appliance.assert_tcp_path();
    drop(second);
    let _elsewhere = lab.server.spawn("memcached", "-u root -l 127.0.0.1", None).unwrap();
    assert_eq!(exit_code(&mut appliance.process), Some(1));
    assert!(appliance.process.log().contains("other addresses"));
}

/// What clients see of a memcached that is killed, and then of one that takes its place.
fn through_an_outage(lab: &Lab, memcached: Process) -> (Vec<String>, Process) {
    let places =
        [(&lab.client, "192.0.2.2:11211"), (&lab.client, SERVER_V6), (&lab.server, LOOPBACK)];
    let mut open = places.map(|(from, to)| Tcp::connect(from, to));
    open.iter_mut().for_each(|tcp| tcp.set("k", "v"));
    Udp::connect(&lab.client, SERVER).heat("k");
    drop(memcached);
    let mut seen: Vec<String> = open.iter_mut().map(|tcp| text(&tcp.read_until(b"\n"))).collect();
    for (from, to) in places {
        // Its listening socket may outlast a connection by a moment.
        let refusal = || from.enter(|| TcpStream::connect(to)).err().map(|error| error.kind());
        eventually("a refusal", || refusal() == Some(ErrorKind::ConnectionRefused));
        seen.extend((0..20).map(|_| format!("{:?}", refusal())));
        let udp = Udp::connect(from, to);
        udp.0.set_read_timeout(Some(Duration::from_millis(200))).unwrap();
        eventually("a datagram to be refused", || {
            let sent = udp.0.send(&[&udp::header(1, 0, 1)[..], b"mn\r\n"].concat());
            sent.and_then(|_| udp.0.recv(&mut [0; 64])).expect_err("no reply").kind()
                == ErrorKind::ConnectionRefused
        });
    }
    let script = r#"
from pymemcache.client.hash import HashClient
client = HashClient(["192.0.2.2:11211", "127.0.0.1:11311"], retry_attempts=2, retry_timeout=0, ignore_exc=True, default_noreply=False)
stored = [client.set(f"key{n}", n) for n in range(400)]
print(stored[100:].count(True), "of the last 300 sets")
"#;
    let output =
        lab.client.command("/usr/bin/python3", None).args(["-c", script]).output().unwrap();
    seen.push(text(&[output.stdout, output.stderr].concat()));
    (seen, self::memcached(lab))
}

#[test]
fn a_dead_memcached_looks_dead_and_caching_returns_with_it() {
    let lab = lab!();
    let _other_node = custom_memcached(&lab.client, "-p 11311", listens("127.0.0.1:11311"));
    let (bare, memcached) = through_an_outage(&lab, memcached(&lab));
    assert_eq!(bare.last().unwrap(), "300 of the last 300 sets\n");
    let mut appliance = appliance(&lab, "");
    let (ours, _memcached) = through_an_outage(&lab, memcached);
    assert_eq!(ours, bare);

    appliance.wait_for_readiness(200).unwrap();
    let (mut tcp, udp) = (Tcp::connect(&lab.client, SERVER), Udp::connect(&lab.client, SERVER));
    tcp.set("k", "again");
    (0..10).for_each(|_| assert_eq!(udp.heat("k"), found("k", "again")));
    assert_eq!(hits_in_memcached(&mut tcp), 1);
}

#[test]
fn a_noop_is_not_answered_while_memcached_hangs() {
    let lab = lab!();
    let memcached = memcached(&lab);
    let replies = || {
        let noops = [b"mn\r\n".to_vec(), binary(0x0a, b"", b"", b"")];
        let mut clients = noops.map(|noop| {
            (Tcp::connect(&lab.client, SERVER), Udp::connect(&lab.client, SERVER), noop)
        });
        memcached.signal(Signal::SIGSTOP).unwrap();
        for (tcp, udp, noop) in &mut clients {
            tcp.send(&noop);
            udp.send(1, &noop);
            assert_eq!(udp.receive(Duration::from_millis(200)), None);
            tcp.0.set_nonblocking(true).unwrap();
            assert_eq!(tcp.0.peek(&mut [0]).unwrap_err().kind(), ErrorKind::WouldBlock);
            tcp.0.set_nonblocking(false).unwrap();
        }
        memcached.signal(Signal::SIGCONT).unwrap();
        clients.map(|(mut tcp, _, mut reply)| {
            tcp.0.read_exact(&mut reply).unwrap();
            reply
        })
    };
    let bare = replies();
    let _appliance = appliance(&lab, "");
    assert_eq!(replies(), bare);
}

/// Passes a connection on to memcached. A reply that quotes the key `stuck` and all behind it are
/// lost, and one that quotes `garbled` has a line put before it.
fn pass_on_badly(mut client: UnixStream, mut server: UnixStream) {
    let (mut requests, mut forwarded) = (client.try_clone().unwrap(), server.try_clone().unwrap());
    thread::spawn(move || {
        let _ = std::io::copy(&mut requests, &mut forwarded);
        forwarded.shutdown(Shutdown::Write)
    });
    thread::spawn(move || {
        let (mut chunk, mut is_stuck) = ([0; 4096], false);
        while let Ok(len @ 1..) = server.read(&mut chunk) {
            let reply = text(&chunk[..len]);
            is_stuck |= reply.contains("kstuck");
            let extra: &[u8] = if reply.contains("kgarbled") { b"STORED\r\n" } else { b"" };
            if !is_stuck && client.write_all(&[extra, &chunk[..len]].concat()).is_err() {
                break;
            }
        }
        client.shutdown(Shutdown::Both)
    });
}

#[test]
fn a_backend_connection_that_is_stuck_or_out_of_step_recovers_and_nothing_is_stale() {
    let (lab, folder) = (lab!(), tempfile::tempdir().unwrap());
    let [real, proxy] = ["real", "proxy"].map(|name| folder.path().join(name));
    let _memcached = custom_memcached(&lab.server, &format!("-s {}", real.display()), || {
        UnixStream::connect(&real).is_ok()
    });
    let listener = UnixListener::bind(&proxy).unwrap();
    thread::spawn(move || -> std::io::Result<()> {
        loop {
            pass_on_badly(listener.accept()?.0, UnixStream::connect(&real)?);
        }
    });
    let mut appliance =
        appliance(&lab, &format!("--backend {} --listen {SERVER}", proxy.display()));
    let udp = Udp::connect(&lab.client, SERVER);
    for fault in ["stuck", "garbled"] {
        let mut tcp = Tcp::connect(&lab.client, SERVER);
        tcp.set(fault, "v");
        tcp.set("k", "old");
        udp.heat("k");
        // The write is applied, and its confirmation is lost.
        assert_eq!(tcp.ask(format!("get {fault}\r\n") + &set("k", fault)), "");
        appliance.wait_for_readiness(200).unwrap();
        let before = metric(&appliance, "hits_total", &[]);
        eventually("hits", || {
            assert_eq!(udp.heat("k"), found("k", fault));
            appliance.scrape().unwrap().sum("hits_total", &[]) > before
        });
    }
}

#[test]
fn a_hung_memcached_leaves_no_hold_or_frame_behind() {
    let lab = lab!();
    let (memcached, mut appliance) = (memcached(&lab), appliance(&lab, ""));
    let (mut tcp, udp) = (Tcp::connect(&lab.client, SERVER), Udp::connect(&lab.client, SERVER));
    tcp.set("k", "old");
    udp.heat("k");
    memcached.signal(Signal::SIGSTOP).unwrap();
    tcp.send(set("k", "new"));
    (0..100).for_each(|id| udp.send(id, format!("get {id}\r\n")));
    appliance.wait_for_readiness(503).unwrap();
    eventually("the datagrams to be dropped", || {
        appliance.scrape().unwrap().sum("drops_total", &[("reason", "timeout")]) == 100.0
    });
    memcached.signal(Signal::SIGCONT).unwrap();
    assert_eq!(tcp.read_until(b"\n"), b"STORED\r\n");
    appliance.wait_for_readiness(200).unwrap();
    assert_eq!(udp.heat("k"), found("k", "new"));
    assert_eq!(
        ["holds", "frames_sending", "sessions"].map(|name| metric(&appliance, name, &[])),
        [0.0, 0.0, 1.0]
    );
}

#[test]
fn memcacheds_idle_timeout_does_not_cost_the_cache() {
    let lab = lab!();
    let (_memcached, appliance) =
        (lab.memcached("-o idle_timeout=1", None).unwrap(), appliance(&lab, ""));
    let udp = Udp::connect(&lab.client, SERVER);
    for key in ["a", "b"] {
        let mut binary_tcp = Tcp::connect(&lab.client, SERVER);
        binary_tcp.send(
            [
                binary(0x11, &[0; 8], key.as_bytes(), b"value"),
                binary(0x00, b"", key.as_bytes(), b""),
            ]
            .concat(),
        );
        assert!(binary_tcp.read_until(b"value").ends_with(b"value"));
        assert_eq!(udp.heat("a"), found("a", "value"));
        std::thread::sleep(Duration::from_secs(if key == "a" { 4 } else { 0 }));
    }
    let hits = hits_in_memcached(&mut Tcp::connect(&lab.client, SERVER));
    assert_eq!(hits, 2, "{}", appliance.process.log());
}

#[test]
fn a_link_flap_and_a_new_address_are_followed_and_a_removed_interface_is_a_clear_exit() {
    let lab = lab!();
    let (_memcached, mut appliance, name) = (memcached(&lab), appliance(&lab, ""), &lab.interface);
    Tcp::connect(&lab.client, SERVER).set("k", "v");
    for (steps, to) in [
        (["link set {} down", "link set {} up"], "192.0.2.2:11211"),
        (["address flush dev {}", "address add 192.0.2.9/24 dev {}"], "192.0.2.9:11211"),
    ] {
        lab.server.run(&format!("ip {}", steps[0].replace("{}", name))).unwrap();
        eventually("the change to be noticed", || {
            let scrape = appliance.scrape().unwrap();
            scrape.sum("link_up", &[]) * scrape.sum("fast_path_open", &[]) == 0.0
        });
        lab.server.run(&format!("ip {}", steps[1].replace("{}", name))).unwrap();
        appliance.wait_for_readiness(200).unwrap();
        let fast_hits = || {
            ["0", "1"]
                .iter()
                .map(|queue| metric(&appliance, "hits_total", &[("queue", queue)]))
                .sum::<f64>()
        };
        let (udp, before) = (Udp::connect(&lab.client, to), fast_hits());
        eventually("hits on the fast path", || {
            udp.heat("k") == found("k", "v") && fast_hits() > before
        });
    }
    appliance.assert_tcp_path();
    lab.server.run(&format!("ip link delete {name}")).unwrap();
    assert_eq!(exit_code(&mut appliance.process), Some(1));
    assert!(appliance.process.log().contains("was removed"), "{}", appliance.process.log());
}

#[test]
fn the_short_soak_passes() {
    let lab = lab!();
    let summary = lab.client.run(&format!("{BINARY} soak --duration 0")).unwrap();
    assert!(
        summary.starts_with("7 faults survived") && summary.contains("0 stale, 0 wrong"),
        "{summary}"
    );
    let has_pools = summary.contains("2 stops and kills");
    assert_eq!(has_pools, kernel_moves_connections(), "{summary}");
}
