//! Changes to one shard, made under its lock and inside a seqlock write section.
//!
//! Entries are appended to the arena, or take the place of one of their size that has just left.
//! When the arena's end is reached the live entries slide down over the dead. So memory is never
//! tied to a size class, and a shift in value sizes strands none.

use std::hash::BuildHasher;

use super::entry::{self, Entry, Meta};
use super::geometry::Geometry;
use super::seqlock::{SeqLock, ShardShape};
use super::shard::{self, Shard};
use super::sync::Ordering::Relaxed;
use crate::cache::policy::{Access, MAX_WAYS, Sets, Stats, Way};

/// Stores between two changes to the number of sets, each of which resets the policy.
const STORES_BETWEEN_RESIZES: u32 = 512;

/// What only a shard's writer needs.
pub struct ShardState {
    pub policy: Box<dyn Sets>,
    pub stats: Stats,
    pub live_words: usize,
    /// Words at the arena's end that the log of large values has borrowed.
    pub lent_words: usize,
    /// The latest expiry of an entry that was evicted or refused.
    pub lost_until: u64,
    /// Where the next entry is appended.
    top: usize,
    /// The offset and size of the entry that left last.
    hole: Option<(usize, usize)>,
    /// Takes the sets in turn when bytes, not ways, are short.
    hand: usize,
    stores_until_resize: u32,
}

impl ShardState {
    pub fn new(policy: Box<dyn Sets>) -> Self {
        Self {
            policy,
            stats: Stats::default(),
            live_words: 0,
            lent_words: 0,
            lost_until: 0,
            top: 0,
            hole: None,
            hand: 0,
            stores_until_resize: 0,
        }
    }
}

pub struct Writer<'a, H> {
    pub shard: Shard<'a>,
    pub seqlock: &'a SeqLock,
    pub state: &'a mut ShardState,
    pub geometry: &'a Geometry,
    pub hasher: &'a H,
}

/// The one way in which keys are hashed.
#[inline]
pub fn hash_key(hasher: &impl BuildHasher, key: &[u8]) -> u64 {
    use std::hash::Hasher;
    let mut state = hasher.build_hasher();
    state.write(key);
    state.finish()
}

impl<'a, H: BuildHasher> Writer<'a, H> {
    /// Empties the shard for a new epoch.
    pub fn reset(&mut self, epoch: u32) {
        self.seqlock.set_shape(ShardShape { epoch, ..self.seqlock.shape() });
        self.shard.empty_all_sets();
        let state = &mut *self.state;
        state.policy.reset();
        (state.stats.size, state.live_words, state.top, state.hole) = (0, 0, 0, None);
    }

    pub fn remove(&mut self, set: usize, way: Way) {
        self.state.policy.remove(set, way);
        self.unlink(set, way);
        self.publish_hints(set);
        self.state.stats.removals += 1;
    }

    /// Returns whether the policy let the entry in.
    pub fn store(&mut self, hash: u64, key: &[u8], meta: Meta, value: &[u8]) -> bool {
        let (set, access) = (self.set_of(hash), Access::of(hash));
        let set_header = self.shard.set(set);
        let size = entry::words(key.len(), value.len());
        let was_full = set_header.free_way().is_none();
        if let Some((way, old)) = self.shard.find(set_header, hash, key) {
            self.state.stats.replacements += 1;
            self.unlink(set, way);
            if self.has_room(size) {
                self.state.policy.hit(set, way, access);
                self.write(set, way, hash, key, meta, value);
                return true;
            }
            debug_assert!(old.words().len() < size);
            self.state.policy.remove(set, way);
            self.state.policy.admit(set, access, false);
        } else {
            let displaces = was_full || (!self.has_room(size) && set_header.population() > 0);
            if !self.state.policy.admit(set, access, displaces) {
                self.state.stats.rejections += 1;
                self.state.lost_until = self.state.lost_until.max(meta.expires);
                self.publish_hints(set);
                return false;
            }
            self.state.stats.adds += 1;
            if was_full {
                self.evict(set);
            }
        }
        let short_of_bytes = !self.has_room(size);
        while !self.has_room(size) {
            self.state.hand = (self.state.hand + 1) % self.seqlock.shape().sets;
            let other = self.state.hand;
            let other_is_fuller = self.shard.set(other).population() > set_header.population();
            let victim_set = if other_is_fuller { other } else { set };
            self.evict(victim_set);
            self.publish_hints(victim_set);
        }
        let way = set_header.free_way().expect("a way was free or has been freed");
        self.state.policy.insert(set, way, access);
        self.write(set, way, hash, key, meta, value);
        self.state.stores_until_resize = self.state.stores_until_resize.saturating_sub(1);
        if self.state.stores_until_resize == 0 && (was_full || short_of_bytes) {
            self.fit_sets_to_entry_size();
        }
        true
    }

    /// Clears a block at the end of what is left of the arena.
    pub fn lend_block(&mut self) {
        self.state.lent_words += self.geometry.block_words;
        while !self.has_room(0) {
            self.state.hand = (self.state.hand + 1) % self.seqlock.shape().sets;
            self.evict(self.state.hand);
            self.publish_hints(self.state.hand);
        }
        if self.state.top > self.arena_end() {
            self.compact();
        }
    }

    fn capacity(&self) -> usize {
        self.geometry.capacity - self.state.lent_words
    }

    fn arena_end(&self) -> usize {
        self.shard.arena().len() - self.state.lent_words
    }

    fn set_of(&self, hash: u64) -> usize {
        shard::set_index(shard::place(hash, self.geometry.shards).1, self.seqlock.shape().sets)
    }

    fn has_room(&self, size: usize) -> bool {
        self.state.live_words + size <= self.capacity()
    }

    #[inline(always)]
    fn entry(&self, offset: usize) -> Entry<'a> {
        Entry::at(self.shard.arena(), offset).expect("the lock's holder sees whole entries")
    }

    /// Publishes the policy's hints for a set to readers.
    fn publish_hints(&self, set: usize) {
        let policy = &self.state.policy;
        self.shard.set(set).set_hints(policy.settled(set), policy.next_victim(set));
    }

    #[inline(always)]
    fn evict(&mut self, set: usize) {
        if let Some(way) = self.state.policy.evict(set) {
            let expires = self.entry(self.shard.set(set).offset(way)).meta().expires;
            self.state.lost_until = self.state.lost_until.max(expires);
            self.unlink(set, way);
            self.state.stats.evictions += 1;
        }
    }

    #[inline(always)]
    fn write(&mut self, set: usize, way: Way, hash: u64, key: &[u8], meta: Meta, value: &[u8]) {
        let size = entry::words(key.len(), value.len());
        let offset = self.allocate(size);
        Entry::write(&self.shard.arena()[offset..], key, meta, value);
        self.state.live_words += size;
        self.state.stats.size += 1;
        self.link(set, way, hash, offset);
    }

    #[inline(always)]
    fn link(&self, set: usize, way: Way, hash: u64, offset: usize) {
        self.entry(offset).set_owner(Some(set * MAX_WAYS + way));
        let set_header = self.shard.set(set);
        set_header.set_offset(way, offset);
        set_header.set_tag(way, shard::tag(hash));
        self.publish_hints(set);
    }

    #[inline(always)]
    fn unlink(&mut self, set: usize, way: Way) {
        let set_header = self.shard.set(set);
        set_header.set_tag(way, 0);
        self.discard(set_header.offset(way));
    }

    #[inline(always)]
    fn discard(&mut self, offset: usize) {
        let entry = self.entry(offset);
        entry.set_owner(None);
        self.state.hole = Some((offset, entry.words().len()));
        self.state.live_words -= entry.words().len();
        self.state.stats.size -= 1;
    }

    #[inline(always)]
    fn allocate(&mut self, size: usize) -> usize {
        if let Some((offset, _)) = self.state.hole.take_if(|(_, words)| *words == size) {
            return offset;
        }
        if self.state.top + size > self.arena_end() {
            self.compact();
        }
        self.state.top += size;
        self.state.top - size
    }

    /// Calls `visit` with the offset and slot of each live entry, lowest first.
    fn walk(&mut self, mut visit: impl FnMut(&mut Self, usize, usize, Entry<'a>)) {
        let mut offset = 0;
        while offset < self.state.top {
            let entry = self.entry(offset);
            if let Some(slot) = entry.owner() {
                visit(self, offset, slot, entry);
            }
            offset += entry.words().len();
        }
    }

    #[cold]
    fn compact(&mut self) {
        let mut top = 0;
        self.walk(|this, offset, slot, entry| {
            if offset != top {
                for (to, from) in this.shard.arena()[top..].iter().zip(entry.words()) {
                    to.store(from.load(Relaxed), Relaxed);
                }
                this.shard.set(slot / MAX_WAYS).set_offset(slot % MAX_WAYS, top);
            }
            top += entry.words().len();
        });
        (self.state.top, self.state.hole) = (top, None);
    }

    /// Large entries would leave every set nearly empty and the policy without a choice, so the
    /// shard uses as many sets as entries of the present mean size can fill.
    fn fit_sets_to_entry_size(&mut self) {
        let (shape, geometry) = (self.seqlock.shape(), self.geometry);
        let fitting = self.state.stats.size as usize * self.capacity() / self.state.live_words;
        let sets = fitting.div_ceil(geometry.params.ways).clamp(1, geometry.sets);
        let much_fewer = sets * 3 <= shape.sets * 2;
        let more = sets * 4 > shape.sets * 5 || (sets == geometry.sets && sets > shape.sets);
        if !much_fewer && !more {
            return;
        }
        self.state.stores_until_resize = STORES_BETWEEN_RESIZES;
        self.seqlock.set_shape(ShardShape { sets, ..shape });
        self.shard.empty_all_sets();
        self.state.policy.reset();
        self.walk(|this, offset, _, entry| {
            let hash = hash_key(this.hasher, entry.copy_key(&mut [0; 256]));
            let set = this.set_of(hash);
            // Later entries are newer, so they displace earlier ones.
            if this.shard.set(set).free_way().is_none() {
                this.evict(set);
            }
            let way = this.shard.set(set).free_way().expect("a way has been freed");
            this.state.policy.insert(set, way, Access::of(hash));
            this.link(set, way, hash, offset);
        });
    }
}
