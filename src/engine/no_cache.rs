//! Windows of time that no entry may live into, because memcached will change in them unasked.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Mutex, PoisonError};

const MAX_WINDOWS: usize = 64;

pub struct NoCacheWindows {
    /// Milliseconds, by start.
    windows: Mutex<Vec<Range<u64>>>,
    first_start: AtomicU64,
}

impl Default for NoCacheWindows {
    fn default() -> Self {
        Self { windows: Mutex::default(), first_start: u64::MAX.into() }
    }
}

impl NoCacheWindows {
    pub fn add(&self, window: Range<u64>) {
        self.edit(|windows| {
            windows.insert(windows.partition_point(|other| other.start < window.start), window);
            if windows.len() > MAX_WINDOWS {
                // Joining the closest two loses caching, never safety.
                let gap = |&at: &usize| windows[at].start.saturating_sub(windows[at - 1].end);
                let at = (1..windows.len()).min_by_key(gap).unwrap_or(1);
                let later = windows.remove(at);
                windows[at - 1].end = windows[at - 1].end.max(later.end);
            }
        });
    }

    /// The start of the first window that was not over at `time`.
    #[inline]
    pub fn next_start(&self, time: u64) -> u64 {
        match self.first_start.load(SeqCst) {
            start if start > time => start,
            // A window is kept a while after its end, for slower fetches that were sent within it.
            _ => self.edit(|windows| {
                windows.retain(|window| window.end + 10_000 > time);
                windows
                    .iter()
                    .find(|window| window.end > time)
                    .map_or(u64::MAX, |window| window.start)
            }),
        }
    }

    fn edit<T>(&self, edit: impl FnOnce(&mut Vec<Range<u64>>) -> T) -> T {
        let mut windows = self.windows.lock().unwrap_or_else(PoisonError::into_inner);
        let result = edit(&mut windows);
        self.first_start.store(windows.first().map_or(u64::MAX, |window| window.start), SeqCst);
        result
    }
}
