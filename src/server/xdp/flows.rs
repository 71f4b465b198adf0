//! The workers' side of `bpf/flows.h`: which TCP connections are theirs, and whose each is.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use super::handoff::Inboxes;
use super::shared_map::SharedMap;
use crate::net::tcp::Flow;

const BUCKET_SLOTS: usize = 8;
/// An entry is a fingerprint, which is never 0, above its owner's queue.
const QUEUE_BITS: u32 = 10;

pub struct FlowTable {
    pub map: SharedMap,
    pub key: [u64; 11],
    pub inboxes: Inboxes,
}

impl FlowTable {
    /// A quarter full at most, so that hardly a bucket is.
    pub fn buckets_for(connections: usize) -> u32 {
        (4 * connections / BUCKET_SLOTS).next_power_of_two().min(1 << 20) as u32
    }

    /// False if its bucket is full.
    pub fn insert(&self, flow: &Flow, queue: u32) -> bool {
        self.replace(flow, queue, |entry| (0, entry))
    }

    pub fn remove(&self, flow: &Flow, queue: u32) {
        self.replace(flow, queue, |entry| (entry, 0));
    }

    pub fn owner(&self, flow: &Flow) -> Option<u32> {
        let (bucket, fingerprint) = self.find(flow);
        let entry = bucket
            .iter()
            .map(|slot| slot.load(SeqCst))
            .find(|entry| entry >> QUEUE_BITS == fingerprint)?;
        Some(entry as u32 % (1 << QUEUE_BITS))
    }

    fn replace(&self, flow: &Flow, queue: u32, change: impl Fn(u64) -> (u64, u64)) -> bool {
        let (bucket, fingerprint) = self.find(flow);
        let (old, new) = change(fingerprint << QUEUE_BITS | u64::from(queue));
        bucket.iter().any(|slot| slot.compare_exchange(old, new, SeqCst, SeqCst).is_ok())
    }

    /// A multilinear hash of 32-bit words, which is universal.
    fn find(&self, flow: &Flow) -> (&[AtomicU64], u64) {
        let addresses = [&flow.remote, &flow.local].into_iter().flat_map(|ip| ip.as_chunks().0);
        let ports = u64::from(flow.remote_port) << 32 | u64::from(flow.local_port);
        let words = addresses.map(|word| u64::from_ne_bytes(*word)).chain([ports]);
        let halves = words.flat_map(|word| [word >> 32, word & u64::from(u32::MAX)]);
        let hash = halves
            .zip(self.key)
            .fold(self.key[10], |sum, (half, key)| sum.wrapping_add(key.wrapping_mul(half)));
        // Such a hash of neighbouring ports is an arithmetic progression, which may bunch.
        let mixed = (hash ^ hash >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let bucket = (mixed >> 32) as usize & (self.map.len() / BUCKET_SLOTS - 1);
        (&self.map[bucket * BUCKET_SLOTS..][..BUCKET_SLOTS], mixed >> QUEUE_BITS | 1)
    }
}
