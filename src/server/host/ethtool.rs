//! What a driver says of its queues, rings and offloads.
#![allow(unsafe_code, reason = "the ethtool ioctl, which older kernels need for most of this")]

use std::os::fd::AsRawFd;

use socket2::{Domain, Socket, Type};

// From linux/ethtool.h.
const GET_DRIVER_INFO: u32 = 0x03;
const GET_RING_SIZES: u32 = 0x10;
const GET_FLAGS: u32 = 0x25;
const GET_HASH_FIELDS: u32 = 0x29;
const GET_INDIRECTION_TABLE: u32 = 0x38;
const GET_CHANNELS: u32 = 0x3c;
const FLAG_LRO: u32 = 1 << 15;
const UDP_V4_FLOW: u32 = 2;
const HASHES_SOURCE_ADDRESS: u32 = 1 << 4;
const HASHES_SOURCE_PORT: u32 = 1 << 6;
/// Words that hold the answer to any of those commands.
const ANSWER_WORDS: usize = 1 << 14;

/// A NIC's settings. What its driver does not report is empty or zero.
#[derive(Clone, Debug, Default)]
pub struct Nic {
    pub driver: String,
    /// Receive queues, at least 1.
    pub queues: u32,
    pub max_queues: u32,
    /// Descriptors in each receive ring.
    pub ring: u32,
    pub merges_frames: bool,
    /// Whether RSS hashes UDP by its addresses alone.
    pub ignores_udp_ports: bool,
    /// RSS's table, from a flow's hash to its queue.
    pub indirection: Vec<u32>,
}

impl Nic {
    pub fn read(name: &str) -> Self {
        let ask = |request: &[u32]| ask(name, request);
        let (queues, max_queues) = match ask(&[GET_CHANNELS]).as_deref() {
            Some(&[_, max_rx, _, _, max_combined, rx, _, _, combined, ..]) => {
                (rx + combined, max_rx.max(max_combined))
            }
            _ => (0, 0),
        };
        let ring = match ask(&[GET_RING_SIZES]).as_deref() {
            Some(&[_command, _, _, _, _, rx, ..]) => rx,
            _ => 0,
        };
        let driver = ask(&[GET_DRIVER_INFO]).map(|info| {
            let name = info[1..].iter().flat_map(|word| word.to_ne_bytes()).take(32);
            name.take_while(|&byte| byte != 0).map(char::from).collect()
        });
        let hashed = ask(&[GET_HASH_FIELDS, UDP_V4_FLOW]).map_or(0, |answer| answer[2]);
        // The first call gives the table's size.
        let indirection = ask(&[GET_INDIRECTION_TABLE])
            .map(|answer| answer[1])
            .filter(|&size| (size as usize) < ANSWER_WORDS - 2)
            .and_then(|size| {
                Some(ask(&[GET_INDIRECTION_TABLE, size])?[2..][..size as usize].into())
            });
        Self {
            driver: driver.unwrap_or_default(),
            queues: queues.max(1),
            max_queues,
            ring,
            merges_frames: ask(&[GET_FLAGS]).is_some_and(|answer| answer[1] & FLAG_LRO != 0),
            ignores_udp_ports: hashed & (HASHES_SOURCE_ADDRESS | HASHES_SOURCE_PORT)
                == HASHES_SOURCE_ADDRESS,
            indirection: indirection.unwrap_or_default(),
        }
    }

    /// The share of flows that arrive on other queues than these.
    pub fn share_outside(&self, queues: &[u32]) -> f64 {
        let even: Vec<u32> = (0..self.queues).collect();
        let table = if self.indirection.is_empty() { &even } else { &self.indirection };
        table.iter().filter(|queue| !queues.contains(queue)).count() as f64 / table.len() as f64
    }
}

fn ask(name: &str, request: &[u32]) -> Option<Vec<u32>> {
    let mut words = request.to_vec();
    words.resize(ANSWER_WORDS, 0);
    let mut call = libc::ifreq {
        ifr_name: [0; 16],
        ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_data: words.as_mut_ptr().cast() },
    };
    for (to, from) in call.ifr_name.iter_mut().zip(name.bytes().take(15)) {
        *to = from as libc::c_char;
    }
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None).ok()?;
    // SAFETY: `call` names a buffer longer than any answer to this module's commands, and both
    // outlive the call.
    let result = unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &mut call) };
    (result == 0).then_some(words)
}
