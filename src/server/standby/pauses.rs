//! How long the supervisor waits between attempts.

use std::time::Duration;

/// An attempt that fails its checks has changed nothing, so it can be repeated often.
const AFTER_REFUSAL: Duration = Duration::from_millis(500);
/// The checks list memcached's connections, which is costly if it has thousands. So the pause is
/// also this many times the CPU time of the attempt, up to a limit.
const PAUSE_PER_CPU_TIME: u32 = 10;
const LONGEST_AFTER_REFUSAL: Duration = Duration::from_secs(5);
/// Any other attempt may have reset a link and moved connections, so these pauses double.
const SHORTEST: Duration = Duration::from_secs(1);
const LONGEST: Duration = Duration::from_secs(64);
/// An attempt that lasts this long ends the doubling.
const STABLE: Duration = Duration::from_secs(300);

#[derive(Default)]
pub struct Pauses {
    last: Duration,
}

impl Pauses {
    /// `lasted` is how long the attempt ran after passing its checks, if it passed them.
    pub fn after(&mut self, lasted: Option<Duration>, cpu_time: Duration) -> Duration {
        let Some(lasted) = lasted else {
            return (PAUSE_PER_CPU_TIME * cpu_time).clamp(AFTER_REFUSAL, LONGEST_AFTER_REFUSAL);
        };
        let doubled = if lasted < STABLE { 2 * self.last } else { Duration::ZERO };
        self.last = doubled.clamp(SHORTEST, LONGEST);
        self.last
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_double_to_a_minute_after_failures_but_not_after_refusals() {
        let mut pauses = Pauses::default();
        let mut after =
            |lasted: Option<u64>| pauses.after(lasted.map(Duration::from_secs), Duration::ZERO);
        assert_eq!([(); 8].map(|()| after(Some(10)).as_secs()), [1, 2, 4, 8, 16, 32, 64, 64]);
        assert!(after(None) < Duration::from_secs(1));
        assert_eq!([10, 300, 10].map(|lasted| after(Some(lasted)).as_secs()), [64, 1, 2]);
        let after_costly = |millis| pauses.after(None, Duration::from_millis(millis)).as_secs();
        assert_eq!([200, 2000].map(after_costly), [2, 5]);
    }
}
