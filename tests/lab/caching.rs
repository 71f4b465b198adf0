//! What is cached besides small values that were read: each case hits, and follows memcached.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use crate::support::*;
use crate::versions::{Release, on_every_release};

/// Hits that memcached itself has served. `stats` would include ours.
fn memcached_hits(client: &mut Tcp) -> u64 {
    let slabs = client.ask("stats slabs\r\n");
    let counts = slabs.lines().filter_map(|line| line.split_once(":get_hits "));
    counts.map(|(_, count)| count.parse::<u64>().unwrap()).sum()
}

#[test]
fn a_session_that_is_touched_at_each_read_hits_and_ends_with_its_last_ttl() {
    let lab = lab!();
    let (_memcached, appliance) = (memcached(&lab), appliance(&lab, ""));
    let (mut remote, mut local) =
        (Tcp::connect(&lab.client, SERVER), Tcp::connect(&lab.server, LOOPBACK));
    remote.set("session", "data");
    for round in 0..500 {
        assert_eq!(remote.ask("get session\r\n"), found("session", "data"));
        let touch = ["touch session 1440\r\n", "gat 1440 session\r\n", "mg session T1440\r\n"];
        local.ask(touch[round % 3]);
    }
    assert_eq!(metric(&appliance, "hits_total", &[]), 499.0);
    assert_eq!(local.ask("touch session 3\r\n"), "TOUCHED\r\n");
    assert_eq!(remote.ask("get session\r\n"), found("session", "data"));
    // `h` is always memcached's to answer.
    eventually("memcached to expire it", || local.ask("mg session h\r\n") == "EN\r\n");
    assert_eq!(remote.ask("get session\r\n"), "END\r\n");
}

#[test]
fn a_silent_touch_of_an_item_that_memcached_has_lost_drops_its_entry() {
    let (lab, folder) = (lab!(), tempfile::tempdir().unwrap());
    let path = folder.path().join("memcached");
    let _memcached = custom_memcached(&lab.server, &format!("-s {}", path.display()), || {
        UnixStream::connect(&path).is_ok()
    });
    let _appliance = appliance(&lab, &format!("--backend {} --listen {SERVER}", path.display()));
    let (mut reader, mut direct) =
        (Tcp::connect(&lab.client, SERVER), UnixStream::connect(&path).unwrap());
    let text = |command: &str| (format!("{command}\r\nmn\r\n").into_bytes(), b"MN\r\n".to_vec());
    let quiet_gat = |opcode| {
        let noop = binary(0x0a, b"", b"", b"");
        let answer = [&[0x81], &noop[1..16], &[0; 8]].concat();
        ([binary(opcode, &30_u32.to_be_bytes(), b"k", b""), noop].concat(), answer)
    };
    for (touch, answer) in [
        text("mg k T30 q"),
        text("mg k T30 v q"),
        text("touch k 30 noreply"),
        quiet_gat(0x1e),
        quiet_gat(0x24),
    ] {
        reader.set("k", "v");
        assert_eq!(reader.ask("get k\r\n"), found("k", "v"));
        // The appliance sees no more of this deletion than it would of an eviction.
        direct.write_all(b"delete k\r\n").unwrap();
        direct.read_exact(&mut [0; b"DELETED\r\n".len()]).unwrap();
        assert_eq!(reader.ask("get k\r\n"), found("k", "v"), "the entry outlives the item");
        let mut toucher = Tcp::connect(&lab.client, SERVER);
        toucher.send(&touch);
        assert_eq!(toucher.read_until(&answer), answer);
        assert_eq!(reader.ask("get k\r\n"), "END\r\n", "{}", touch.escape_ascii());
    }
}

#[test]
fn an_absent_key_hits_until_anything_creates_it_and_counts_as_a_miss_in_stats() {
    let lab = lab!();
    let (_memcached, appliance) = (memcached(&lab), appliance(&lab, ""));
    let (mut reader, mut writer) =
        (Tcp::connect(&lab.client, SERVER), Tcp::connect(&lab.server, LOOPBACK));
    let udp = Udp::connect(&lab.client, SERVER);
    let before = ["cmd_get", "get_hits", "get_misses"].map(|name| reader.stat(name));
    for _ in 0..50 {
        assert_eq!([reader.ask("get none\r\n"), udp.ask("gets none\r\n")], ["END\r\n"; 2]);
    }
    assert_eq!(metric(&appliance, "absent_hits_total", &[]), 99.0);
    let after = ["cmd_get", "get_hits", "get_misses"].map(|name| reader.stat(name));
    assert_eq!([0, 1, 2].map(|at| after[at] - before[at]), [100, 0, 100]);
    for (key, create, value) in [
        ("a", "set a 0 0 1\r\nx\r\n", "x"),
        ("b", "add b 0 0 1 noreply\r\nx\r\n", "x"),
        ("c", "ms Yw== 1 b\r\nx\r\n", "x"),
        ("d", "mg d N60\r\n", ""),
        ("e", "ma e N60 J7\r\n", "7"),
    ] {
        assert_eq!(udp.heat(key), "END\r\n");
        writer.ask(create);
        let get = format!("get {key}\r\n");
        assert_eq!([reader.ask(&get), udp.ask(&get)], [(); 2].map(|()| found(key, value)));
    }
}

on_every_release!(gat_counts_in_stats_and_sets_the_ttl_as_without_the_appliance);

fn gat_counts_in_stats_and_sets_the_ttl_as_without_the_appliance(release: &Release) {
    let lab = lab!();
    let _memcached = release.start(&lab, "-t 2");
    let run = || {
        let mut client = Tcp::connect(&lab.client, SERVER);
        // Every release ends this in the same way.
        let mut ask = |commands: &str| {
            client.send(format!("{commands}mn\r\n"));
            text(&client.read_until(b"MN\r\n"))
        };
        ask(&format!("stats reset\r\n{}{}", set("a", "1"), set("b", "2")));
        let replies = ask("get a\r\ngat 1000 a none b a\r\ngat 0 b none\r\nmg b t v\r\n");
        let ttl = ask("mg a t v\r\n");
        let ttl: u32 = ttl.lines().next().unwrap()["VA 1 t".len()..].parse().unwrap();
        assert!((990..=1000).contains(&ttl), "{ttl}");
        let names =
            ["cmd_get", "get_hits", "get_misses", "cmd_touch", "touch_hits", "touch_misses"];
        let stats = xdp_cache::internals::ServerStats::parse(ask("stats\r\n").as_bytes());
        (replies, names.map(|name| stats.number(name).unwrap()))
    };
    let expected = run();
    let _appliance = appliance(&lab, "");
    assert_eq!(run(), expected);
}

#[test]
fn large_values_hit_and_stay_whole_while_the_log_goes_round() {
    let lab = lab!();
    let (_memcached, appliance) =
        (lab.memcached("-t 2 -m 512", None).unwrap(), appliance(&lab, ""));
    let mut client = Tcp::connect(&lab.client, SERVER);
    let value: String = (0..20_000).map(|number| format!("{number} ")).collect();
    client.set("large", &value);
    (0..20).for_each(|_| assert!(client.ask("get large\r\n") == found("large", &value)));
    assert_eq!(memcached_hits(&mut client), 2);

    let sizes: ValueSize = "5000-40000".parse().unwrap();
    let keyspace = stored_keys(&lab, 400, sizes);
    std::thread::scope(|scope| {
        for (from, target) in [(&lab.client, SERVER), (&lab.server, address(LOOPBACK))] {
            let load = Load {
                target: target.to_string().parse().unwrap(),
                writes: if target == SERVER { 0.2 } else { 0.0 },
                value_size: sizes,
                ..load(Transport::Tcp, 400, 10_000)
            };
            let keyspace = &keyspace;
            scope.spawn(move || assert_eq!(run_from(from, &load, keyspace).lost, 0));
        }
    });
    assert!(metric(&appliance, "hits_total", &[]) > 1000.0);
    let [large, small, all] = ["large_value_bytes", "entry_bytes", "memory_bytes"]
        .map(|name| metric(&appliance, name, &[]));
    assert!(large > all / 3.0 && large + small < all, "{large} and {small} of {all}");
}

#[test]
fn multi_gets_that_bypass_a_thrashing_cache_get_memcacheds_own_bytes() {
    let lab = lab!();
    let _memcached = memcached(&lab);
    let key = |number: usize| format!("{number:0200}");
    let get = |line: usize| {
        let keys: Vec<String> = (0..253).map(|at| key(line * 500 + at * 7 % 250)).collect();
        format!("{} {}\r\n", ["get", "gets"][line % 2], keys.join(" "))
    };
    let mut direct = Tcp::connect(&lab.client, SERVER);
    for number in (0..100_000).filter(|number| number % 5 < 3) {
        direct.send(format!(
            "set {} {number} 0 3 noreply\r\n{:03}\r\n",
            key(number),
            number % 1000
        ));
    }
    // Each key is read once, but for the last three of a line, which repeat its first.
    let expected: Vec<String> = (0..200).map(|line| direct.ask(get(line))).collect();
    drop(direct);
    let appliance = appliance(&lab, "");
    std::thread::scope(|scope| {
        for (first, mut client) in
            [(); 4].map(|()| Tcp::connect(&lab.client, SERVER)).into_iter().enumerate()
        {
            let (get, expected) = (&get, &expected);
            scope.spawn(move || {
                // Requests as long as those below never have a connection borrowed, but these do.
                (0..16).for_each(|_| assert_eq!(client.ask("mn\r\n"), "MN\r\n"));
                for line in (first..200).step_by(4).cycle().take(200) {
                    assert!(client.ask(get(line)) == expected[line], "line {line}");
                }
            });
        }
    });
    assert!(metric(&appliance, "bypassed_reads_total", &[]) > 1000.0);
}
