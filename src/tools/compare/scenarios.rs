//! What `compare` measures.

use std::time::Duration;

use super::clusters;
use crate::tools::lab::{Link, SERVER};
use crate::tools::load::{Options, Transport, ValueSize};
use crate::tools::sim::SEGMENT;

/// A veth's ring has 256 slots.
const IN_FLIGHT: u32 = 224;
const DEFAULT_MEMORY: &str = "256M";
/// The appliance's default `--max-age`.
const MAX_AGE: Duration = Duration::from_secs(60);
/// Little enough of a core for one core of kernel sockets to use it up.
const QUOTA: f64 = 0.25;
/// Long enough to outlast a retransmission, or the wait for a quota.
const PATIENT: Duration = Duration::from_secs(2);

/// The chart or table that a scenario is part of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sweep {
    TcpHitRatio,
    HitRatio,
    ValueSize,
    WriteShare,
    Latency,
    TcpLatency,
    Sockets,
    Clusters,
    Other,
}

/// The sweeps that `--only` takes by name.
pub const GROUPS: [(&str, Sweep); 2] = [("sockets", Sweep::Sockets), ("clusters", Sweep::Clusters)];

pub const PUBLISHED_GROUP: &str = "published";
/// The scenarios of docs/performance.md, with what it says of each. Neighbours share their keys
/// where they can, so that those are stored once.
const PUBLISHED: [(&str, &str); 23] = [
    ("quota-200", "200 connections, one set in 11"),
    ("quota-pipeline", "The same in pipelines of 16, on 16 connections"),
    ("quota-pipeline-gets", "Those pipelines without the sets"),
    ("tcp-200", "200 connections, one set in 11"),
    ("tcp-hits-80", "Gets on 224 connections"),
    ("tcp-hits-0", "Gets of keys that seldom repeat"),
    ("tcp-10000", "Gets on 10,000 connections in turn"),
    ("hits-80", "Gets over UDP"),
    ("tcp-latency", "Gets on 224 connections, in an open loop"),
    ("tcp-single-miss", "One get at a time, of keys that seldom repeat"),
    ("multi-get-uncached", "Gets of 100 keys that seldom repeat"),
    ("multi-get-hot", "Gets of 100 popular keys"),
    ("tcp-hits-100", "Gets of 1,000 keys"),
    ("tcp-reconnect", "A connection for each get"),
    ("get-10k", "Gets of 10 KiB"),
    ("set-10k", "Sets of 10 KiB"),
    ("get-100k", "Gets of 100 KiB"),
    ("set-100k", "Sets of 100 KiB"),
    ("tcp-mixed-100k", "One reply in 100 is of 100 KiB"),
    ("tcp-evicting", "After a minute on a full memcached, with a set after each miss"),
    ("cluster-52", "Twitter's shape: 273 B, 93% reads"),
    ("cluster-12", "Twitter's shape: 1 KB, 80% sets"),
    ("memcaslap", "memcaslap on 200 connections, one set in 10"),
];

/// How fast requests are sent.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Pacing {
    /// Each answer lets the next request go.
    ClosedLoop,
    /// An open loop, at a share of vanilla memcached's peak rate.
    ShareOfPeak(f64),
    /// Open loops at rising rates.
    Curve,
}

#[derive(Clone, Debug)]
pub struct Scenario {
    pub name: &'static str,
    pub sweep: Sweep,
    pub load: Options,
    /// The appliance's.
    pub memory: &'static str,
    /// Requests that it takes to bring the cache near its steady hit ratio.
    pub warm_up_requests: u64,
    /// Load that the servers take in turns before any is measured.
    pub lead_in: Duration,
    pub pacing: Pacing,
    pub link: Link,
    /// The share of a core that memcached and the appliance may use between them.
    pub quota: Option<f64>,
    /// memcached's memory, if it is to be too little for the keys.
    pub memcached_megabytes: Option<u32>,
    pub with_reflector: bool,
    pub uses_memcaslap: bool,
}

impl Scenario {
    pub fn published_summary(&self) -> Option<&'static str> {
        PUBLISHED.iter().find(|(name, _)| *name == self.name).map(|(_, summary)| *summary)
    }
}

fn tcp_headline() -> Scenario {
    let udp = udp_headline();
    let load =
        Options { transport: Transport::XdpTcp, flows: IN_FLIGHT as u16, ..udp.load.clone() };
    Scenario { name: "tcp-hits-80", sweep: Sweep::TcpHitRatio, load, ..udp }
}

fn udp_headline() -> Scenario {
    let load = Options {
        transport: Transport::Xdp,
        keys: 1_000_000,
        in_flight: Some(IN_FLIGHT),
        no_evictions: true,
        ..Options::against(SERVER)
    };
    Scenario {
        name: "hits-80",
        sweep: Sweep::HitRatio,
        load,
        memory: "9M",
        warm_up_requests: 1_000_000,
        lead_in: Duration::ZERO,
        pacing: Pacing::ClosedLoop,
        link: Link::Polled,
        quota: None,
        memcached_megabytes: None,
        with_reflector: false,
        uses_memcaslap: false,
    }
}

pub fn all() -> Vec<Scenario> {
    [deployments(), sweeps(), sockets(), clusters()].concat()
}

/// Panics unless there is a scenario of this name.
pub fn named(name: &str) -> Scenario {
    all().into_iter().find(|scenario| scenario.name == name).expect("the name is a scenario's")
}

/// The scenarios that these names of scenarios and groups stand for. No names stand for all.
pub fn select(names: &[String]) -> Vec<Scenario> {
    let has = |name: &str| names.iter().any(|own| own == name);
    let mut scenarios = all();
    scenarios.retain(|scenario| {
        names.is_empty()
            || has(scenario.name)
            || has(PUBLISHED_GROUP) && scenario.published_summary().is_some()
            || GROUPS.iter().any(|&(name, sweep)| sweep == scenario.sweep && has(name))
    });
    if has(PUBLISHED_GROUP) {
        scenarios.sort_by_key(|scenario| PUBLISHED.iter().position(|own| own.0 == scenario.name));
    }
    scenarios
}

/// What applications and proxies send, from kernel TCP sockets to an appliance with its defaults.
fn deployments() -> Vec<Scenario> {
    let row = |name: &'static str, flows: u16, depth: u32, writes: f64, quota: Option<f64>| {
        let base = udp_headline();
        let load = Options {
            transport: Transport::Tcp,
            flows,
            in_flight: Some(u32::from(flows) * depth),
            writes,
            timeout: PATIENT,
            ..base.load
        };
        Scenario { name, sweep: Sweep::Other, load, memory: DEFAULT_MEMORY, quota, ..base }
    };
    let sets = 1.0 / 11.0;
    let mut memcaslap = row("memcaslap", 200, 1, 0.1, Some(QUOTA));
    // It stores keys of its own.
    (memcaslap.load.keys, memcaslap.load.no_evictions) = (1, false);
    (memcaslap.uses_memcaslap, memcaslap.warm_up_requests) = (true, 1);
    vec![
        row("quota-200", 200, 1, sets, Some(QUOTA)),
        row("quota-pipeline", 16, 16, sets, Some(QUOTA)),
        row("quota-pipeline-gets", 16, 16, 0.0, Some(QUOTA)),
        row("tcp-200", 200, 1, sets, None),
        row("pipeline", 16, 16, sets, None),
        row("pipeline-gets", 16, 16, 0.0, None),
        memcaslap,
    ]
}

/// One kind of request at a time, from kernel TCP sockets.
fn sockets() -> Vec<Scenario> {
    let row = |name: &'static str, flows: u16, keys: u64, operation: &str| {
        let base = udp_headline();
        let load = Options {
            transport: Transport::Tcp,
            flows,
            in_flight: None,
            keys,
            operations: Some(operation.parse().expect("the operation is valid")),
            timeout: PATIENT,
            ..base.load
        };
        Scenario {
            name,
            sweep: Sweep::Sockets,
            load,
            memory: DEFAULT_MEMORY,
            warm_up_requests: 50_000,
            ..base
        }
    };
    let with = |mut scenario: Scenario, change: &dyn Fn(&mut Scenario)| {
        change(&mut scenario);
        scenario
    };
    let uncached = |s: &mut Scenario| (s.load.zipf, s.memory) = (0.0, "1M");
    let multi_get = |name: &'static str, keys: u64| {
        with(row(name, 16, keys, "get"), &|s| (s.load.multi_get, s.warm_up_requests) = (100, 2000))
    };
    let large = |name: &'static str, operation: &str, size: usize| {
        with(row(name, 16, 500, operation), &|s| {
            (s.load.value_size, s.warm_up_requests) = (ValueSize(size, size), 5000);
            if operation == "get" {
                s.link = Link::Tso;
            }
        })
    };
    vec![
        with(row("get-uncached", 64, 1_000_000, "get"), &uncached),
        with(row("get-absent", 64, 10_000, "get"), &|s| {
            (s.load.absent, s.warm_up_requests) = (1.0, 150_000)
        }),
        row("set-only", 64, 100_000, "set"),
        with(row("gat-hot", 64, 1000, "gat"), &|s| {
            s.load.ttl = Some("1440s".parse().expect("the TTL is valid"))
        }),
        multi_get("multi-get-hot", 1000),
        with(multi_get("multi-get-uncached", 1_000_000), &uncached),
        large("get-10k", "get", 10 << 10),
        large("set-10k", "set", 10 << 10),
        large("get-100k", "get", 100 << 10),
        large("set-100k", "set", 100 << 10),
        // Older names for the two gets.
        large("get-10k-tso", "get", 10 << 10),
        large("get-100k-tso", "get", 100 << 10),
    ]
}

fn clusters() -> Vec<Scenario> {
    let base = tcp_headline();
    let scenario = |cluster: &clusters::Cluster| {
        let load = cluster.load(&base.load);
        // Each value takes this many of the ring's slots.
        let segments = (usize::from(load.key_size) + load.value_size.1).div_ceil(SEGMENT) as u32;
        let in_flight = IN_FLIGHT / segments;
        Scenario {
            name: cluster.name,
            sweep: Sweep::Clusters,
            load: Options { flows: in_flight as u16, in_flight: Some(in_flight), ..load },
            memory: DEFAULT_MEMORY,
            warm_up_requests: 500_000 / u64::from(segments),
            ..base.clone()
        }
    };
    clusters::ALL.iter().map(scenario).collect()
}

/// Gets and sets, varied in one way at a time.
fn sweeps() -> Vec<Scenario> {
    let (tcp_base, base) = (tcp_headline(), udp_headline());
    let with = |name: &'static str, sweep: Sweep, change: &dyn Fn(&mut Scenario)| {
        let mut scenario = Scenario { name, sweep, ..base.clone() };
        change(&mut scenario);
        scenario
    };
    let cached_whole = |s: &mut Scenario, keys: u64| {
        (s.load.keys, s.memory, s.warm_up_requests) = (keys, "64M", 300_000)
    };
    let values = |name: &'static str, size: usize, in_flight: u32| {
        with(name, Sweep::ValueSize, &|s| {
            cached_whole(s, 5000);
            (s.load.value_size, s.load.in_flight) = (ValueSize(size, size), Some(in_flight));
            s.warm_up_requests = 300_000 / size.div_ceil(1000) as u64;
        })
    };
    let writes = |name: &'static str, share: f64| {
        with(name, Sweep::WriteShare, &|s| {
            (s.load.keys, s.load.writes, s.warm_up_requests) = (100_000, share, 500_000)
        })
    };
    let latency = |name: &'static str, share: f64| {
        with(name, Sweep::Latency, &|s| {
            (s.load.keys, s.memory, s.pacing, s.warm_up_requests) =
                (100_000, "6M", Pacing::ShareOfPeak(share), 700_000)
        })
    };
    let saturating = |name: &'static str, sweep: Sweep, change: &dyn Fn(&mut Scenario)| {
        with(name, sweep, &|s| {
            s.load = tcp_base.load.clone();
            change(s);
        })
    };
    let sockets = |name: &'static str, flows: u16, keys: u64, change: &dyn Fn(&mut Options)| {
        with(name, Sweep::Other, &|s| {
            cached_whole(s, keys);
            (s.load.transport, s.load.flows, s.load.in_flight) = (Transport::Tcp, flows, None);
            change(&mut s.load);
        })
    };
    let uncached =
        |s: &mut Scenario| (s.load.zipf, s.memory, s.warm_up_requests) = (0.0, "1M", 100_000);
    vec![
        saturating("tcp-hits-0", Sweep::TcpHitRatio, &uncached),
        tcp_base.clone(),
        saturating("tcp-10000", Sweep::Other, &|s| s.load.flows = 10_000),
        saturating("tcp-latency", Sweep::TcpLatency, &|s| s.pacing = Pacing::Curve),
        saturating("tcp-mixed-100k", Sweep::Other, &|s| {
            (s.load.large, s.load.timeout) = (0.01, PATIENT);
            cached_whole(s, 100_000);
            // The long replies and their acknowledgements need the rest of the veth's rings.
            (s.load.flows, s.load.in_flight) = (128, None);
        }),
        saturating("tcp-evicting", Sweep::Other, &|s| {
            // memcached has room for about a third of the keys.
            (s.load.value_size, s.memcached_megabytes) = (ValueSize(300, 300), Some(128));
            (s.load.no_evictions, s.memory, s.lead_in) = (false, DEFAULT_MEMORY, MAX_AGE);
        }),
        saturating("tcp-hits-100", Sweep::TcpHitRatio, &|s| cached_whole(s, 1000)),
        sockets("tcp-sockets", 64, 1000, &|_| {}),
        sockets("tcp-reconnect", 64, 1000, &|load| load.reconnect = true),
        Scenario { link: Link::Direct, ..sockets("tcp-single", 1, 1000, &|_| {}) },
        with("tcp-single-miss", Sweep::Other, &|s| {
            uncached(s);
            (s.load.transport, s.load.flows, s.load.in_flight) = (Transport::Tcp, 1, None);
            (s.link, s.warm_up_requests) = (Link::Direct, 20_000);
        }),
        sockets("tcp", 64, 100_000, &|load| load.writes = 0.1),
        sockets("tcp-640", 640, 100_000, &|load| load.writes = 0.1),
        with("hits-0", Sweep::HitRatio, &uncached),
        with("hits-45", Sweep::HitRatio, &|s| {
            (s.load.zipf, s.memory, s.warm_up_requests) = (0.85, "2M", 300_000)
        }),
        base.clone(),
        with("hits-100", Sweep::HitRatio, &|s| {
            cached_whole(s, 1000);
            s.with_reflector = true;
        }),
        values("value-32", 32, IN_FLIGHT),
        values("value-1000", 1000, IN_FLIGHT),
        // Each reply takes several of the ring's slots.
        values("value-4000", 4000, IN_FLIGHT / 3),
        values("value-8192", 8192, IN_FLIGHT / 6),
        writes("writes-0", 0.0),
        writes("writes-10", 0.1),
        writes("writes-50", 0.5),
        latency("latency-25", 0.25),
        latency("latency-50", 0.5),
        latency("latency-75", 0.75),
        latency("latency-100", 1.0),
    ]
}
