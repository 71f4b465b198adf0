//! Spans of time that no entry may live into, because memcached will change in them unasked.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Mutex, PoisonError};

const MAX_SPANS: usize = 64;

pub struct Blackouts {
    /// Milliseconds, by start.
    spans: Mutex<Vec<Range<u64>>>,
    first_start: AtomicU64,
}

impl Default for Blackouts {
    fn default() -> Self {
        Self { spans: Mutex::default(), first_start: u64::MAX.into() }
    }
}

impl Blackouts {
    pub fn add(&self, span: Range<u64>) {
        self.edit(|spans| {
            spans.insert(spans.partition_point(|other| other.start < span.start), span);
            if spans.len() > MAX_SPANS {
                // Joining the closest two loses caching, never safety.
                let gap = |&at: &usize| spans[at].start.saturating_sub(spans[at - 1].end);
                let at = (1..spans.len()).min_by_key(gap).unwrap_or(1);
                let later = spans.remove(at);
                spans[at - 1].end = spans[at - 1].end.max(later.end);
            }
        });
    }

    /// The start of the first span that was not over at `time`.
    #[inline]
    pub fn next_start(&self, time: u64) -> u64 {
        match self.first_start.load(SeqCst) {
            start if start > time => start,
            // A span is kept a while after its end, for slower fetches that were sent within it.
            _ => self.edit(|spans| {
                spans.retain(|span| span.end + 10_000 > time);
                spans.iter().find(|span| span.end > time).map_or(u64::MAX, |span| span.start)
            }),
        }
    }

    fn edit<T>(&self, edit: impl FnOnce(&mut Vec<Range<u64>>) -> T) -> T {
        let mut spans = self.spans.lock().unwrap_or_else(PoisonError::into_inner);
        let result = edit(&mut spans);
        self.first_start.store(spans.first().map_or(u64::MAX, |span| span.start), SeqCst);
        result
    }
}
