//! Waits for descriptors: by level-triggered epoll, and for AF_XDP sockets by `poll`.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use smallvec::SmallVec;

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

    pub fn remove(&self, fd: impl AsFd) -> io::Result<()> {
        Ok(self.epoll.delete(fd)?)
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

    /// As [`Poller::wait`], but also ends when `socket` has input. See [`wait_for_input`].
    pub fn wait_beside(&mut self, socket: impl AsFd, timeout: Duration) -> io::Result<usize> {
        let count = self.wait(Duration::ZERO)?;
        if count > 0 || timeout.is_zero() {
            return Ok(count);
        }
        match wait_for_input([self.epoll.0.as_fd(), socket.as_fd()], timeout)? {
            Some(0) => self.wait(Duration::ZERO),
            _ => Ok(0),
        }
    }

    /// An event's token, and whether there is something to read, if only an error.
    pub fn event(&self, index: usize) -> (u64, bool) {
        let event = self.events[index];
        (event.data(), event.events() != EpollFlags::EPOLLOUT)
    }
}

/// Waits until one of `descriptors` has input, and returns the place of the first that has.
///
/// This is how to wait for an AF_XDP socket. In copy mode the kernel wakes a socket's watchers for
/// every frame that has been sent, and epoll would be watching even while its thread is busy.
pub fn wait_for_input<'a>(
    descriptors: impl IntoIterator<Item = BorrowedFd<'a>>,
    timeout: Duration,
) -> io::Result<Option<usize>> {
    let mut watched: SmallVec<[PollFd<'_>; 8]> =
        descriptors.into_iter().map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
    match poll(&mut watched, timeout.as_millis() as u16) {
        Ok(_) | Err(Errno::EINTR) => Ok(watched.iter().position(|fd| fd.any() == Some(true))),
        Err(error) => Err(error.into()),
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::net::UnixDatagram;

    use super::*;

    #[test]
    fn either_kind_of_descriptor_ends_a_wait() {
        let [(watched, to_watched), (beside, to_beside)] =
            [(); 2].map(|()| UnixDatagram::pair().unwrap());
        let mut poller = Poller::new().unwrap();
        poller.add(&watched, 7, Interest::READ).unwrap();
        let mut wait_while_sending = |sender: &UnixDatagram| {
            std::thread::scope(|scope| {
                scope.spawn(|| {
                    std::thread::sleep(Duration::from_millis(20));
                    sender.send(b"x").unwrap();
                });
                let count = poller.wait_beside(&beside, Duration::from_secs(60)).unwrap();
                (0..count).map(|index| poller.event(index)).collect::<Vec<_>>()
            })
        };
        assert_eq!(wait_while_sending(&to_watched), [(7, true)]);
        watched.recv(&mut [0]).unwrap();
        assert_eq!(wait_while_sending(&to_beside), []);
        let both = [watched.as_fd(), beside.as_fd()];
        assert_eq!(wait_for_input(both, Duration::ZERO).unwrap(), Some(1));
    }
}
