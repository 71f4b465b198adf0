//! Socket calls that no crate in use wraps. Each of these options is a run of 32-bit words.
#![allow(unsafe_code, reason = "getsockopt, setsockopt and connect")]

use std::io;
use std::os::fd::{AsFd, AsRawFd};

use nix::errno::Errno;

/// The first `N` words of an option. Those that the kernel does not have are 0.
pub fn get<const N: usize>(socket: impl AsFd, level: i32, name: i32) -> io::Result<[u32; N]> {
    let (fd, mut words) = (socket.as_fd().as_raw_fd(), [0_u32; N]);
    let mut len = size_of_val(&words) as libc::socklen_t;
    // SAFETY: the kernel writes at most `len` bytes, and any bytes make valid words.
    Errno::result(unsafe {
        libc::getsockopt(fd, level, name, words.as_mut_ptr().cast(), &mut len)
    })?;
    Ok(words)
}

pub fn set(socket: impl AsFd, level: i32, name: i32, words: impl AsRef<[u32]>) -> io::Result<()> {
    let (fd, words) = (socket.as_fd().as_raw_fd(), words.as_ref());
    let len = size_of_val(words) as libc::socklen_t;
    // SAFETY: the words are that long, and outlive the call.
    Errno::result(unsafe { libc::setsockopt(fd, level, name, words.as_ptr().cast(), len) })?;
    Ok(())
}

/// Dissolves a socket's connection, by connecting it to no address.
pub fn disconnect(socket: impl AsFd) -> io::Result<()> {
    let nowhere =
        libc::sockaddr { sa_family: libc::AF_UNSPEC as libc::sa_family_t, sa_data: [0; 14] };
    let len = size_of_val(&nowhere) as libc::socklen_t;
    // SAFETY: the address is that long, and outlives the call.
    Errno::result(unsafe { libc::connect(socket.as_fd().as_raw_fd(), &nowhere, len) })?;
    Ok(())
}
