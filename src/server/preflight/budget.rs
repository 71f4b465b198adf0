//! Divides a cgroup's memory limit between the table, the connections and the threads' buffers.
//!
//! Each part is counted at the most that load can make of it, so that the sum bounds the process.

use anyhow::{Result, ensure};

use crate::server::units::Bytes;

const DEFAULT_TABLE: u64 = 256 << 20;
const LEAST_TABLE: u64 = 8 << 20;
/// The program itself, its BPF maps, the mover and a supervisor.
const PROCESS: u64 = 12 << 20;
/// A worker's capture ring and helper process, besides its frames.
const WORKER: u64 = 4 << 20;
/// The 16 KiB that a connection may always buffer each way, with its session and its socket.
const CONNECTION: u64 = 40 << 10;
const LEAST_CONNECTIONS: u64 = 256;
/// A thread goes over its limit to finish one request and one reply, and each is copied once.
/// The longest `get` line has this size too.
const LEAST_OVERSHOOT: u64 = 8 << 20;
const ITEMS_IN_OVERSHOOT: u64 = 4;
/// A thread's buffer limit holds once for requests, and one and a half times for replies. Buffers
/// grow by doubling, and requests are copied on their way to memcached.
const BYTES_PER_BUFFERED_BYTE: u64 = 6;
const LEAST_BUFFER_LIMIT: u64 = 512 << 10;
/// What the engine allows itself if it is given no limit.
const DEFAULT_BUFFER_LIMIT: u64 = 48 << 20;
/// One part in this many is left for the kernel, which charges sockets' queues to the cgroup.
pub(super) const KERNEL_SHARE: u64 = 8;

/// What the flags, the NICs and memcached ask for.
#[derive(Clone, Copy)]
pub struct Demand {
    /// `--memory`, which is never reduced.
    pub table: Option<u64>,
    pub connections: u64,
    /// memcached's `-c`. Connections beyond it get only what nothing else can use.
    pub memcached_connections: u64,
    pub item_size_max: u64,
    pub workers: u64,
    pub relays: u64,
    /// The AF_XDP frames of all the workers.
    pub frames: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Budget {
    pub table: u64,
    pub connections: u64,
    /// For each thread, if it is less than the engine's own.
    pub buffer_limit: Option<u64>,
}

impl Demand {
    fn threads(&self) -> u64 {
        self.workers + self.relays
    }

    /// As many as both the flags and memcached allow.
    pub fn usual_connections(&self) -> u64 {
        self.connections.min(self.memcached_connections)
    }

    fn full_buffer_limit(&self) -> u64 {
        DEFAULT_BUFFER_LIMIT.max(2 * self.item_size_max)
    }

    /// The most that each part can take.
    fn parts(&self, budget: &Budget, limit: u64) -> [(u64, String); 6] {
        let overshoot = LEAST_OVERSHOOT.max(ITEMS_IN_OVERSHOOT * self.item_size_max);
        let buffered = budget.buffer_limit.unwrap_or(self.full_buffer_limit());
        let buffers = self.threads() * (overshoot + BYTES_PER_BUFFERED_BYTE * buffered);
        [
            (budget.table, "the table".into()),
            (budget.connections * CONNECTION, format!("{} connections", budget.connections)),
            (buffers, format!("the buffers of {} threads", self.threads())),
            (self.frames + self.workers * WORKER, format!("{} queues", self.workers)),
            (PROCESS, "the program".into()),
            (limit / KERNEL_SHARE, "the kernel".into()),
        ]
    }

    fn total(&self, budget: &Budget, limit: u64) -> u64 {
        self.parts(budget, limit).iter().map(|(bytes, _)| bytes).sum()
    }

    /// The parts as a sum in words.
    pub fn describe(&self, budget: &Budget, limit: u64) -> String {
        let parts =
            self.parts(budget, limit).map(|(bytes, what)| format!("{} for {what}", Bytes(bytes)));
        format!("{} = {}", parts.join(" + "), Bytes(self.total(budget, limit)))
    }

    /// All that is asked for, or else as much as fits in `limit`.
    pub fn fit(&self, limit: Option<u64>) -> Result<Budget> {
        let table = self.table.unwrap_or(DEFAULT_TABLE);
        let full = Budget { table, connections: self.connections, buffer_limit: None };
        let Some(limit) = limit.filter(|&limit| self.total(&full, limit) > limit) else {
            return Ok(full);
        };
        let least = Budget {
            table: self.table.unwrap_or(LEAST_TABLE),
            connections: self.connections.min(LEAST_CONNECTIONS),
            buffer_limit: Some(LEAST_BUFFER_LIMIT),
        };
        ensure!(
            self.total(&least, limit) <= limit,
            "the cgroup's memory limit of {} is too low: it takes {}; raise the limit, or give {}fewer --queues",
            Bytes(limit),
            self.describe(&least, limit),
            if self.table.is_some() { "a smaller --memory or " } else { "" }
        );
        let mut spare = limit - self.total(&least, limit);
        // Raises an amount towards what is wanted, with at most so many sixths of what is spare.
        let mut grow = |from: u64, wanted: u64, unit: u64, sixths: u64| {
            let added = wanted.saturating_sub(from).min(spare * sixths / 6 / unit);
            spare -= added * unit;
            from + added
        };
        let connections = grow(least.connections, self.usual_connections(), CONNECTION, 3);
        let table = grow(least.table, table, 1, 4);
        let per_byte = BYTES_PER_BUFFERED_BYTE * self.threads();
        let buffer_limit = Some(grow(LEAST_BUFFER_LIMIT, self.full_buffer_limit(), per_byte, 4));
        let connections = grow(connections, self.connections, CONNECTION, 6);
        Ok(Budget { table, connections, buffer_limit })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const POD: Demand = Demand {
        table: None,
        connections: 65536,
        memcached_connections: 1024,
        item_size_max: 1 << 20,
        workers: 1,
        relays: 1,
        frames: 8 << 20,
    };

    #[test]
    fn what_is_granted_never_adds_up_to_more_than_the_limit() {
        let large = Demand { workers: 8, relays: 8, item_size_max: 5 << 20, ..POD };
        for demand in [POD, large, Demand { table: Some(64 << 20), connections: 100, ..POD }] {
            let mut has_fitted = false;
            for limit in (1..1000).map(|step| step * (17 << 20)) {
                let Ok(budget) = demand.fit(Some(limit)) else {
                    assert!(!has_fitted, "{limit} is refused, although less was enough");
                    continue;
                };
                has_fitted = true;
                assert!(demand.total(&budget, limit) <= limit);
                assert!(demand.table.is_none_or(|table| table == budget.table));
            }
            assert_eq!(demand.fit(Some(1 << 40)).unwrap(), demand.fit(None).unwrap());
        }
    }

    #[test]
    fn a_small_pod_takes_as_many_connections_as_memcached_and_has_a_useful_table() {
        let budget = POD.fit(Some(192 << 20)).unwrap();
        assert!(budget.connections >= 1024 && budget.table >= 48 << 20, "{budget:?}");
    }
}
