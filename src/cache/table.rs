//! The shared table: reads without locks, and fills that cannot undo a write.

mod prefetch;

use std::sync::PoisonError;

use foldhash::quality::SeedableRandomState;

use super::config::ConfigError;
use super::entry::{MAX_KEY, MAX_VALUE, Meta, ValueBuffer};
use super::geometry::{Geometry, HOLD_STRIPES_PER_SHARD, SHARD_OVERHEAD};
use super::holds::{Hold, Holds, Pause, WriteVersion};
use super::own_holds::OwnHolds;
use super::seqlock::{SeqLock, ShardShape};
use super::shard::{self, Set, Shard};
use super::sync::{AtomicU64, Mutex, MutexGuard, Ordering::Relaxed, READ_ATTEMPTS, Words};
use super::writer::{ShardState, Writer, hash_key};
use crate::cache::policy::{Access, Stats, Way};

/// A key with its hash, from [`Table::key`].
#[derive(Clone, Copy, Debug)]
pub struct Key<'a> {
    pub bytes: &'a [u8],
    pub hash: u64,
}

/// The outcome of a read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lookup {
    /// The value's length; its bytes are in the caller's buffer.
    Hit(Meta, usize),
    Expired,
    Miss,
}

/// What every thread reads of a shard before it touches the shard itself.
struct ShardHeader {
    seqlock: SeqLock,
    /// For prefetching: the state of the sets' policies, and the object through which it is reached.
    policy_address: usize,
    dispatch_address: usize,
}

/// Prevents false sharing: a value that threads write gets cache lines of its own.
#[repr(align(64))]
struct CachePadded<T>(T);

/// Counts entries across shards, for the peak.
struct EntryCount {
    /// An epoch above the entries stored in it.
    size: AtomicU64,
    peak: AtomicU64,
}

pub struct Table {
    geometry: Geometry,
    words: Words,
    headers: Box<[ShardHeader]>,
    states: Box<[CachePadded<Mutex<ShardState>>]>,
    policy_bytes: usize,
    holds: Holds,
    /// Secret, so that clients cannot aim keys at one set.
    hasher: SeedableRandomState,
    entry_count: CachePadded<EntryCount>,
    /// About the latest of the shards' [`ShardState::lost_until`].
    lost_until: AtomicU64,
}

impl Table {
    pub fn new(geometry: Geometry, seed: u64) -> Result<Self, ConfigError> {
        Self::map(geometry, seed).inspect(Self::prefault)
    }

    /// Like [`Table::new`], but the first write to each page faults it in, until [`Table::prefault`].
    pub fn map(geometry: Geometry, seed: u64) -> Result<Self, ConfigError> {
        debug_assert!(size_of::<ShardHeader>() + size_of::<ShardState>() < SHARD_OVERHEAD);
        let words =
            Words::zeroed(geometry.shards * geometry.shard_words).map_err(ConfigError::Reserve)?;
        let (mut headers, mut states) =
            (Vec::with_capacity(geometry.shards), Vec::with_capacity(geometry.shards));
        let mut policy_bytes = 0;
        for _ in 0..geometry.shards {
            let policy = geometry.policy.sets(geometry.sets, geometry.params);
            let policy_address;
            (policy_address, policy_bytes) = policy.extent();
            headers.push(ShardHeader {
                seqlock: SeqLock::new(ShardShape { epoch: 0, sets: geometry.sets }),
                policy_address,
                dispatch_address: std::ptr::from_ref(&*policy).addr(),
            });
            states.push(CachePadded(Mutex::new(ShardState::new(policy))));
        }
        Ok(Self {
            geometry,
            words,
            headers: headers.into(),
            states: states.into(),
            policy_bytes,
            holds: Holds::new(geometry.shards * HOLD_STRIPES_PER_SHARD),
            hasher: SeedableRandomState::with_seed(seed, foldhash::SharedSeed::global_random()),
            entry_count: CachePadded(EntryCount {
                size: AtomicU64::new(0),
                peak: AtomicU64::new(0),
            }),
            lost_until: AtomicU64::new(0),
        })
    }

    /// Makes all of the table resident. It may be in use meanwhile.
    pub fn prefault(&self) {
        self.words.prefault();
    }

    pub fn geometry(&self) -> &Geometry {
        &self.geometry
    }

    #[inline]
    pub fn key<'a>(&self, bytes: &'a [u8]) -> Key<'a> {
        Key { bytes, hash: hash_key(&self.hasher, bytes) }
    }

    /// The number of a hash's shard, its header, and what is left of the hash to choose a set with.
    #[inline(always)]
    fn shard_of(&self, hash: u64) -> (usize, &ShardHeader, u32) {
        let (index, selector) = shard::place(hash, self.headers.len());
        (index, &self.headers[index], selector)
    }

    #[inline(always)]
    fn locate_set<'a>(
        &'a self,
        (index, header, selector): (usize, &'a ShardHeader, u32),
    ) -> Location<'a> {
        let (shape, shard) =
            (header.seqlock.shape(), Shard::new(&self.words, &self.geometry, index));
        let set_index = shard::set_index(selector, shape.sets);
        Location { index, header, shard, epoch: shape.epoch, set_index, set: shard.set(set_index) }
    }

    #[inline(always)]
    fn locate(&self, hash: u64) -> Location<'_> {
        self.locate_set(self.shard_of(hash))
    }

    /// Looks a key up at millisecond `now`. Never waits: a shard that stays busy is a miss.
    #[inline(always)]
    pub fn read(&self, key: Key<'_>, now: u64, value: &mut ValueBuffer) -> Lookup {
        self.try_read(key, now, value).unwrap_or_else(|| self.read_again(key, now, value))
    }

    #[cold]
    #[inline(never)]
    fn read_again(&self, key: Key<'_>, now: u64, value: &mut ValueBuffer) -> Lookup {
        let attempt = |_| {
            std::hint::spin_loop();
            self.try_read(key, now, value)
        };
        (1..READ_ATTEMPTS).find_map(attempt).unwrap_or(Lookup::Miss)
    }

    /// `None` if a writer got in the way.
    #[inline(always)]
    fn try_read(&self, key: Key<'_>, now: u64, value: &mut ValueBuffer) -> Option<Lookup> {
        let shard @ (_, ShardHeader { seqlock, .. }, _) = self.shard_of(key.hash);
        let version = seqlock.begin_read()?;
        let location = self.locate_set(shard);
        if location.epoch != self.holds.epoch() {
            return Some(Lookup::Miss);
        }
        let Some((way, entry)) = location.shard.find(location.set, key.hash, key.bytes) else {
            return seqlock.validate(version).then_some(Lookup::Miss);
        };
        entry.copy_value(value);
        let meta = entry.meta();
        if !seqlock.validate(version) {
            return None;
        }
        if now >= meta.expires {
            return Some(Lookup::Expired);
        }
        if !location.set.is_settled(way) {
            self.report_hit(key.hash, way, version);
        }
        Some(Lookup::Hit(meta, entry.value_len()))
    }

    /// Tells the policy, unless that would mean waiting.
    #[inline(never)]
    fn report_hit(&self, hash: u64, way: Way, version: u64) {
        let location = self.locate(hash);
        if let Ok(mut state) = self.states[location.index].0.try_lock()
            && location.header.seqlock.validate(version)
        {
            state.policy.hit(location.set_index, way, Access::of(hash));
            location
                .set
                .set_hints(state.policy.settled(location.set_index), location.set.next_victim());
        }
    }

    /// To be taken before a fetch is sent; `None` if its answer cannot be stored.
    #[inline]
    pub fn write_version(&self, hash: u64) -> Option<WriteVersion> {
        self.holds.write_version(hash)
    }

    /// As [`Table::write_version`], for a fetch that is queued behind the writes of `own`.
    #[inline]
    pub fn write_version_behind(&self, hash: u64, own: &OwnHolds) -> Option<WriteVersion> {
        let (stripe, now) = self.holds.counters(hash);
        own.once_released(stripe, now)
    }

    /// Whether the key has been held only by the writes of `own`, if at all, since it had `version`.
    #[inline]
    pub fn is_unwritten_by_others(&self, hash: u64, version: WriteVersion, own: &OwnHolds) -> bool {
        let (stripe, now) = self.holds.counters(hash);
        own.took_all(stripe, version, now)
    }

    /// Stores a fetched value, unless the key was held since `write_version`, the entry is too large
    /// or the policy declines. Returns whether it was stored.
    pub fn fill(
        &self,
        key: Key<'_>,
        write_version: WriteVersion,
        meta: Meta,
        value: &[u8],
    ) -> bool {
        if key.bytes.len() > MAX_KEY || value.len() > MAX_VALUE {
            return false;
        }
        let mut state = self.lock(key.hash);
        // Checked under the lock: a later hold must take it too, and then finds this entry.
        if self.holds.write_version(key.hash) != Some(write_version) {
            return false;
        }
        self.change(self.shard_of(key.hash).0, &mut state, write_version.epoch(), |writer| {
            writer.store(key.hash, key.bytes, meta, value)
        })
    }

    /// Drops the key's entry and refuses fills for it until [`Table::release`].
    pub fn hold(&self, key: Key<'_>) -> Hold {
        self.hold_and_edit(key, |_| None)
    }

    /// As [`Table::hold`], but the entry stays if `edit` returns an expiry and marks for it.
    pub fn hold_and_edit(&self, key: Key<'_>, edit: impl FnOnce(Meta) -> Option<Meta>) -> Hold {
        let hold = self.holds.hold(key.hash);
        let mut state = self.lock(key.hash);
        let location = self.locate(key.hash);
        if let Some((way, entry)) = location.shard.find(location.set, key.hash, key.bytes)
            && location.epoch == self.holds.epoch()
            && let edited = edit(entry.meta())
            && edited != Some(entry.meta())
        {
            self.change(location.index, &mut state, location.epoch, |writer| match edited {
                Some(meta) => entry.edit(meta),
                None => writer.remove(location.set_index, way),
            });
        }
        hold
    }

    /// Drops the entry of the key with this hash, and perhaps another of its set.
    pub fn remove(&self, hash: u64) {
        let mut state = self.lock(hash);
        let location = self.locate(hash);
        while let ways @ 1.. = location.set.matching(shard::tag(hash))
            && location.epoch == self.holds.epoch()
        {
            self.change(location.index, &mut state, location.epoch, |writer| {
                writer.remove(location.set_index, ways.trailing_zeros() as Way)
            });
        }
    }

    /// Returns whether the key is now free of holds.
    pub fn release(&self, hold: Hold) -> bool {
        self.holds.release(hold)
    }

    /// Empties the table, in constant time, and refuses all fills until [`Table::resume`].
    pub fn pause(&self) -> Pause {
        self.holds.pause()
    }

    pub fn resume(&self, pause: Pause) {
        self.holds.resume(pause);
    }

    pub fn clear(&self) {
        self.resume(self.pause());
    }

    pub fn is_paused(&self) -> bool {
        self.holds.is_paused()
    }

    /// Writes in flight.
    pub fn holds(&self) -> u64 {
        self.holds.count()
    }

    /// The statistics, less hits and misses, which readers count; and the bytes that entries fill.
    pub fn stats(&self) -> (Stats, u64) {
        let epoch = self.holds.epoch();
        let mut total = Stats {
            clears: epoch.into(),
            peak_size: self.entry_count.0.peak.load(Relaxed),
            ..Stats::default()
        };
        let mut bytes = 0;
        for (header, state) in self.headers.iter().zip(&self.states) {
            let state = state.0.lock().unwrap_or_else(PoisonError::into_inner);
            total.adds += state.stats.adds;
            total.replacements += state.stats.replacements;
            total.evictions += state.stats.evictions;
            total.rejections += state.stats.rejections;
            total.removals += state.stats.removals;
            if header.seqlock.shape().epoch == epoch {
                total.size += state.stats.size;
                bytes += state.live_words as u64 * 8;
            }
        }
        (total, bytes)
    }

    /// Whether an entry that would be served at millisecond `now` has been lost for want of room.
    pub fn is_overflowing(&self, now: u64) -> bool {
        now < self.lost_until.load(Relaxed)
    }

    /// Takes a block from the entries for the log, which borrows them in the order of their numbers.
    pub(super) fn lend_block(&self, number: usize) {
        let index = number % self.geometry.shards;
        let mut state = self.lock_shard(index);
        self.change(index, &mut state, self.holds.epoch(), |writer| writer.lend_block());
    }

    /// Only the block that was lent last.
    pub(super) fn return_block(&self, number: usize) {
        self.lock_shard(number % self.geometry.shards).lent_words -= self.geometry.block_words;
    }

    pub(super) fn block(&self, number: usize) -> &[AtomicU64] {
        let Geometry { shards, block_words, .. } = self.geometry;
        let arena = Shard::new(&self.words, &self.geometry, number % shards).arena();
        &arena[arena.len() - (number / shards + 1) * block_words..][..block_words]
    }

    fn lock(&self, hash: u64) -> MutexGuard<'_, ShardState> {
        self.lock_shard(self.shard_of(hash).0)
    }

    fn lock_shard(&self, index: usize) -> MutexGuard<'_, ShardState> {
        self.states[index].0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn change<T>(
        &self,
        index: usize,
        state: &mut ShardState,
        epoch: u32,
        edit: impl FnOnce(&mut Writer<'_, SeedableRandomState>) -> T,
    ) -> T {
        let seqlock = &self.headers[index].seqlock;
        let mut writer = Writer {
            shard: Shard::new(&self.words, &self.geometry, index),
            seqlock,
            state,
            geometry: &self.geometry,
            hasher: &self.hasher,
        };
        seqlock.begin_write();
        if seqlock.shape().epoch != epoch {
            writer.reset(epoch);
        }
        let before = writer.state.stats.size;
        let result = edit(&mut writer);
        seqlock.end_write();
        self.entry_count.0.add(epoch, state.stats.size.wrapping_sub(before));
        // In steps, since every reader has the cache line.
        if state.lost_until.saturating_sub(self.lost_until.load(Relaxed)) > 1000 {
            self.lost_until.store(state.lost_until, Relaxed);
        }
        result
    }
}

impl EntryCount {
    /// Adds `change`, which may be negative, to the entries of `epoch`.
    fn add(&self, epoch: u32, change: u64) {
        if change == 0 {
            return;
        }
        let mut size = 0;
        let counted = self.size.fetch_update(Relaxed, Relaxed, |word| {
            let ahead = epoch.wrapping_sub((word >> 32) as u32) as i32;
            size = if ahead == 0 { word as u32 } else { 0 }.wrapping_add(change as u32);
            (ahead >= 0).then_some(u64::from(epoch) << 32 | u64::from(size))
        });
        if counted.is_ok() {
            self.peak.fetch_max(size.into(), Relaxed);
        }
    }
}

/// Where a key lives, as of one read of its shard's seqlock.
struct Location<'a> {
    index: usize,
    header: &'a ShardHeader,
    shard: Shard<'a>,
    epoch: u32,
    set_index: usize,
    set: Set<'a>,
}
