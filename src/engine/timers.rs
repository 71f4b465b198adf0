//! Connections' timeouts. A connection has at most one timer, and none while it is idle and small,
//! unless memcached has an `idle_timeout`. Activity does not move a timer; it is set anew when it fires.

use std::collections::BTreeSet;
use std::time::Duration;

use super::session::Session;
use super::{Counter, Engine, SessionId, Timestamp, Transport};

/// Bytes of buffers that a quiet connection may keep.
const IDLE_CAPACITY: usize = 1 << 10;
/// How often a connection with more is looked at.
const BUFFER_CHECK: Duration = Duration::from_secs(1);
/// A client that moves no byte for this long is closed, if others wait for its memory.
const STALL_TIMEOUT: Duration = Duration::from_secs(5);
/// memcached counts whole seconds, and so closes a connection up to a second late.
const IDLE_GRACE: Duration = Duration::from_millis(500);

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
}

impl Engine {
    pub(super) fn run_timers(&mut self, now: Timestamp) {
        let idle_timeout = self.shared().idle_timeout().map(|timeout| timeout + IDLE_GRACE);
        if std::mem::replace(&mut self.timers.idle_timeout, idle_timeout) != idle_timeout {
            self.sessions.select(Transport::Tcp, |_| true).into_iter().for_each(|id| {
                let session = self.sessions.get(id);
                session.into_iter().for_each(|session| self.timers.watch_idling(id, session, now));
            });
        }
        while let Some(id) = self.timers.pop_due(now) {
            let Some(session) = self.sessions.get(id) else { continue };
            session.timer = None;
            let quiet = now.since(session.active_at);
            let is_idle = session.is_settled() && !session.input_paused;
            if quiet >= STALL_TIMEOUT && self.memory.is_held_up_by(session) {
                self.dispatcher.metrics.add(Counter::DropMemory);
                self.abort(id);
            } else if is_idle
                && idle_timeout.is_some_and(|timeout| quiet >= timeout)
                && !session.input.is_in_value()
            {
                self.dispatcher.metrics.add(Counter::IdleCloses);
                self.abort(id);
            } else {
                // Less than the period, as the timer was set when it was last active.
                if quiet >= BUFFER_CHECK / 2 {
                    session.shrink();
                }
                self.timers.watch_idling(id, session, now);
                self.timers.watch_buffers(id, session, now);
            }
        }
    }
}
