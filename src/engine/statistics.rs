//! Makes memcached's `stats` count what clients did, rather than what the appliance asked of it.
//!
//! Gets that memcached did not see are added to its counts. Traffic and connections replace its
//! counts, carrying on from where those stood when the appliance first connected.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::metrics::{Counter, Counters};

#[derive(Clone, Copy)]
enum Rule {
    /// memcached's count, plus the first counters, less the second.
    Corrected(&'static [Counter], &'static [Counter]),
    Replaced(Counter),
}

const RULES: [(&str, Rule); 10] = {
    use Counter::*;
    [
        (
            "cmd_get",
            Rule::Corrected(
                &[UdpHits, TcpHits, CoalescedFound, CoalescedAbsent],
                &[UnusedFound, UnusedAbsent, TouchMisses],
            ),
        ),
        (
            "get_hits",
            Rule::Corrected(&[UdpHits, TcpHits, CoalescedFound], &[UnusedFound, AbsentHits]),
        ),
        (
            "get_misses",
            Rule::Corrected(&[CoalescedAbsent, AbsentHits], &[UnusedAbsent, TouchMisses]),
        ),
        ("cmd_touch", Rule::Corrected(&[TouchMisses], &[])),
        ("touch_misses", Rule::Corrected(&[TouchMisses], &[])),
        ("rejected_connections", Rule::Corrected(&[DropConnectionLimit], &[])),
        ("idle_kicks", Rule::Corrected(&[IdleCloses], &[])),
        ("bytes_read", Rule::Replaced(BytesRead)),
        ("bytes_written", Rule::Replaced(BytesWritten)),
        ("total_connections", Rule::Replaced(Connections)),
    ]
};

type Values = [u64; RULES.len()];

/// One thread's share of each statistic, on cache lines that only it writes. Sums may wrap.
#[derive(Default)]
#[repr(align(128))]
pub struct ThreadStatistics {
    values: [AtomicU64; RULES.len()],
    connections: AtomicUsize,
}

impl ThreadStatistics {
    /// The thread's counts so far are the sum of the two.
    #[inline]
    pub fn publish(&self, counts: [&Counters; 2], connections: usize) {
        let sum = |counters: &[Counter]| -> u64 {
            counters.iter().map(|&counter| counts[0][counter] + counts[1][counter]).sum()
        };
        for (value, (_, rule)) in self.values.iter().zip(RULES) {
            let share = match rule {
                Rule::Corrected(more, less) => sum(more).wrapping_sub(sum(less)),
                Rule::Replaced(counter) => sum(&[counter]),
            };
            value.store(share, Relaxed);
        }
        self.connections.store(connections, Relaxed);
    }
}

#[derive(Default)]
struct State {
    threads: Vec<Arc<ThreadStatistics>>,
    /// Added to the threads' shares.
    offsets: Values,
    /// A correction can lag what it corrects, and a counter that falls reads as a restart.
    last_shown: Values,
    /// memcached's process id and start time.
    process: Option<[Option<u64>; 2]>,
}

impl State {
    fn share(&self, rule: usize) -> u64 {
        let shares = self.threads.iter().map(|thread| thread.values[rule].load(Relaxed));
        shares.fold(0, u64::wrapping_add)
    }

    fn reset(&mut self) {
        self.offsets = std::array::from_fn(|rule| self.share(rule).wrapping_neg());
        self.last_shown = Values::default();
    }
}

#[derive(Default)]
pub struct Statistics {
    state: Mutex<State>,
    /// The appliance's own connections to memcached.
    pub own_connections: AtomicUsize,
}

impl Statistics {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn add_thread(&self) -> Arc<ThreadStatistics> {
        let thread = Arc::<ThreadStatistics>::default();
        let state = &mut *self.state();
        for ended in state.threads.extract_if(.., |thread| Arc::strong_count(thread) == 1) {
            for (offset, value) in state.offsets.iter_mut().zip(&ended.values) {
                *offset = offset.wrapping_add(value.load(Relaxed));
            }
        }
        state.threads.push(Arc::clone(&thread));
        thread
    }

    /// Takes memcached's statistics by name, on connecting to it. Counting starts anew for a new process.
    pub fn connected(&self, value_of: impl Fn(&str) -> Option<u64>) {
        let started =
            value_of("time").zip(value_of("uptime")).map(|(time, up)| time.wrapping_sub(up));
        let (mut state, process) = (self.state(), [value_of("pid"), started]);
        if state.process.replace(process) == Some(process) {
            return;
        }
        state.reset();
        for (offset, (name, rule)) in state.offsets.iter_mut().zip(RULES) {
            if let Rule::Replaced(_) = rule {
                *offset = offset.wrapping_add(value_of(name).unwrap_or(0));
            }
        }
    }

    /// memcached has begun to count from zero.
    pub(super) fn reset(&self) {
        self.state().reset();
    }

    /// What to show for a statistic that memcached gives this value, if not that.
    pub(super) fn correct(&self, name: &[u8], value: u64) -> Option<u64> {
        let mut state = self.state();
        if name == b"curr_connections" {
            let clients: usize =
                state.threads.iter().map(|thread| thread.connections.load(Relaxed)).sum();
            let others = value.saturating_sub(self.own_connections.load(Relaxed) as u64);
            return Some(others.saturating_add(clients as u64));
        }
        let rule = RULES.iter().position(|(own, _)| own.as_bytes() == name)?;
        let share = state.share(rule).wrapping_add(state.offsets[rule]);
        let shown = match RULES[rule].1 {
            Rule::Corrected(..) => value.saturating_add_signed(share as i64),
            Rule::Replaced(_) => share,
        };
        state.last_shown[rule] = state.last_shown[rule].max(shown);
        Some(state.last_shown[rule])
    }
}
