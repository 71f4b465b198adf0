//! The time that smoltcp is told, which runs fast to shorten its timers.
//!
//! Its least retransmission timeout is a second, and it has no tail loss probe and no use for
//! selective acknowledgements. Linux retransmits a lone segment after 200 ms, since its
//! acknowledgement may be delayed, and recovers from a loss in a longer run within a few round trips. Two
//! speeds give about the same. Reno's window depends on acknowledgements alone, not on time.

use std::cell::Cell;

use smoltcp::time::{Duration, Instant};

/// Makes that second 200 ms.
pub const SLOW: u64 = 5;
const SECOND: u64 = 1_000_000_000;
/// The least timeout in a run of segments, in nanoseconds, on top of four round trips.
const MIN_RUN_TIMEOUT: u64 = 10_000_000;

thread_local! {
    /// The latest real time that a clock was given. smoltcp asks a plain function for timestamps.
    static NOW: Cell<u64> = const { Cell::new(0) };
}

/// For the timestamp option: real milliseconds, and never 0, which stands for none.
pub fn timestamp() -> u32 {
    ((NOW.get() / 1_000_000 + 1) as u32).max(1)
}

/// So many real milliseconds at the slow speed.
pub const fn slow_millis(millis: u64) -> Duration {
    Duration::from_millis(millis * SLOW)
}

/// Real times are in nanoseconds.
pub struct Clock {
    real: u64,
    /// Nanoseconds.
    scaled: u64,
    speed: u64,
    fast: u64,
}

impl Clock {
    pub fn new(now: u64) -> Self {
        Self { real: now, scaled: 0, speed: SLOW, fast: SLOW }
    }

    /// Takes the age of the clock, at the end of the handshake, for a round trip.
    pub fn calibrate(&mut self) {
        self.fast = (SECOND / (MIN_RUN_TIMEOUT + 4 * self.scaled / SLOW)).max(SLOW);
    }

    #[inline]
    pub fn advance(&mut self, now: u64) -> Instant {
        // Or a thread that was held up during a run would take its peer for long silent.
        let elapsed = now.saturating_sub(self.real);
        self.scaled += elapsed * SLOW + elapsed.min(SECOND) * (self.speed - SLOW);
        self.real = self.real.max(now);
        NOW.set(self.real);
        Instant::from_micros((self.scaled / 1000) as i64)
    }

    #[inline]
    pub fn set_fast(&mut self, is_fast: bool) {
        self.speed = if is_fast { self.fast } else { SLOW };
    }

    /// When it will show `instant`, at its present speed.
    #[inline]
    pub fn real_time_of(&self, instant: Instant) -> u64 {
        let ahead = (instant.total_micros() as u64 * 1000).saturating_sub(self.scaled);
        self.real
            + if self.speed == SLOW { ahead.div_ceil(SLOW) } else { ahead.div_ceil(self.speed) }
    }
}
