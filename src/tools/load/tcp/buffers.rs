//! Connections' receive and send buffers, which take memory only where they have been written.
#![allow(unsafe_code, reason = "smoltcp borrows these")]

use memmap2::{Advice, MmapOptions, MmapRaw};

/// The largest window that needs no scaling.
pub const RECEIVE_CAPACITY: usize = 65_535;
/// The rest of a slot, so that most long requests need not wait for an acknowledgement.
pub const SEND_CAPACITY: usize = 120 << 10;
/// Each buffer starts up to this far into its pages, or all would compete for the same cache sets.
const MAX_STAGGER: usize = 2048;
const SPAN: usize = 68 << 10;
/// Whole pages, even where they have 64 KiB.
const SLOT: usize = 192 << 10;
const SLOTS_PER_CHUNK: usize = 64;
const _: () =
    assert!(MAX_STAGGER + RECEIVE_CAPACITY <= SPAN && SPAN + MAX_STAGGER + SEND_CAPACITY <= SLOT);

/// Address space for a pair of buffers in each numbered slot.
#[derive(Default)]
pub struct Buffers(Vec<MmapRaw>);

impl Buffers {
    /// Maps the slot, which must be the next or an earlier one. False if there is no room.
    pub fn reserve(&mut self, slot: usize) -> bool {
        if slot / SLOTS_PER_CHUNK == self.0.len() {
            let Ok(chunk) =
                MmapOptions::new().len(SLOTS_PER_CHUNK * SLOT).no_reserve_swap().map_anon()
            else {
                return false;
            };
            // Where this fails there are no huge pages to keep out.
            let _ = chunk.advise(Advice::NoHugePage);
            self.0.push(chunk.into());
        }
        true
    }

    /// # Safety
    /// The slot is reserved, any earlier loan of it has ended, and this one ends before `self` does.
    pub unsafe fn lend(&self, slot: usize) -> [&'static mut [u8]; 2] {
        let (chunk, start) = self.place(slot);
        [(0, RECEIVE_CAPACITY), (1, SEND_CAPACITY)].map(|(half, len)| {
            let offset = start + half * SPAN + (2 * slot + half) * 7 * 64 % MAX_STAGGER;
            // SAFETY: the halves lie apart within the mapping, and the caller promises the rest.
            unsafe { std::slice::from_raw_parts_mut(chunk.as_mut_ptr().add(offset), len) }
        })
    }

    fn place(&self, slot: usize) -> (&MmapRaw, usize) {
        (&self.0[slot / SLOTS_PER_CHUNK], slot % SLOTS_PER_CHUNK * SLOT)
    }
}
