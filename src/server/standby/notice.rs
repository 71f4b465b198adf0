//! The unprivileged child process that answers the HTTP routes while no attempt is serving.

use std::io;
use std::net::TcpListener;
use std::os::fd::AsFd;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result};
use nix::unistd::Pid;

use crate::server::child::{Channel, MAX_MESSAGE};
use crate::server::event_loop::TICK;
use crate::server::host::process;
use crate::server::metrics::{self, Routes};

/// The supervisor's end. The process exits once this has been dropped.
pub struct Notice {
    channel: Channel,
    pub pid: Pid,
}

impl Notice {
    pub fn spawn(listener: &TcpListener, cause: &str, user: Option<&str>) -> io::Result<Self> {
        let (channel, child) = Channel::spawn(&["standby-notice".into()], user)?;
        channel.send(&cause, Some(listener.as_fd()))?;
        Ok(Self { channel, pid: Pid::from_raw(child.id() as i32) })
    }

    pub fn show(&self, cause: &str) {
        // This fails only if the process has ended, and the supervisor then starts another.
        let _ = self.channel.send(&cause, None);
    }
}

struct Cause(Mutex<String>);

impl Cause {
    fn text(&self) -> MutexGuard<'_, String> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Routes for Cause {
    fn metrics(&self) -> String {
        metrics::render_standby(&self.text())
    }

    fn readiness(&self) -> Result<String, String> {
        Err(format!("standing by: {}", self.text()))
    }

    fn hottest_keys(&self) -> String {
        String::new()
    }
}

pub fn run(user: Option<&str>) -> Result<()> {
    let (channel, mut buffer) = (Channel::to_parent()?, vec![0; MAX_MESSAGE]);
    // A wrong `--user` may be the very cause that is to be shown.
    process::keep_only(&[], user.and_then(|name| process::user(name).ok()).as_ref())?;
    nix::sys::prctl::set_name(c"xdp-cache-wait")?;
    let (cause, listener): (String, _) = channel.receive(&mut buffer)?;
    let listener = listener.context("this command is for the appliance's own use")?.into();
    let cause = Arc::new(Cause(cause.into()));
    loop {
        metrics::serve(&listener, &cause, Some(channel.as_fd()))?;
        let Ok((next, _)) = channel.receive(&mut buffer) else { break };
        *cause.text() = next;
    }
    drop(listener);
    // Requests that have been accepted are still answered. Each has a time limit.
    while Arc::strong_count(&cause) > 1 {
        std::thread::sleep(TICK);
    }
    Ok(())
}
