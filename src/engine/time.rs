//! The time, which the event loop passes in, since the engine has no clock.

use std::time::Duration;

/// memcached's clock ticks once a second and may skip a tick.
pub const CLOCK_SLACK_MS: u64 = 2000;

/// Nanoseconds since the appliance started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Timestamp(pub u64);

impl Timestamp {
    #[inline]
    pub fn millis(self) -> u64 {
        self.0 / 1_000_000
    }

    #[inline]
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

impl std::ops::Add<Duration> for Timestamp {
    type Output = Self;

    #[inline]
    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(duration.as_nanos() as u64))
    }
}
