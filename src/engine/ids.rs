//! The names by which the engine's parts refer to each other's contents.

use crate::protocol::Protocol;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Transport {
    #[default]
    Tcp,
    Udp,
}

/// Names a session. Once that is closed the id names nothing, even if its index is used again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SessionId {
    /// The index, shifted left to make room for a bit that is set for a datagram.
    place: u32,
    pub(super) generation: u32,
}

impl SessionId {
    #[inline]
    pub(super) fn new(transport: Transport, index: u32, generation: u32) -> Self {
        Self { place: index << 1 | u32::from(transport == Transport::Udp), generation }
    }

    #[inline]
    pub(super) fn transport(self) -> Transport {
        if self.place & 1 == 1 { Transport::Udp } else { Transport::Tcp }
    }

    /// A small number that no other open session of the same transport has. Event loops index their
    /// own tables with it.
    #[inline]
    pub fn index(self) -> usize {
        self.place as usize >> 1
    }
}

/// What an event loop keeps with each session of one transport.
pub struct BySession<T>(Vec<Option<T>>);

impl<T> Default for BySession<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T> BySession<T> {
    /// What was last put at a [`SessionId::index`].
    #[inline]
    pub fn slot(&mut self, index: usize) -> &mut Option<T> {
        if self.0.len() <= index {
            self.0.resize_with(index + 1, || None);
        }
        &mut self.0[index]
    }
}

/// A place in the order of a session's replies.
pub type Slot = u64;

/// Says where one of memcached's replies is to go.
#[derive(Clone, Copy)]
pub struct Waiter {
    pub session: SessionId,
    pub slot: Slot,
}

/// Names one of a thread's backend connections, which are its connections to memcached.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct BackendId {
    pub protocol: Protocol,
    /// Large values have connections of their own, so that small requests do not queue behind them.
    pub bulk: bool,
}

impl BackendId {
    /// The connection that carries most fetches. It is the only one that is always open.
    pub const MAIN: Self = Self { protocol: Protocol::Text, bulk: false };
    pub const BINARY: Self = Self { protocol: Protocol::Binary, bulk: false };
    pub const ALL: [Self; 4] = [
        Self::MAIN,
        Self::BINARY,
        Self { protocol: Protocol::Text, bulk: true },
        Self { protocol: Protocol::Binary, bulk: true },
    ];

    /// Its place in [`BackendId::ALL`].
    #[inline]
    pub fn index(self) -> usize {
        self.protocol as usize + 2 * usize::from(self.bulk)
    }
}
