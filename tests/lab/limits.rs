//! Overload, rubbish and clients that do not play along.

use std::io::Write;
use std::path::Path;

use nix::sys::socket::{setsockopt, sockopt};
use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use crate::support::*;

/// Checks that the appliance holds nothing for anyone, and serves hits with the right values.
fn assert_healthy(lab: &Lab, appliance: &Appliance, keyspace: &Keyspace, open_connections: f64) {
    let (names, mut held) = (["holds", "frames_sending", "paused", "sessions"], [0.0; 4]);
    let freed = xdp_cache::internals::wait_until("everything to be freed", || {
        let scrape = appliance.scrape()?;
        held = names.map(|name| scrape.sum(name, &[]));
        Ok(held == [0.0, 0.0, 0.0, open_connections])
    });
    let sockets = || lab.client.run("ss -tnoi exclude time-wait").unwrap();
    assert!(freed.is_ok(), "{freed:?}: {names:?} are {held:?}, and the client has\n{}", sockets());
    let before = appliance.settled_scrape().unwrap();
    let outcome = run(lab, &load(Transport::Udp, 100, 5000), keyspace);
    assert_eq!((outcome.answered, outcome.absent), (5000, 0));
    assert!(appliance.settled_scrape().unwrap().since(&before).hit_ratio(&[]).unwrap() > 0.9);
}

#[test]
fn overload_drops_and_counts_misses_while_hits_flow() {
    let lab = lab!();
    let (memcached, appliance) = (memcached(&lab), appliance(&lab, ""));
    let keyspace = stored_keys(&lab, 100, ValueSize(32, 32));
    // The overloaded worker must serve the hits. Another's read of a shard that is being written
    // may be a miss.
    lab.client.run(&format!("ethtool -L {} tx 1", lab.interface)).unwrap();
    let (flood, udp, hot) =
        (Udp::connect(&lab.client, SERVER), Udp::connect(&lab.client, SERVER), "xc:0000000000001");
    let expected = udp.heat(hot);
    let keys: String = (0..100).map(|key| format!(" {key}-KEY")).collect();
    let mut sent = 0;
    // memcached runs for a twentieth of the time.
    for _ in 0..20 {
        memcached.signal(Signal::SIGSTOP).unwrap();
        let started = std::time::Instant::now();
        while started.elapsed().as_millis() < 95 {
            for _ in 0..20 {
                sent += 1;
                flood.send(
                    1,
                    if sent % 4 == 0 {
                        format!("get{}\r\n", keys.replace("KEY", &sent.to_string()))
                    } else {
                        format!("get {sent}\r\n")
                    },
                );
            }
            assert_eq!(udp.ask(&format!("get {hot}\r\n")), expected);
        }
        memcached.signal(Signal::SIGCONT).unwrap();
        std::thread::sleep(std::time::Duration::from_millis(5));
    }
    std::thread::sleep(std::time::Duration::from_secs(1));
    assert_eq!(appliance.scrape().unwrap().sum("sessions", &[]), 0.0);
    assert!(metric(&appliance, "drops_total", &[("reason", "overload")]) > 0.0);
    assert_healthy(&lab, &appliance, &keyspace, 0.0);
}

#[test]
fn it_still_caches_after_mangled_datagrams_and_connections() {
    let lab = lab!();
    let (_memcached, appliance) = (memcached(&lab), appliance(&lab, ""));
    let keyspace = stored_keys(&lab, 100, ValueSize(32, 32));
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    let samples = [
        [
            b"get a b\r\n",
            set("a", "value").as_bytes(),
            b"ms YQ== 2 b q T9\r\nhi\r\nmg a v k N5\r\nincr a 1\r\ngat 1 a\r\nstats\r\n",
        ]
        .concat(),
        [
            binary(0x01, &[0; 8], b"a", b"value"),
            binary(0x0d, b"", b"a", b""),
            binary(0x1d, &[0; 4], b"a", b""),
            binary(0x10, b"", b"", b""),
        ]
        .concat(),
    ];
    let mut mangled = |prefix: &[u8]| {
        let mut bytes = [prefix, &samples[rng.random_range(0..2)]].concat();
        for _ in 0..rng.random_range(1..6) {
            let at = rng.random_range(0..bytes.len());
            match rng.random_range(0..4) {
                0 => bytes.truncate(at + 1),
                1 => bytes.insert(at, b" \n\r09-\0"[rng.random_range(0..7)]),
                _ => bytes[at] = rng.random(),
            }
        }
        bytes
    };
    let (noise, pacer) = (Udp::connect(&lab.client, SERVER), Udp::connect(&lab.client, SERVER));
    for count in 0..20_000 {
        noise.0.send(&mangled(&udp::header(1, 0, 1))).unwrap();
        if count % 50 == 0 {
            assert!(pacer.ask("version\r\n").starts_with("VERSION"));
        }
    }
    for _ in 0..2000 {
        Tcp::connect(&lab.client, SERVER).send(mangled(b""));
    }
    assert!(!appliance.process.log().contains("WARN"), "{}", appliance.process.log());
    assert_healthy(&lab, &appliance, &keyspace, 0.0);
}

#[test]
fn slow_and_greedy_clients_harm_nobody_under_a_memory_cap() {
    drop(lab!());
    // The buffers' limit is for each thread, so one is to have all the connections.
    let lab = Lab::new(1).unwrap();
    // BBR takes a closed window for a slow path, and may then send a few kilobytes a second.
    // A slow client is waited for, so these would not all have ended within the time allowed.
    lab.use_cubic().unwrap();
    let _memcached = memcached(&lab);
    let arguments =
        format!("--data=420000000 {BINARY} --memory 8M --cores 0 --max-connections 500");
    let appliance = Appliance::start(&lab.server, Path::new("prlimit"), &arguments, None).unwrap();
    let keyspace = stored_keys(&lab, 100, ValueSize(32, 32));
    let (mut polite, big) = (Tcp::connect(&lab.client, SERVER), "b".repeat(1_000_000));
    polite.set("big", &big);

    // Together these ask for 20 GB of replies, and leave 400 MB of values unfinished.
    let requests = [
        (20, "get big\r\n".repeat(1000)),
        (400, format!("set xc:0000000000001 0 0 1000000\r\n{}", "u".repeat(999_000))),
    ];
    let mut greedy = Vec::new();
    for (count, request) in &requests {
        for _ in 0..*count {
            let mut tcp = Tcp::connect(&lab.client, SERVER);
            // The appliance stops reading, so the kernel has to take the rest.
            setsockopt(&tcp.0, sockopt::SndBufForce, &(2 << 20)).unwrap();
            tcp.send(request);
            greedy.push(tcp);
        }
    }
    assert!(polite.ask("get big\r\n") == found("big", &big));
    let outcome = run(&lab, &load(Transport::Tcp, 100, 5000), &keyspace);
    assert_eq!((outcome.answered, outcome.absent), (5000, 0));
    assert!(appliance.settled_scrape().unwrap().hit_ratio(&[]).unwrap() > 0.5);
    eventually("stalled clients to be closed", || {
        let scrape = appliance.scrape().unwrap();
        let buffered = scrape.sum("buffered_bytes", &[]);
        assert!(buffered <= buffer_limit(greedy.len() + 1), "{buffered} bytes are buffered");
        scrape.sum("drops_total", &[("reason", "memory")]) > 0.0
    });
    drop(greedy);
    assert_healthy(&lab, &appliance, &keyspace, 1.0);

    let mut endless = Tcp::connect(&lab.client, SERVER);
    let _ = endless.0.write_all(&[b"get ", &vec![b'k'; 9 << 20][..]].concat());
    assert_eq!(endless.read_until(b"\n"), b"");
    let mut greedy: Vec<Tcp> = (0..550).map(|_| Tcp::connect(&lab.client, SERVER)).collect();
    assert_eq!(
        greedy.last_mut().unwrap().read_until(b"\n"),
        b"ERROR Too many open connections\r\n"
    );
    drop(greedy);
    assert_healthy(&lab, &appliance, &keyspace, 1.0);
    let warnings = appliance.process.log().matches("too many are open").count();
    assert!((1..=5).contains(&warnings), "{warnings} warnings; the log is limited in rate");
}
