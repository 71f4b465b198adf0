//! The shared table: reads without locks, and fills that cannot undo a write.

use std::sync::PoisonError;

use foldhash::quality::SeedableRandomState;

use super::config::ConfigError;
use super::entry::{MAX_KEY, MAX_VALUE, Meta, ValueBuffer};
use super::geometry::{Geometry, HOLD_STRIPES_PER_SHARD, SHARD_OVERHEAD};
use super::holds::{Hold, Holds, Pause, WriteVersion};
use super::seqlock::{Gate, Plan};
use super::shard::{self, Set, Shard};
use super::sync::{
    AtomicU64, Mutex, MutexGuard, Ordering::Relaxed, READ_ATTEMPTS, Words, prefetch,
};
use super::writer::{Ledger, Writer, hash_key};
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
struct Door {
    gate: Gate,
    /// For prefetching: the state of the sets' policies, and the object through which it is reached.
    policy_address: usize,
    dispatch_address: usize,
}

/// Keeps a value that threads write off the cache lines of its neighbours.
#[repr(align(64))]
struct Apart<T>(T);

/// Counts entries across shards, for the peak.
struct Census {
    /// An epoch above the entries stored in it.
    size: AtomicU64,
    peak: AtomicU64,
}

pub struct Table {
    geometry: Geometry,
    words: Words,
    doors: Box<[Door]>,
    ledgers: Box<[Apart<Mutex<Ledger>>]>,
    policy_bytes: usize,
    holds: Holds,
    /// Secret, so that clients cannot aim keys at one set.
    hasher: SeedableRandomState,
    census: Apart<Census>,
}

impl Table {
    pub fn new(geometry: Geometry, seed: u64) -> Result<Self, ConfigError> {
        debug_assert!(size_of::<Door>() + size_of::<Ledger>() < SHARD_OVERHEAD);
        let words =
            Words::zeroed(geometry.shards * geometry.shard_words).map_err(ConfigError::Reserve)?;
        let (mut doors, mut ledgers) =
            (Vec::with_capacity(geometry.shards), Vec::with_capacity(geometry.shards));
        let mut policy_bytes = 0;
        for _ in 0..geometry.shards {
            let policy = geometry.policy.sets(geometry.sets, geometry.params);
            let policy_address;
            (policy_address, policy_bytes) = policy.extent();
            doors.push(Door {
                gate: Gate::new(Plan { epoch: 0, sets: geometry.sets }),
                policy_address,
                dispatch_address: std::ptr::from_ref(&*policy).addr(),
            });
            ledgers.push(Apart(Mutex::new(Ledger::new(policy))));
        }
        Ok(Self {
            geometry,
            words,
            doors: doors.into(),
            ledgers: ledgers.into(),
            policy_bytes,
            holds: Holds::new(geometry.shards * HOLD_STRIPES_PER_SHARD),
            hasher: SeedableRandomState::with_seed(seed, foldhash::SharedSeed::global_random()),
            census: Apart(Census { size: AtomicU64::new(0), peak: AtomicU64::new(0) }),
        })
    }

    pub fn geometry(&self) -> &Geometry {
        &self.geometry
    }

    #[inline]
    pub fn key<'a>(&self, bytes: &'a [u8]) -> Key<'a> {
        Key { bytes, hash: hash_key(&self.hasher, bytes) }
    }

    /// The number of a hash's shard, its door, and what is left of the hash to choose a set with.
    #[inline(always)]
    fn home(&self, hash: u64) -> (usize, &Door, u32) {
        let (index, selector) = shard::place(hash, self.doors.len());
        (index, &self.doors[index], selector)
    }

    #[inline(always)]
    fn place<'a>(&'a self, (index, door, selector): (usize, &'a Door, u32)) -> Place<'a> {
        let (plan, shard) = (door.gate.plan(), Shard::new(&self.words, &self.geometry, index));
        let set_index = shard::set_index(selector, plan.sets);
        Place { index, door, shard, epoch: plan.epoch, set_index, set: shard.set(set_index) }
    }

    #[inline(always)]
    fn locate(&self, hash: u64) -> Place<'_> {
        self.place(self.home(hash))
    }

    /// The first step of a batched read: starts loading the key's set.
    #[inline]
    pub fn prefetch_set(&self, hash: u64) {
        prefetch(self.locate(hash).set.address());
    }

    /// The second step, once the set has arrived: starts loading what the read will touch, or the
    /// write version that follows a miss.
    #[inline(always)]
    pub fn prefetch_entry(&self, hash: u64) {
        let place = self.locate(hash);
        match place.set.matching(shard::tag(hash)) {
            0 => prefetch(self.holds.address(hash)),
            candidates => {
                let way = candidates.trailing_zeros() as Way;
                place.prefetch_way(way);
                if !place.set.is_settled(way) {
                    self.prefetch_policy(&place);
                }
            }
        }
    }

    /// The second step of a batched fill: starts loading what it will change.
    #[inline]
    pub fn prefetch_fill(&self, hash: u64) {
        let place = self.locate(hash);
        prefetch(self.holds.address(hash));
        self.prefetch_policy(&place);
        if let Some(way) = place.set.next_victim() {
            place.prefetch_way(way);
        }
    }

    #[inline(always)]
    fn prefetch_policy(&self, place: &Place<'_>) {
        let policy = place.door.policy_address + place.set_index * self.policy_bytes;
        for offset in [0, 64, 128, self.policy_bytes.saturating_sub(1)] {
            prefetch(policy + offset);
        }
        prefetch(place.door.dispatch_address);
        prefetch(self.ledgers.as_ptr().wrapping_add(place.index).addr());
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
        let home @ (_, Door { gate, .. }, _) = self.home(key.hash);
        let version = gate.enter()?;
        let place = self.place(home);
        if place.epoch != self.holds.epoch() {
            return Some(Lookup::Miss);
        }
        let Some((way, entry)) = place.shard.find(place.set, key.hash, key.bytes) else {
            return gate.undisturbed(version).then_some(Lookup::Miss);
        };
        entry.copy_value(value);
        let meta = entry.meta();
        if !gate.undisturbed(version) {
            return None;
        }
        if now >= meta.expires {
            return Some(Lookup::Expired);
        }
        if !place.set.is_settled(way) {
            self.report_hit(key.hash, way, version);
        }
        Some(Lookup::Hit(meta, entry.value_len()))
    }

    /// Tells the policy, unless that would mean waiting.
    #[inline(never)]
    fn report_hit(&self, hash: u64, way: Way, version: u64) {
        let place = self.locate(hash);
        if let Ok(mut ledger) = self.ledgers[place.index].0.try_lock()
            && place.door.gate.undisturbed(version)
        {
            ledger.policy.hit(place.set_index, way, Access::of(hash));
            place.set.set_hints(ledger.policy.settled(place.set_index), place.set.next_victim());
        }
    }

    /// To be taken before a fetch is sent; `None` if its answer cannot be stored.
    #[inline]
    pub fn write_version(&self, hash: u64) -> Option<WriteVersion> {
        self.holds.write_version(hash)
    }

    /// Stores a fetched value, unless the key was held since `write version`, the entry is too large or
    /// the policy declines. Returns whether it was stored.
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
        let mut ledger = self.lock(key.hash);
        // Checked under the lock: a later hold must take it too, and then finds this entry.
        if self.holds.write_version(key.hash) != Some(write_version) {
            return false;
        }
        self.change(key.hash, &mut ledger, write_version.epoch(), |writer| {
            writer.store(key.hash, key.bytes, meta, value)
        })
    }

    /// Drops the key's entry and refuses fills for it until [`Table::release`].
    pub fn hold(&self, key: Key<'_>) -> Hold {
        let hold = self.holds.hold(key.hash);
        let mut ledger = self.lock(key.hash);
        let place = self.locate(key.hash);
        if let Some((way, _)) = place.shard.find(place.set, key.hash, key.bytes)
            && place.epoch == self.holds.epoch()
        {
            self.change(key.hash, &mut ledger, place.epoch, |writer| {
                writer.remove(place.set_index, way)
            });
        }
        hold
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
            peak_size: self.census.0.peak.load(Relaxed),
            ..Stats::default()
        };
        let mut bytes = 0;
        for (door, ledger) in self.doors.iter().zip(&self.ledgers) {
            let ledger = ledger.0.lock().unwrap_or_else(PoisonError::into_inner);
            total.adds += ledger.stats.adds;
            total.replacements += ledger.stats.replacements;
            total.evictions += ledger.stats.evictions;
            total.rejections += ledger.stats.rejections;
            total.removals += ledger.stats.removals;
            if door.gate.plan().epoch == epoch {
                total.size += ledger.stats.size;
                bytes += ledger.live_words as u64 * 8;
            }
        }
        (total, bytes)
    }

    fn lock(&self, hash: u64) -> MutexGuard<'_, Ledger> {
        self.ledgers[self.home(hash).0].0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn change<T>(
        &self,
        hash: u64,
        ledger: &mut Ledger,
        epoch: u32,
        edit: impl FnOnce(&mut Writer<'_, SeedableRandomState>) -> T,
    ) -> T {
        let place = self.locate(hash);
        let gate = &place.door.gate;
        let mut writer = Writer {
            shard: place.shard,
            gate,
            ledger,
            geometry: &self.geometry,
            hasher: &self.hasher,
        };
        gate.close();
        if place.epoch != epoch {
            writer.reset(epoch);
        }
        let before = writer.ledger.stats.size;
        let result = edit(&mut writer);
        gate.open();
        self.census.0.note(epoch, ledger.stats.size.wrapping_sub(before));
        result
    }
}

impl Census {
    /// Adds `change`, which may be negative, to the entries of `epoch`.
    fn note(&self, epoch: u32, change: u64) {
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

/// Where a key lives, as of one look at its shard's gate.
struct Place<'a> {
    index: usize,
    door: &'a Door,
    shard: Shard<'a>,
    epoch: u32,
    set_index: usize,
    set: Set<'a>,
}

impl Place<'_> {
    #[inline(always)]
    fn prefetch_way(&self, way: Way) {
        let entry = self.shard.entry_address(self.set.offset(way));
        prefetch(entry);
        prefetch(entry + 64);
    }
}
