//! `load`'s operations, TTLs and absent keys, by memcached's own counts and through a proxy that
//! alters them.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use serde_json::Value;

use crate::support::*;

const PROXY: &str = "192.0.2.2:11311";
const MIX: [(&str, f64); 8] = [
    ("get", 0.3),
    ("gets", 0.1),
    ("gat", 0.1),
    ("touch", 0.05),
    ("set", 0.2),
    ("add", 0.1),
    ("cas", 0.05),
    ("delete", 0.1),
];

fn mix() -> String {
    MIX.map(|(name, share)| format!("{name}:{share}")).join(",")
}

/// Runs `load` with every check on, and returns its counts.
fn counts(lab: &Lab, target: &str, arguments: &str) -> impl Fn(&str) -> i64 + use<> {
    let arguments =
        format!("load {target} --warm-up 0 --timeout 5s --no-evictions --json {arguments}");
    let output = lab.client.command(BINARY, None).args(arguments.split(' ')).output().unwrap();
    let result: Value = serde_json::from_slice(&output.stdout)
        .unwrap_or_else(|_| panic!("{}", text(&output.stderr)));
    assert_eq!(output.status.success(), result["wrong"] == 0 && result["stale"] == 0);
    assert_eq!(result["lost"], 0, "{arguments}");
    move |name| result[name].as_i64().or(result["operations"][name].as_i64()).unwrap()
}

#[test]
fn operations_reach_memcached_in_their_shares_on_every_transport() {
    let lab = lab!();
    let (keys, requests) = (50, 20_000);
    for transport in ["tcp", "xdp-tcp", "udp", "xdp"] {
        let _memcached = memcached(&lab);
        let count = counts(
            &lab,
            &SERVER.to_string(),
            &format!(
                "--transport {transport} --keys {keys} --requests {requests} --duration 100s --ttl 1h --absent 0.1 --operations {}",
                mix()
            ),
        );
        assert_eq!((count("wrong"), count("stale")), (0, 0), "{transport}");
        for (name, share) in MIX {
            assert!((count(name) as f64 / f64::from(requests) - share).abs() < 0.01, "{name}");
        }
        let mut client = Tcp::connect(&lab.server, LOOPBACK);
        let mut sum = |names: &str| names.split(' ').map(|name| client.stat(name)).sum::<i64>();
        assert_eq!(sum("cmd_set"), keys + count("set") + count("add") + count("cas"));
        assert_eq!(sum("cas_hits cas_badval cas_misses"), count("cas"));
        assert_eq!(sum("cmd_touch"), count("gat") + count("touch"));
        assert_eq!(sum("get_hits get_misses"), count("get") + count("gets"));
        // The fence behind each request for statistics may count as a delete.
        let deletes = sum("delete_hits") + sum("delete_misses");
        assert!((0..20).contains(&(deletes - count("delete"))), "{deletes}");
        assert!(["cas_hits", "cas_badval", "delete_hits"].iter().all(|name| sum(name) > 0));
    }
}

#[test]
fn absent_keys_and_ttls_have_their_shares_in_memcached() {
    let lab = lab!();
    let _memcached = memcached(&lab);
    let arguments = "--transport tcp --keys 2000 --requests 1000 --multi-get 10 --absent 30% --ttl 100s:0.4,1h:0.6";
    let count = counts(&lab, &SERVER.to_string(), arguments);
    let mut client = Tcp::connect(&lab.client, SERVER);
    assert_eq!(
        ["get_hits", "get_misses"].map(|name| client.stat(name)),
        ["found", "absent"].map(&count)
    );
    assert!((2800..3200).contains(&count("absent")) && count("wrong") == 0);
    assert_eq!(client.stat("curr_items"), 2000);
    let asked: String = (0..2000).map(|key| format!("mg xc:{key:013x} t\r\n")).collect();
    let ttls: Vec<u32> =
        client.ask(asked).lines().map(|line| line["HD t".len()..].parse().unwrap()).collect();
    let near = |ttl: u32| ttls.iter().filter(|left| (ttl - 30..=ttl).contains(left)).count();
    assert!((720..880).contains(&near(100)) && near(100) + near(3600) == 2000);
}

/// Replaces the first string with the second.
type Edit = (&'static str, &'static str);
const NO_EDIT: Edit = ("", "");

/// Passes one connection's commands to memcached and its replies back, editing their first lines.
fn relay(lab: &Lab, mut client: TcpStream, [request, reply]: [Edit; 2]) {
    let mut server = Tcp::connect(&lab.server, LOOPBACK);
    client.set_nodelay(true).unwrap();
    let mut commands = BufReader::new(client.try_clone().unwrap());
    let mut line = String::new();
    while commands.read_line(&mut line).is_ok_and(|len| len > 0) {
        let words: Vec<&str> = line.split_whitespace().collect();
        let has_value = ["set", "add", "cas"].contains(&words[0]);
        let mut value = vec![0; if has_value { words[4].parse::<usize>().unwrap() + 2 } else { 0 }];
        commands.read_exact(&mut value).unwrap();
        let answer = server.ask(line.replacen(request.0, request.1, 1) + &text(&value));
        // The load may have ended.
        let _ = client.write_all(answer.replacen(reply.0, reply.1, 1).as_bytes());
        line.clear();
    }
}

/// The wrong and the stale replies that `load` finds when a proxy makes these edits.
fn faults(lab: &Lab, arguments: &str, edits: [Edit; 2]) -> (i64, i64) {
    let _memcached = memcached(lab);
    let listener = lab.server.enter(|| TcpListener::bind(PROXY)).unwrap();
    listener.set_nonblocking(true).unwrap();
    let is_over = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_over.load(SeqCst) {
                match listener.accept() {
                    Ok((client, _)) => relay(lab, client, edits),
                    Err(_) => std::thread::sleep(Duration::from_millis(5)),
                }
            }
        });
        let arguments = format!("--transport tcp --flows 1 --keys 5 {arguments}");
        let load =
            scope.spawn(move || ["wrong", "stale"].map(counts(lab, PROXY, &arguments))).join();
        is_over.store(true, SeqCst);
        load.unwrap().into()
    })
}

#[test]
fn load_catches_a_wrong_answer_to_each_operation() {
    let lab = lab!();
    let arguments = |mix: &str| format!("--requests 400 --absent 0.2 --operations {mix}");
    assert_eq!(faults(&lab, &arguments(&mix()), [NO_EDIT; 2]), (0, 0));
    let (wrong, stale) = ((true, false), (false, true));
    for (mix, request, reply, expected) in [
        // A stored key is missing, and one never stored is found.
        ("get", ("xc:", "xd:"), NO_EDIT, wrong),
        ("gat", ("gat 0 xc:", "gat 0 xd:"), NO_EDIT, wrong),
        ("get", ("xc:0000080", "xc:0000000"), NO_EDIT, wrong),
        ("touch", NO_EDIT, ("NOT_FOUND", "TOUCHED"), wrong),
        ("touch", NO_EDIT, ("TOUCHED", "NOT_FOUND"), wrong),
        ("gets", ("gets", "get"), NO_EDIT, wrong),
        ("add", ("add", "set"), NO_EDIT, wrong),
        ("gets:0.5,cas:0.5", ("cas", "set"), NO_EDIT, wrong),
        ("gets:0.9,cas:0.1", ("cas", "add"), ("NOT_STORED", "EXISTS"), wrong),
        ("delete", NO_EDIT, ("DELETED", "NOT_FOUND"), wrong),
        // A deleted key lives on.
        ("delete", NO_EDIT, ("NOT_FOUND", "DELETED"), stale),
        ("gat:0.9,delete:0.1", ("delete xc:", "delete xd:"), ("NOT_FOUND", "DELETED"), stale),
    ] {
        let (wrong, stale) = faults(&lab, &arguments(mix), [request, reply]);
        assert_eq!((wrong > 0, stale > 0), expected, "{mix} with {request:?} and {reply:?}");
    }
}

#[test]
fn load_catches_a_key_that_outlives_its_ttl_or_expires_early() {
    let cases = [
        ("--operations get --ttl 1s", NO_EDIT, (false, false)),
        ("--operations get --ttl 1s", (" 0 1 ", " 0 99 "), (false, true)),
        ("--operations gat --ttl 3s", NO_EDIT, (false, false)),
        ("--operations gat --ttl 3s", ("gat 3", "get"), (true, false)),
    ];
    // Side by side, since each has to wait for its keys to expire.
    std::thread::scope(|scope| {
        for (arguments, request, expected) in cases {
            let lab = lab!();
            scope.spawn(move || {
                let arguments = format!("--rate 100 --duration 4s {arguments}");
                let (wrong, stale) = faults(&lab, &arguments, [request, NO_EDIT]);
                assert_eq!((wrong > 0, stale > 0), expected, "{arguments} with {request:?}");
            });
        }
    });
}
