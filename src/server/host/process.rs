//! This process's privileges, limits and cores.

use std::os::fd::RawFd;

use anyhow::{Context, Result, bail, ensure};
use caps::{CapSet, Capability, CapsHashSet};
use nix::sys::prctl;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::unistd::{self, Gid, Uid, User};

/// What attaching the programs and opening AF_XDP sockets takes.
const NEEDED: [Capability; 4] = [
    Capability::CAP_NET_ADMIN,
    Capability::CAP_NET_RAW,
    Capability::CAP_BPF,
    Capability::CAP_PERFMON,
];

pub fn has(capability: Capability) -> bool {
    caps::has_cap(None, CapSet::Effective, capability).unwrap_or(false)
}

/// Makes the permitted capabilities effective. File capabilities that lack the effective bit are
/// only permitted, which lets the program start even where they have not been granted.
pub fn raise_capabilities() -> Result<()> {
    Ok(caps::set(None, CapSet::Effective, &caps::read(None, CapSet::Permitted)?)?)
}

pub fn require_privileges() -> Result<()> {
    let implied = |capability: Capability| {
        matches!(capability, Capability::CAP_BPF | Capability::CAP_PERFMON)
            && has(Capability::CAP_SYS_ADMIN)
    };
    let missing: Vec<String> = NEEDED
        .into_iter()
        .filter(|&needed| !has(needed) && !implied(needed))
        .map(|needed| needed.to_string())
        .collect();
    ensure!(
        missing.is_empty(),
        "no privilege for XDP; run as root (sudo), or grant {}",
        missing.join(", ")
    );
    Ok(())
}

/// A user that this process can become: a name, `UID` or `UID:GID`. A container may have no list of
/// users, so a number needs no entry there. Its group then has the same number.
pub fn user(name: &str) -> Result<User> {
    let by_number = || {
        let (uid, gid) = name.split_once(':').map_or((name, None), |(uid, gid)| (uid, Some(gid)));
        let uid = Uid::from_raw(uid.parse().ok()?);
        let gid = match (gid, User::from_uid(uid)) {
            (Some(gid), _) => Gid::from_raw(gid.parse().ok()?),
            (None, Ok(Some(listed))) => listed.gid,
            (None, _) => Gid::from_raw(uid.as_raw()),
        };
        let (passwd, gecos, dir, shell) = Default::default();
        Some(User { name: name.into(), uid, gid, passwd, gecos, dir, shell })
    };
    let user = by_number().or_else(|| User::from_name(name).ok()?).with_context(|| {
        format!(
            "there is no user {name:?}; give a number, or create it with `useradd --system {name}`"
        )
    })?;
    ensure!(
        unistd::geteuid() == user.uid || has(Capability::CAP_SETUID) && has(Capability::CAP_SETGID),
        "cannot become {name:?}; start as root, or leave --user out"
    );
    Ok(user)
}

/// Becomes `user` for good, if one is given, and gives up every capability but those of `kept`
/// that it has. Capabilities belong to threads, so this must come before any is started.
pub fn keep_only(kept: &[Capability], user: Option<&User>) -> Result<()> {
    let kept: CapsHashSet = kept.iter().copied().filter(|&capability| has(capability)).collect();
    if has(Capability::CAP_SETPCAP) {
        caps::clear(None, CapSet::Bounding)?;
    }
    if let Some(user) = user.filter(|user| user.uid != unistd::geteuid()) {
        let changed = prctl::set_keepcaps(!kept.is_empty())
            .and_then(|()| unistd::setgroups(&[]))
            .and_then(|()| unistd::setgid(user.gid))
            .and_then(|()| unistd::setuid(user.uid));
        changed.with_context(|| {
            format!("cannot become {:?}; start as root, or leave --user out", user.name)
        })?;
    }
    caps::clear(None, CapSet::Ambient)?;
    caps::clear(None, CapSet::Inheritable)?;
    caps::set(None, CapSet::Effective, &kept)?;
    caps::set(None, CapSet::Permitted, &kept)?;
    Ok(prctl::set_no_new_privs()?)
}

/// Closes what a child process has inherited, but for `kept` and the standard streams. BPF links
/// and AF_XDP sockets must go when the appliance does.
///
/// # Safety
/// Nothing may use or close any of the other descriptors afterwards.
#[allow(unsafe_code, reason = "closes descriptors that it does not own")]
pub unsafe fn close_all_but(kept: RawFd) -> std::io::Result<()> {
    let open: Vec<RawFd> = std::fs::read_dir("/proc/self/fd")?
        .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok())
        .collect();
    for descriptor in open.into_iter().filter(|&fd| fd != kept && fd > libc::STDERR_FILENO) {
        // SAFETY: as the caller promises.
        unsafe { libc::close(descriptor) };
    }
    Ok(())
}

/// Raises a soft limit to the hard one, and returns it.
pub fn raise_limit(resource: Resource) -> Result<u64> {
    let (_, hard) = getrlimit(resource)?;
    setrlimit(resource, hard, hard)?;
    Ok(hard)
}

/// The cores that this thread may run on.
pub fn cores() -> Vec<usize> {
    core_affinity::get_core_ids().unwrap_or_default().into_iter().map(|core| core.id).collect()
}

/// Keeps the calling thread on one core.
pub fn pin(core: usize) -> Result<()> {
    if core >= libc::CPU_SETSIZE as usize
        || !core_affinity::set_for_current(core_affinity::CoreId { id: core })
    {
        bail!("there is no core {core} to run on; give --cores from among {:?}", cores());
    }
    Ok(())
}

/// Runs `work` on a thread that is pinned to `core`, if one is given, so that what it allocates is
/// on that node.
pub fn on_core<T: Send>(core: Option<usize>, work: impl FnOnce() -> T + Send) -> Result<T> {
    let pinned = || core.map_or(Ok(()), pin).map(|()| work());
    std::thread::scope(|scope| scope.spawn(pinned).join())
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// Bytes that can be taken without swapping.
pub fn available_memory() -> Option<u64> {
    let report = std::fs::read_to_string("/proc/meminfo").ok()?;
    let line = report.lines().find_map(|line| line.strip_prefix("MemAvailable:"))?;
    Some(line.split_whitespace().next()?.parse::<u64>().ok()? << 10)
}

/// The processor time that the calling thread has used.
pub fn thread_cpu_time() -> std::time::Duration {
    nix::time::ClockId::CLOCK_THREAD_CPUTIME_ID.now().map(Into::into).unwrap_or_default()
}

/// Bounds the free memory that the allocator keeps at the end of each thread's heap.
///
/// [`trim_heap`] does not reach that memory, and glibc raises its own bound to twice the largest
/// block that has been freed. Setting the bound also fixes the size from which a block is mapped by
/// itself, so that is set to leave the buffers of ordinary values in the heap.
#[allow(unsafe_code, reason = "a call into the C library")]
pub fn limit_free_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it takes no pointer, and the settings change only when memory is given back.
    unsafe {
        libc::mallopt(libc::M_TRIM_THRESHOLD, 256 << 10);
        libc::mallopt(libc::M_MMAP_THRESHOLD, 4 << 20);
    }
}

/// Returns freed memory to the system, which the allocator would otherwise keep after a burst.
#[allow(unsafe_code, reason = "a call into the C library")]
pub fn trim_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it takes no pointer and may be called from any thread at any time.
    unsafe {
        libc::malloc_trim(0);
    }
}
