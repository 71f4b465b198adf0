//! A memcached without values or a memory limit. Where a trace tells what the real one answered,
//! that overrides the model.

use std::time::Duration;

use anyhow::{Result, ensure};
use foldhash::HashMap;

use crate::protocol::{Dialect, MAX_KEY, MAX_RELATIVE_EXPTIME};
use crate::server::units::brief;
use crate::tools::report::percent;
use crate::tools::sim::Options;
use crate::tools::sim::options::require_memory;
use crate::tools::workload::trace::{Operation, Record, Status};

const NEVER: u64 = u64::MAX;
/// The real clock ticks at other moments than the model's, and may skip a tick.
const CLOCK_SLACK: u64 = 2;
/// For each key so far, more than the map takes when it next doubles.
const BYTES_PER_KEY: u64 = 192;
/// An entry's expiry has room for a few times as much.
const MAX_ELAPSED: Duration = Duration::from_secs(10 * 365 * 24 * 60 * 60);

/// An item as a request finds it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Found {
    pub size: u32,
    /// The seconds left, if it expires.
    pub ttl: Option<u32>,
    /// It is a placeholder or stale, and a client has been told to replace it.
    pub awaits_recache: bool,
}

/// One key of a request, with all that is needed to send it and to answer it.
#[derive(Clone, Copy, Debug)]
pub struct Step {
    /// Since the first request.
    pub time: Duration,
    pub operation: Operation,
    /// Keys are numbered as they appear.
    pub key: u64,
    pub key_size: u8,
    /// Of the value that the request carries.
    pub value_size: u32,
    pub exptime: i32,
    pub continues: bool,
    pub found: Option<Found>,
    /// Whether a write takes effect.
    pub succeeds: bool,
}

#[derive(Clone, Copy)]
struct Slot {
    key: u64,
    key_size: u8,
    /// `None` until the trace has told it.
    size: Option<u32>,
    expires: u64,
    /// The flushes that it has been through.
    flushes: u32,
    is_present: bool,
    awaits_recache: bool,
    /// The trace has shown whether it is present, and when it expires.
    is_presence_known: bool,
    is_ttl_known: bool,
}

/// Of all steps, those for which something had to be assumed.
#[derive(Default)]
struct Assumed {
    time: u64,
    key_size: u64,
    value_size: u64,
    presence: u64,
    ttl: u64,
}

pub struct Memcached<'a> {
    options: &'a Options,
    slots: HashMap<u64, Slot>,
    start: Option<Duration>,
    now: Duration,
    flushes: u32,
    /// The second of a `flush_all` that is yet to take effect.
    flush_at: u64,
    steps: u64,
    assumed: Assumed,
}

impl<'a> Memcached<'a> {
    pub fn new(options: &'a Options) -> Self {
        Self {
            options,
            slots: HashMap::default(),
            start: None,
            now: Duration::ZERO,
            flushes: 0,
            flush_at: NEVER,
            steps: 0,
            assumed: Assumed::default(),
        }
    }

    pub fn distinct_keys(&self) -> usize {
        self.slots.len()
    }

    pub fn elapsed(&self) -> Duration {
        self.now - self.start.unwrap_or_default()
    }

    /// Runs a record whose key has this digest.
    pub fn step(&mut self, key: u64, record: Record) -> Result<Step> {
        let second = self.advance(record.time);
        ensure!(
            self.elapsed() <= MAX_ELAPSED,
            "request {} comes over ten years after the first; give times in seconds, or a higher --rate",
            self.steps
        );
        let Record { operation, status, continues, .. } = record;
        let exptime = record.exptime.clamp(-1, i32::MAX.into()) as i32;
        let mut step = Step {
            time: self.elapsed(),
            operation,
            key: 0,
            key_size: 0,
            value_size: 0,
            exptime,
            continues,
            found: None,
            succeeds: true,
        };
        if operation == Operation::Flush {
            self.flush_at = if exptime == 0 { second } else { deadline(exptime, second) };
            return Ok(step);
        }
        let keys = self.slots.len() as u64;
        if keys > 0 && self.slots.len() == self.slots.capacity() && !self.slots.contains_key(&key) {
            require_memory(keys * BYTES_PER_KEY)?;
        }
        let key_size = record.key_size.unwrap_or(self.options.key_size.into());
        let slot = self.slots.entry(key).or_insert(Slot::new(keys, key_size));
        let size = record.value_size.map(|size| size.min(Dialect::DEFAULT.item_size_max) as u32);
        slot.catch_up(self.flushes, second, was_present(operation, status));
        if !operation.stores() {
            slot.size = size.or(slot.size);
        }

        let assumed_size = self.options.value_size as u32;
        let reads = matches!(operation, Operation::Get(_) | Operation::Gat | Operation::Vivify);
        let finds = reads && slot.is_present;
        self.assumed.key_size += u64::from(record.key_size.is_none());
        self.assumed.value_size +=
            u64::from((finds && slot.size.is_none()) || (operation.stores() && size.is_none()));
        self.assumed.presence += u64::from(reads && !slot.is_presence_known);
        self.assumed.ttl += u64::from(finds && !slot.is_ttl_known);

        (step.key, step.key_size) = (slot.key, slot.key_size);
        step.value_size = if operation.stores() { size.unwrap_or(assumed_size) } else { 0 };
        step.found = slot.is_present.then(|| Found {
            size: slot.size.unwrap_or(assumed_size),
            ttl: (slot.expires != NEVER).then(|| slot.expires.saturating_sub(second).max(1) as u32),
            awaits_recache: slot.awaits_recache,
        });
        step.succeeds = match operation {
            Operation::Vivify => !slot.is_present,
            _ if status.is_some() => status == Some(Status::Done),
            Operation::Set | Operation::MetaSet => true,
            Operation::Add => !slot.is_present,
            _ => slot.is_present,
        };
        if step.succeeds {
            slot.apply(operation, size, deadline(exptime, second));
        }
        Ok(step)
    }

    /// Moves the clock, never backwards, and returns its second.
    fn advance(&mut self, time: Option<Duration>) -> u64 {
        self.assumed.time += u64::from(time.is_none());
        let paced = || Duration::from_secs_f64(self.steps as f64 / self.options.rate as f64);
        self.now = self.now.max(time.unwrap_or_else(paced));
        self.start.get_or_insert(self.now);
        self.steps += 1;
        if self.now.as_secs() >= self.flush_at {
            (self.flushes, self.flush_at) = (self.flushes.wrapping_add(1), NEVER);
        }
        self.now.as_secs()
    }

    pub fn notes(&self) -> Vec<String> {
        let Options { rate, key_size, value_size, .. } = *self.options;
        let Assumed { time, presence, ttl, .. } = self.assumed;
        let notes = [
            (time, "a time", format!("{} requests a second (--rate)", brief(rate as f64))),
            (self.assumed.key_size, "a key size", format!("{key_size} bytes (--key-size)")),
            (self.assumed.value_size, "a value size", format!("{value_size} bytes (--value-size)")),
            (
                presence,
                "memcached's answer",
                "that it has the key; a capture of both directions tells".into(),
            ),
            (ttl, "a TTL", "that the item outlives --max-age".into()),
        ];
        let note = |(count, what, assumption): (u64, &str, String)| {
            let share = percent((count as f64 / self.steps as f64).max(0.001));
            (count > 0)
                .then(|| format!("{share} of the requests lack {what}; assumed {assumption}."))
        };
        notes.into_iter().filter_map(note).collect()
    }
}

impl Slot {
    fn new(key: u64, key_size: usize) -> Self {
        Self {
            key,
            key_size: key_size.min(MAX_KEY) as u8,
            size: None,
            expires: NEVER,
            flushes: 0,
            is_present: true,
            awaits_recache: false,
            is_presence_known: false,
            is_ttl_known: false,
        }
    }

    /// Applies the flushes and the time since it was last used, and then what the trace tells.
    fn catch_up(&mut self, flushes: u32, second: u64, was_present: Option<bool>) {
        if std::mem::replace(&mut self.flushes, flushes) != flushes {
            (self.is_present, self.is_presence_known, self.expires) = (false, true, 0);
        }
        self.is_present = was_present.unwrap_or(self.is_present && second < self.expires);
        self.is_presence_known |= was_present.is_some();
        self.awaits_recache &= self.is_present;
        if self.is_present && second >= self.expires.saturating_add(CLOCK_SLACK) {
            // It was stored again by a write that the trace lacks.
            (self.expires, self.is_ttl_known) = (NEVER, false);
        }
    }

    fn apply(&mut self, operation: Operation, size: Option<u32>, expires: u64) {
        use Operation::*;
        match operation {
            Set | MetaSet | Add | Replace | Cas | Vivify => {
                self.awaits_recache = operation == Vivify;
                self.size = if self.awaits_recache { Some(0) } else { size };
                (self.is_present, self.is_presence_known) = (true, true);
                (self.expires, self.is_ttl_known) = (expires, true);
            }
            Gat | Touch => (self.expires, self.is_ttl_known) = (expires, true),
            Append => {
                let limit = Dialect::DEFAULT.item_size_max as u32;
                self.size = self.size.zip(size).map(|(old, more)| (old + more).min(limit));
            }
            Delete => (self.is_present, self.is_presence_known) = (false, true),
            MarkStale => self.awaits_recache = true,
            Get(_) | Modify | Flush => {}
        }
    }
}

/// Whether an answer shows that there was an item.
fn was_present(operation: Operation, status: Option<Status>) -> Option<bool> {
    match (operation, status?) {
        (_, Status::Missing) => Some(false),
        (Operation::Set | Operation::MetaSet, _) => None,
        (Operation::Add, status) => Some(status == Status::Refused),
        (Operation::Replace | Operation::Append, status) => Some(status == Status::Done),
        _ => Some(true),
    }
}

/// The second at which an item is gone.
fn deadline(exptime: i32, second: u64) -> u64 {
    match u32::try_from(exptime) {
        Ok(0) => NEVER,
        Ok(seconds @ ..=MAX_RELATIVE_EXPTIME) => second + u64::from(seconds),
        Ok(time) => time.into(),
        Err(_) => second,
    }
}
