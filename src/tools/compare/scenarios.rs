//! What `compare` measures.

use std::time::Duration;

use super::clusters;
use crate::tools::lab::SERVER;
use crate::tools::load::{Options, Transport, ValueSize};

/// A veth's ring has 256 slots.
const IN_FLIGHT: u32 = 224;
/// The bytes that a TCP segment carries on the lab's veth.
const SEGMENT: usize = 1448;
const DEFAULT_MEMORY: &str = "256M";

/// The chart or table that a scenario is part of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sweep {
    TcpHitRatio,
    HitRatio,
    ValueSize,
    WriteShare,
    Latency,
    Sockets,
    Clusters,
    Other,
}

/// The sweeps that `--only` takes by name.
pub const GROUPS: [(&str, Sweep); 2] = [("sockets", Sweep::Sockets), ("clusters", Sweep::Clusters)];

#[derive(Clone, Debug)]
pub struct Scenario {
    pub name: &'static str,
    pub sweep: Sweep,
    pub load: Options,
    /// The appliance's.
    pub memory: &'static str,
    /// Requests that it takes to bring the cache near its steady hit ratio.
    pub warm_up_requests: u64,
    /// For an open loop, the offered rate as a share of vanilla memcached's peak.
    pub share_of_peak: Option<f64>,
    pub with_reflector: bool,
    /// The server's end of the veth has segmentation offload.
    pub has_tso: bool,
}

/// The ones that `demo` shows.
pub fn headlines() -> [Scenario; 2] {
    let udp = udp_headline();
    let load =
        Options { transport: Transport::XdpTcp, flows: IN_FLIGHT as u16, ..udp.load.clone() };
    [Scenario { name: "tcp-hits-80", sweep: Sweep::TcpHitRatio, load, ..udp.clone() }, udp]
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
        share_of_peak: None,
        with_reflector: false,
        has_tso: false,
    }
}

pub fn all() -> Vec<Scenario> {
    [sweeps(), sockets(), clusters()].concat()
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
            // Long replies overflow the veth's ring, and must outlast a retransmission.
            timeout: Duration::from_secs(2),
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
            (s.load.value_size, s.warm_up_requests) = (ValueSize(size, size), 5000)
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
        with(large("get-10k-tso", "get", 10 << 10), &|s| s.has_tso = true),
        with(large("get-100k-tso", "get", 100 << 10), &|s| s.has_tso = true),
    ]
}

fn clusters() -> Vec<Scenario> {
    let [base, _] = headlines();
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
    let [tcp_base, base] = headlines();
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
            (s.load.keys, s.memory, s.share_of_peak, s.warm_up_requests) =
                (100_000, "6M", Some(share), 700_000)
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
        saturating("tcp-hits-100", Sweep::TcpHitRatio, &|s| cached_whole(s, 1000)),
        sockets("tcp-sockets", 64, 1000, &|_| {}),
        sockets("tcp-reconnect", 64, 1000, &|load| load.reconnect = true),
        sockets("tcp-single", 1, 1000, &|_| {}),
        with("tcp-single-miss", Sweep::Other, &|s| {
            uncached(s);
            (s.load.transport, s.load.flows, s.load.in_flight) = (Transport::Tcp, 1, None);
            s.warm_up_requests = 20_000;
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
