//! Watches the one kind of memory that no budget can bound: the kernel's queues for our sockets.
//!
//! Version 2 of cgroups charges them to the limit, and clients that stop reading fill them. If the
//! kernel's share is not enough, the appliance steps aside before it would be killed.

use anyhow::{Result, ensure};

use super::budget::KERNEL_SHARE;
use crate::server::host::cgroup::{Controller, Usage};
use crate::server::units::Bytes;

pub struct SocketMemory {
    controller: Controller,
    limit: u64,
}

impl SocketMemory {
    /// `None` without a limit.
    pub(super) fn watch(limit: Option<u64>) -> Option<Self> {
        Some(Self { limit: limit?, controller: Controller::find("memory")? })
    }

    /// Fails while the sockets that an earlier attempt closed leave no room for another.
    pub(super) fn check_before_start(&self) -> Result<()> {
        self.fail_if(|usage| usage.sockets > self.limit / KERNEL_SHARE)
    }

    /// Fails if the sockets have brought the cgroup near to its limit.
    pub fn check(&self) -> Result<()> {
        let share = self.limit / KERNEL_SHARE;
        self.fail_if(|usage| usage.sockets > share / 2 && usage.total > self.limit - share)
    }

    fn fail_if(&self, is_too_much: impl Fn(&Usage) -> bool) -> Result<()> {
        let sockets = self.controller.usage().filter(is_too_much).map_or(0, |usage| usage.sockets);
        ensure!(
            sockets == 0,
            "the queues of clients' sockets fill {} of the cgroup's memory limit of {}; raise the limit, or lower --max-connections",
            Bytes(sockets),
            Bytes(self.limit)
        );
        Ok(())
    }
}
