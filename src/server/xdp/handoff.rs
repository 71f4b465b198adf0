//! Passes a segment to the worker that owns its connection, when the NIC has moved the flow to
//! another queue. A change of RSS does that, and so does a virtual device after a retransmission.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Arc, Mutex, PoisonError};

use crossbeam_channel::{Receiver, Sender, bounded};
use nix::sys::eventfd::{EfdFlags, EventFd};

const CAPACITY: usize = 1024;

pub struct Inbox {
    sender: Sender<Vec<u8>>,
    frames: Receiver<Vec<u8>>,
    wake_up: EventFd,
}

impl Inbox {
    pub fn take(&self) -> impl Iterator<Item = Vec<u8>> {
        // This fails only if there was no wake-up to clear.
        let _ = self.wake_up.read();
        self.frames.try_iter().take(self.frames.len())
    }
}

/// Readable while it may have frames.
impl AsFd for Inbox {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.wake_up.as_fd()
    }
}

/// The inboxes of one NIC's workers, by queue.
#[derive(Default)]
pub struct Inboxes(Mutex<BTreeMap<u32, Arc<Inbox>>>);

impl Inboxes {
    pub fn open(&self, queue: u32) -> io::Result<Arc<Inbox>> {
        let (sender, frames) = bounded(CAPACITY);
        let wake_up = EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?;
        let inbox = Arc::new(Inbox { sender, frames, wake_up });
        self.0.lock().unwrap_or_else(PoisonError::into_inner).insert(queue, inbox.clone());
        Ok(inbox)
    }

    /// False if there is no room for it.
    pub fn send(&self, queue: u32, frame: &[u8]) -> bool {
        let inbox = self.0.lock().unwrap_or_else(PoisonError::into_inner).get(&queue).cloned();
        inbox.is_some_and(|inbox| {
            inbox.sender.try_send(frame.into()).is_ok() && inbox.wake_up.write(1).is_ok()
        })
    }
}
