//! A BPF array that a program and this process both use, with no system call and no privilege.
#![allow(unsafe_code, reason = "memory that the kernel shares")]

use std::io;
use std::ops::Deref;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::atomic::AtomicU64;

use libbpf_rs::MapCore;
use memmap2::{MmapOptions, MmapRaw};

pub struct SharedMap(MmapRaw);

impl SharedMap {
    /// `map` must have the flag `BPF_F_MMAPABLE`.
    pub fn new(map: &impl MapCore) -> io::Result<Self> {
        Self::prefix(map, map.value_size() as usize * map.max_entries() as usize)
    }

    /// The first `len` bytes of such a map.
    pub fn prefix(map: impl AsFd, len: usize) -> io::Result<Self> {
        MmapOptions::new().len(len).map_raw(map.as_fd().as_raw_fd()).map(Self)
    }
}

impl Deref for SharedMap {
    type Target = [AtomicU64];

    #[inline]
    fn deref(&self) -> &[AtomicU64] {
        // SAFETY: the mapping is page-aligned, initialised, this long, lives as long as `self`,
        // and is only ever accessed as atomics.
        unsafe { std::slice::from_raw_parts(self.0.as_ptr().cast(), self.0.len() / 8) }
    }
}
