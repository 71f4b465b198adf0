//! What has been done to each key, and so what a server may answer about it.
//!
//! Writes are numbered as they are sent. Once one is acknowledged, it has replaced every write that
//! ended before it began; writes that overlapped may have been applied in any order. A key keeps one
//! TTL, so each store or touch can only put its expiry later.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::time::Instant;

use foldhash::HashMap;
use smallvec::SmallVec;

use super::Ttls;
use crate::tools::workload::mix;

/// Times are in ticks, from 1.
const TICKS_PER_SECOND: u32 = 10;
/// A request that was given up on may still arrive for this long.
const LOST_GRACE: u32 = 6 * TICKS_PER_SECOND;
/// memcached's clock moves in whole seconds, and late when it is busy.
const CLOCK_ERROR: u32 = 2 * TICKS_PER_SECOND;
const NEVER: u32 = u32::MAX;

/// What a write or touch did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    Applied,
    Refused,
    Unknown,
}

/// The preloaded value has version 0.
#[derive(Default)]
struct Record {
    /// Writes below this version have been replaced.
    min_version: AtomicU32,
    /// The versions of the latest to be sent.
    last_store: AtomicU32,
    last_delete: AtomicU32,
    /// Bounds on when the TTL last began; 0 if unknown.
    renewed_after: AtomicU32,
    renewed_before: AtomicU32,
    renewals_in_flight: AtomicU32,
}

/// What was known of a key when a request was sent.
#[derive(Clone, Copy)]
pub struct Expectation {
    pub min_version: u32,
    last_store: u32,
    last_delete: u32,
    may_exist: bool,
    /// From when it may be missing, evictions aside.
    missing_from: u32,
    /// When the request was sent, if it restarts a TTL.
    renewing_since: Option<u32>,
}

impl Expectation {
    const UNTOUCHED: Self = Self {
        min_version: 0,
        last_store: 0,
        last_delete: 0,
        may_exist: true,
        missing_from: NEVER,
        renewing_since: None,
    };
}

pub struct Write {
    pub version: u32,
    /// The version of the store that was sent before it.
    pub previous_store: u32,
    /// The oldest write that was in flight when it began, perhaps itself.
    oldest_concurrent: u32,
    pub expected: Expectation,
}

struct WriteInFlight {
    version: u32,
    /// When a write that was given up on can no longer arrive.
    until: u32,
}

#[derive(Default)]
struct Writes {
    last_version: u32,
    /// By key, oldest first.
    in_flight: HashMap<u32, SmallVec<[WriteInFlight; 2]>>,
}

pub struct History {
    records: Box<[Record]>,
    ttls: Option<Ttls>,
    writes: Mutex<Writes>,
    /// Until then no record need be looked at, which spares a cache miss for each read.
    has_records: AtomicBool,
    created: Instant,
}

impl History {
    pub fn new(keys: u32, ttls: Option<Ttls>) -> Self {
        Self {
            records: (0..keys).map(|_| Record::default()).collect(),
            has_records: ttls.is_some().into(),
            ttls,
            writes: Mutex::default(),
            created: Instant::now(),
        }
    }

    pub fn keys(&self) -> u32 {
        self.records.len() as u32
    }

    /// In seconds; 0 never expires.
    #[inline]
    pub fn ttl(&self, key: u32) -> u32 {
        self.ttls.as_ref().map_or(0, |ttls| ttls.pick(mix(!u64::from(key)) as u32))
    }

    fn now(&self) -> u32 {
        (self.created.elapsed().as_millis() as u64 / u64::from(1000 / TICKS_PER_SECOND)) as u32 + 1
    }

    /// For a request that is about to be sent. One that `renews` the TTL needs [`Self::end_renewal`].
    #[inline]
    pub fn expect(&self, key: u32, renews: bool) -> Expectation {
        if key >= self.keys() {
            return Expectation { may_exist: false, missing_from: 0, ..Expectation::UNTOUCHED };
        } else if !self.has_records.load(SeqCst) {
            return Expectation::UNTOUCHED;
        }
        // In this order, another thread's write can only widen what is allowed.
        let record = &self.records[key as usize];
        let min_version = record.min_version.load(SeqCst);
        let (last_store, last_delete) =
            (record.last_store.load(SeqCst), record.last_delete.load(SeqCst));
        let mut expected = Expectation {
            min_version,
            last_store,
            last_delete,
            may_exist: last_store >= min_version,
            missing_from: if last_delete >= min_version.max(1) { 0 } else { NEVER },
            renewing_since: None,
        };
        let ttl = self.ttl(key) * TICKS_PER_SECOND;
        if ttl > 0 {
            let now = self.now();
            let is_renewing = record.renewals_in_flight.load(SeqCst) > 0;
            let latest = record.renewed_before.load(SeqCst);
            expected.may_exist &= is_renewing || latest == 0 || now <= latest + ttl + CLOCK_ERROR;
            let earliest = (record.renewed_after.load(SeqCst) + ttl).saturating_sub(CLOCK_ERROR);
            expected.missing_from = expected.missing_from.min(earliest);
            if renews {
                record.renewals_in_flight.fetch_add(1, SeqCst);
                expected.renewing_since = Some(now);
            }
        }
        expected
    }

    #[inline]
    pub fn end_renewal(&self, key: u32, expected: &Expectation, effect: Effect) {
        let Some(sent) = expected.renewing_since else { return };
        let record = &self.records[key as usize];
        if effect == Effect::Applied {
            record.renewed_after.fetch_max(sent, SeqCst);
            record.renewed_before.fetch_max(self.now(), SeqCst);
        } else if effect == Effect::Unknown && record.renewed_before.load(SeqCst) > 0 {
            record.renewed_before.fetch_max(self.now() + LOST_GRACE, SeqCst);
        }
        record.renewals_in_flight.fetch_sub(1, SeqCst);
    }

    /// Whether the server may have had the key at some time since `expected`.
    #[inline]
    pub fn may_exist(&self, key: u32, expected: &Expectation) -> bool {
        expected.may_exist || (key < self.keys() && self.last_store(key) != expected.last_store)
    }

    /// Whether a server that never evicts may have lacked the key at some time since `expected`.
    pub fn may_be_missing(&self, key: u32, expected: &Expectation) -> bool {
        expected.missing_from == 0
            || self.records[key as usize].last_delete.load(SeqCst) != expected.last_delete
            || self.now() >= expected.missing_from
    }

    pub fn last_store(&self, key: u32) -> u32 {
        self.records[key as usize].last_store.load(SeqCst)
    }

    /// Whether the key can have had only the value of its last store since `expected`.
    pub fn is_unchanged(&self, key: u32, expected: &Expectation) -> bool {
        expected.min_version == expected.last_store && self.last_store(key) == expected.last_store
    }

    /// A store that no other write overlaps, so that reads are checked exactly; `None` while an
    /// earlier write may be in flight.
    pub fn begin_lone_store(&self, key: u32) -> Option<Write> {
        let mut writes = self.writes.lock().expect("no thread panics with the lock");
        self.oldest_in_flight(&mut writes, key)
            .is_none()
            .then(|| self.begin(&mut writes, key, true, None))
    }

    /// A store, or else a delete.
    pub fn begin_write(&self, key: u32, is_store: bool) -> Write {
        let mut writes = self.writes.lock().expect("no thread panics with the lock");
        let oldest = self.oldest_in_flight(&mut writes, key);
        self.begin(&mut writes, key, is_store, oldest)
    }

    fn oldest_in_flight(&self, writes: &mut Writes, key: u32) -> Option<u32> {
        let in_flight = writes.in_flight.get_mut(&key)?;
        while in_flight.first().is_some_and(|lost| lost.until != NEVER && lost.until < self.now()) {
            in_flight.remove(0);
        }
        in_flight.first().map(|write| write.version)
    }

    fn begin(&self, writes: &mut Writes, key: u32, is_store: bool, oldest: Option<u32>) -> Write {
        self.has_records.store(true, SeqCst);
        writes.last_version += 1;
        let (version, record) = (writes.last_version, &self.records[key as usize]);
        writes.in_flight.entry(key).or_default().push(WriteInFlight { version, until: NEVER });
        let mut expected = self.expect(key, is_store);
        let previous_store = expected.last_store;
        // A write does not excuse its own answer.
        if is_store {
            record.last_store.store(version, SeqCst);
            expected.last_store = version;
        } else {
            record.last_delete.store(version, SeqCst);
            expected.last_delete = version;
        }
        Write { version, previous_store, oldest_concurrent: oldest.unwrap_or(version), expected }
    }

    pub fn end_write(&self, key: u32, write: &Write, effect: Effect) {
        self.end_renewal(key, &write.expected, effect);
        if effect == Effect::Applied {
            self.records[key as usize].min_version.fetch_max(write.oldest_concurrent, SeqCst);
        }
        let mut writes = self.writes.lock().expect("no thread panics with the lock");
        let in_flight = writes.in_flight.entry(key).or_default();
        if let Some(at) = in_flight.iter().position(|other| other.version == write.version) {
            if effect == Effect::Unknown {
                in_flight[at].until = self.now() + LOST_GRACE;
            } else {
                in_flight.remove(at);
            }
        }
        if in_flight.is_empty() {
            writes.in_flight.remove(&key);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    /// Whether the key may be found, and whether it may be missing.
    fn allowed(history: &History) -> (bool, bool) {
        let expected = history.expect(0, false);
        (history.may_exist(0, &expected), history.may_be_missing(0, &expected))
    }

    #[test]
    fn overlapping_writes_may_be_applied_in_either_order() {
        let history = History::new(1, None);
        assert_eq!(allowed(&history), (true, false));
        let (delete, store) = (history.begin_write(0, false), history.begin_write(0, true));
        assert!(history.begin_lone_store(0).is_none());
        history.end_write(0, &delete, Effect::Applied);
        history.end_write(0, &store, Effect::Applied);
        assert_eq!(allowed(&history), (true, true));
        assert_eq!(history.expect(0, false).min_version, delete.version);
        for is_store in [false, true] {
            history.end_write(0, &history.begin_write(0, is_store), Effect::Applied);
            assert_eq!(allowed(&history), (is_store, !is_store));
        }
    }

    #[test]
    fn a_lost_write_may_arrive_after_a_later_one() {
        let mut history = History::new(1, None);
        history.end_write(0, &history.begin_write(0, false), Effect::Unknown);
        history.end_write(0, &history.begin_write(0, true), Effect::Applied);
        assert_eq!(allowed(&history), (true, true));
        history.created -= Duration::from_secs(7);
        history.end_write(0, &history.begin_lone_store(0).unwrap(), Effect::Applied);
        assert_eq!(allowed(&history), (true, false));
    }

    #[test]
    fn a_key_lives_for_its_ttl_from_the_last_store_or_touch() {
        let mut history = History::new(1, Some("10s".parse().unwrap()));
        history.end_write(0, &history.begin_write(0, true), Effect::Applied);
        history.created -= Duration::from_secs(6);
        history.end_renewal(0, &history.expect(0, true), Effect::Applied);
        for (seconds, expected) in [(6, (true, false)), (4, (true, true)), (3, (false, true))] {
            history.created -= Duration::from_secs(seconds);
            assert_eq!(allowed(&history), expected);
        }
    }
}
