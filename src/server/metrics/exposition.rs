//! The Prometheus text page.

use std::collections::BTreeMap;
use std::fmt::{Display, Write};

use hdrhistogram::Histogram;

use super::Status;
use crate::engine::Counter::{self, *};
use crate::engine::TOTALS;
use crate::server::event_loop::{Report, Source};

const DROPS: [(&str, Counter); 13] = [
    ("malformed", DropMalformed),
    ("reflection", DropReflection),
    ("reply_limit", DropReplyLimit),
    ("overload", DropOverload),
    ("timeout", DropTimeout),
    ("backend_lost", DropBackend),
    ("memory", DropMemory),
    ("connection_limit", DropConnectionLimit),
    ("send_failed", DropSend),
    ("kernel_rx_ring_full", KernelRingFull),
    ("kernel_fill_ring_empty", KernelFillEmpty),
    ("kernel_invalid_descriptor", KernelInvalid),
    ("kernel_other", KernelOther),
];

const RETURNS: [(&str, Counter); 7] = [
    ("closing", ReturnedClosing),
    ("loss", ReturnedLoss),
    ("window", ReturnedWindow),
    ("long_value", ReturnedLong),
    ("host_change", ReturnedHostChange),
    ("moved", ReturnedMoved),
    ("expired", ReturnedExpired),
];

/// Bucket bounds are 1 µs times powers of two, up to about 4 s.
const BUCKETS: u32 = 23;

const READY_HELP: &str = "1 while attached and caching.";
const STANDBY_HELP: &str = "1 while it is attached to nothing and waits to start.";

struct Page(String);

impl Page {
    /// Each sample is what follows the name, labels included, and a value.
    fn family<V: Display>(
        &mut self,
        name: &str,
        kind: &str,
        help: &str,
        samples: impl IntoIterator<Item = (String, V)>,
    ) {
        // Writing to a String cannot fail.
        let _ = writeln!(self.0, "# HELP xdp_cache_{name} {help}\n# TYPE xdp_cache_{name} {kind}");
        for (labels, value) in samples {
            let _ = writeln!(self.0, "xdp_cache_{name}{labels} {value}");
        }
    }

    fn single(&mut self, name: &str, help: &str, value: u64) {
        self.family(
            name,
            if name.ends_with("_total") { "counter" } else { "gauge" },
            help,
            [(String::new(), value)],
        );
    }

    fn histogram(&mut self, name: &str, help: &str, nanoseconds: &Histogram<u64>) {
        let count = nanoseconds.len() as f64;
        let buckets = (0..BUCKETS).map(|power| {
            let bound = 1000_u64 << power;
            (
                format!("_bucket{{le=\"{}\"}}", bound as f64 / 1e9),
                nanoseconds.count_between(0, bound) as f64,
            )
        });
        let rest = [
            ("_bucket{le=\"+Inf\"}", count),
            ("_sum", nanoseconds.mean() * count / 1e9),
            ("_count", count),
        ];
        self.family(
            name,
            "histogram",
            help,
            buckets.chain(rest.map(|(suffix, value)| (suffix.into(), value))),
        );
    }
}

fn sum(reports: &[&Report], counter: Counter) -> u64 {
    reports.iter().map(|report| report.metrics.counters[counter]).sum()
}

fn escape(label: &str) -> String {
    label.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n")
}

fn add_tcp(page: &mut Page, threads: &BTreeMap<Source, Report>) {
    let reports: Vec<&Report> = threads.values().collect();
    let total = |counter: Counter| sum(&reports, counter);
    let by_workers = |counter: Counter| {
        let workers = reports.iter().filter(|report| matches!(report.source, Source::Worker(_)));
        workers.map(|report| report.metrics.counters[counter]).sum::<u64>()
    };
    // One thread may open a connection and another close it, and they do not report at once.
    let by_path = |xdp: u64, all: u64| {
        [("xdp", xdp), ("relay", all.saturating_sub(xdp))]
            .map(|(path, value)| (format!("{{path=\"{path}\"}}"), value))
    };
    let returns =
        RETURNS.map(|(reason, counter)| (format!("{{reason=\"{reason}\"}}"), total(counter)));
    let borrowed = total(Borrows) - returns.iter().map(|(_, count)| count).sum::<u64>();
    let open = by_path(borrowed, total(Connections).saturating_sub(total(ConnectionsClosed)));
    page.family(
        "tcp_connections",
        "gauge",
        "Client connections that are open; xdp if borrowed.",
        open,
    );
    for (name, help, xdp, all) in [
        (
            "tcp_accepted_total",
            "Client connections accepted; xdp if they came by a worker's queue.",
            total(ConnectionsByWorkers),
            Connections,
        ),
        (
            "tcp_retransmissions_total",
            "Segments sent to clients again.",
            by_workers(Retransmissions),
            Retransmissions,
        ),
        ("tcp_resets_total", "Resets on clients' connections.", by_workers(Resets), Resets),
    ] {
        page.family(name, "counter", help, by_path(xdp, total(all)));
    }
    page.family(
        "tcp_returns_total",
        "counter",
        "Borrowed connections given back to the kernel.",
        returns,
    );
    page.single("tcp_gso_packets_total", "Always 0: the kernel sends long replies.", 0);
}

/// The whole page while the appliance stands by.
pub fn render_standby(cause: &str) -> String {
    let mut page = Page(String::new());
    page.single("standby", STANDBY_HELP, 1);
    page.single("ready", READY_HELP, 0);
    let labels = format!("{{reason=\"{}\"}}", escape(cause));
    page.family("standby_info", "gauge", "Why it stands by.", [(labels, 1)]);
    page.0
}

pub fn render(status: &Status) -> String {
    let mut page = Page(String::new());
    let table = &status.context.shared.table;
    let ((stats, bytes), geometry, total) = (table.stats(), table.geometry(), status.total());
    let (is_ready, backend_is_up) = (status.not_ready().is_none(), status.backend_is_up());
    let (mode, state) = (status.mode(), status.state());

    let info = format!(
        "{{version=\"{}\",interface=\"{}\",xdp_mode=\"{}\",policy=\"{}\",ways=\"{}\"}}",
        env!("CARGO_PKG_VERSION"),
        escape(&status.interface),
        mode,
        geometry.policy,
        geometry.params.ways
    );
    page.family("info", "gauge", "How the appliance runs.", [(info, 1)]);

    // The relay's threads count as one last queue.
    let mut by_number: BTreeMap<u32, Vec<&Report>> = BTreeMap::new();
    for (source, report) in &state.threads {
        let queue = if let Source::Worker(worker) = source {
            state.workers[*worker as usize].0
        } else {
            u32::MAX
        };
        by_number.entry(queue).or_default().push(report);
    }
    let label = |queue: u32| if queue == u32::MAX { "relay".into() } else { queue.to_string() };
    let queues: Vec<(String, Vec<&Report>)> =
        by_number.into_iter().map(|(queue, reports)| (label(queue), reports)).collect();
    let by_queue = |label: &str, counter: Counter| -> Vec<(String, u64)> {
        let wanted = queues.iter();
        wanted
            .map(|(queue, reports)| {
                (format!("{{{label},queue=\"{queue}\"}}"), sum(reports, counter))
            })
            .collect()
    };
    let by_transport = |udp: Counter, tcp: Counter| {
        [by_queue("transport=\"udp\"", udp), by_queue("transport=\"tcp\"", tcp)].concat()
    };
    page.family(
        "hits_total",
        "counter",
        "Keys read from the cache.",
        by_transport(UdpHits, TcpHits),
    );
    page.family(
        "misses_total",
        "counter",
        "Keys read from memcached.",
        by_transport(UdpMisses, TcpMisses),
    );
    let drops = DROPS
        .iter()
        .flat_map(|(reason, counter)| by_queue(&format!("reason=\"{reason}\""), *counter));
    page.family("drops_total", "counter", "Datagrams dropped and connections closed.", drops);

    let mut redirected: BTreeMap<u32, u64> = BTreeMap::new();
    for (queue, state) in &state.workers {
        *redirected.entry(*queue).or_default() += state.redirected();
    }
    let redirected =
        redirected.into_iter().map(|(queue, count)| (format!("{{queue=\"{queue}\"}}"), count));
    page.family(
        "frames_redirected_total",
        "counter",
        "Frames that the XDP program sent to a worker.",
        redirected,
    );
    for (name, help, counter) in [
        ("frames_received_total", "Frames that a worker took.", FramesReceived),
        ("frames_sent_total", "Frames that a worker sent.", FramesSent),
    ] {
        let workers = queues.iter().filter(|(queue, _)| queue != "relay");
        page.family(
            name,
            "counter",
            help,
            workers
                .map(|(queue, reports)| (format!("{{queue=\"{queue}\"}}"), sum(reports, counter))),
        );
    }

    let limited = ["tcp", "udp"].into_iter().zip(state.health.fast_path_limited);
    page.family(
        "fast_path_limited",
        "gauge",
        "1 while some clients can be left to the relay although a setting could change that.",
        limited
            .map(|(name, is_limited)| (format!("{{transport=\"{name}\"}}"), u8::from(is_limited))),
    );
    add_tcp(&mut page, &state.threads);
    for (name, help, counter) in TOTALS {
        page.single(name, help, total.counters[*counter]);
    }

    let held =
        |measure: fn(&Report) -> usize| state.threads.values().map(measure).sum::<usize>() as u64;
    for (name, help, value) in [
        ("fetches_total", "Fetches sent to memcached.", total.counters[Fetches]),
        (
            "shared_fetches_total",
            "Misses that joined a fetch in flight.",
            total.counters[CoalescedFetches],
        ),
        ("fills_total", "Fetched items that were cached.", total.counters[Fills]),
        ("rejections_total", "Fetched items that the policy turned away.", stats.rejections),
        ("writes_total", "Commands forwarded under a hold.", total.counters[Writes]),
        ("invalidations_total", "Entries dropped because their key was written.", stats.removals),
        ("evictions_total", "Entries dropped to make room.", stats.evictions),
        ("expiries_total", "Reads that found their entry expired.", total.counters[Expiries]),
        ("clears_total", "Times that the whole cache was emptied.", stats.clears),
        (
            "tokens_returned_total",
            "Recache tokens taken by a fetch and handed back.",
            total.counters[TokensReturned],
        ),
        ("connections_total", "Client connections accepted.", total.counters[Connections]),
        (
            "step_downs_total",
            "Times that a NIC was moved to a slower mode.",
            state.health.step_downs,
        ),
        (
            "stalled",
            "1 while a queue has stopped with traffic waiting, or a thread is stuck.",
            (state.health.stall.is_some() || state.health.stuck.is_some()).into(),
        ),
        ("entries", "Entries in the cache.", stats.size),
        ("entry_bytes", "Bytes that the entries fill.", bytes),
        (
            "large_value_bytes",
            "Bytes of the table that values over 4,096 bytes have taken.",
            status.context.shared.large_value_bytes() as u64,
        ),
        ("memory_bytes", "Bytes reserved for table and values.", geometry.bytes() as u64),
        ("holds", "Writes that memcached has yet to confirm.", table.holds()),
        ("sessions", "Open connections and datagrams in progress.", held(|report| report.sessions)),
        ("buffered_bytes", "Bytes buffered for clients.", held(|report| report.buffered_bytes)),
        ("frames_sending", "AF_XDP frames waiting to be sent.", held(|report| report.frames_out)),
        ("ready", READY_HELP, is_ready.into()),
        ("standby", STANDBY_HELP, 0),
        ("paused", "1 while nothing may be cached.", table.is_paused().into()),
        ("backend_up", "1 while memcached answers.", backend_is_up.into()),
        ("link_up", "1 while every interface has a link.", state.health.link_down.is_none().into()),
        (
            "fast_path_open",
            "1 while some TCP or UDP can take the AF_XDP path.",
            state.health.fast_path_open.into(),
        ),
        (
            "bypassing_connections",
            "Connections to memcached that keep the cache off.",
            state.health.bypassing as u64,
        ),
        (
            "held_connections",
            "Connections to memcached that will move with their next request.",
            state.health.held as u64,
        ),
        ("connections_moved_total", "Connections taken over from memcached.", state.health.moved),
        (
            "connections_reset_total",
            "Connections to memcached that were reset instead.",
            state.health.reset,
        ),
        (
            "direct_connections",
            "Later connections to memcached that the relay cannot see.",
            state.health.direct as u64,
        ),
    ] {
        page.single(name, help, value);
    }
    page.histogram(
        "hit_duration_seconds",
        "From taking a batch to handing over its hits.",
        &total.hit_latency,
    );
    page.histogram(
        "miss_duration_seconds",
        "From queueing a fetch to reading its answer.",
        &total.miss_latency,
    );
    page.0
}
