//! Records that wait for their replies, so that all leave in the order of the requests.

use std::collections::VecDeque;
use std::time::Duration;

use anyhow::Result;
use smallvec::SmallVec;

use crate::tools::workload::trace::{Record, RecordSink, Status};

/// A reply that takes longer, by either measure, is taken not to be in the capture.
const MAX_WAIT: Duration = Duration::from_secs(2);
const MAX_RECORDS: usize = 1 << 17;

struct Waiting {
    key: SmallVec<[u8; 48]>,
    record: Record,
    awaits_reply: bool,
}

#[derive(Default)]
pub struct Backlog {
    /// The number of the first record that is still here.
    first: u64,
    records: VecDeque<Waiting>,
}

impl Backlog {
    /// Returns the record's number.
    pub fn push(&mut self, key: &[u8], record: Record, awaits_reply: bool) -> u64 {
        self.records.push_back(Waiting { key: SmallVec::from_slice(key), record, awaits_reply });
        self.first + self.records.len() as u64 - 1
    }

    /// Ends a record's wait, with what its reply has told.
    pub fn answer(&mut self, number: u64, status: Option<Status>, value_size: Option<usize>) {
        let at = number.checked_sub(self.first);
        if let Some(waiting) = at.and_then(|at| self.records.get_mut(at as usize)) {
            waiting.record.status = status;
            waiting.record.value_size = waiting.record.value_size.or(value_size);
            waiting.awaits_reply = false;
        }
    }

    /// Passes on the records that need wait no longer; all of them at the capture's end.
    pub fn release(&mut self, now: Option<Duration>, sink: RecordSink<'_>) -> Result<()> {
        while let Some(Waiting { key, record, awaits_reply }) = self.records.front() {
            let waited = now.map(|now| now.saturating_sub(record.time.unwrap_or(now)));
            if *awaits_reply
                && self.records.len() <= MAX_RECORDS
                && waited.is_some_and(|waited| waited < MAX_WAIT)
            {
                break;
            }
            sink(key, *record)?;
            self.records.pop_front();
            self.first += 1;
        }
        Ok(())
    }
}
