//! Checks that the system calls of the set-up are allowed, which capabilities alone do not show.

use anyhow::{Result, bail};
use libbpf_rs::{ErrorKind, MapHandle, MapType, libbpf_sys};
use nix::sys::resource::Resource;
use socket2::{Domain, Socket, Type};

use crate::server::host::process;

pub fn check() -> Result<()> {
    process::raise_capabilities()?;
    process::require_privileges()?;
    // Before Linux 5.11, BPF maps count as locked memory.
    process::raise_limit(Resource::RLIMIT_MEMLOCK)?;
    let options = libbpf_sys::bpf_map_create_opts {
        sz: size_of::<libbpf_sys::bpf_map_create_opts>() as _,
        ..Default::default()
    };
    if let Err(error) = MapHandle::create(MapType::Array, None::<&str>, 4, 4, 1, &options)
        && matches!(error.kind(), ErrorKind::PermissionDenied | ErrorKind::Unsupported)
    {
        bail!("the bpf system call is refused ({error}); {}", fix("bpf", "CONFIG_BPF_SYSCALL"));
    }
    if let Err(error) = Socket::new(Domain::from(libc::AF_XDP), Type::RAW, None) {
        bail!("AF_XDP sockets are refused ({error}); {}", fix("AF_XDP", "CONFIG_XDP_SOCKETS"));
    }
    Ok(())
}

/// The likeliest cause of a refusal that the capabilities should have prevented, and its fix.
fn fix(what: &str, kernel_option: &str) -> String {
    let read =
        |name: &str| std::fs::read_to_string(format!("/proc/self/{name}")).unwrap_or_default();
    // Only the host's own user namespace maps every id.
    if read("uid_map").split_whitespace().nth(2).is_some_and(|count| count != u32::MAX.to_string())
    {
        "capabilities do not count inside a user namespace, such as a rootless container's, so run it in the host's".into()
    } else if read("status").contains("\nSeccomp:\t2") {
        format!("a seccomp profile is in force, so run it under one that allows {what}")
    } else {
        format!("it takes a kernel with {kernel_option}, and no security module that forbids it")
    }
}
