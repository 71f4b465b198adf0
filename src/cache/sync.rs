//! Atomics, memory and prefetching for the table. `tests/model.rs` substitutes loom's for them.
#![allow(unsafe_code, reason = "views a mapping as atomics, and issues prefetch instructions")]

use std::io;
use std::ops::Deref;
pub use std::sync::atomic::{AtomicU64, Ordering, fence};
pub use std::sync::{Mutex, MutexGuard};

use memmap2::{Advice, MmapMut, MmapRaw};

/// How often a reader retries a shard that is being written before it calls the read a miss.
pub const READ_ATTEMPTS: usize = 64;
const PAGE: usize = 4 << 10;
const HUGE_PAGE: usize = 2 << 20;

/// Zeroed words, on huge pages where the kernel allows.
pub struct Words {
    /// Raw, because a `&[u8]` over memory that other threads write is undefined behaviour.
    map: MmapRaw,
    /// Where in the mapping the words start, and how many they are.
    offset: usize,
    count: usize,
}

impl Words {
    pub fn zeroed(count: usize) -> io::Result<Self> {
        let map = MmapMut::map_anon((count * 8).saturating_add(HUGE_PAGE))?;
        let offset = map.as_ptr().align_offset(HUGE_PAGE);
        // Only hints: without huge pages the table is slower, not wrong.
        let _ = map.advise(Advice::NoHugePage);
        let _ = map.advise_range(Advice::HugePage, offset, count * 8);
        Ok(Self { map: map.into(), offset, count })
    }

    /// Makes every page resident, and changes no word. Other threads may be using them.
    pub fn prefault(&self) {
        for word in self.iter().step_by(PAGE / 8) {
            // A word that is not zero has been written, so its page is resident already.
            let _ = word.compare_exchange(0, 0, Ordering::Relaxed, Ordering::Relaxed);
        }
    }
}

impl Deref for Words {
    type Target = [AtomicU64];

    #[inline]
    fn deref(&self) -> &[AtomicU64] {
        // SAFETY: these words are page-aligned, initialised, and within the mapping, which lives as
        // long as `self`. They are only ever accessed as atomics.
        unsafe {
            std::slice::from_raw_parts(self.map.as_mut_ptr().add(self.offset).cast(), self.count)
        }
    }
}

/// Asks the processor to start loading the cache line at `address`.
#[inline]
pub fn prefetch(address: usize) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch reads nothing and cannot fault, whatever the address.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch(std::ptr::without_provenance(address), _MM_HINT_T0);
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: as above. The intrinsic is not stable.
    unsafe {
        std::arch::asm!(
            "prfm pldl1keep, [{address}]",
            address = in(reg) address,
            options(nostack, readonly, preserves_flags),
        );
    }
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    let _ = address;
}

/// As [`prefetch`], for every line of a range of addresses.
#[inline]
pub fn prefetch_range(addresses: std::ops::Range<usize>) {
    (addresses.start & !63..addresses.end).step_by(64).for_each(prefetch);
}
