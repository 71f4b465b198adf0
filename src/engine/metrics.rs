//! What a thread counts, in its own memory.

use std::ops::{AddAssign, Index};

use hdrhistogram::Histogram;

use super::ids::Transport;

/// Samples of keys kept between two reports.
const MAX_SAMPLES: usize = 2000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Counter {
    UdpHits,
    UdpMisses,
    TcpHits,
    TcpMisses,
    /// Those of the hits that said that there is no such item.
    AbsentHits,
    Expiries,
    Fetches,
    CoalescedFetches,
    BypassedReads,
    Fills,
    Writes,
    TokensReturned,
    /// Connections accepted, and those of them that came by a worker's queue.
    Connections,
    ConnectionsByWorkers,
    ConnectionsClosed,
    Retransmissions,
    Resets,
    Borrows,
    /// Borrowed connections that were given back, by the reason.
    ReturnedClosing,
    ReturnedLoss,
    ReturnedWindow,
    ReturnedLong,
    ReturnedHostChange,
    ReturnedMoved,
    ReturnedExpired,
    RepeatedReads,
    Revalidations,
    MemoryWaits,
    IdleCloses,
    BytesRead,
    BytesWritten,
    /// Readers beyond the first that one fetch served, by its outcome.
    CoalescedFound,
    CoalescedAbsent,
    /// Gets that memcached counted and no client had.
    UnusedFound,
    UnusedAbsent,
    /// Keys of a `gat` that missed as an `mg`, which memcached counts as gets.
    TouchMisses,
    DropMalformed,
    DropReflection,
    DropReplyLimit,
    DropOverload,
    DropTimeout,
    DropBackend,
    DropMemory,
    DropConnectionLimit,
    DropSend,
    FramesReceived,
    FramesSent,
    KernelRingFull,
    KernelFillEmpty,
    KernelInvalid,
    KernelOther,
}

/// Counters that are exported as they are: name, help and counter.
pub const TOTALS: &[(&str, &str, Counter)] = &[
    ("absent_hits_total", "Hits that said that memcached has no such item.", Counter::AbsentHits),
    (
        "bypassed_reads_total",
        "Misses that were not cached because nearly nothing hits.",
        Counter::BypassedReads,
    ),
    (
        "repeated_reads_total",
        "Times that a client's reads were repeated, to keep their order or to bound memory.",
        Counter::RepeatedReads,
    ),
    (
        "revalidations_total",
        "Entries fetched again because memcached is filling up or evicting.",
        Counter::Revalidations,
    ),
    (
        "memory_waits_total",
        "Times that a connection waited for buffer memory.",
        Counter::MemoryWaits,
    ),
    ("tcp_borrows_total", "Times that a worker borrowed a connection.", Counter::Borrows),
    ("idle_closes_total", "Connections closed for memcached's idle_timeout.", Counter::IdleCloses),
    ("client_read_bytes_total", "Bytes read from clients.", Counter::BytesRead),
    ("client_written_bytes_total", "Bytes written to clients.", Counter::BytesWritten),
];

const COUNTERS: usize = Counter::KernelOther as usize + 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Counters([u64; COUNTERS]);

impl Default for Counters {
    fn default() -> Self {
        Self([0; COUNTERS])
    }
}

impl Index<Counter> for Counters {
    type Output = u64;
    fn index(&self, counter: Counter) -> &u64 {
        &self.0[counter as usize]
    }
}

impl AddAssign for Counters {
    fn add_assign(&mut self, other: Self) {
        self.0.iter_mut().zip(other.0).for_each(|(own, other)| *own += other);
    }
}

/// All that has happened since the last report. Latencies are in nanoseconds.
#[derive(Clone)]
pub struct ThreadMetrics {
    pub counters: Counters,
    /// From taking a request to handing over its reply.
    pub hit_latency: Histogram<u64>,
    /// From queueing a fetch to reading memcached's answer.
    pub miss_latency: Histogram<u64>,
    pub sampled_keys: Vec<Box<[u8]>>,
}

impl Default for ThreadMetrics {
    fn default() -> Self {
        let histogram =
            Histogram::new_with_bounds(64, 60_000_000_000, 2).expect("the bounds are valid");
        Self {
            counters: Counters::default(),
            hit_latency: histogram.clone(),
            miss_latency: histogram,
            sampled_keys: Vec::new(),
        }
    }
}

impl ThreadMetrics {
    #[inline]
    pub fn add(&mut self, counter: Counter) {
        self.add_many(counter, 1);
    }

    #[inline]
    pub fn add_many(&mut self, counter: Counter, count: u64) {
        self.counters.0[counter as usize] += count;
    }

    #[inline(always)]
    pub(super) fn count_hit(&mut self, transport: Transport, is_absent: bool) {
        self.add(if transport == Transport::Udp { Counter::UdpHits } else { Counter::TcpHits });
        if is_absent {
            self.add(Counter::AbsentHits);
        }
    }

    #[inline]
    pub(super) fn count_miss(&mut self, transport: Transport) {
        self.add(if transport == Transport::Udp { Counter::UdpMisses } else { Counter::TcpMisses });
    }

    #[inline]
    pub fn hits(&self) -> u64 {
        self.counters[Counter::UdpHits] + self.counters[Counter::TcpHits]
    }

    #[cold]
    pub(super) fn sample(&mut self, key: &[u8]) {
        if self.sampled_keys.len() < MAX_SAMPLES {
            self.sampled_keys.push(key.into());
        }
    }
}

/// Adds the counts, not the samples.
impl AddAssign<&Self> for ThreadMetrics {
    fn add_assign(&mut self, other: &Self) {
        self.counters += other.counters;
        self.hit_latency += &other.hit_latency;
        self.miss_latency += &other.miss_latency;
    }
}
