//! What the loaders of all the BPF programs have in common.

mod capture;

use std::io;
use std::mem::MaybeUninit;
use std::net::IpAddr;
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd};

use libbpf_rs::{OpenObject, libbpf_sys};

pub use capture::Capture;

/// Storage for a skeleton that must outlive its loader; the skeleton still closes what it opens.
/// Also silences libbpf, whose errors reach the user through ours.
pub fn leak_object() -> &'static mut MaybeUninit<OpenObject> {
    libbpf_rs::set_print(Some((libbpf_rs::PrintLevel::Warn, |_, message| {
        tracing::debug!("{message}")
    })));
    Box::leak(Box::new(MaybeUninit::uninit()))
}

/// Attaches a program to an interface by a BPF link, which the kernel removes when the descriptor
/// closes. libbpf-rs cannot choose between native and generic XDP, and has no call for tcx.
#[allow(unsafe_code, reason = "a libbpf call that libbpf-rs does not wrap")]
pub fn attach_link(
    program: impl AsFd,
    interface: u32,
    hook: u32,
    flags: u32,
) -> io::Result<OwnedFd> {
    let options = libbpf_sys::bpf_link_create_opts {
        sz: size_of::<libbpf_sys::bpf_link_create_opts>() as _,
        flags,
        ..Default::default()
    };
    // SAFETY: the options are initialised and outlive the call, and the descriptor is open.
    let fd = unsafe {
        libbpf_sys::bpf_link_create(program.as_fd().as_raw_fd(), interface as i32, hook, &options)
    };
    if fd < 0 {
        return Err(io::Error::from_raw_os_error(-fd));
    }
    // SAFETY: the descriptor is new, and nothing else owns it.
    Ok(unsafe { OwnedFd::from_raw_fd(fd) })
}

/// The two words of a `struct address`.
pub fn bpf_address(ip: IpAddr) -> (u64, u64) {
    let bits = match ip {
        IpAddr::V4(ip) => ip.to_ipv6_mapped().to_bits(),
        IpAddr::V6(ip) => ip.to_bits(),
    };
    (((bits >> 64) as u64).to_be(), (bits as u64).to_be())
}
