//! Decides when a connection is worth borrowing.
//!
//! Moving a connection there and back costs as much as a few dozen requests save. So it has to
//! show a run of short replies first, and a longer run each time that borrowing did not pay.

/// The kernel takes a longer request in for less than a worker does, frame by frame.
const LONG_REQUEST: usize = 4 << 10;
/// The same for a reply, given a NIC with segmentation offload.
const LONG_REPLY: usize = 8 << 10;
/// The replies that it takes for a borrowing to pay for itself.
const COST: u32 = 32;
/// How many replies beyond that are remembered, to pay for later borrowings that end early.
const MAX_SURPLUS: u32 = 8 * COST;
const MAX_WANTED: u16 = 1024;

#[derive(Clone, Copy, Debug)]
pub struct Backoff {
    /// Short replies in a row, and how many it takes.
    run: u16,
    wanted: u16,
    /// `--borrow-after`.
    first_wanted: u16,
    /// The longest of the short requests so far.
    longest_request: u16,
    surplus: u32,
}

impl Backoff {
    pub fn new(wanted: u16) -> Self {
        Self { run: 0, wanted, first_wanted: wanted, longest_request: 0, surplus: 0 }
    }

    /// Notes bytes that have been read, and returns whether now is the time to borrow.
    #[inline]
    pub fn note_request(&mut self, len: usize) -> bool {
        if len >= LONG_REQUEST {
            self.run = 0;
        } else {
            self.longest_request = self.longest_request.max(len as u16);
        }
        (1..LONG_REQUEST).contains(&len) && self.run >= self.wanted
    }

    #[inline]
    pub fn note_reply(&mut self, len: usize) {
        self.run = if len >= LONG_REPLY { 0 } else { self.run.saturating_add(1) };
    }

    pub fn longest_request(&self) -> usize {
        self.longest_request.into()
    }

    /// Asks for just one more short reply.
    pub fn await_reply(&mut self) {
        self.wanted = self.wanted.max(1);
        self.run = self.wanted - 1;
    }

    /// After an attempt that failed.
    pub fn postpone(&mut self) {
        // With `--borrow-after 0` the wait never grows, which tests the moves themselves.
        let limit = self.first_wanted.saturating_mul(64).min(MAX_WANTED).max(self.first_wanted);
        self.wanted = self.wanted.saturating_mul(2).max(self.first_wanted).min(limit);
        self.run = 0;
    }

    /// After a borrowing in which the worker sent so many replies.
    pub fn note_return(&mut self, replies: u32) {
        let surplus = self.surplus.saturating_add(replies).checked_sub(COST);
        self.surplus = surplus.unwrap_or(0).min(MAX_SURPLUS);
        match surplus {
            Some(_) => (self.run, self.wanted) = (0, 0),
            None => self.postpone(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn replies_until_due(backoff: &mut Backoff) -> usize {
        let is_not_due = |_: &usize| {
            let is_due = backoff.note_request(20);
            backoff.note_reply(100);
            !is_due
        };
        (0..).take_while(is_not_due).count()
    }

    #[test]
    fn the_wait_doubles_while_borrowing_does_not_pay_and_ends_when_it_does() {
        let mut backoff = Backoff::new(16);
        let waits = [0, 31, 0, 0, 0, 0, 0, 64, 0, 0, 0].map(|replies| {
            let wait = replies_until_due(&mut backoff);
            backoff.note_return(replies);
            wait
        });
        assert_eq!(waits, [16, 32, 64, 128, 256, 512, 1024, 1024, 0, 0, 16]);
    }

    #[test]
    fn a_long_request_or_reply_starts_the_count_again() {
        let mut backoff = Backoff::new(16);
        replies_until_due(&mut backoff);
        assert!(!backoff.note_request(4096));
        assert_eq!(replies_until_due(&mut backoff), 16);
        backoff.note_reply(8192);
        assert_eq!(replies_until_due(&mut backoff), 16);
    }
}
