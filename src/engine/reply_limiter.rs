//! Keeps the appliance from being used to flood a third party with UDP replies.

use std::hash::BuildHasher;
use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU64;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::time::Timestamp;

const BUCKETS: usize = 1 << 16;
const SECOND: u64 = 1_000_000_000;

#[derive(Default)]
pub struct ReplyLimiter {
    own_ports: Vec<u16>,
    limit: Option<Limit>,
}

/// For each bucket of sources, the time by which it will have paid for what it was sent.
struct Limit {
    bytes_per_second: NonZeroU64,
    paid_by: Box<[AtomicU64]>,
    hasher: foldhash::quality::RandomState,
}

impl ReplyLimiter {
    pub fn new(own_ports: Vec<u16>, bytes_per_second: Option<NonZeroU64>) -> Self {
        let limit = bytes_per_second.map(|bytes_per_second| Limit {
            bytes_per_second,
            paid_by: (0..BUCKETS).map(|_| AtomicU64::new(0)).collect(),
            hasher: Default::default(),
        });
        Self { own_ports, limit }
    }

    /// False for a source that is a group or unspecified address, or another memcached that would answer back.
    #[inline(always)]
    pub fn may_answer(&self, source: SocketAddr) -> bool {
        let ip = source.ip();
        let is_group = ip.is_multicast() || matches!(ip, IpAddr::V4(ip) if ip.is_broadcast());
        !is_group
            && !ip.is_unspecified()
            && source.port() != 0
            && self.own_ports.iter().all(|&own| own != source.port())
    }

    /// Charges a datagram to its destination, which may be a second's worth ahead.
    #[inline]
    pub fn may_send(&self, to: impl FnOnce() -> IpAddr, bytes: usize, now: Timestamp) -> bool {
        self.limit.as_ref().is_none_or(|limit| {
            let cost = bytes as u64 * SECOND / limit.bytes_per_second;
            let bucket = &limit.paid_by[limit.hasher.hash_one(to()) as usize % BUCKETS];
            let charge =
                |paid_by: u64| (paid_by < now.0 + SECOND).then(|| paid_by.max(now.0) + cost);
            bucket.fetch_update(Relaxed, Relaxed, charge).is_ok()
        })
    }
}
