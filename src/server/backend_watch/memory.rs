//! Follows how full memcached is and what it evicts.

use std::collections::BTreeMap;
use std::io;

use crate::engine::{MemoryReport, SlabClass};
use crate::server::backend::{Probe, Stats};

/// Items that were lost wherever they stood in the LRU order.
const OTHER_LOSSES: [&str; 5] = [
    "slab_reassign_evictions_nomem",
    "slab_reassign_busy_deletes",
    "slab_reassign_busy_nomem",
    "extstore_objects_evicted",
    "extstore_compact_lost",
];

#[derive(Default)]
pub struct MemoryWatch {
    /// The count at which `classes` was read. It is not read again while nothing is evicted.
    evictions: u64,
    classes: BTreeMap<u32, SlabClass>,
}

impl MemoryWatch {
    pub fn poll(&mut self, probe: &mut Probe) -> io::Result<MemoryReport> {
        let general = probe.stats("")?;
        let evictions = general.count("evictions").unwrap_or(0);
        if evictions != self.evictions {
            (self.classes, self.evictions) = (slab_classes(&probe.stats("items")?), evictions);
        }
        let losses = OTHER_LOSSES.iter().filter_map(|name| general.count(name));
        Ok(MemoryReport {
            limit: general.count("limit_maxbytes").unwrap_or(u64::MAX),
            used: general.count("bytes").unwrap_or(0),
            classes: self.classes.clone(),
            other_losses: losses.fold(0, u64::saturating_add),
        })
    }
}

fn slab_classes(items: &Stats) -> BTreeMap<u32, SlabClass> {
    let class = |id| {
        let field = |name| items.count(&format!("items:{id}:{name}"));
        let bytes = field("mem_requested").unwrap_or(0);
        Some((id, SlabClass { items: field("number")?, bytes, evicted: field("evicted")? }))
    };
    (0..64).filter_map(class).collect()
}
