//! Changes that pass no worker or relay: those that reach memcached while the cache is off, and
//! those that memcached makes by itself.

use std::path::Path;
use std::thread::sleep;
use std::time::Duration;

use xdp_cache::internals::ServerStats;

use crate::support::*;
use crate::versions::{Release, on_every_release};

fn spawn<'a>(lab: &'a Lab, arguments: &str) -> Appliance<'a> {
    Appliance::spawn(&lab.server, Path::new(BINARY), arguments, None).unwrap()
}

/// Keeps a key hot until a flush has taken it from memcached, which `me` always asks.
fn assert_flush_is_seen(lab: &Lab, appliance: &Appliance) {
    let (mut tcp, udp) = (Tcp::connect(&lab.client, SERVER), Udp::connect(&lab.client, SERVER));
    tcp.set("k", "v");
    eventually("the flush", || {
        udp.heat("k");
        tcp.ask("me k\r\n") == "EN\r\n"
    });
    assert_eq!(udp.ask("get k\r\n"), "END\r\n");
    assert!(metric(appliance, "hits_total", &[]) > 0.0, "the key was never cached");
}

#[test]
fn a_delayed_flush_from_a_connection_that_bypassed_the_relay_is_seen() {
    let lab = lab!();
    forbid_moves(&lab);
    let _memcached = memcached(&lab);
    let mut early = Tcp::connect(&lab.client, SERVER);
    let mut appliance = spawn(&lab, "--memory 8M");
    eventually("the warning", || appliance.process.log().contains("bypass the relay"));
    assert_eq!(early.ask("flush_all 7\r\n"), "OK\r\n");
    drop(early);
    appliance.wait_for_readiness(200).unwrap();
    assert_flush_is_seen(&lab, &appliance);
}

#[test]
fn a_flush_at_a_unix_time_is_seen_after_a_slow_start() {
    let lab = lab!();
    let _memcached = memcached(&lab);
    let mut early = Tcp::connect(&lab.client, SERVER);
    // The start asks memcached about itself twice, and then takes a while to allocate this table.
    let connections = early.stat("total_connections");
    let mut appliance = spawn(&lab, "--memory 512M");
    eventually("the start's questions", || early.stat("total_connections") >= connections + 2);
    sleep(Duration::from_millis(30));
    appliance.process.signal(Signal::SIGSTOP).unwrap();
    drop(early);
    sleep(Duration::from_secs(5));
    appliance.process.signal(Signal::SIGCONT).unwrap();
    appliance.wait_for_readiness(200).unwrap();
    let mut tcp = Tcp::connect(&lab.client, SERVER);
    let time = tcp.stat("time") + 6;
    assert_eq!(tcp.ask(format!("flush_all {time}\r\n")), "OK\r\n");
    assert_flush_is_seen(&lab, &appliance);
}

on_every_release!(
    an_item_that_memcached_moves_to_another_page_keeps_a_cas_that_works,
    an_item_that_comes_back_from_disk_keeps_a_cas_that_works,
    a_start_adds_nothing_to_memcacheds_counts_of_commands
);

/// Sends commands whose replies end in `end`. Old releases echo no fence that `Tcp::ask` knows.
fn ask(tcp: &mut Tcp, commands: impl AsRef<[u8]>, end: &str) -> String {
    tcp.send(commands);
    text(&tcp.read_until(end.as_bytes()))
}

fn stats(tcp: &mut Tcp) -> ServerStats {
    ServerStats::parse(ask(tcp, "stats\r\n", "END\r\n").as_bytes())
}

/// Whether `cas` takes the number that `gets` has just given.
fn cas_works(tcp: &mut Tcp, key: &str) -> bool {
    let reply = ask(tcp, format!("gets {key}\r\n"), "END\r\n");
    let cas = reply.lines().next().unwrap().rsplit(' ').next().unwrap();
    ask(tcp, format!("cas {key} 0 0 1 {cas}\r\nx\r\n"), "\n") == "STORED\r\n"
}

fn an_item_that_memcached_moves_to_another_page_keeps_a_cas_that_works(release: &Release) {
    let lab = lab!();
    let _memcached = release.start(&lab, "-t 1 -o slab_automove=0");
    let appliance = appliance(&lab, "");
    let (mut tcp, value) = (Tcp::connect(&lab.client, SERVER), "v".repeat(900));
    let sets = (0..4000).map(|key| format!("set k{key:04} 0 0 900 noreply\r\n{value}\r\n"));
    let deletes = (1..3000).map(|key| format!("delete k{key:04} noreply\r\n"));
    let kept: Vec<String> =
        (3000..4000).step_by(100).chain([0]).map(|key| format!("k{key:04}")).collect();
    ask(&mut tcp, sets.chain(deletes).collect::<String>() + "mn\r\n", "MN\r\n");
    eventually("hits", || {
        ask(&mut tcp, format!("gets {}\r\n", kept.join(" ")), "END\r\n");
        metric(&appliance, "hits_total", &[]) >= kept.len() as f64
    });
    let slabs = ask(&mut tcp, "stats slabs\r\n", "END\r\n");
    let class = slabs.strip_prefix("STAT ").unwrap().split(':').next().unwrap();
    assert_eq!(ask(&mut tcp, format!("slabs reassign {class} 1\r\n"), "\n"), "OK\r\n");
    eventually("a move", || stats(&mut tcp).count("slab_reassign_rescues") > Some(0));
    // The manual allows one poll of 400 ms.
    sleep(Duration::from_secs(1));
    kept.iter().for_each(|key| assert!(cas_works(&mut tcp, key), "{key}"));
}

fn an_item_that_comes_back_from_disk_keeps_a_cas_that_works(release: &Release) {
    let (lab, folder) = (lab!(), tempfile::tempdir().unwrap());
    let options = format!(
        "-U 0 -t 1 -o ext_page_size=8,ext_wbuf_size=2,ext_path={}/disk:64m,ext_item_age=0,ext_recache_rate=1,slab_automove=0",
        folder.path().display()
    );
    let _memcached = release.start(&lab, &options);
    let mut bare = Tcp::connect(&lab.client, SERVER);
    ask(&mut bare, set("k", &"d".repeat(2000)), "\n");
    eventually("the disk", || stats(&mut bare).count("extstore_objects_written") == Some(1));
    ask(&mut bare, "extstore item_size 1000000\r\n", "\n");
    // memcached brings an item back only once it has been read, and its clock has moved.
    ask(&mut bare, "extstore recache_rate 0\r\n", "\n");
    (0..3).for_each(|_| drop(ask(&mut bare, "get k\r\n", "END\r\n")));
    ask(&mut bare, "extstore recache_rate 1\r\n", "\n");
    drop(bare);

    let _appliance = appliance(&lab, "");
    let mut tcp = Tcp::connect(&lab.client, SERVER);
    ask(&mut tcp, "gets k\r\n", "END\r\n");
    eventually("the item's return", || stats(&mut tcp).count("recache_from_extstore") == Some(1));
    assert!(cas_works(&mut tcp, "k"));
}

fn a_start_adds_nothing_to_memcacheds_counts_of_commands(release: &Release) {
    let lab = lab!();
    let _memcached = release.start(&lab, "-t 1");
    let _appliance = appliance(&lab, "");
    let reply = ask(&mut Tcp::connect(&lab.client, SERVER), "stats\r\n", "END\r\n");
    let counts = reply.lines().filter_map(|line| line.strip_prefix("STAT ")?.split_once(' '));
    let of_commands = counts.filter(|(name, _)| {
        (name.starts_with("cmd_") && *name != "cmd_meta")
            || name.ends_with("_hits")
            || name.ends_with("_misses")
    });
    let (zero, raised): (Vec<_>, Vec<_>) = of_commands.partition(|(_, count)| *count == "0");
    assert!(zero.len() > 10 && raised.is_empty(), "{raised:?}");
}

#[test]
fn evictions_from_one_slab_class_cost_no_entry_of_another() {
    let lab = lab!();
    let _memcached = lab.memcached("-t 2 -m 16 -o slab_automove=0", None).unwrap();
    let mut tcp = Tcp::connect(&lab.client, SERVER);
    let store = |tcp: &mut Tcp, name: &str, keys: std::ops::Range<usize>, size: usize| {
        let value = "v".repeat(size);
        tcp.ask(
            keys.map(|key| format!("set {name}{key} 0 0 {size} noreply\r\n{value}\r\n"))
                .collect::<String>(),
        );
    };
    // The class of 3,500 bytes gets one page, and others take all the rest.
    store(&mut tcp, "hot", 0..100, 900);
    store(&mut tcp, "big", 0..1, 3500);
    store(&mut tcp, "filler", 0..2000, 10_000);
    drop(tcp);

    let appliance = appliance(&lab, "");
    let mut tcp = Tcp::connect(&lab.client, SERVER);
    let (before, reads) = (
        tcp.stat("evictions"),
        (0..100).map(|key| format!("get hot{key}\r\n")).collect::<String>(),
    );
    for round in 0..30 {
        store(&mut tcp, "big", 40 * round..40 * (round + 1), 3500);
        assert_eq!(tcp.ask(&reads).matches("VALUE").count(), 100);
        sleep(Duration::from_millis(60));
    }
    assert!(tcp.stat("evictions") - before > 800);
    let scrape = appliance.settled_scrape().unwrap();
    assert_eq!(scrape.sum("revalidations_total", &[]), 0.0);
    assert!(scrape.hit_ratio(&[]).unwrap() > 0.9);
}
