//! What the loaders of all the BPF programs have in common.

mod capture;
mod divert;
mod shared_map;

use std::io;
use std::mem::MaybeUninit;
use std::net::IpAddr;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};

use libbpf_rs::{OpenObject, libbpf_sys};
use socket2::Socket;

pub use capture::Capture;
pub use divert::{Diversion, Diverter};
pub use shared_map::SharedMap;

use super::host::socket_option;

/// From asm/socket.h.
const SO_ATTACH_BPF: i32 = 50;

/// Storage for a skeleton that must outlive its loader; the skeleton still closes what it opens.
/// Also silences libbpf, whose errors reach the user through ours.
pub fn leak_object() -> &'static mut MaybeUninit<OpenObject> {
    libbpf_rs::set_print(Some((libbpf_rs::PrintLevel::Warn, |_, message| {
        tracing::debug!("{message}")
    })));
    Box::leak(Box::new(MaybeUninit::uninit()))
}

/// Attaches a program by a BPF link, which the kernel removes when the descriptor closes. `target` is
/// an interface's index or a namespace's descriptor. libbpf-rs cannot choose between native and
/// generic XDP, and has no call for tcx.
#[allow(unsafe_code, reason = "a libbpf call that libbpf-rs does not wrap")]
pub fn attach_link(program: impl AsFd, target: u32, hook: u32, flags: u32) -> io::Result<OwnedFd> {
    let options = libbpf_sys::bpf_link_create_opts {
        sz: size_of::<libbpf_sys::bpf_link_create_opts>() as _,
        flags,
        ..Default::default()
    };
    // SAFETY: the options are initialised and outlive the call, and the descriptor is open.
    let fd = unsafe {
        libbpf_sys::bpf_link_create(program.as_fd().as_raw_fd(), target as i32, hook, &options)
    };
    if fd < 0 {
        return Err(io::Error::from_raw_os_error(-fd));
    }
    // SAFETY: the descriptor is new, and nothing else owns it.
    Ok(unsafe { OwnedFd::from_raw_fd(fd) })
}

/// Gives a socket a BPF program as its socket filter.
pub fn attach_filter(socket: &Socket, filter: BorrowedFd<'_>) -> io::Result<()> {
    socket_option::set(socket, libc::SOL_SOCKET, SO_ATTACH_BPF, [filter.as_raw_fd() as u32])
}

/// The two words of a `struct address`.
pub fn bpf_address(ip: IpAddr) -> (u64, u64) {
    let bits = match ip {
        IpAddr::V4(ip) => ip.to_ipv6_mapped().to_bits(),
        IpAddr::V6(ip) => ip.to_bits(),
    };
    (((bits >> 64) as u64).to_be(), (bits as u64).to_be())
}
