//! Tells whoever started the appliance how it is doing: systemd, or the supervisor of `--standby`.

use std::net::TcpListener;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use anyhow::Result;
use sd_notify::NotifyState;
use serde::{Deserialize, Serialize};
use signal_hook::consts::{SIGINT, SIGTERM};

use super::child::Channel;

/// What an attempt tells its supervisor.
#[derive(Serialize, Deserialize)]
pub enum Message {
    /// The checks have passed, so a failure from here on may have disturbed clients or a link.
    SettingUp,
    /// It is serving, in this state.
    Serving(String),
    Alive,
    Failed(String),
}

pub enum Manager {
    /// systemd, or nobody. Messages to it may therefore fail, which is no error.
    Systemd,
    Supervisor(Channel),
}

impl Manager {
    /// The first thing that an attempt does. Also returns the supervisor's metrics socket.
    pub fn supervisor() -> Result<(Self, Option<TcpListener>)> {
        let channel = Channel::to_parent()?;
        let (_, listener) = channel.receive::<bool>(&mut [0])?;
        Ok((Self::Supervisor(channel), listener.map(TcpListener::from)))
    }

    /// Returns false if the supervisor has died, or has hung up to ask for a stop.
    pub fn tell_supervisor(&self, message: &Message) -> bool {
        match self {
            Self::Systemd => true,
            Self::Supervisor(channel) => channel.send(message, None).is_ok(),
        }
    }

    /// Ends the start, and sets the line that `systemctl status` shows.
    pub fn announce(&self, state: &str) {
        self.tell_supervisor(&Message::Serving(state.into()));
        self.tell_systemd(&[NotifyState::Ready, NotifyState::Status(state)]);
    }

    pub fn tell_systemd(&self, states: &[NotifyState<'_>]) {
        if let Self::Systemd = self {
            let _ = sd_notify::notify(states);
        }
    }
}

/// Returns a flag that SIGINT and SIGTERM set.
pub fn stop_flag() -> Result<Arc<AtomicBool>> {
    let flag = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, flag.clone())?;
    }
    Ok(flag)
}
