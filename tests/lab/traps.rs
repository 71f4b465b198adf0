//! Inputs that have broken other proxies. The right answer is a bare memcached's.

use std::net::Shutdown;
use std::thread::sleep;
use std::time::Duration;

use crate::support::*;

/// Runs `scenario` against a bare memcached and through the appliance, with `k` stored and hot.
fn same_as_memcached(options: &str, scenario: impl Fn(&Lab, &mut Tcp, &Udp) -> Vec<Vec<u8>>) {
    let labs = [lab!(), lab!()];
    let _servers =
        labs.each_ref().map(|lab| lab.memcached(&format!("-t 1 {options}"), None).unwrap());
    let _appliance = appliance(&labs[1], "");
    let [bare, ours] = labs.each_ref().map(|lab| {
        let (mut tcp, udp) = (Tcp::connect(&lab.client, SERVER), Udp::connect(&lab.client, SERVER));
        tcp.set("k", "old");
        udp.heat("k");
        scenario(lab, &mut tcp, &udp)
    });
    assert_eq!(bare.len(), ours.len());
    assert!(bare.iter().any(|part| !part.is_empty()));
    for (at, (bare, ours)) in bare.iter().zip(&ours).enumerate() {
        assert!(
            bare == ours,
            "part {at}\nmemcached: {:.200}\nappliance: {:.200}",
            bare.escape_ascii().to_string(),
            ours.escape_ascii().to_string()
        );
    }
}

/// The datagrams of a retrieval's reply, however long they take.
fn datagrams_until_end(udp: &Udp) -> Vec<Vec<u8>> {
    let mut datagrams: Vec<Vec<u8>> = Vec::new();
    while !datagrams.last().is_some_and(|last| last.ends_with(b"END\r\n")) {
        datagrams.push(udp.receive(TIMEOUT).expect("the rest of the reply"));
    }
    datagrams.extend(udp.drain());
    datagrams
}

#[test]
fn datagrams_that_memcached_drops_and_a_write_behind_a_get() {
    same_as_memcached("", |_, _, udp| {
        for datagram in [
            &b"\0\x01\0\0\0\0\0\0get k\r\n"[..],
            b"\0\x02\0\0\0\x02\0\0delete k\r\n",
            b"\0\x03\0\0\0\x01\0\0",
            b"\0",
            b"\0\x04\0\0\0\x01\0\0get k",
            b"\0\x05\0\x09\0\x01\x07\x07get k\r\n",
        ] {
            udp.0.send(datagram).unwrap();
        }
        udp.send(6, "get k\r\ndelete k\r\nget k\r\nget k");
        udp.drain()
    });
}

#[test]
fn a_million_byte_value_over_udp() {
    same_as_memcached("", |_, tcp, udp| {
        tcp.set("big", &"0123456789".repeat(100_000));
        udp.send(1, "get big\r\n");
        let datagrams = datagrams_until_end(udp);
        assert_eq!(datagrams.len(), 719);
        datagrams
    });
}

#[test]
fn a_get_of_ten_thousand_keys() {
    same_as_memcached("", |_, tcp, udp| {
        tcp.ask(
            (0..10_000)
                .step_by(3)
                .map(|key| format!("set {key} 0 0 1 noreply\r\nv\r\n"))
                .collect::<String>(),
        );
        let get =
            format!("get{}\r\n", (0..10_000).map(|key| format!(" {key}")).collect::<String>());
        udp.send(1, &get);
        [datagrams_until_end(udp), vec![tcp.ask(&get).into(), tcp.ask(&get).into()]].concat()
    });
}

#[test]
fn silent_failing_and_oversized_writes() {
    let huge = "h".repeat((1 << 20) + 1);
    let cases = [
        "delete k noreply\r\n".into(),
        "delete k noreply\r\nset k 0 0 3 noreply\r\nnew\r\nget k\r\n".into(),
        "delete k\0ey\r\n".into(),
        "ms k 3 q ME\r\nnew\r\nmd k q C1234\r\nma k q\r\n".into(),
        format!("mg k T-1 O{}\r\n", "o".repeat(40)),
        set("k", &huge) + "get k\r\nversion\r\n",
        set("k", &huge[30..]) + "get k\r\n",
        format!("append k 0 0 {}\r\n{huge}\r\nset k 0 0 {0} noreply\r\n{huge}\r\n", huge.len()),
        format!("ms k {} ME q\r\n{huge}\r\n", huge.len()),
        format!("add k 0 0 {}\r\n{huge}\r\n", huge.len()),
    ];
    same_as_memcached("", |_, tcp, udp| {
        let each = cases.iter().flat_map(|case: &String| {
            tcp.set("k", "old");
            udp.heat("k");
            [tcp.ask(case).into(), udp.ask("get k\r\n").into()]
        });
        each.collect()
    });
}

#[test]
fn an_oversized_set_deletes_before_its_value_arrives_and_a_cut_off_set_does_nothing() {
    same_as_memcached("", |lab, tcp, udp| {
        Tcp::connect(&lab.client, SERVER).send("set k 0 0 3\r\nne");
        let after_partial = tcp.ask("get k\r\n");
        Tcp::connect(&lab.client, SERVER).send("set k 0 0 3\r\nnew\r\n");
        eventually("the whole write", || udp.ask("get k\r\n") == found("k", "new"));
        tcp.send("set k 0 0 2000000\r\n");
        eventually("the deletion", || udp.ask("get k\r\n") == "END\r\n");
        vec![after_partial.into()]
    });
}

#[test]
fn what_ends_a_connection() {
    let huge = vec![b'h'; 2 << 20];
    let cases = [
        b"get k\r\nquit\r\ndelete k\r\n".to_vec(),
        b"GET / HTTP/1.1\r\n".to_vec(),
        b"get k\r\nget absent\r\n".to_vec(),
        [binary(0x00, b"four", b"k", b""), binary(0x04, b"", b"k", b"")].concat(),
        binary(0x00, b"", &[b'L'; 251], b""),
        [
            binary(0x0e, b"", b"k", &huge),
            binary(0x00, b"", b"k", b""),
            binary(0x11, &[0; 8], b"k", &huge),
            binary(0x00, b"", b"k", b""),
            binary(0x07, b"", b"", b""),
        ]
        .concat(),
    ];
    same_as_memcached("", |lab, _, _| {
        let each = cases.iter().map(|case| {
            let mut tcp = Tcp::connect(&lab.client, SERVER);
            tcp.send(case);
            tcp.0.shutdown(Shutdown::Write).unwrap();
            tcp.read_until(b"never")
        });
        each.collect()
    });
}

#[test]
fn the_recache_token_goes_to_the_application() {
    same_as_memcached("", |_, tcp, udp| {
        let steps = [
            "md k I\r\n",
            "delete k 5 noreply\r\nversion\r\n",
            "get k\r\n",
            "gets k\r\n",
            "mg k v c\r\n",
            "mg k v c\r\n",
            "get k\r\n",
            "ms k 3\r\nnew\r\n",
            "mg k v\r\n",
            "mg p N30 v\r\n",
            "get p\r\n",
            "mg p v\r\n",
        ];
        steps
            .iter()
            .enumerate()
            .map(|(at, step)| if at % 2 == 0 { tcp.ask(step) } else { udp.ask(step) }.into())
            .collect()
    });
}

#[test]
fn a_token_on_an_item_marked_before_the_start_is_handed_back() {
    let lab = lab!();
    let _memcached = memcached(&lab);
    Tcp::connect(&lab.client, SERVER).ask(set("k", "old") + "md k I\r\n");
    let (_appliance, udp) = (appliance(&lab, ""), Udp::connect(&lab.client, SERVER));
    assert_eq!(udp.heat("k"), found("k", "old"));
    assert_eq!([udp.ask("mg k\r\n"), udp.ask("mg k\r\n")], ["HD X W\r\n", "HD Z X\r\n"]);
}

#[test]
fn a_memcached_without_cas_or_without_the_binary_protocol() {
    same_as_memcached("-C -B ascii", |lab, tcp, udp| {
        let looks_binary = Tcp::connect(&lab.client, SERVER).ask(b"\x80\x04\r\ndelete k\r\n");
        vec![
            looks_binary.into(),
            udp.heat("k").into(),
            tcp.ask(set("k", "v") + "gets k\r\ngets k\r\ncas k 0 0 1 0\r\nx\r\n").into(),
        ]
    });
}

#[test]
fn nothing_outlives_a_delayed_flush_even_one_from_before_the_start() {
    let lab = lab!();
    let _memcached = memcached(&lab);
    Tcp::connect(&lab.client, SERVER).ask("flush_all 5\r\n");
    let _appliance = appliance(&lab, "");
    let (mut tcp, udp) = (Tcp::connect(&lab.client, SERVER), Udp::connect(&lab.client, SERVER));
    for round in 0..2 {
        tcp.set("k", "v");
        while tcp.ask("me k\r\n") != "EN\r\n" {
            udp.heat("k");
            sleep(Duration::from_millis(10));
        }
        assert_eq!(udp.ask("get k\r\n"), "END\r\n");
        if round == 0 {
            assert_eq!(tcp.ask("flush_all 7\r\n"), "OK\r\n");
        }
    }
}

#[test]
fn admin_commands_show_memcacheds_own_answers() {
    let lab = lab!();
    let (_memcached, _appliance) = (memcached(&lab), appliance(&lab, ""));
    let (mut tcp, mut watcher) =
        (Tcp::connect(&lab.client, SERVER), Tcp::connect(&lab.client, SERVER));
    watcher.send("watch mutations\r\n");
    assert_eq!(watcher.read_until(b"\n"), b"OK\r\n");
    tcp.set("watched", "v");
    assert!(text(&watcher.read_until(b"\n")).contains("key=watched"));
    assert!(tcp.ask("stats settings\r\n").contains("STAT udpport 11211\r\n"));
    assert!(tcp.ask("stats cachedump 1 0\r\n").ends_with("END\r\n"));
    assert!(Udp::connect(&lab.client, SERVER).ask("version\r\n").starts_with("VERSION 1."));
    eventually("a crawler that is free", || {
        let dump = tcp.ask("lru_crawler metadump all\r\nget watched\r\n");
        dump.starts_with("key=watched ")
            && dump.ends_with(&format!("END\r\n{}", found("watched", "v")))
    });
}

#[test]
fn where_memcached_has_a_defect_the_appliance_stays_safe() {
    let lab = lab!();
    let (_memcached, _appliance) = (memcached(&lab), appliance(&lab, ""));
    let (mut tcp, udp) = (Tcp::connect(&lab.client, SERVER), Udp::connect(&lab.client, SERVER));
    tcp.set("k", "v");
    assert_eq!(
        tcp.ask("set x bad 0 8\r\ndelete k\r\n"),
        "CLIENT_ERROR bad command line format\r\nERROR\r\n"
    );
    assert_eq!(
        tcp.ask(set("k", "v") + &format!("get {}\r\n", "L".repeat(251))),
        "STORED\r\nCLIENT_ERROR bad command line format\r\n"
    );
    udp.send(1, "set x 0 0 100\r\nshort\r\n");
    assert_eq!(udp.ask("get k\r\n"), found("k", "v"));
}
