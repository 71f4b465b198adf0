//! Level-triggered epoll.

use std::io;
use std::os::fd::AsFd;
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};

/// What a descriptor is watched for. Errors are always reported.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Interest {
    pub read: bool,
    pub write: bool,
}

impl Interest {
    pub const READ: Self = Self { read: true, write: false };
    pub const BOTH: Self = Self { read: true, write: true };

    fn event(self, token: u64) -> EpollEvent {
        let mut flags = EpollFlags::empty();
        flags.set(EpollFlags::EPOLLIN, self.read);
        flags.set(EpollFlags::EPOLLOUT, self.write);
        EpollEvent::new(flags, token)
    }
}

pub struct Poller {
    epoll: Epoll,
    events: Box<[EpollEvent]>,
}

impl Poller {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            epoll: Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?,
            events: vec![EpollEvent::empty(); 256].into(),
        })
    }

    /// Watches a descriptor until it is closed.
    pub fn add(&self, fd: impl AsFd, token: u64, interest: Interest) -> io::Result<()> {
        Ok(self.epoll.add(fd, interest.event(token))?)
    }

    /// Makes a system call only if `wanted` differs from `current`.
    #[inline]
    pub fn update(
        &self,
        fd: impl AsFd,
        token: u64,
        current: &mut Interest,
        wanted: Interest,
    ) -> io::Result<()> {
        if std::mem::replace(current, wanted) != wanted {
            self.epoll.modify(fd, &mut wanted.event(token))?;
        }
        Ok(())
    }

    /// Returns how many events there are for [`Poller::event`].
    pub fn wait(&mut self, timeout: Duration) -> io::Result<usize> {
        match self.epoll.wait(&mut self.events, EpollTimeout::from(timeout.as_millis() as u16)) {
            Err(Errno::EINTR) => Ok(0),
            count => Ok(count?),
        }
    }

    /// An event's token, and whether there is something to read, if only an error.
    pub fn event(&self, index: usize) -> (u64, bool) {
        let event = self.events[index];
        (event.data(), event.events() != EpollFlags::EPOLLOUT)
    }
}
