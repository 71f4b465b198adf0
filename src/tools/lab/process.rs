//! A child process that is killed when it goes out of scope.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::path::Path;
use std::process::{Child, Command, ExitStatus};

use anyhow::{Context, Result, bail, ensure};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{Id, WaitPidFlag, waitid};
use nix::unistd::Pid;

pub struct Process {
    child: Child,
    log: File,
}

/// The processes and kernel threads whose folders in /proc pass a test.
pub(super) fn find(is_wanted: impl Fn(&Path) -> bool) -> Result<Vec<Pid>> {
    let wanted = std::fs::read_dir("/proc")?.filter_map(|entry| {
        let entry = entry.ok()?;
        let pid = Pid::from_raw(entry.file_name().to_str()?.parse().ok()?);
        is_wanted(&entry.path()).then_some(pid)
    });
    Ok(wanted.collect())
}

impl Process {
    pub fn start(command: &mut Command) -> Result<Self> {
        let log = File::from(memfd_create("log", MFdFlags::MFD_CLOEXEC)?);
        let child = command.stdout(log.try_clone()?).stderr(log.try_clone()?).spawn();
        Ok(Self {
            child: child.with_context(|| format!("cannot start {:?}", command.get_program()))?,
            log,
        })
    }

    pub fn pid(&self) -> Pid {
        Pid::from_raw(self.child.id() as i32)
    }

    /// All that it has printed.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(
            &std::fs::read(format!("/proc/self/fd/{}", self.log.as_raw_fd())).unwrap_or_default(),
        )
        .into()
    }

    /// A signal takes effect some time after it is sent, so SIGSTOP and SIGKILL are waited for.
    pub fn signal(&self, signal: Signal) -> Result<()> {
        let pid = self.pid();
        kill(pid, signal)?;
        let effect = match signal {
            Signal::SIGSTOP => WaitPidFlag::WSTOPPED | WaitPidFlag::WEXITED,
            Signal::SIGKILL => WaitPidFlag::WEXITED,
            _ => return Ok(()),
        };
        waitid(Id::Pid(pid), effect | WaitPidFlag::WNOWAIT)?;
        Ok(())
    }

    /// Sends SIGTERM and waits. Fails, with its log, unless it then exits with success.
    pub fn stop(&mut self) -> Result<()> {
        self.signal(Signal::SIGTERM)?;
        super::wait_until("a process to stop", || Ok(self.exit_status()?.is_some()))
            .with_context(|| self.log())?;
        let status = self.child.wait()?;
        ensure!(status.success(), "it ended with {status}: {}", self.log().trim());
        Ok(())
    }

    pub fn exit_status(&mut self) -> Result<Option<ExitStatus>> {
        Ok(self.child.try_wait()?)
    }

    /// Fails, with its log, if it ends or takes too long first.
    pub fn wait_until(&mut self, what: &str, mut done: impl FnMut() -> bool) -> Result<()> {
        let waited = super::wait_until(what, || match self.exit_status()? {
            Some(status) => bail!("it ended with {status}"),
            None => Ok(done()),
        });
        waited.with_context(|| self.log().trim().to_owned())
    }

    /// Where /proc has a file of its own.
    pub fn proc(&self, name: &str) -> String {
        format!("/proc/{}/{name}", self.child.id())
    }

    pub fn resident_bytes(&self) -> Result<u64> {
        let status = std::fs::read_to_string(self.proc("status"))?;
        let line =
            status.lines().find_map(|line| line.strip_prefix("VmRSS:")?.split_whitespace().next());
        Ok(line.context("it has ended")?.parse::<u64>()? << 10)
    }

    pub fn has_thread(&self, name: &str) -> Result<bool> {
        let name_of =
            |task: std::fs::DirEntry| std::fs::read_to_string(task.path().join("comm")).ok();
        let mut names = std::fs::read_dir(self.proc("task"))?.flatten().filter_map(name_of);
        Ok(names.any(|own| own.trim_end() == name))
    }

    pub fn descriptors(&self) -> Result<usize> {
        Ok(std::fs::read_dir(self.proc("fd"))?.count())
    }

    /// The processor time that all its threads have used.
    pub fn cpu_time(&self) -> Result<std::time::Duration> {
        Ok(nix::time::ClockId::pid_cpu_clock_id(self.pid())?.now()?.into())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Either fails only if it has already been waited for.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
