//! Tells from counters alone that one of a NIC's queues has stopped while traffic waits.
//!
//! Time is counted in samples, so that a pause of the whole process or machine is no stall.

use std::fmt;

/// One queue's counts since the start.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sample {
    /// Reports from its worker.
    pub reports: u64,
    /// Frames of any kind that the program has run on, and those that it redirected.
    pub seen: u64,
    pub redirected: u64,
    pub received: u64,
    /// Frames that the worker has wanted to send, and those that left.
    pub offered: u64,
    pub sent: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stall {
    Worker,
    Receiving,
    Sending,
    Nic,
}

impl fmt::Display for Stall {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Worker => "has a worker that is stuck",
            Self::Receiving => "has stopped receiving",
            Self::Sending => "has stopped sending",
            Self::Nic => "gets no frame while the NIC drops them",
        })
    }
}

/// What a NIC's queues have in common.
#[derive(Clone, Copy, Debug, Default)]
pub struct NicSample {
    /// Frames that it had no buffer for.
    pub missed: u64,
    /// Frames that the program has run on in queues without a worker.
    pub seen_elsewhere: u64,
    /// The size of each receive ring.
    pub ring: u32,
}

/// The most that one arrival adds to a wait, and the quiet after which a wait is forgotten.
const MAX_STEP: u32 = 4;
const FORGOTTEN_AFTER: u32 = 40;

/// Samples for which work has been coming and none has been done. It grows only when more comes,
/// so a last frame whose completion a driver holds back is no stall.
#[derive(Clone, Copy, Default)]
struct Wait {
    length: u32,
    since_arrival: Option<u32>,
}

impl Wait {
    fn note(&mut self, more_came: bool, some_done: bool) {
        self.since_arrival = self.since_arrival.map(|samples| samples + 1);
        if some_done || self.since_arrival > Some(FORGOTTEN_AFTER) {
            *self = Self::default();
        } else if more_came {
            self.length += self.since_arrival.replace(0).unwrap_or(0).min(MAX_STEP);
        }
    }
}

const KINDS: [Stall; 4] = [Stall::Worker, Stall::Receiving, Stall::Sending, Stall::Nic];

#[derive(Default)]
pub struct StallDetector {
    queues: Vec<(Sample, [Wait; KINDS.len()])>,
    nic: NicSample,
    /// Samples for which a queue's NIC ring may have been full for an ordinary reason.
    excused: u32,
}

impl StallDetector {
    /// Returns the longest stall: the queue's place in `samples`, the kind, and its length.
    ///
    /// A ring that overflows and is alive then delivers its contents, so frames missed by the NIC
    /// that no queue's traffic explains belong to a silent queue.
    pub fn sample(&mut self, samples: &[Sample], nic: NicSample) -> Option<(usize, Stall, u32)> {
        let earlier = std::mem::replace(&mut self.nic, nic);
        if self.queues.len() != samples.len() {
            self.queues = samples.iter().map(|&sample| (sample, Default::default())).collect();
            return None;
        }
        let seen = self.queues.iter().zip(samples).map(|((old, _), new)| new.seen - old.seen);
        // Drivers read their NIC's counters only every few seconds.
        let is_busy = seen
            .chain([nic.seen_elsewhere - earlier.seen_elsewhere])
            .any(|frames| frames >= u64::from(nic.ring / 2));
        self.excused = if is_busy { 20 } else { self.excused.saturating_sub(1) };
        for ((old, [worker, receiving, sending, silent]), new) in
            self.queues.iter_mut().zip(samples)
        {
            worker.note(true, new.reports != old.reports);
            receiving.note(new.redirected > old.redirected, new.received != old.received);
            sending.note(new.offered > old.offered, new.sent != old.sent);
            silent.note(nic.missed > earlier.missed, new.seen != old.seen || self.excused > 0);
            *old = *new;
        }
        let all = self.queues.iter().enumerate().flat_map(|(index, (_, waits))| {
            KINDS.into_iter().zip(waits).map(move |(kind, wait)| (index, kind, wait.length))
        });
        all.filter(|(.., length)| *length > 0).min_by_key(|(.., length)| std::cmp::Reverse(*length))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Runs 13 samples of a healthy, quiet queue beside one that `second` describes.
    fn verdict(missed: u64, second: impl Fn(u64) -> Sample) -> Option<(usize, Stall, u32)> {
        let mut detector = StallDetector::default();
        (0..=13).map(|n| detector.sample(&[healthy(n), second(n)], nic(n * missed))).last()?
    }

    fn nic(missed: u64) -> NicSample {
        NicSample { missed, seen_elsewhere: 0, ring: 256 }
    }

    fn healthy(n: u64) -> Sample {
        Sample { reports: n, seen: n, redirected: n, received: n, offered: n, sent: n }
    }

    fn idle(n: u64) -> Sample {
        Sample { reports: n, ..Sample::default() }
    }

    #[test]
    fn each_way_of_stopping_is_named() {
        assert_eq!(verdict(0, |_| Sample::default()), Some((1, Stall::Worker, 12)));
        assert_eq!(
            verdict(0, |n| Sample { received: 0, ..healthy(n) }),
            Some((1, Stall::Receiving, 12))
        );
        assert_eq!(verdict(0, |n| Sample { sent: 0, ..healthy(n) }), Some((1, Stall::Sending, 12)));
        assert_eq!(verdict(5, idle), Some((1, Stall::Nic, 12)));
    }

    #[test]
    fn idleness_a_late_completion_and_overload_are_no_stall() {
        assert_eq!(verdict(0, idle), None);
        assert_eq!(verdict(0, |n| Sample { offered: n.min(1), ..idle(n) }), None);
        let mut detector = StallDetector::default();
        for n in 0..40 {
            let flooded = Sample { seen: 5000 * n, redirected: 5000 * n, ..healthy(n) };
            assert_eq!(detector.sample(&[flooded, idle(n)], nic(1000 * n)), None);
        }
    }
}
