//! No client waits for the appliance where it would not wait for bare memcached.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread::sleep;
use std::time::{Duration, Instant};

use socket2::SockRef;

use super::link::{Link, Segment};
use super::side::*;
use crate::support::*;

/// Each way. It makes round trips outweigh the time that a busy machine takes to run a process.
const DELAY: Duration = millis(5);
const ROUND_TRIP: Duration = millis(10);

fn least(tries: usize, try_once: impl FnMut() -> Duration) -> Duration {
    std::iter::repeat_with(try_once).take(tries).min().unwrap()
}

/// A link, a borrowed connection across it, and the value of the key `long`.
fn across_link(side: &Side, delay: Duration) -> (Link, Tcp, String) {
    let (link, long) = (Link::new(side.lab, delay), value(100_000));
    side.local().set("long", &long);
    let tcp = side.borrowed(&link.client, SERVER_V4);
    (link, tcp, long)
}

/// What a long read takes once the congestion window has had a few to grow on.
fn time_long_reads(tcp: &mut Tcp, long: &str) -> (String, Duration) {
    ("later long reads".into(), least(4, || time(|| get(tcp, "long", long))))
}

/// Nagle's algorithm holds a second write back until the first is acknowledged, and a server that
/// has nothing to reply may delay that by 40 ms. Linux does not on a new connection.
#[test]
fn a_client_with_nagles_algorithm_is_acknowledged_as_promptly() {
    let quiet_miss = binary(0x0d, b"", b"absent", b"");
    let no_op = binary(0x0a, b"", b"", b"");
    // A name, the two writes, and the end of the reply.
    type Case<'a> = (&'a str, [&'a [u8]; 2], &'a [u8]);
    let cases: [Case; 3] = [
        ("a silent set", [b"set k 0 0 1 noreply\r\nv\r\n", b"get k\r\n"], b"END\r\n"),
        ("a set in two writes", [b"set k 0 0 1\r\n", b"v\r\n"], b"STORED\r\n"),
        ("a quiet binary miss", [&quiet_miss, &no_op], b"opaq\0\0\0\0\0\0\0\0"),
    ];
    Setup::default().assert_no_stall(millis(20), |side| {
        let exchange = |writes: [&[u8]; 2], end: &[u8]| {
            let mut tcp = side.connect(SERVER_V4);
            tcp.0.set_nodelay(false).unwrap();
            time(|| {
                writes.iter().for_each(|bytes| tcp.send(bytes));
                assert!(tcp.read_until(end).ends_with(end));
            })
        };
        cases.map(|(what, writes, end)| (what.into(), least(3, || exchange(writes, end)))).into()
    });
}

/// The client has offered a window that it no longer has room for, so it drops part of the reply.
#[test]
fn a_client_may_shrink_its_receive_buffer() {
    // A reply that came as one packet would be kept whole.
    let server = "ethtool -K NIC tx off";
    at_once([(8000, 1024), (10_000, 4096), (30_000, 4096)], |(len, buffer)| {
        Setup { server, ..Setup::default() }.assert_no_stall(millis(500), |side| {
            let value = value(len);
            side.local().set("k", &value);
            let [new, mut borrowed] = [(); 2].map(|()| side.connect(SERVER_V4));
            // The server's congestion window must be wide enough for the whole reply.
            (0..5).for_each(|_| get(&mut borrowed, "k", &value));
            side.borrow(&mut borrowed);
            Vec::from([("new", new), ("borrowed", borrowed)].map(|(what, mut tcp)| {
                SockRef::from(&tcp.0).set_recv_buffer_size(buffer).unwrap();
                tcp.send("get k\r\n");
                sleep(millis(20));
                (what.into(), time(|| expect(&mut tcp, &found("k", &value))))
            }))
        })
    });
}

#[test]
fn replies_that_are_read_late_do_not_slow_the_next_ones() {
    Setup::default().assert_no_stall(millis(2), |side| {
        // The client's delayed acknowledgements then take many round trips.
        let (_link, mut tcp, long) = across_link(side, millis(1));
        for _ in 0..3 {
            tcp.send("get long\r\n");
            sleep(millis(50));
            expect(&mut tcp, &found("long", &long));
        }
        vec![time_long_reads(&mut tcp, &long)]
    });
}

#[test]
fn one_lost_segment_costs_one_timeout_and_does_not_slow_later_replies() {
    at_once(["request", "reply"], |lost| {
        Setup::default().assert_no_stall(ROUND_TRIP, |side| {
            let (link, mut tcp, long) = across_link(side, DELAY);
            (0..3).for_each(|_| get(&mut tcp, "long", &long));
            side.borrow(&mut tcp);
            let mut is_due = true;
            link.set_rule(move |segment| {
                let matches = segment.len > 0 && segment.is_from_server == (lost == "reply");
                (!(matches && std::mem::take(&mut is_due))).then_some(DELAY)
            });
            let recovery = time(|| get(&mut tcp, SHORT.0, SHORT.1));
            assert!(recovery > 2 * ROUND_TRIP, "nothing was lost");
            vec![("the recovery".into(), recovery), time_long_reads(&mut tcp, &long)]
        })
    });
}

#[test]
fn long_replies_keep_their_pace_under_slight_loss() {
    Setup::default().assert_no_stall(Duration::ZERO, |side| {
        let (link, mut tcp, long) = across_link(side, DELAY);
        // Both servers lose the same segments, so neither is the luckier.
        let mut count = 0;
        link.set_rule(move |segment| {
            count += u32::from(segment.is_from_server);
            (!segment.is_from_server || count % 1000 != 100).then_some(DELAY)
        });
        vec![("40 long reads".into(), time(|| (0..40).for_each(|_| get(&mut tcp, "long", &long))))]
    });
}

#[test]
fn a_reply_resumes_after_an_outage_and_segments_keep_their_size() {
    const OUTAGE: Duration = millis(1000);
    at_once([("long", 20), ("k", 1)], |(key, segments_before)| {
        Setup::default().assert_no_stall(Duration::ZERO, |side| {
            let (link, mut tcp, long) = across_link(side, DELAY);
            let value = if key == "long" { long.clone() } else { value(4000) };
            side.local().set(key, &value);
            let (mut count, mut began) = (0, None);
            link.set_rule(move |Segment { is_from_server, len }| {
                count += u32::from(is_from_server && len > 0);
                let is_out = count > segments_before
                    && began.get_or_insert_with(Instant::now).elapsed() < OUTAGE;
                (!is_out).then_some(DELAY)
            });
            let recovery = time(|| get(&mut tcp, key, &value));
            assert!(recovery > OUTAGE);

            let longest = Arc::new(AtomicUsize::new(0));
            let record = Arc::clone(&longest);
            link.set_rule(move |segment| {
                record.fetch_max(segment.len, Relaxed);
                Some(DELAY)
            });
            get(&mut tcp, "long", &long);
            // An MTU of 1,500, less the headers of IPv4 and of TCP with timestamps.
            assert_eq!(longest.load(Relaxed), 1448);
            vec![("the recovery".into(), recovery)]
        })
    });
}

#[test]
fn windows_start_as_wide_and_grow_as_far() {
    Setup::default().assert_no_stall(DELAY, |side| {
        let (link, mut tcp, _) = across_link(side, DELAY);
        let (medium, huge) = (value(10_000), value(1_000_000));
        side.local().set("k", &medium);
        let first = least(3, || {
            let mut tcp = Tcp::connect(&link.client, SERVER_V4);
            time(|| get(&mut tcp, "k", &medium))
        });
        let borrowed = time(|| get(&mut tcp, "k", &medium));
        let write = least(6, || time(|| store(&mut tcp, "huge", &huge)));
        vec![
            ("a first read of 10 KB".into(), first),
            ("a read of 10 KB on a borrowed connection".into(), borrowed),
            ("a write of 1 MB".into(), write),
        ]
    });
}

#[test]
fn many_clients_may_read_long_values_at_an_even_pace() {
    const PART: usize = 50_000;
    Setup { memcached: "-I 2m", ..Setup::default() }.assert_no_stall(Duration::ZERO, |side| {
        let value = value(1_500_000);
        side.local().set("k", &value);
        let replies = found("k", &value).repeat(4);
        let read = |mut tcp: Tcp| {
            tcp.send("get k\r\n".repeat(4));
            let started = Instant::now();
            for (number, start) in (0..).zip((0..replies.len()).step_by(PART)) {
                sleep(millis(10 * number).saturating_sub(started.elapsed()));
                expect(&mut tcp, &replies[start..replies.len().min(start + PART)]);
            }
        };
        let clients = [(); 30].map(|()| side.connect(SERVER_V4));
        let all = time(|| {
            std::thread::scope(|scope| {
                for tcp in clients {
                    scope.spawn(|| read(tcp));
                }
            })
        });
        vec![("all the reads".into(), all)]
    });
}

#[test]
fn a_request_from_every_connection_at_once_is_kept_while_the_server_is_off_its_core() {
    const CONNECTIONS: usize = 1500;
    allow_many_files();
    // All go to one queue. The client never retransmits in time, so a lost request gets no reply.
    let client = "ethtool -L NIC tx 1
        sysctl net.ipv4.tcp_early_retrans=0
        ip route add 192.0.2.2 dev NIC rto_min 60s";
    Setup { client, ..Setup::default() }.on_both(|side| {
        let mut clients: Vec<Tcp> = (0..CONNECTIONS).map(|_| side.connect(SERVER_V4)).collect();
        // Borrowing takes 16 replies on each connection, which is a while on a busy host.
        (0..16).for_each(|_| clients.iter_mut().for_each(|tcp| get(tcp, SHORT.0, SHORT.1)));
        eventually("the workers to borrow the connections", || {
            clients.iter_mut().for_each(|tcp| get(tcp, SHORT.0, SHORT.1));
            side.workers().is_none() || side.borrowed_now() > 0.9 * CONNECTIONS as f64
        });
        side.process.signal(Signal::SIGSTOP).unwrap();
        clients.iter_mut().for_each(|tcp| tcp.send(format!("get {}\r\n", SHORT.0)));
        side.process.signal(Signal::SIGCONT).unwrap();
        clients.iter_mut().for_each(|tcp| expect(tcp, &found(SHORT.0, SHORT.1)));
    });
}
