//! TCP connections in user space. The protocol is smoltcp's; this finds a segment's connection,
//! keeps the timers, and lends the buffers. No step takes time in proportion to the connections.
//!
//! Times are nanoseconds from any fixed start.
#![allow(unsafe_code, reason = "lends and trims the memory of `buffers`")]

mod buffers;
mod clock;
mod connection;
mod driver;
mod gso;
mod segment;
#[cfg(test)]
mod tests;

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::ops::Range;

use foldhash::HashMap;

pub use connection::{ACK_DELAY_MS, Connection};
pub use gso::GSO_ROOM;
pub use segment::{Flow, Route, Segment, parse};

use buffers::Buffers;
use connection::Common;

const NEVER: u64 = u64::MAX;
/// How long buffers keep the pages that a transfer has made resident.
const TRIM_DELAY: u64 = 1_000_000_000;
/// After a timer that led to nothing.
const RETRY_DELAY: u64 = 1_000_000;

/// A connection's place. Once it has ended, a later one may get the same.
pub type ConnectionId = u32;

/// Segments, since the counts were last taken.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    pub retransmissions: u64,
    pub resets_sent: u64,
    pub resets_received: u64,
}

/// What [`Stack::transmit`] asks to write into.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Room {
    Frame,
    /// [`GSO_ROOM`] bytes, for a `virtio_net_hdr` and a frame that has yet to be cut into segments.
    Gso,
}

struct Slot<T> {
    connection: Option<Connection<T>>,
    /// The time of its earliest entry in the timer queue. A later deadline leaves that entry be,
    /// so a busy connection costs the queue one entry for each timeout, not for each segment.
    armed_at: u64,
    trim_at: u64,
    /// Its buffers have been used beyond their first pages.
    is_spread: bool,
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
    half_open: usize,
}

impl<T> Default for Stack<T> {
    fn default() -> Self {
        Self {
            slots: Vec::new(),
            buffers: Buffers::default(),
            free: Vec::new(),
            by_flow: HashMap::default(),
            active: VecDeque::new(),
            timers: BinaryHeap::new(),
            common: Common::default(),
            half_open: 0,
        }
    }
}

impl<T> Stack<T> {
    /// Has later connections probe an idle peer sooner than after a minute.
    pub fn set_keep_alive(&mut self, millis: Option<u64>) {
        self.common.keep_alive_ms = millis;
    }

    /// Has connections with so many bytes to deliver ask for [`Room::Gso`] first.
    #[inline]
    pub fn use_gso_from(&mut self, len: usize) {
        self.common.gso_from = Some(len);
    }

    pub fn len(&self) -> usize {
        self.by_flow.len()
    }

    pub fn half_open(&self) -> usize {
        self.half_open
    }

    pub fn take_counts(&mut self) -> Counts {
        std::mem::take(&mut self.common.counts)
    }

    #[inline]
    pub fn find(&self, flow: &Flow) -> Option<ConnectionId> {
        self.by_flow.get(flow).copied()
    }

    /// For prefetching: the memory that [`Stack::peek`] reads.
    #[inline]
    pub fn footprint(&self, id: ConnectionId) -> Range<usize> {
        let start = self.slots.as_ptr().wrapping_add(id as usize).addr();
        start..start + size_of::<Slot<T>>()
    }

    #[inline]
    pub fn peek(&self, id: ConnectionId) -> Option<&Connection<T>> {
        self.slots.get(id as usize)?.connection.as_ref()
    }

    pub fn ids(&self) -> Vec<ConnectionId> {
        self.by_flow.values().copied().collect()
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

    /// Makes a connection for a SYN, which is then to be given to [`Stack::receive`].
    pub fn accept(
        &mut self,
        frame: &[u8],
        segment: &Segment,
        mtu: u16,
        now: u64,
        data: T,
    ) -> Option<ConnectionId> {
        self.insert(Route::back(frame, segment), mtu, true, now, data)
    }

    pub fn connect(&mut self, route: Route, mtu: u16, now: u64, data: T) -> Option<ConnectionId> {
        self.insert(route, mtu, false, now, data)
    }

    fn insert(
        &mut self,
        route: Route,
        mtu: u16,
        is_passive: bool,
        now: u64,
        data: T,
    ) -> Option<ConnectionId> {
        if self.free.is_empty() && self.buffers.reserve(self.slots.len()) {
            self.free.push(self.slots.len() as ConnectionId);
            self.slots.push(Slot {
                connection: None,
                armed_at: NEVER,
                trim_at: NEVER,
                is_spread: false,
                is_active: false,
            });
        }
        let id = *self.free.last().filter(|_| self.find(&route.flow()).is_none())?;
        // SAFETY: a free slot has no connection, and only a connection keeps a loan. Callers get
        // no more than a reference to one, so it ends before the buffers do.
        let buffers = unsafe { self.buffers.lend(id as usize) };
        let connection =
            Connection::new(&mut self.common, route, buffers, mtu, is_passive, now, data)?;
        self.free.pop();
        self.by_flow.insert(connection.flow, id);
        self.slots[id as usize].connection = Some(connection);
        self.half_open += 1;
        self.get(id).map(|_| id)
    }

    /// Forgets a connection without a word to its peer.
    pub fn remove(&mut self, id: ConnectionId) -> Option<(Flow, T)> {
        let slot = self.slots.get_mut(id as usize)?;
        let connection = slot.connection.take()?;
        self.half_open -= usize::from(connection.is_half_open());
        let must_trim = std::mem::take(&mut slot.is_spread) || connection.wants_trim();
        let Connection { flow, data, .. } = connection;
        if must_trim {
            // SAFETY: the connection is gone, and the next starts with empty buffers.
            unsafe { self.buffers.trim(id as usize) };
        }
        slot.trim_at = NEVER;
        self.by_flow.remove(&flow);
        self.free.push(id);
        Some((flow, data))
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
        let was_half_open = connection.is_half_open();
        let len = connection.receive(&mut self.common, frame, segment, now);
        self.half_open -= usize::from(was_half_open && !connection.is_half_open());
        len
    }

    /// When [`Stack::transmit`] is next needed, if nothing arrives before.
    pub fn next_timer(&self) -> Option<u64> {
        self.timers.peek().map(|Reverse((at, _))| *at)
    }

    /// Sends all that is due. `send` lends room to the writer that it is given, or returns false if
    /// it has none; without a frame, so does this. `ended` is told of each connection that is gone.
    #[inline]
    pub fn transmit(
        &mut self,
        now: u64,
        mut send: impl FnMut(Room, &mut dyn FnMut(&mut [u8]) -> usize) -> bool,
        mut ended: impl FnMut(Flow, T),
    ) -> bool {
        self.fire_timers(now);
        while let Some(&id) = self.active.front() {
            let slot = &mut self.slots[id as usize];
            if let Some(connection) = &mut slot.connection {
                let mut due = connection.due_at(&mut self.common, now);
                while due <= now {
                    let mut len = 0;
                    let wants_gso = connection.wants_gso(&self.common);
                    let mut send_in = |room: Room| {
                        send(room, &mut |buffer| {
                            len = connection.transmit(&mut self.common, room, buffer, now);
                            len
                        })
                    };
                    if !(wants_gso && send_in(Room::Gso) || send_in(Room::Frame)) {
                        // The others go first next time.
                        self.active.rotate_left(1);
                        return false;
                    }
                    due = connection.due_at(&mut self.common, now);
                    if len == 0 {
                        due = due.max(now + RETRY_DELAY);
                    }
                }
                if connection.has_ended() {
                    self.remove(id).into_iter().for_each(|(flow, data)| ended(flow, data));
                } else {
                    self.arm(id, due, now);
                }
            }
            self.slots[id as usize].is_active = false;
            self.active.pop_front();
        }
        true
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
    fn arm(&mut self, id: ConnectionId, due: u64, now: u64) {
        let slot = &mut self.slots[id as usize];
        if let Some(connection) =
            slot.connection.as_mut().filter(|connection| connection.wants_trim())
        {
            if now >= slot.trim_at && connection.begin_trim() {
                // SAFETY: neither buffer holds a byte that is still wanted.
                unsafe { self.buffers.trim(id as usize) };
                (slot.trim_at, slot.is_spread) = (NEVER, true);
            } else if slot.trim_at == NEVER || now >= slot.trim_at {
                slot.trim_at = now + TRIM_DELAY;
            }
        }
        let due = due.min(slot.trim_at);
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
