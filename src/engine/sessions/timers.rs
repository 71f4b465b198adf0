//! Connections' timeouts.
//!
//! A connection has at most one timer. It has none while its buffers are small, unless memcached has
//! an `idle_timeout`. Activity does not move a timer. Instead the timer is set again when it fires.

use std::collections::BTreeSet;
use std::time::Duration;

use super::memory::Memory;
use super::session::{Session, Wait};
use super::table::SessionTable;
use crate::engine::ids::{SessionId, Transport};
use crate::engine::time::Timestamp;

/// Bytes of buffers that a quiet connection may keep.
const IDLE_CAPACITY: usize = 1 << 10;
/// How often a connection with larger buffers is looked at.
const BUFFER_CHECK: Duration = Duration::from_secs(1);
/// A client that moves no byte for this long is closed, if others wait for its memory.
const STALL_TIMEOUT: Duration = Duration::from_secs(5);
/// memcached counts whole seconds, and so closes a connection up to a second late.
const IDLE_GRACE: Duration = Duration::from_millis(500);

/// Why a connection is to be closed.
pub enum Due {
    Stalled,
    Idle,
}

#[derive(Default)]
pub struct Timers {
    queue: BTreeSet<(Timestamp, SessionId)>,
    idle_timeout: Option<Duration>,
}

impl Timers {
    /// Has the session looked at by `time`.
    #[inline]
    fn set(&mut self, id: SessionId, session: &mut Session, time: Timestamp) {
        if session.timer.is_none_or(|earlier| earlier > time) {
            self.cancel(id, session);
            session.timer = Some(time);
            self.queue.insert((time, id));
        }
    }

    #[inline]
    pub fn cancel(&mut self, id: SessionId, session: &mut Session) {
        if let Some(time) = session.timer.take() {
            self.queue.remove(&(time, id));
        }
    }

    #[inline]
    pub fn watch_buffers(&mut self, id: SessionId, session: &mut Session, now: Timestamp) {
        if session.capacity() > IDLE_CAPACITY {
            self.set(id, session, now + BUFFER_CHECK);
        }
    }

    pub fn watch_idling(&mut self, id: SessionId, session: &mut Session, now: Timestamp) {
        if let Some(timeout) = self.idle_timeout {
            let deadline = session.active_at + timeout;
            self.set(id, session, if deadline > now { deadline } else { now + BUFFER_CHECK });
        }
    }

    fn pop_due(&mut self, now: Timestamp) -> Option<SessionId> {
        self.queue.first().filter(|(time, _)| *time <= now)?;
        self.queue.pop_first().map(|(_, id)| id)
    }

    /// Takes memcached's `idle_timeout`. If that has changed, every connection gets a new timer.
    pub fn set_idle_timeout(
        &mut self,
        timeout: Option<Duration>,
        table: &mut SessionTable,
        now: Timestamp,
    ) {
        let timeout = timeout.map(|timeout| timeout + IDLE_GRACE);
        if std::mem::replace(&mut self.idle_timeout, timeout) != timeout {
            for id in table.select(Transport::Tcp, |_| true) {
                table.get_mut(id).into_iter().for_each(|own| self.watch_idling(id, own, now));
            }
        }
    }

    /// Runs the timers that are due, up to the next whose connection has to be closed.
    pub fn next_to_close(
        &mut self,
        table: &mut SessionTable,
        memory: &Memory,
        now: Timestamp,
    ) -> Option<(SessionId, Due)> {
        while let Some(id) = self.pop_due(now) {
            let Some(session) = table.get_mut(id) else { continue };
            session.timer = None;
            let quiet = now.since(session.active_at);
            if quiet >= STALL_TIMEOUT && memory.is_held_up_by(session) {
                return Some((id, Due::Stalled));
            } else if self.idle_timeout.is_some_and(|timeout| quiet >= timeout)
                && session.is_settled()
                && session.wait() != Some(Wait::InputMemory)
                && !session.input.is_in_value()
            {
                return Some((id, Due::Idle));
            }
            // A connection that went quiet just after its timer was set is short of a whole period.
            if quiet >= BUFFER_CHECK / 2 {
                session.shrink();
            }
            self.watch_idling(id, session, now);
            self.watch_buffers(id, session, now);
        }
        None
    }
}
