//! A network namespace without a name: it lasts as long as its descriptor and its processes.
#![allow(unsafe_code, reason = "a child enters its namespace between fork and exec")]

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::thread;

use anyhow::{Context, Result, ensure};
use nix::sched::{CloneFlags, CpuSet, sched_setaffinity, setns, unshare};
use nix::sys::signal::Signal;
use nix::unistd::Pid;

use super::Process;

pub struct Namespace(File);

/// `sudo` and cron leave the administrator's folders out.
pub fn search_path() -> OsString {
    let mut path = std::env::var_os("PATH").unwrap_or_default();
    path.push(":/usr/sbin:/sbin:/usr/bin:/bin");
    path
}

/// Runs `work` on a thread of its own, whose namespace and affinity can change without harm.
fn apart<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| {
        scope.spawn(work).join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

impl Namespace {
    pub fn new() -> Result<Self> {
        let file = apart(|| {
            unshare(CloneFlags::CLONE_NEWNET)
                .map_err(io::Error::from)
                .and_then(|()| File::open("/proc/thread-self/ns/net"))
        });
        let namespace =
            Self(file.context(
                "no privilege to make a network namespace for the lab; run as root (sudo)",
            )?);
        namespace.run("ip link set lo up")?;
        Ok(namespace)
    }

    /// Joins two namespaces by a veth that has this name at both ends.
    pub fn connect(&self, other: &Self, name: &str, queues: u32) -> Result<()> {
        let end = format!("name {name} numrxqueues {queues} numtxqueues {queues}");
        self.run(&format!(
            "ip link add {end} type veth peer {end} netns /proc/{}/fd/{}",
            std::process::id(),
            other.0.as_raw_fd()
        ))?;
        [self, other]
            .into_iter()
            .try_for_each(|side| side.run(&format!("ip link set {name} up")).map(drop))
    }

    /// Runs `work` inside. Sockets that it opens stay inside wherever they are used.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        apart(|| {
            setns(&self.0, CloneFlags::CLONE_NEWNET)
                .expect("whoever made a namespace may enter it");
            work()
        })
    }

    /// A command that will run inside, on `core` if given, and die with the thread that starts it.
    pub fn command(&self, program: impl AsRef<OsStr>, core: Option<usize>) -> Command {
        let mut command = Command::new(program);
        command.env("PATH", search_path()).stdin(Stdio::null());
        // The lab's appliance is not the one that the caller's environment configures.
        for (name, _) in std::env::vars_os()
            .filter(|(name, _)| name.as_encoded_bytes().starts_with(b"XDP_CACHE_"))
        {
            command.env_remove(name);
        }
        let fd = self.0.as_raw_fd();
        let prepare = move || {
            // SAFETY: the descriptor is only named to the kernel, which refuses it if it has closed.
            setns(unsafe { BorrowedFd::borrow_raw(fd) }, CloneFlags::CLONE_NEWNET)?;
            if let Some(core) = core {
                let mut only = CpuSet::new();
                only.set(core)?;
                sched_setaffinity(Pid::from_raw(0), &only)?;
            }
            Ok(nix::sys::prctl::set_pdeathsig(Signal::SIGKILL)?)
        };
        // SAFETY: between fork and exec the closure makes system calls only; it neither allocates nor locks.
        unsafe { command.pre_exec(prepare) };
        command
    }

    /// Runs a line of words to its end, and returns its output.
    pub fn run(&self, line: &str) -> Result<String> {
        let mut words = line.split_whitespace();
        finish(self.command(words.next().unwrap_or_default(), None).args(words), line)
    }

    pub fn spawn(
        &self,
        program: impl AsRef<OsStr>,
        arguments: &str,
        core: Option<usize>,
    ) -> Result<Process> {
        Process::start(self.command(program, core).args(arguments.split_whitespace()))
    }

    /// The processes inside, including those that they have started.
    pub fn processes(&self) -> Result<Vec<Pid>> {
        let inode = self.0.metadata()?.ino();
        super::process::find(|folder| {
            std::fs::metadata(folder.join("ns/net")).is_ok_and(|own| own.ino() == inode)
        })
    }

    /// /sys shows the namespace that mounted it, so it is mounted afresh, in private.
    pub fn write_sysfs(&self, path: &str, value: &str) -> Result<()> {
        let script = format!("mount -t sysfs sysfs /sys && echo {value} > /sys/{path}");
        finish(self.command("unshare", None).args(["--mount", "sh", "-c", &script]), &script)
            .map(drop)
    }
}

fn finish(command: &mut Command, description: &str) -> Result<String> {
    let output = command.output().with_context(|| format!("cannot run `{description}`"))?;
    let [text, errors] =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    ensure!(output.status.success(), "`{description}` failed: {}{text}", errors.trim());
    Ok(text)
}
