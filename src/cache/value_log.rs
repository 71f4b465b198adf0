//! Values too large for an entry, in a circular log. An ordinary entry points at each, so holds,
//! expiry and the policy treat them like any other.
//!
//! The log has no memory of its own. It borrows blocks from the shards as it grows, and
//! [`ValueLog::start_over`] returns those that have gone unused. A reader takes no lock: it copies,
//! and then checks that the writer has not come round to its value.

use std::sync::PoisonError;

use super::entry::{load_bytes, store_bytes};
use super::sync::Ordering::{Acquire, Relaxed, Release};
use super::sync::{AtomicU64, Mutex, fence};
use super::table::Table;

/// The longest value that is logged.
pub const MAX_LARGE_VALUE: usize = 128 << 10;

/// A place in the log: a lap, and a word within it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Position {
    lap: u32,
    word: u32,
}

impl Position {
    fn pack(self) -> u64 {
        u64::from(self.lap) << 32 | u64::from(self.word)
    }

    fn unpack(packed: u64) -> Self {
        Self { lap: (packed >> 32) as u32, word: packed as u32 }
    }

    /// Whether a writer that is at `head` has left alone what starts here.
    fn survives(self, head: Self) -> bool {
        self.lap == head.lap || (self.lap.wrapping_add(1) == head.lap && self.word >= head.word)
    }
}

/// Where a value is in the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    start: Position,
    pub len: usize,
}

impl Extent {
    pub fn to_bytes(self) -> [u8; 16] {
        (u128::from(self.start.pack()) << 64 | self.len as u128).to_le_bytes()
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let packed = u128::from_le_bytes(bytes.try_into().ok()?);
        let start = Position::unpack((packed >> 64) as u64);
        Some(Self { start, len: packed as u32 as usize })
    }
}

/// It belongs with one table, which is passed to each call.
pub struct ValueLog {
    /// The end of all that has been or is being written.
    head: AtomicU64,
    /// The blocks borrowed, which are the table's first so many. The writer holds this.
    blocks: Mutex<usize>,
}

impl Default for ValueLog {
    fn default() -> Self {
        Self { head: AtomicU64::new(0), blocks: Mutex::new(0) }
    }
}

impl ValueLog {
    /// Writes a value over the oldest. `None` if it is too large, or another thread is writing.
    pub fn append(&self, table: &Table, value: &[u8]) -> Option<Extent> {
        let (words, limit) = (value.len().div_ceil(8), table.geometry().log_words());
        if value.len() > MAX_LARGE_VALUE || words > limit {
            return None;
        }
        let mut blocks = self.blocks.try_lock().ok()?;
        let mut start = self.head();
        if start.word as usize + words > limit {
            start = Position { lap: start.lap.wrapping_add(1), word: 0 };
        }
        let end = Position { word: start.word + words as u32, ..start };
        while *blocks * table.geometry().block_words < end.word as usize {
            table.lend_block(*blocks);
            *blocks += 1;
        }
        self.move_head(end);
        let mut rest = value;
        for words in pieces(table, start, words) {
            let (piece, later) = rest.split_at(rest.len().min(words.len() * 8));
            store_bytes(words, piece);
            rest = later;
        }
        Some(Extent { start, len: value.len() })
    }

    /// Copies a value into `buffer`, unless it has been overwritten.
    pub fn read<'a>(
        &self,
        table: &Table,
        extent: Extent,
        buffer: &'a mut Vec<u8>,
    ) -> Option<&'a [u8]> {
        if !extent.start.survives(self.head()) {
            return None;
        }
        let (words, mut at) = (extent.len.div_ceil(8), 0);
        buffer.resize(buffer.len().max(words * 8), 0);
        for words in pieces(table, extent.start, words) {
            load_bytes(words, &mut buffer[at..]);
            at += words.len() * 8;
        }
        fence(Acquire);
        extent.start.survives(self.head()).then(|| &buffer[..extent.len])
    }

    /// How many times it has gone back to its start.
    pub fn laps(&self) -> u32 {
        self.head().lap
    }

    /// Goes back to its start, and returns the blocks that this lap has not reached. So a log that
    /// is started over regularly takes as much memory as is written between two calls.
    pub fn start_over(&self, table: &Table) {
        let mut blocks = self.blocks.lock().unwrap_or_else(PoisonError::into_inner);
        let head = self.head();
        self.move_head(Position { lap: head.lap.wrapping_add(1), word: 0 });
        while *blocks > (head.word as usize).div_ceil(table.geometry().block_words) {
            *blocks -= 1;
            table.return_block(*blocks);
        }
    }

    /// The memory that it has borrowed.
    pub fn bytes(&self, table: &Table) -> usize {
        let blocks = self.blocks.lock().unwrap_or_else(PoisonError::into_inner);
        *blocks * table.geometry().block_words * 8
    }

    fn head(&self) -> Position {
        Position::unpack(self.head.load(Relaxed))
    }

    /// A reader that sees any later write also sees this.
    fn move_head(&self, to: Position) {
        self.head.store(to.pack(), Relaxed);
        fence(Release);
    }
}

/// The runs of words, one in each block, that make up `count` words from `start`.
fn pieces(table: &Table, start: Position, count: usize) -> impl Iterator<Item = &[AtomicU64]> {
    let (size, start) = (table.geometry().block_words, start.word as usize);
    (start / size..(start + count).div_ceil(size)).map(move |block| {
        let first = block * size;
        &table.block(block)[start.saturating_sub(first)..size.min(start + count - first)]
    })
}
