//! A deadline for each borrowed connection.
//!
//! They lie in one array, which is searched whole when the earliest is due. With thousands of busy
//! connections that costs less than keeping them in order, since searches are spaced out.

const NEVER: u64 = u64::MAX;
/// The least time between two searches, and what each place in the array adds to it.
const MIN_INTERVAL: u64 = 1_000_000;
const INTERVAL_PER_PLACE: u64 = 250;

#[derive(Default)]
pub struct Deadlines {
    times: Vec<u64>,
    next: u64,
}

impl Deadlines {
    #[inline]
    pub fn set(&mut self, index: usize, time: u64) {
        if self.times.len() <= index {
            self.times.resize(index + 1, NEVER);
        }
        (self.times[index], self.next) = (time, self.next.min(time));
    }

    /// When [`Deadlines::take_due`] may next return something.
    pub fn next(&self) -> u64 {
        self.next
    }

    /// The indexes whose time has come. They have no deadline until they are given another.
    #[inline]
    pub fn take_due(&mut self, now: u64) -> Vec<usize> {
        let mut due = Vec::new();
        if now >= self.next {
            self.next = NEVER;
            for (index, time) in self.times.iter_mut().enumerate() {
                if *time <= now {
                    due.push(index);
                    *time = NEVER;
                }
                self.next = self.next.min(*time);
            }
            let interval = MIN_INTERVAL + INTERVAL_PER_PLACE * self.times.len() as u64;
            self.next = self.next.max(now + interval);
        }
        due
    }
}
