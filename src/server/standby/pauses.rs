//! How long the supervisor waits between attempts.

use std::time::Duration;

/// An attempt that fails its checks has changed nothing, so it can be repeated often.
const AFTER_REFUSAL: Duration = Duration::from_millis(500);
/// Any other may have reset a link and moved connections, so these pauses double.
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
    pub fn after(&mut self, lasted: Option<Duration>) -> Duration {
        let Some(lasted) = lasted else { return AFTER_REFUSAL };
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
        let mut after = |lasted: Option<u64>| pauses.after(lasted.map(Duration::from_secs));
        assert_eq!([(); 8].map(|()| after(Some(10)).as_secs()), [1, 2, 4, 8, 16, 32, 64, 64]);
        assert!(after(None) < Duration::from_secs(1));
        assert_eq!([10, 300, 10].map(|lasted| after(Some(lasted)).as_secs()), [64, 1, 2]);
    }
}
