//! What the table needs of the machine. The model checker substitutes its own version of this file.

use std::io;
use std::ops::Deref;
pub use std::sync::atomic::{AtomicU64, Ordering, fence};
pub use std::sync::{Mutex, MutexGuard};

use memmap2::{Advice, MmapMut};

/// How often a reader retries a shard that is being written before it calls the read a miss.
pub const READ_ATTEMPTS: usize = 64;

/// Zeroed words, on huge pages where the kernel allows, resident from the start.
pub struct Words {
    map: MmapMut,
    first: *const AtomicU64,
}

// SAFETY: `first` points into `map`, which is only ever accessed as atomics.
unsafe impl Send for Words {}
// SAFETY: as for `Send`.
unsafe impl Sync for Words {}

impl Words {
    pub fn zeroed(count: usize) -> io::Result<Self> {
        let mut map = MmapMut::map_anon(count * 8)?;
        // Only a hint: without huge pages the table is slower, not wrong.
        let _ = map.advise(Advice::HugePage);
        map.iter_mut().step_by(4096).for_each(|byte| *byte = 0);
        Ok(Self { first: map.as_mut_ptr().cast(), map })
    }
}

impl Deref for Words {
    type Target = [AtomicU64];

    #[inline]
    fn deref(&self) -> &[AtomicU64] {
        // SAFETY: the mapping is page-aligned, initialised, this long, and lives as long as `self`.
        unsafe { std::slice::from_raw_parts(self.first, self.map.len() / 8) }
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
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}
