//! `--standby`: a supervisor that starts the appliance again for as long as it fails.
//!
//! The appliance drops its privileges once it is set up, so each *attempt* is a child process. The
//! supervisor keeps the privileges, and therefore reads nothing from the network. It holds the
//! metrics socket, so that a probe is never refused. While no attempt is serving, an unprivileged
//! child answers on that socket (`notice`).
//!
//! An attempt stops in good order when its channel closes, as it does if the supervisor is killed.
//! The supervisor adopts and reaps all its descendants, and so can be a container's first process.

mod notice;
mod pauses;

use std::net::TcpListener;
use std::os::fd::AsFd;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::ExitStatus;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::signal::{Signal, kill, killpg};
use nix::sys::time::TimeValLike;
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::Pid;
use sd_notify::NotifyState;
use tracing::warn;

pub use notice::run as run_notice;

use super::child::{self, Channel, MAX_MESSAGE};
use super::manager::{self, Manager, Message};
use super::options::{DEFAULT_METRICS, Options};
use notice::Notice;
use pauses::Pauses;

/// Waits are counted in steps, so that a pause of the whole machine is no timeout.
const STEP: Duration = Duration::from_millis(100);
/// The steps for which an attempt may be silent: while it takes its memory, and once it serves.
const START_STEPS: u32 = 1500;
const SILENT_STEPS: u32 = 100;
/// The steps that an attempt and its helpers get to hand their connections to memcached.
const STOP_STEPS: u32 = 600;

struct Supervisor<'a> {
    options: &'a Options,
    signalled: Arc<AtomicBool>,
    listener: Option<TcpListener>,
    notice: Option<Notice>,
    /// Why it stands by, as last logged. `None` at first, and while an attempt serves.
    cause: Option<String>,
    /// The latest attempt, which leads a process group, and how it ended.
    attempt: Option<(Pid, Option<ExitStatus>)>,
    /// When that attempt passed its checks.
    set_up_at: Option<Instant>,
}

/// Runs until a signal.
pub fn run(options: &Options) -> Result<()> {
    nix::sys::prctl::set_child_subreaper(true)?;
    let mut supervisor = Supervisor {
        options,
        signalled: manager::stop_flag()?,
        listener: None,
        notice: None,
        cause: None,
        attempt: None,
        set_up_at: None,
    };
    let mut pauses = Pauses::default();
    while !supervisor.is_stopping() {
        supervisor.show_notice();
        let cpu_time_before = childrens_cpu_time()?;
        let cause = supervisor.attempt().unwrap_or_else(|error| format!("{error:#}"));
        if supervisor.is_stopping() {
            Manager::Systemd.tell_systemd(&[NotifyState::Stopping]);
        } else {
            supervisor.stand_by(cause);
        }
        let (ended_at, lasted) =
            (Instant::now(), supervisor.set_up_at.take().map(|at| at.elapsed()));
        supervisor.wait_for_descendants();
        let resume_at = ended_at + pauses.after(lasted, childrens_cpu_time()? - cpu_time_before);
        while Instant::now() < resume_at && !supervisor.is_stopping() {
            supervisor.idle();
        }
    }
    Ok(())
}

/// The CPU time of all the children that have been reaped.
fn childrens_cpu_time() -> Result<Duration> {
    let usage = getrusage(UsageWho::RUSAGE_CHILDREN)?;
    Ok(Duration::from_micros((usage.user_time() + usage.system_time()).num_microseconds() as u64))
}

impl Supervisor<'_> {
    fn is_stopping(&self) -> bool {
        self.signalled.load(Relaxed)
    }

    /// Runs the appliance until it fails or is asked to stop, and returns why it ended.
    fn attempt(&mut self) -> Result<String> {
        let mut command = child::command();
        command.args(std::env::args_os().skip(1)).arg("--supervised").process_group(0);
        let (channel, child) = Channel::start(command).context("cannot start a process")?;
        let pid = Pid::from_raw(child.id() as i32);
        self.attempt = Some((pid, None));
        // If it has ended already, its exit status says why.
        let _ = channel.send(&true, self.listener.as_ref().map(AsFd::as_fd));
        let (mut buffer, mut steps_left) = (vec![0; MAX_MESSAGE], START_STEPS);
        while !self.is_stopping() {
            self.attend();
            let mut watched = [PollFd::new(channel.as_fd(), PollFlags::POLLIN)];
            if !matches!(poll(&mut watched, STEP.as_millis() as u16), Ok(1)) {
                steps_left -= 1;
                if steps_left == 0 {
                    kill(pid, Signal::SIGKILL)
                        .context("the appliance is stuck, and cannot be killed; grant CAP_KILL")?;
                    return Ok("the appliance was stuck, and has been killed".into());
                }
                continue;
            }
            match channel.receive(&mut buffer).map(|(message, _)| message) {
                Ok(Message::SettingUp) => self.set_up_at = Some(Instant::now()),
                Ok(Message::Serving(state)) => {
                    (self.notice, self.cause) = (None, None);
                    Manager::Systemd.announce(&state);
                }
                Ok(Message::Alive) => steps_left = SILENT_STEPS,
                Ok(Message::Failed(cause)) => return Ok(cause),
                Err(_) => return Ok(self.describe_end()),
            }
        }
        // Without the right to signal it, closing the channel has the same effect a moment later.
        let _ = kill(pid, Signal::SIGTERM);
        Ok("stopping".into())
    }

    /// For an attempt that has closed its channel without giving a reason.
    fn describe_end(&mut self) -> String {
        for _ in 0..SILENT_STEPS {
            match self.attempt {
                Some((_, Some(status))) if status.signal() == Some(libc::SIGKILL) => {
                    return "the appliance was killed; if that was for lack of memory, `dmesg` says so".into();
                }
                Some((_, Some(status))) => return format!("the appliance ended with {status}"),
                _ => self.idle(),
            }
        }
        "the appliance has ended".into()
    }

    /// Says why nothing is served, unless that is the same as after the last attempt.
    fn stand_by(&mut self, cause: String) {
        // A figure, such as the amount of free memory, may change while the cause stays the same.
        let words = |text: &str| text.replace(|letter: char| letter.is_ascii_digit(), "");
        if self.cause.as_deref().map(words) != Some(words(&cause)) {
            warn!("standing by: {cause}");
            Manager::Systemd.announce(&format!("standing by: {cause}"));
            self.notice.iter().for_each(|notice| notice.show(&cause));
            self.cause = Some(cause);
        }
        self.show_notice();
    }

    /// Whatever fails here is tried again before the next attempt, which reports a taken address.
    fn show_notice(&mut self) {
        if self.listener.is_none() {
            self.listener = TcpListener::bind(self.options.metrics.unwrap_or(DEFAULT_METRICS)).ok();
        }
        if let (Some(listener), None) = (&self.listener, &self.notice) {
            let cause = self.cause.as_deref().unwrap_or("starting");
            self.notice = Notice::spawn(listener, cause, self.options.user.as_deref()).ok();
        }
    }

    /// An attempt's helpers outlive it while they hand connections to memcached. The next attempt
    /// must wait for them, or it would miss those connections' writes.
    fn wait_for_descendants(&mut self) {
        let Some((group, _)) = self.attempt else { return };
        for _ in 0..STOP_STEPS {
            self.attend();
            if killpg(group, None) == Err(Errno::ESRCH) {
                self.attempt = None;
                return;
            }
            sleep(STEP);
        }
        // If this fails, nothing more can be done about them.
        let _ = killpg(group, Signal::SIGKILL);
        self.attempt = None;
    }

    fn idle(&mut self) {
        sleep(STEP);
        self.attend();
    }

    /// Feeds systemd's watchdog, and reaps every child that has ended.
    fn attend(&mut self) {
        Manager::Systemd.tell_systemd(&[NotifyState::Watchdog]);
        loop {
            let (pid, raw) = match waitpid(None, Some(WaitPidFlag::WNOHANG)) {
                Ok(WaitStatus::Exited(pid, code)) => (pid, code << 8),
                Ok(WaitStatus::Signaled(pid, signal, _)) => (pid, signal as i32),
                _ => return,
            };
            self.notice.take_if(|notice| notice.pid == pid);
            if let Some((_, status)) = self.attempt.as_mut().filter(|(own, _)| *own == pid) {
                *status = Some(ExitStatus::from_raw(raw));
            }
        }
    }
}
