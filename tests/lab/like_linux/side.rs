//! Runs a scenario against bare memcached and through the appliance.

use std::collections::BTreeMap;
use std::io::Read;
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use socket2::{Domain, Socket, Type};

use crate::support::*;

pub const SERVER_V4: &str = "192.0.2.2:11211";
pub const BOTH_FAMILIES: [&str; 2] = [SERVER_V4, SERVER_V6];
/// A key and its value, which every side's memcached has.
pub const SHORT: (&str, &str) = ("short", "value");

pub const fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

/// What is the same on both sides.
#[derive(Clone, Copy, Default)]
pub struct Setup<'a> {
    /// Commands for the server and for the client, run before memcached starts. They are in the
    /// form that [`run_script`] takes.
    pub server: &'a str,
    pub client: &'a str,
    /// More arguments for each program.
    pub memcached: &'a str,
    pub appliance: &'a str,
}

/// One of the two servers, in its lab.
pub struct Side<'a> {
    pub lab: &'a Lab,
    pub appliance: Option<&'a Appliance<'a>>,
    /// The process that has the clients' connections.
    pub process: &'a Process,
    has_workers: bool,
}

impl Setup<'_> {
    /// Returns what `scenario` gives for bare memcached, and for the appliance.
    pub fn on_both<T: Send>(&self, scenario: impl Fn(&Side) -> T + Sync) -> Option<[T; 2]> {
        lab()?;
        Some(at_once(["bare", "appliance"], |name| self.on_one(name == "appliance", &scenario)))
    }

    fn on_one<T>(&self, has_appliance: bool, scenario: impl Fn(&Side) -> T) -> T {
        let lab = Lab::new(2).unwrap();
        run_script(&lab, &lab.server, self.server);
        run_script(&lab, &lab.client, self.client);
        let arguments = format!("-t 2 -U 11211 -c 4000 {}", self.memcached);
        let memcached = custom_memcached(&lab.server, &arguments, listens(LOOPBACK));
        Tcp::connect(&lab.server, LOOPBACK).set(SHORT.0, SHORT.1);
        let appliance = has_appliance.then(|| appliance(&lab, self.appliance));
        let is_relay = self.appliance.contains("--tcp-path relay")
            || std::env::var("TCP_PATH").is_ok_and(|path| path == "relay");
        scenario(&Side {
            lab: &lab,
            appliance: appliance.as_ref(),
            process: appliance.as_ref().map_or(&memcached, |appliance| &appliance.process),
            has_workers: has_appliance && !is_relay,
        })
    }

    /// Checks that nothing which `scenario` times takes the appliance more than twice as long as
    /// bare memcached, plus `slack`. A busy machine delays some tries and a stall delays them all,
    /// so each time needs to be short enough in only one of several.
    pub fn assert_no_stall(&self, slack: Duration, scenario: impl Fn(&Side) -> Times + Sync) {
        let mut failures: BTreeMap<String, Vec<[Duration; 2]>> = BTreeMap::new();
        for tries in 1..=4 {
            let Some([bare, ours]) = self.on_both(&scenario) else { return };
            println!("bare memcached: {bare:?}\nthe appliance: {ours:?}");
            assert!(!bare.is_empty() && bare.len() == ours.len());
            for ((what, bare), (_, ours)) in bare.into_iter().zip(ours) {
                if ours > 2 * bare + slack {
                    failures.entry(what).or_default().push([bare, ours]);
                }
            }
            failures.retain(|_, times| times.len() == tries);
            if failures.is_empty() {
                return;
            }
        }
        panic!("stalls, as the times of bare memcached and of the appliance: {failures:?}");
    }
}

/// How long each of a scenario's steps took, by name.
pub type Times = Vec<(String, Duration)>;

pub fn time(work: impl FnOnce()) -> Duration {
    let started = Instant::now();
    work();
    started.elapsed()
}

/// Runs `work` for each case on a thread whose name ends in that case, for the sake of failures.
pub fn at_once<C: std::fmt::Debug + Send, T: Send, const N: usize>(
    cases: [C; N],
    work: impl Fn(C) -> T + Sync,
) -> [T; N] {
    let parent = thread::current().name().unwrap_or_default().to_owned();
    thread::scope(|scope| {
        let threads = cases.map(|case| {
            let builder = thread::Builder::new().name(format!("{parent} {case:?}"));
            builder.spawn_scoped(scope, || work(case)).unwrap()
        });
        threads.map(|thread| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    })
}

/// Runs a command from each line. `NIC` stands for the lab's interface.
pub fn run_script(lab: &Lab, namespace: &Namespace, script: &str) {
    for line in script.lines().filter(|line| !line.trim().is_empty()) {
        namespace.run(&line.replace("NIC", &lab.interface)).unwrap();
    }
}

/// The command that adds a chain with these rules, for both IP families.
pub fn chain(kind: &str, hook: &str, rules: &str) -> String {
    let chain = format!("chain {hook} {{ type {kind} hook {hook} priority 0 ; {rules} ; }}");
    format!("nft table inet {kind} {{ {chain} ; }}\n")
}

impl Side<'_> {
    pub fn connect(&self, to: &str) -> Tcp {
        Tcp::connect(&self.lab.client, to)
    }

    /// A connection by loopback, which nothing that the tests do to the network affects.
    pub fn local(&self) -> Tcp {
        Tcp::connect(&self.lab.server, LOOPBACK)
    }

    /// A new connection, which a worker has borrowed.
    pub fn borrowed(&self, from: &Namespace, to: &str) -> Tcp {
        let mut tcp = Tcp::connect(from, to);
        self.borrow(&mut tcp);
        tcp
    }

    /// Makes short requests until a worker serves them, or just a few where there is no worker.
    /// No other connection may make requests meanwhile.
    pub fn borrow(&self, tcp: &mut Tcp) {
        let mut read = || (0..16).for_each(|_| get(tcp, SHORT.0, SHORT.1));
        let Some(appliance) = self.workers() else { return read() };
        let hits = || {
            let scrape = appliance.scrape().unwrap();
            ["0", "1"]
                .map(|queue| scrape.sum("hits_total", &[("transport", "tcp"), ("queue", queue)]))
        };
        // A worker's first report may count earlier hits, but its second can count only these.
        let (mut last, mut rises) = (hits(), [0; 2]);
        eventually("a worker to borrow the connection", || {
            read();
            let before = std::mem::replace(&mut last, hits());
            (0..2).for_each(|queue| rises[queue] += u32::from(last[queue] > before[queue]));
            rises.iter().any(|&count| count >= 2) && self.borrowed_now() > 0.0
        });
    }

    /// Makes enough short requests for a connection to be borrowed, and checks that it is not.
    pub fn assert_never_borrowed(&self, tcp: &mut Tcp) {
        let borrows =
            || self.appliance.map(|appliance| metric(appliance, "tcp_borrows_total", &[]));
        let before = borrows();
        (0..1000).for_each(|_| get(tcp, SHORT.0, SHORT.1));
        assert_eq!(borrows(), before, "a worker borrowed the connection");
    }

    /// The appliance, if its workers are meant to borrow connections.
    pub fn workers(&self) -> Option<&Appliance<'_>> {
        self.appliance.filter(|_| self.has_workers)
    }

    pub fn borrowed_now(&self) -> f64 {
        let count = |appliance: &Appliance| {
            appliance.scrape().unwrap().sum("tcp_connections", &[("path", "xdp")])
        };
        self.appliance.map_or(0.0, count)
    }

    pub fn hits_by_workers(&self, transport: &str) -> f64 {
        let Some(appliance) = self.appliance else { return 0.0 };
        let (scrape, transport) = (appliance.settled_scrape().unwrap(), ("transport", transport));
        scrape.sum("hits_total", &[transport])
            - scrape.sum("hits_total", &[transport, ("queue", "relay")])
    }

    /// Changes the server's host, and leaves the appliance time to notice. It should need a tenth
    /// of a second, but on a busy machine it is given longer while it still has connections.
    pub fn change(&self, script: &str) {
        run_script(self.lab, &self.lab.server, script);
        let started = Instant::now();
        while self.borrowed_now() > 0.0 && started.elapsed() < millis(1500) {
            sleep(millis(20));
        }
        sleep(millis(300));
    }

    /// A client on another subnet. The lab's client becomes its router, on the interface `far`.
    pub fn behind_router(&self) -> Namespace {
        let (lab, far) = (self.lab, Namespace::new().unwrap());
        far.connect(&lab.client, "far", 1).unwrap();
        // A router cannot look for a neighbour until it has a link-local address that is checked.
        let router = "sysctl net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1
            ip address add 198.51.100.1/24 dev far
            ip address add 2001:db8:1::1/64 dev far nodad
            ip address add fe80::1/64 dev far nodad
            ip address add fe80::1/64 dev NIC nodad";
        let client = "ip address add 198.51.100.2/24 dev far
            ip address add 2001:db8:1::2/64 dev far nodad
            ip route add default via 198.51.100.1
            ip route add default via 2001:db8:1::1";
        run_script(lab, &lab.client, router);
        run_script(lab, &far, client);
        run_script(lab, &lab.server, "ip route replace default via 2001:db8::1");
        far
    }
}

/// A value in which no byte can stand in for another.
pub fn value(len: usize) -> String {
    let mut value: String = (0..len.div_ceil(8)).map(|word| format!("{word:07x},")).collect();
    value.truncate(len);
    value
}

/// Reads exactly these bytes.
#[track_caller]
pub fn expect(tcp: &mut Tcp, expected: &str) {
    let mut reply = vec![0; expected.len()];
    if let Err(error) = tcp.0.read_exact(&mut reply) {
        panic!("{error}, while waiting for {:.60}", expected.escape_debug().to_string());
    }
    assert!(reply == expected.as_bytes(), "{:.200}\nis not\n{expected:.200}", text(&reply));
}

/// A `get` by itself, as clients send it, which must find this value.
#[track_caller]
pub fn get(tcp: &mut Tcp, key: &str, value: &str) {
    tcp.send(format!("get {key}\r\n"));
    expect(tcp, &found(key, value));
}

#[track_caller]
pub fn store(tcp: &mut Tcp, key: &str, value: &str) {
    tcp.send(set(key, value));
    expect(tcp, "STORED\r\n");
}

/// A connection from this address, unless none is made within `timeout`.
pub fn try_connect(from: &Namespace, source: &str, to: &str, timeout: Duration) -> Option<Tcp> {
    let domain = Domain::for_address(address(to));
    let socket = from.enter(|| Socket::new(domain, Type::STREAM, None)).unwrap();
    socket.bind(&address(source).into()).unwrap();
    socket.connect_timeout(&address(to).into(), timeout).ok()?;
    socket.set_read_timeout(Some(TIMEOUT)).unwrap();
    Some(Tcp(socket.into()))
}
