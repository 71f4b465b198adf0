//! Where a thread can pass a connection: to the worker that could borrow it, or at a stop to memcached.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard};

use crossbeam_channel::{Receiver, Sender, unbounded};
use ipnet::IpNet;
use nix::sys::eventfd::{EfdFlags, EventFd};
use socket2::Socket;

use super::backoff::Backoff;
use crate::net::tcp::Flow;
use crate::protocol::Decoder;
use crate::server::handover::Mover;

/// A worker's place in the [`Directory`].
pub type WorkerId = usize;

/// A client's socket, and what goes with it from thread to thread.
pub struct Client {
    pub socket: Socket,
    pub flow: Flow,
    pub backoff: Backoff,
    /// The socket's retransmissions that have been counted.
    pub retransmissions: u32,
}

struct Worker {
    /// Whether a flow's segments arrive on its queue.
    receives: Box<dyn Fn(&Flow) -> bool + Send + Sync>,
    sender: Sender<(Client, Decoder)>,
    wake_up: Arc<EventFd>,
}

pub struct Directory {
    workers: RwLock<Vec<Worker>>,
    /// `--allow`. If it is empty, every source is allowed.
    allowed: Vec<IpNet>,
    /// `None` if connections cannot move on this host.
    pub mover: Option<Arc<Mover>>,
    is_stopping: AtomicBool,
}

/// A worker's end. It is readable when there may be connections in it, or other news.
pub struct Inbox {
    pub id: WorkerId,
    /// Unbounded, since each connection in it has a place under the limit on connections.
    receiver: Receiver<(Client, Decoder)>,
    wake_up: Arc<EventFd>,
}

impl Directory {
    pub fn new(allowed: Vec<IpNet>, mover: Option<Arc<Mover>>) -> Self {
        Self { workers: RwLock::default(), allowed, mover, is_stopping: false.into() }
    }

    /// Has every thread hand its connections to memcached. The cache must be off for good.
    pub fn begin_stop(&self) {
        self.is_stopping.store(true, Release);
        self.wake_all();
    }

    /// The mover, once connections are to be given to it.
    #[inline]
    pub fn exit(&self) -> Option<&Mover> {
        self.mover.as_deref().filter(|_| self.is_stopping.load(Acquire))
    }

    pub fn add(
        &self,
        receives: impl Fn(&Flow) -> bool + Send + Sync + 'static,
    ) -> io::Result<Inbox> {
        let (sender, receiver) = unbounded();
        let wake_up =
            Arc::new(EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?);
        let mut workers = self.workers.write().unwrap_or_else(PoisonError::into_inner);
        workers.push(Worker { receives: Box::new(receives), sender, wake_up: wake_up.clone() });
        Ok(Inbox { id: workers.len() - 1, receiver, wake_up })
    }

    fn workers(&self) -> RwLockReadGuard<'_, Vec<Worker>> {
        self.workers.read().unwrap_or_else(PoisonError::into_inner)
    }

    /// To be asked just after a segment of the flow has come.
    pub fn find(&self, flow: &Flow) -> Option<WorkerId> {
        let source = flow.peer().ip();
        let is_allowed =
            self.allowed.is_empty() || self.allowed.iter().any(|network| network.contains(&source));
        self.workers().iter().position(|worker| is_allowed && (worker.receives)(flow))
    }

    /// `decoder` is the state of the client's session, which is between requests.
    pub fn send(&self, to: WorkerId, client: Client, decoder: Decoder) {
        let worker = &self.workers()[to];
        // Either fails only if the worker has ended, which ends the process.
        let _ = worker.sender.send((client, decoder));
        let _ = worker.wake_up.write(1);
    }

    pub fn wake_all(&self) {
        // This fails only if the worker has not yet seen earlier wake-ups.
        self.workers().iter().for_each(|worker| _ = worker.wake_up.write(1));
    }
}

impl Inbox {
    pub fn take(&self) -> impl Iterator<Item = (Client, Decoder)> {
        // This fails only if there was no wake-up to clear.
        let _ = self.wake_up.read();
        self.receiver.try_iter().take(self.receiver.len())
    }
}

impl AsFd for Inbox {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.wake_up.as_fd()
    }
}
