//! Connections move between the kernel and the workers many times, and their streams stay whole.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use super::link::Link;
use super::side::*;
use crate::support::*;

/// The TCP options that clients offer. Each set is used over IPv4 and over IPv6.
const OPTIONS: [&str; 3] = [
    "tcp_timestamps=1 tcp_sack=1 tcp_window_scaling=1",
    "tcp_timestamps=0 tcp_sack=1 tcp_window_scaling=1",
    "tcp_timestamps=0 tcp_sack=0 tcp_window_scaling=0",
];
const CLIENTS_OF_A_KIND: usize = 4;
/// How often a connection must move each way, on average.
const MOVES: usize = 3;
const PATIENCE: Duration = Duration::from_secs(60);

/// Makes runs of short requests with a long one after each, until it has made two and `is_done`.
fn mix_requests(tcp: &mut Tcp, number: usize, is_done: &AtomicBool) {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(number as u64);
    let keys = ["short", "long"].map(|kind| format!("{kind}{number}"));
    let (source, mut values) = (value(200_000), [None, None]);
    for _ in (0..).take_while(|&run| run < 2 || !is_done.load(Relaxed)) {
        for is_long in (0..rng.random_range(5..100)).map(|_| false).chain([true]) {
            let (key, stored) = (&keys[usize::from(is_long)], &mut values[usize::from(is_long)]);
            match *stored {
                Some(value) if rng.random_ratio(2, 3) => get(tcp, key, value),
                _ => {
                    let len = if is_long { 100_000 } else { 1 << rng.random_range(0..13) };
                    let value = &source[rng.random_range(0..100_000)..][..len];
                    store(tcp, key, stored.insert(value));
                }
            }
        }
    }
}

fn assert_streams_stay_whole(server: &str) {
    Setup { server, ..Setup::default() }.on_both(|side| {
        let link = Link::new(side.lab, Duration::ZERO);
        let mut clients = Vec::new();
        for options in OPTIONS {
            let settings = options.replace("tcp_", "net.ipv4.tcp_");
            link.client.run(&format!("sysctl {settings}")).unwrap();
            for to in BOTH_FAMILIES {
                clients.push(side.borrowed(&link.client, to));
                clients.extend((1..CLIENTS_OF_A_KIND).map(|_| Tcp::connect(&link.client, to)));
            }
        }
        // One segment in 200 is lost, and one in 50 is overtaken.
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
        link.set_rule(move |_| match rng.random_range(0..200) {
            0 => None,
            1..5 => Some(millis(4)),
            _ => Some(millis(1)),
        });
        let (is_done, wanted) = (&AtomicBool::new(false), (MOVES * clients.len()) as f64);
        let moves = || {
            side.workers().map_or(wanted, |appliance| {
                let scrape = appliance.scrape().unwrap();
                scrape.sum("tcp_borrows_total", &[]).min(scrape.sum("tcp_returns_total", &[]))
            })
        };
        std::thread::scope(|scope| {
            let threads: Vec<_> = (clients.iter_mut().enumerate())
                .map(|(number, tcp)| {
                    tcp.0.set_read_timeout(Some(PATIENCE)).unwrap();
                    scope.spawn(move || mix_requests(tcp, number, is_done))
                })
                .collect();
            let (started, has_failed) =
                (Instant::now(), || threads.iter().any(|t| t.is_finished()));
            // The clients must be told to end even if a scrape fails.
            let waited = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
                while moves() < wanted && started.elapsed() < PATIENCE && !has_failed() {
                    std::thread::sleep(millis(100));
                }
            }));
            is_done.store(true, Relaxed);
            waited.unwrap();
        });
        assert!(moves() >= wanted, "only {} moves each way", moves());
    });
}

/// Connection tracking with these settings, and a firewall that drops what it calls invalid.
fn tracking(settings: &[&str]) -> String {
    let chains = ["input", "output"].map(|hook| chain("filter", hook, "ct state invalid drop"));
    let settings =
        settings.iter().map(|setting| format!("sysctl net.netfilter.nf_conntrack_tcp_{setting}\n"));
    chains.into_iter().chain(settings).collect()
}

#[test]
fn streams_stay_whole_under_loss_delay_and_reordering() {
    assert_streams_stay_whole("");
}

#[test]
fn streams_stay_whole_behind_connection_tracking() {
    assert_streams_stay_whole(&tracking(&["loose=1", "be_liberal=0"]));
}

#[test]
fn streams_stay_whole_behind_connection_tracking_that_picks_up_no_flow_midway() {
    assert_streams_stay_whole(&tracking(&["loose=0", "be_liberal=0"]));
}

/// Connection tracking does not see a borrowed connection's segments, which would renew its entry.
#[test]
fn a_busy_connection_outlives_the_timeout_of_connection_tracking() {
    let server = &tracking(&["loose=0", "timeout_established=3", "timeout_unacknowledged=3"]);
    Setup { server, ..Setup::default() }.on_both(|side| {
        let mut tcp = side.borrowed(&side.lab.client, SERVER_V4);
        for _ in 0..200 {
            get(&mut tcp, SHORT.0, SHORT.1);
            std::thread::sleep(millis(20));
        }
        store(&mut tcp, "long", &value(100_000));
        get(&mut tcp, "long", &value(100_000));
    });
}
