//! Reads the segments that a program has caught (`bpf/segments.h`), and loads `bpf/capture.bpf.c`.

use std::mem::offset_of;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use anyhow::{Context, Result};
use crossbeam_channel::{Receiver, unbounded};
use libbpf_rs::skel::{OpenSkel, SkelBuilder};
use libbpf_rs::{MapCore, RingBuffer, RingBufferBuilder};

use super::leak_object;
use crate::net::tcp::Flow;

#[allow(unsafe_code, clippy::undocumented_unsafe_blocks, missing_docs, reason = "generated")]
mod skeleton {
    include!(concat!(env!("OUT_DIR"), "/capture.skel.rs"));
}

/// The start of a `struct record`.
#[repr(C)]
struct Record {
    source: [u8; 16],
    destination: [u8; 16],
    len: [u8; 8],
}

/// What a segment takes of the ring besides its payload: the ring's own header, the record's, and
/// a TCP header with timestamps.
const OVERHEAD: usize = 8 + size_of::<Record>() + 32;
/// The share of the ring that is set aside for a connection with short requests.
const MIN_SHARE: usize = 256;
const MIN_RING: usize = 512 << 10;
const MAX_RING: usize = 4 << 20;

pub struct Capture {
    ring: RingBuffer<'static>,
    map: OwnedFd,
    segments: Receiver<(Flow, Vec<u8>)>,
    /// The size of the ring in bytes.
    pub capacity: usize,
}

impl Capture {
    /// The most segments that [`Capture::take`] returns.
    pub const BATCH: usize = 256;

    /// Returns the filter too. The ring holds a short request from each of `connections`, up to a
    /// limit. Loading takes privileges, which reading does not.
    pub fn load(connections: usize) -> Result<(Self, OwnedFd)> {
        let capacity = (connections * MIN_SHARE).next_power_of_two().clamp(MIN_RING, MAX_RING);
        let load = || -> Result<(Self, OwnedFd)> {
            let mut opened = skeleton::CaptureSkelBuilder::default().open(leak_object())?;
            opened.maps.segments.set_max_entries(capacity as u32)?;
            let skeleton = opened.load()?;
            let filter = skeleton.progs.xdp_cache_capture.as_fd().try_clone_to_owned()?;
            Ok((Self::of(&skeleton.maps.segments)?, filter))
        };
        load().context(
            "the kernel refused the socket filter for borrowed connections; give --tcp-path relay",
        )
    }

    /// Reads a program's ring buffer.
    pub fn of(map: &impl MapCore) -> Result<Self> {
        let ((sender, segments), mut builder) = (unbounded(), RingBufferBuilder::new());
        builder.add(map, move |record| {
            // The receiver lives as long as the ring does.
            parse(record).into_iter().for_each(|segment| drop(sender.send(segment)));
            0
        })?;
        let (ring, capacity) = (builder.build()?, map.max_entries() as usize);
        Ok(Self { ring, map: map.as_fd().try_clone_to_owned()?, segments, capacity })
    }

    /// The bytes of the ring to set aside for a connection whose requests are this long.
    pub fn share_for(request_len: usize) -> usize {
        (OVERHEAD + request_len).next_power_of_two().max(MIN_SHARE)
    }

    /// Some of the segments that are waiting, from the TCP header on. They may be damaged.
    pub fn take(&self) -> Vec<(Flow, Vec<u8>)> {
        self.ring.consume_raw_n(Self::BATCH);
        self.segments.try_iter().collect()
    }
}

/// Readable while segments are waiting.
impl AsFd for Capture {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.map.as_fd()
    }
}

fn parse(record: &[u8]) -> Option<(Flow, Vec<u8>)> {
    let (head, rest) = record.split_at_checked(size_of::<Record>())?;
    let len = u64::from_ne_bytes(*head[offset_of!(Record, len)..].first_chunk()?);
    let segment = rest.get(..len as usize)?;
    let &[a, b, c, d] = segment.first_chunk()?;
    let flow = Flow {
        remote: *head[offset_of!(Record, source)..].first_chunk()?,
        local: *head[offset_of!(Record, destination)..].first_chunk()?,
        remote_port: u16::from_be_bytes([a, b]),
        local_port: u16::from_be_bytes([c, d]),
    };
    Some((flow, segment.into()))
}
