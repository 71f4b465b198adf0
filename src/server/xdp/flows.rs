//! This process's side of `bpf/flows.h`: which TCP connections the workers have borrowed, and on
//! which queues the others arrive.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed, Ordering::SeqCst};

use crate::cache::prefetch;
use crate::net::tcp::Flow;
use crate::server::bpf::SharedMap;

/// A bucket is a cache line: entries for borrowed flows, and then the latest two arrivals.
const BUCKET_WORDS: usize = 8;
const ARRIVALS: usize = BUCKET_WORDS - 2;
/// An entry is a fingerprint, which is never 0, then the worker's index for the connection, then
/// the worker's queue.
const QUEUE_BITS: u32 = 10;
const INDEX_MASK: u64 = u32::MAX as u64 >> QUEUE_BITS << QUEUE_BITS;

pub struct FlowTable {
    map: SharedMap,
    key: [u64; 11],
}

/// Where a flow on one queue belongs in the table.
#[derive(Clone, Copy)]
pub struct FlowKey {
    bucket: u32,
    /// Its entry, without an index.
    entry: u64,
}

impl FlowTable {
    pub fn new(map: SharedMap, key: [u64; 11]) -> Self {
        Self { map, key }
    }

    /// Two connections to a bucket at most, so that hardly any bucket is full. Even a low limit
    /// gets 2 MiB of buckets, so that a burst of new connections seldom overwrites an arrival.
    pub fn buckets_for(connections: usize) -> u32 {
        (connections / 2).next_power_of_two().clamp(1 << 15, 1 << 20) as u32
    }

    /// Hashes a flow, and starts loading its bucket. The hash is multilinear, and so universal.
    #[inline]
    pub fn key(&self, flow: &Flow, queue: u32) -> FlowKey {
        let ([a, b], [c, d]) = (words(&flow.remote), words(&flow.local));
        let ports = u64::from(flow.remote_port) << 32 | u64::from(flow.local_port);
        let mut hash = self.key[10];
        for (word, [high, low]) in [a, b, c, d, ports].into_iter().zip(self.key.as_chunks().0) {
            hash = hash.wrapping_add(high.wrapping_mul(word >> 32));
            hash = hash.wrapping_add(low.wrapping_mul(word & u64::from(u32::MAX)));
        }
        // Such a hash of neighbouring ports is an arithmetic progression, which may bunch.
        let mixed = (hash ^ hash >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let bucket = (mixed >> 32) as u32 & (self.map.len() / BUCKET_WORDS - 1) as u32;
        let key = FlowKey { bucket, entry: (mixed | 1) << 32 | u64::from(queue) };
        prefetch(self.bucket(key).as_ptr().addr());
        key
    }

    #[inline]
    fn bucket(&self, key: FlowKey) -> &[AtomicU64] {
        &self.map[key.bucket as usize * BUCKET_WORDS..][..BUCKET_WORDS]
    }

    /// Has the program redirect a flow. False if its bucket is full or `index` does not fit.
    pub fn insert(&self, key: FlowKey, index: usize) -> bool {
        let index = (index as u64) << QUEUE_BITS;
        index <= INDEX_MASK && self.replace(key, 0, key.entry | index)
    }

    pub fn remove(&self, key: FlowKey, index: usize) {
        self.replace(key, key.entry | (index as u64) << QUEUE_BITS, 0);
    }

    fn replace(&self, key: FlowKey, old: u64, new: u64) -> bool {
        let mut slots = self.bucket(key)[..ARRIVALS].iter();
        slots.any(|slot| slot.compare_exchange(old, new, SeqCst, SeqCst).is_ok())
    }

    /// The index under which a flow with this fingerprint was inserted.
    #[inline]
    pub fn find(&self, key: FlowKey) -> Option<usize> {
        let mut entries = self.bucket(key)[..ARRIVALS].iter().map(|slot| slot.load(Relaxed));
        let entry = entries.find(|entry| entry & !INDEX_MASK == key.entry)?;
        Some(((entry & INDEX_MASK) >> QUEUE_BITS) as usize)
    }

    /// The queue on which the program last passed a segment of this flow to the kernel. That shows
    /// that the flow reaches this NIC in the clear and untranslated. Other flows may have
    /// overwritten the note, so it is best read just after a segment has come.
    pub fn arrival_queue(&self, flow: &Flow) -> Option<u32> {
        let key = self.key(flow, 0);
        let mut notes =
            self.bucket(key)[ARRIVALS..].iter().map(|slot| slot.load(Relaxed) ^ key.entry);
        notes.find(|queue| queue >> QUEUE_BITS == 0).map(|queue| queue as u32)
    }

    /// For a flow that may have gone to another NIC, which would not overwrite the note.
    pub fn forget_arrival(&self, key: FlowKey) {
        let notes = self.bucket(key)[ARRIVALS..].iter();
        notes
            .filter(|slot| slot.load(Relaxed) == key.entry)
            .for_each(|slot| slot.store(0, Relaxed));
    }

    /// To be called once the program has been detached.
    pub fn forget_arrivals(&self) {
        let notes = self.map.chunks(BUCKET_WORDS).flat_map(|bucket| &bucket[ARRIVALS..]);
        notes.for_each(|slot| slot.store(0, Relaxed));
    }
}

#[inline]
fn words(address: &[u8; 16]) -> [u64; 2] {
    let (halves, _) = address.as_chunks();
    [u64::from_ne_bytes(halves[0]), u64::from_ne_bytes(halves[1])]
}
