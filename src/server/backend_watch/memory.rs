//! Follows how full memcached is, and what it evicts or changes by itself.

use std::collections::BTreeMap;
use std::io;

use crate::engine::{MemoryReport, SlabClass};
use crate::protocol::Dialect;
use crate::server::backend::{Probe, Stats};

/// These count items that were lost wherever they stood in the LRU order.
const OTHER_LOSSES: [&str; 6] = [
    "slab_reassign_evictions_nomem",
    "slab_reassign_busy_deletes",
    "slab_reassign_busy_nomem",
    "extstore_objects_evicted",
    "extstore_compact_lost",
    "miss_from_extstore",
];
/// This counts items that were moved to another slab page.
const MOVES: &str = "slab_reassign_rescues";

pub struct MemoryWatch {
    dialect: Dialect,
    /// The count at which `classes` was read. It is not read again while nothing is evicted.
    evictions: u64,
    classes: BTreeMap<u32, SlabClass>,
}

impl MemoryWatch {
    pub fn new(dialect: Dialect) -> Self {
        Self { dialect, evictions: 0, classes: BTreeMap::new() }
    }

    /// `general` is a fresh reply to `stats`.
    pub fn poll(&mut self, general: &Stats, probe: &mut Probe) -> io::Result<MemoryReport> {
        let evictions = general.count("evictions").unwrap_or(0);
        if evictions != self.evictions {
            let (items, slabs) = (probe.stats("items")?, probe.stats("slabs")?);
            self.classes = slab_classes(&items, &slabs, self.dialect.extstore);
            self.evictions = evictions;
        }
        let changes = OTHER_LOSSES.into_iter().chain(self.dialect.moves_renew_cas.then_some(MOVES));
        Ok(MemoryReport {
            limit: general.count("limit_maxbytes").unwrap_or(u64::MAX),
            used: general.count("bytes").unwrap_or(0),
            classes: self.classes.clone(),
            other_changes: changes
                .filter_map(|name| general.count(name))
                .fold(0, u64::wrapping_add),
        })
    }
}

/// memcached lists only the classes that are in use. Each is taken to reach down to the one before
/// it, and the last to have no upper limit, since it also holds the items that take several chunks.
fn slab_classes(items: &Stats, slabs: &Stats, has_extstore: bool) -> BTreeMap<u32, SlabClass> {
    let (mut classes, mut smallest) = (BTreeMap::new(), 0);
    for id in 0..64 {
        let field = |name| items.count(&format!("items:{id}:{name}"));
        let Some((items, evicted)) = field("number").zip(field("evicted")) else { continue };
        // An item whose value is on disk is kept in a small class, whatever its size.
        let chunk_size = slabs.count(&format!("{id}:chunk_size")).filter(|_| !has_extstore);
        let end = chunk_size.map(|size| (size as usize).saturating_add(1));
        classes
            .insert(id, SlabClass { sizes: smallest..end.unwrap_or(usize::MAX), items, evicted });
        smallest = end.unwrap_or(smallest);
    }
    if let Some(mut last) = classes.last_entry() {
        last.get_mut().sizes.end = usize::MAX;
    }
    classes
}
