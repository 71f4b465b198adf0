//! A generator's own time, which stands still between its time slices.

use std::time::Instant;

pub struct Stopwatch {
    /// Nanoseconds before the last stop.
    earlier: u64,
    started: Option<Instant>,
}

impl Stopwatch {
    pub fn stopped() -> Self {
        Self { earlier: 0, started: None }
    }

    /// Nanoseconds for which it has run.
    #[inline]
    pub fn now(&self) -> u64 {
        self.earlier + self.started.map_or(0, |started| started.elapsed().as_nanos() as u64)
    }

    pub fn start(&mut self) {
        self.started.get_or_insert_with(Instant::now);
    }

    pub fn stop(&mut self) {
        *self = Self { earlier: self.now(), started: None };
    }
}
