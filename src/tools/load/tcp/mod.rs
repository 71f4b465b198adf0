//! The load generator's TCP clients. The protocol is smoltcp's; this finds a segment's connection,
//! keeps the timers, and lends the buffers. No step takes time in proportion to the connections.
//!
//! Times are nanoseconds from any fixed start.
#![allow(unsafe_code, reason = "lends the memory of `buffers`")]

mod buffers;
mod clock;
mod connection;
mod driver;

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use foldhash::HashMap;

pub use connection::{ACK_DELAY_MS, Connection};

use crate::net::tcp::{Flow, Route, Segment};
use crate::net::{IPV4, IPV6};
use buffers::Buffers;
use connection::Common;

const NEVER: u64 = u64::MAX;
/// Frames hold no more.
const MAX_MTU: u16 = 1500;
/// After a timer that led to nothing.
const RETRY_DELAY: u64 = 1_000_000;

/// A connection's place. Once it has ended, a later one may get the same.
pub type ConnectionId = u32;

struct Slot<T> {
    connection: Option<Connection<T>>,
    /// The time of its earliest entry in the timer queue. A later deadline leaves that entry be,
    /// so a busy connection costs the queue one entry for each timeout, not for each segment.
    armed_at: u64,
    is_active: bool,
}

pub struct Stack<T> {
    // Before `buffers`, which its connections borrow.
    slots: Vec<Slot<T>>,
    buffers: Buffers,
    free: Vec<ConnectionId>,
    by_flow: HashMap<Flow, ConnectionId>,
    /// Connections that may have something to send.
    active: VecDeque<ConnectionId>,
    timers: BinaryHeap<Reverse<(u64, ConnectionId)>>,
    common: Common,
}

impl<T> Stack<T> {
    pub fn new(mtu: u16, is_v6: bool) -> Self {
        let headers = if is_v6 { IPV6 } else { IPV4 } + driver::TCP_HEADER;
        let mss = usize::from(mtu.min(MAX_MTU)) - headers;
        Self {
            slots: Vec::new(),
            buffers: Buffers::default(),
            free: Vec::new(),
            by_flow: HashMap::default(),
            active: VecDeque::new(),
            timers: BinaryHeap::new(),
            common: Common { interface: driver::interface(mss), mss, ident: 0 },
        }
    }

    #[inline]
    pub fn find(&self, flow: &Flow) -> Option<ConnectionId> {
        self.by_flow.get(flow).copied()
    }

    /// Whatever is done to it is sent by the next [`Stack::transmit`].
    #[inline]
    pub fn get(&mut self, id: ConnectionId) -> Option<&mut Connection<T>> {
        let slot = self.slots.get_mut(id as usize)?;
        if !std::mem::replace(&mut slot.is_active, true) {
            self.active.push_back(id);
        }
        slot.connection.as_mut()
    }

    pub fn connect(&mut self, route: Route, now: u64, data: T) -> Option<ConnectionId> {
        if self.free.is_empty() && self.buffers.reserve(self.slots.len()) {
            self.free.push(self.slots.len() as ConnectionId);
            self.slots.push(Slot { connection: None, armed_at: NEVER, is_active: false });
        }
        let id = *self.free.last().filter(|_| self.find(&route.flow()).is_none())?;
        // SAFETY: a free slot has no connection, and only a connection keeps a loan. Callers get
        // no more than a reference to one, so it ends before the buffers do.
        let buffers = unsafe { self.buffers.lend(id as usize) };
        let connection = Connection::new(&mut self.common, route, buffers, now, data)?;
        self.free.pop();
        self.by_flow.insert(connection.flow, id);
        self.slots[id as usize].connection = Some(connection);
        self.get(id).map(|_| id)
    }

    fn remove(&mut self, id: ConnectionId) -> Option<T> {
        let Connection { flow, data, .. } = self.slots[id as usize].connection.take()?;
        self.by_flow.remove(&flow);
        self.free.push(id);
        Some(data)
    }

    /// Gives a connection a segment, and overwrites its frame. Returns the length of an answer in
    /// that frame, or 0.
    #[inline]
    pub fn receive(
        &mut self,
        id: ConnectionId,
        frame: &mut [u8],
        segment: &Segment,
        now: u64,
    ) -> usize {
        self.get(id);
        let Some(connection) = &mut self.slots[id as usize].connection else { return 0 };
        connection.receive(&mut self.common, frame, segment, now)
    }

    /// Sends all that is due. `send` lends a frame to the writer that it is given, or returns false
    /// if it has none. `ended` is told of each connection that is gone.
    #[inline]
    pub fn transmit(
        &mut self,
        now: u64,
        mut send: impl FnMut(&mut dyn FnMut(&mut [u8]) -> usize) -> bool,
        mut ended: impl FnMut(T),
    ) {
        self.fire_timers(now);
        while let Some(&id) = self.active.front() {
            let slot = &mut self.slots[id as usize];
            if let Some(connection) = &mut slot.connection {
                let mut due = connection.due_at(&mut self.common, now);
                while due <= now {
                    let mut len = 0;
                    let had_frame = send(&mut |frame| {
                        len = connection.transmit(&mut self.common, frame, now);
                        len
                    });
                    if !had_frame {
                        // The others go first next time.
                        self.active.rotate_left(1);
                        return;
                    }
                    due = connection.due_at(&mut self.common, now);
                    if len == 0 {
                        due = due.max(now + RETRY_DELAY);
                    }
                }
                if connection.has_ended() {
                    self.remove(id).into_iter().for_each(&mut ended);
                } else {
                    self.arm(id, due);
                }
            }
            self.slots[id as usize].is_active = false;
            self.active.pop_front();
        }
    }

    #[inline]
    fn fire_timers(&mut self, now: u64) {
        while let Some(&Reverse((at, id))) =
            self.timers.peek().filter(|Reverse((at, _))| *at <= now)
        {
            self.timers.pop();
            if self.slots[id as usize].armed_at == at {
                self.slots[id as usize].armed_at = NEVER;
                self.get(id);
            }
        }
    }

    #[inline]
    fn arm(&mut self, id: ConnectionId, due: u64) {
        let slot = &mut self.slots[id as usize];
        if due < slot.armed_at {
            slot.armed_at = due;
            self.timers.push(Reverse((due, id)));
            if self.timers.len() > 4 * self.slots.len() + 64 {
                self.drop_superseded_timers();
            }
        }
    }

    #[cold]
    fn drop_superseded_timers(&mut self) {
        let armed = (0..).zip(&self.slots).filter(|(_, slot)| slot.armed_at != NEVER);
        self.timers = armed.map(|(id, slot)| Reverse((slot.armed_at, id))).collect();
    }
}
