//! Which connections to reset when: a few at a time, so that their clients do not all reconnect at
//! once, and the idle ones first, so that few requests are cut off.

use std::time::Duration;

use crate::server::backend::Activity;

/// However many there are, resetting them takes at least this long, but for [`MIN_RATE`].
const SPREAD: Duration = Duration::from_secs(2);
/// Resets a second.
const MIN_RATE: f64 = 20.0;
/// A late round makes up for no more than this.
const MAX_STEP: Duration = Duration::from_millis(250);
/// A pool under load is never idle for a second, and a stalled client never finishes its command.
const WAIT_FOR_IDLE: Duration = Duration::from_secs(2);
const WAIT_FOR_COMMAND: Duration = Duration::from_secs(5);

pub struct ResetSchedule {
    rate: f64,
    last_round: Duration,
}

impl ResetSchedule {
    pub fn new(connections: usize) -> Self {
        let rate = MIN_RATE.max(connections as f64 / SPREAD.as_secs_f64());
        Self { rate, last_round: Duration::ZERO }
    }

    /// Those of `open` to reset at `now`, which is counted from the first round.
    pub fn due<T>(&mut self, mut open: Vec<(T, Activity)>, now: Duration) -> Vec<T> {
        let step = MAX_STEP.min(now.saturating_sub(std::mem::replace(&mut self.last_round, now)));
        let busiest = match now {
            _ if now < WAIT_FOR_IDLE => Activity::Idle,
            _ if now < WAIT_FOR_COMMAND => Activity::BetweenCommands,
            _ => Activity::Running,
        };
        open.retain(|&(_, activity)| activity <= busiest);
        open.sort_by_key(|&(_, activity)| activity);
        open.truncate((self.rate * step.as_secs_f64()).ceil() as usize);
        open.into_iter().map(|(connection, _)| connection).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The millisecond at which each connection is reset, with a round every `step`.
    fn reset_times(activities: &[Activity], step: usize) -> Vec<u64> {
        let mut schedule = ResetSchedule::new(activities.len());
        let mut times = vec![None; activities.len()];
        for now in (0..60_000).step_by(step) {
            let open =
                activities.iter().copied().enumerate().filter(|&(at, _)| times[at].is_none());
            for at in schedule.due(open.collect(), Duration::from_millis(now)) {
                times[at] = Some(now);
            }
        }
        times.into_iter().map(Option::unwrap).collect()
    }

    #[test]
    fn a_large_pool_is_reset_evenly_however_late_the_rounds_are() {
        for (step, most_at_once, end) in [(50, 250, 2000), (1000, 1250, 8000)] {
            let times = reset_times(&[Activity::Idle; 10_000], step);
            assert_eq!(times.chunk_by(u64::eq).map(<[u64]>::len).max(), Some(most_at_once));
            assert_eq!(times.last(), Some(&end));
        }
    }

    #[test]
    fn a_connection_in_use_is_waited_for_but_not_for_ever() {
        let activities = [Activity::Transferring, Activity::BetweenCommands, Activity::Idle];
        assert_eq!(reset_times(&activities, 50), [5000, 2000, 50]);
    }
}
