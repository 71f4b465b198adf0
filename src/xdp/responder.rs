//! A batch of request frames in, replies in the same frames out. No sockets and no clock.

use std::net::{IpAddr, Ipv4Addr};

use crate::cache::{Key, prefetch};
use crate::engine::{Counter, Engine, Now, SessionId};
use crate::packet::{self, Layout, Path};
use crate::protocol::{self, MAX_KEY, Shape, udp};

/// The most frames handled at a time.
pub const BATCH: usize = 64;

pub struct Frame<'a> {
    /// The packet and the room behind it, which must hold a full datagram.
    pub buffer: &'a mut [u8],
    /// The request's length on the way in; the reply's, or 0, on the way out.
    pub len: usize,
}

/// What the first pass learned of a frame.
#[derive(Clone, Copy, Default)]
enum Parsed {
    #[default]
    Dropped,
    LoneGet {
        layout: Layout,
        key_len: u8,
        cas: bool,
        hash: u64,
    },
    Other(Layout),
}

pub struct Responder {
    /// By session, where its replies go.
    peers: Vec<(Path, IpAddr)>,
    ident: u16,
    key: [u8; MAX_KEY],
}

impl Default for Responder {
    fn default() -> Self {
        Self { peers: Vec::new(), ident: 0, key: [0; MAX_KEY] }
    }
}

impl Responder {
    /// Answers each lone `get` that hits in place, and starts a session for everything else.
    ///
    /// The batch is walked several times, so that the cache misses of one walk overlap and are
    /// over by the next, and checksums do not wait on bytes that have only just been written.
    pub fn respond(&mut self, engine: &mut Engine, frames: &mut [Frame<'_>], now: Now) {
        for frame in frames.iter() {
            prefetch(frame.buffer.as_ptr().addr());
            prefetch(frame.buffer.as_ptr().addr() + 64);
        }
        let mut batch = [Parsed::Dropped; BATCH];
        let batch = &mut batch[..frames.len()];
        for (frame, parsed) in frames.iter().zip(batch.iter_mut()) {
            *parsed = parse(engine, &frame.buffer[..frame.len]);
        }
        for parsed in batch.iter() {
            if let Parsed::LoneGet { hash, .. } = parsed {
                engine.shared().table.prefetch_entry(*hash);
            }
        }
        for (frame, parsed) in frames.iter_mut().zip(batch.iter()) {
            frame.len = match *parsed {
                Parsed::Dropped => 0,
                Parsed::LoneGet { layout, key_len, cas, hash } => {
                    self.get(engine, frame.buffer, layout, (key_len.into(), cas, hash), now)
                }
                Parsed::Other(layout) => self.other(engine, frame.buffer, layout, now),
            };
        }
        for (frame, parsed) in frames.iter_mut().zip(batch.iter()) {
            if let (Parsed::LoneGet { layout, .. }, 1..) = (parsed, frame.len) {
                layout.turn_round(frame.buffer);
                self.ident = self.ident.wrapping_add(1);
                frame.len = layout.seal(frame.buffer, frame.len, self.ident);
            }
        }
    }

    /// Writes the reply's payload and returns its length; 0 if it comes later.
    #[inline]
    fn get(
        &mut self,
        engine: &mut Engine,
        frame: &mut [u8],
        layout: Layout,
        (key_len, cas, hash): (usize, bool, u64),
        now: Now,
    ) -> usize {
        let payload = layout.payload();
        let request_id = u16::from_be_bytes([frame[payload.start], frame[payload.start + 1]]);
        let (key_end, shape) = (payload.end - 2, Shape::Classic { cas, last: true });
        let key = Key { bytes: &frame[key_end - key_len..key_end], hash };
        let Some(item) = engine.look_up(key, now) else {
            let session = engine.datagram_missed(request_id, key, shape, now);
            self.remember(session, frame, layout);
            return 0;
        };
        if key_len + item.value.len() + Shape::CLASSIC_OVERHEAD > udp::CHUNK {
            return self.other(engine, frame, layout, now);
        }
        // The reply is about to overwrite the key.
        self.key[..key_len].copy_from_slice(key.bytes);
        let (header, mut room) = frame[payload.start..].split_at_mut(udp::HEADER);
        let room_before = room.len();
        shape.write(&self.key[..key_len], Some(&item), &mut room);
        let len = udp::HEADER + room_before - room.len();
        header.copy_from_slice(&udp::header(request_id, 0, 1));
        engine.tally().add(Counter::UdpHits);
        if !engine.shared().guard.may_send(|| layout.source(frame).ip(), len, now) {
            engine.tally().add(Counter::DropReplyLimit);
            return 0;
        }
        len
    }

    #[inline(never)]
    fn other(&mut self, engine: &mut Engine, frame: &[u8], layout: Layout, now: Now) -> usize {
        let session = engine.datagram_received(&frame[layout.payload()], now);
        self.remember(session, frame, layout);
        0
    }

    fn remember(&mut self, session: Option<SessionId>, frame: &[u8], layout: Layout) {
        let Some(index) = session.map(SessionId::index) else { return };
        if self.peers.len() <= index {
            self.peers.resize(index + 1, (Path::default(), Ipv4Addr::UNSPECIFIED.into()));
        }
        self.peers[index] = (Path::back(frame, layout), layout.source(frame).ip());
    }

    /// Writes out the sessions that have something to say. `send` lends a frame to the writer that
    /// it is given, or returns false if it has none.
    #[inline]
    pub fn drain(
        &mut self,
        engine: &mut Engine,
        now: Now,
        mut send: impl FnMut(&mut dyn FnMut(&mut [u8]) -> usize) -> bool,
    ) {
        for _ in 0..engine.ready() {
            let Some((session, _)) = engine.next_ready(now) else { continue };
            let (path, peer) = &self.peers[session.index()];
            engine.drain_datagrams(session, *peer, now, |parts| {
                self.ident = self.ident.wrapping_add(1);
                send(&mut |frame| path.write(frame, parts, self.ident))
            });
        }
    }
}

#[inline]
fn parse(engine: &mut Engine, frame: &[u8]) -> Parsed {
    let Some(layout) = packet::parse(frame) else {
        engine.tally().add(Counter::DropMalformed);
        return Parsed::Dropped;
    };
    if !engine.shared().guard.may_answer(layout.source(frame)) {
        engine.tally().add(Counter::DropReflection);
        return Parsed::Dropped;
    }
    let commands = udp::parse_request(&frame[layout.payload()]);
    let Some((key, cas)) = commands.and_then(|(_, commands)| protocol::lone_get(commands)) else {
        return Parsed::Other(layout);
    };
    let table = &engine.shared().table;
    let hash = table.key(key).hash;
    table.prefetch_set(hash);
    Parsed::LoneGet { layout, key_len: key.len() as u8, cas, hash }
}
