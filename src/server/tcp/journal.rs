//! What a worker's helper needs to carry on the borrowed connections if the appliance is killed.
//!
//! The worker writes a connection's record after each change, before any frame or request that
//! follows from that change leaves the process. The helper reads only once the worker is dead.
//! A record is first written to a spare place, so that death in mid-write leaves a whole copy.
#![allow(unsafe_code, reason = "memory that two processes share")]

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{Ordering::SeqCst, compiler_fence};

use memmap2::{MmapMut, UncheckedAdvice};
use nix::sys::memfd::{MFdFlags, memfd_create};

use crate::net::tcp::State;

/// A connection's place in the journal.
pub type Slot = u16;

const SLOTS: usize = 1 << 14;
/// Most records are short and lie close together. A long one keeps its bytes in pages of its own.
const SHORT: usize = 256;
const LONG: usize = 64 << 10;
/// The words that start a record: five of its state, and the lengths of its queue and its input.
const WORDS: usize = 7;
const HEADER: usize = 4 * WORDS;
/// In place of the input's length, if the connection cannot be carried on.
const IN_DOUBT: u32 = u32::MAX;
/// The memory starts with one more than the slot whose record is in the spare place, or 0. The
/// spare place follows, then the short records and the long ones.
const OWNER: Range<usize> = 0..4;
const SPARE: usize = 64;
const FIRST_SHORT: usize = 2 * LONG;
const FIRST_LONG: usize = FIRST_SHORT + SLOTS * SHORT;

/// A connection as the worker last left it.
pub struct Record<'a> {
    pub state: State,
    /// The replies from `state.snd_una` on.
    pub queue: &'a [u8],
    /// The requests that have been received and not answered, if it is safe to run them again.
    pub unanswered: Option<&'a [u8]>,
}

pub struct Journal {
    file: File,
    memory: MmapMut,
    free: Vec<Slot>,
    /// Whether each slot has used its long place.
    has_pages: Vec<bool>,
}

impl Journal {
    /// It takes memory only where it is written.
    pub fn create() -> io::Result<Self> {
        let file = File::from(memfd_create("xdp-cache-journal", MFdFlags::MFD_CLOEXEC)?);
        file.set_len((FIRST_LONG + SLOTS * LONG) as u64)?;
        Self::open(file.into())
    }

    pub fn open(fd: OwnedFd) -> io::Result<Self> {
        let file = File::from(fd);
        // SAFETY: only the worker writes the file, and the helper reads it only after its death.
        let memory = unsafe { MmapMut::map_mut(&file) }?;
        let free = (0..SLOTS as Slot).rev().collect();
        Ok(Self { file, memory, free, has_pages: vec![false; SLOTS] })
    }

    /// A slot whose record is in doubt until it is first written.
    pub fn allocate(&mut self) -> Option<Slot> {
        let slot = self.free.pop()?;
        self.cast_doubt(slot);
        Some(slot)
    }

    pub fn release(&mut self, slot: Slot) {
        if std::mem::take(&mut self.has_pages[usize::from(slot)]) {
            // SAFETY: nothing borrows the pages, and the slot's next record is written afresh. If
            // this fails, the pages stay.
            let _ = unsafe {
                self.memory.unchecked_advise_range(UncheckedAdvice::Remove, long_place(slot), LONG)
            };
        }
        self.free.push(slot);
    }

    /// For a connection whose record will no longer be kept up.
    pub fn cast_doubt(&mut self, slot: Slot) {
        self.memory[short_place(slot)..][HEADER - 4..HEADER]
            .copy_from_slice(&IN_DOUBT.to_ne_bytes());
        compiler_fence(SeqCst);
    }

    /// `unanswered` comes in two parts.
    #[inline]
    pub fn write(
        &mut self,
        slot: Slot,
        state: &State,
        queue: &[u8],
        unanswered: Option<[&[u8]; 2]>,
    ) {
        let input_len = |[first, second]: &[&[u8]; 2]| first.len() + second.len();
        let unanswered = unanswered.filter(|parts| queue.len() + input_len(parts) <= LONG);
        let [first, second] = unanswered.unwrap_or_default();
        let header: [u32; WORDS] = [
            state.snd_una,
            state.snd_wnd,
            state.rcv_nxt,
            state.rcv_wnd,
            state.timestamp.unwrap_or(0),
            queue.len() as u32,
            unanswered.map_or(IN_DOUBT, |parts| input_len(&parts) as u32),
        ];
        let mut end = SPARE;
        for part in [header.map(u32::to_ne_bytes).as_flattened(), queue, first, second] {
            if !part.is_empty() {
                self.memory[end..end + part.len()].copy_from_slice(part);
                end += part.len();
            }
        }
        self.set_owner(u32::from(slot) + 1);
        if end - SPARE <= SHORT {
            self.memory.copy_within(SPARE..end, short_place(slot));
        } else {
            self.has_pages[usize::from(slot)] = true;
            self.memory.copy_within(SPARE..SPARE + HEADER, short_place(slot));
            self.memory.copy_within(SPARE + HEADER..end, long_place(slot));
        }
        self.set_owner(0);
    }

    /// The fences keep the stores in order as far as a signal can tell, which is all that matters.
    #[inline]
    fn set_owner(&mut self, owner: u32) {
        compiler_fence(SeqCst);
        self.memory[OWNER].copy_from_slice(&owner.to_ne_bytes());
        compiler_fence(SeqCst);
    }

    /// `frozen` is the state in which the connection was borrowed, which has all that never changes.
    pub fn read(&self, slot: Slot, frozen: State) -> Option<Record<'_>> {
        let is_in_spare = self.memory[OWNER] == (u32::from(slot) + 1).to_ne_bytes();
        let start = if is_in_spare { SPARE } else { short_place(slot) };
        let words: &[[u8; 4]; WORDS] = self.memory.get(start..)?.as_chunks().0.first_chunk()?;
        let [snd_una, snd_wnd, rcv_nxt, rcv_wnd, clock, queue_len, input_len] =
            words.map(u32::from_ne_bytes);
        let input_len = (input_len != IN_DOUBT).then_some(input_len as usize);
        let len = queue_len as usize + input_len.unwrap_or(0);
        let body =
            if is_in_spare || HEADER + len <= SHORT { start + HEADER } else { long_place(slot) };
        let (queue, input) = self.memory.get(body..body + len)?.split_at(queue_len as usize);
        let timestamp = frozen.timestamp.map(|_| clock);
        let state = State { snd_una, snd_wnd, rcv_nxt, rcv_wnd, timestamp, ..frozen };
        Some(Record { state, queue, unanswered: input_len.map(|_| input) })
    }
}

impl AsFd for Journal {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}

fn short_place(slot: Slot) -> usize {
    FIRST_SHORT + usize::from(slot) * SHORT
}

fn long_place(slot: Slot) -> usize {
    FIRST_LONG + usize::from(slot) * LONG
}

#[cfg(test)]
mod tests {
    use super::*;

    const STATE: State = State {
        snd_una: 1,
        snd_wnd: 2,
        rcv_nxt: 3,
        rcv_wnd: 4,
        snd_scale: 5,
        rcv_scale: 6,
        peer_mss: 7,
        mss: 8,
        has_sack: true,
        timestamp: Some(9),
        rtt_us: 10,
    };

    #[test]
    fn another_mapping_reads_a_whole_record_even_if_the_writer_died_in_mid_copy() {
        let mut writer = Journal::create().unwrap();
        let reader = Journal::open(writer.as_fd().try_clone_to_owned().unwrap()).unwrap();
        let [_, slot] = [(); 2].map(|()| writer.allocate().unwrap());
        assert!(reader.read(slot, STATE).unwrap().unanswered.is_none());
        for len in [0, 221, 222, 14_600] {
            let (state, queue) = (State { snd_una: len, ..STATE }, vec![len as u8; len as usize]);
            writer.write(slot, &state, &queue, Some([b"get", b" k\r\n"]));
            for has_died in [false, true] {
                if has_died {
                    writer.set_owner(u32::from(slot) + 1);
                    writer.memory[short_place(slot)..][..SHORT].fill(0);
                }
                let record = reader.read(slot, STATE).unwrap();
                assert_eq!((record.state, record.queue), (state, &queue[..]));
                assert_eq!(record.unanswered, Some(&b"get k\r\n"[..]));
            }
        }
        writer.write(slot, &STATE, b"reply", None);
        assert!(reader.read(slot, STATE).unwrap().unanswered.is_none());
    }
}
