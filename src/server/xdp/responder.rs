//! A batch of request frames in, replies in the same frames out. No sockets and no clock.

use super::BATCH;
use crate::cache::Key;
use crate::engine::{BySession, Counter, DatagramRead, Engine, Served, SessionId, Timestamp};
use crate::net::datagram::{self, Layout, Path};
use crate::protocol::{self, MAX_KEY, udp};

pub struct Frame<'a> {
    /// The packet and the room behind it, which must hold a full datagram.
    pub buffer: &'a mut [u8],
    /// The request's length on the way in; the reply's, or 0, on the way out.
    pub len: usize,
}

/// A datagram that is one `get` or `gets` of one key.
#[derive(Clone, Copy)]
struct LoneGet {
    layout: Layout,
    hash: u64,
    key_len: u32,
    cas: bool,
}

impl LoneGet {
    #[inline(always)]
    fn copy_key<'a>(&self, frame: &[u8], to: &'a mut [u8; MAX_KEY]) -> &'a [u8] {
        let (end, len) = (self.layout.payload().end - b"\r\n".len(), self.key_len as usize);
        to[..len].copy_from_slice(&frame[end - len..end]);
        &to[..len]
    }

    #[inline(always)]
    fn request_id(&self, frame: &[u8]) -> u16 {
        let start = self.layout.payload().start;
        u16::from_be_bytes([frame[start], frame[start + 1]])
    }
}

/// What the first walk learned of a frame.
#[derive(Clone, Copy)]
enum Parsed {
    Dropped,
    /// It is not a valid UDP datagram.
    Unknown,
    LoneGet(LoneGet),
    Other(Layout),
}

pub struct Responder {
    /// Where each session's replies go.
    paths: BySession<Path>,
    ident: u16,
    /// A copy of the key that is being read, since its reply overwrites the request.
    key: [u8; MAX_KEY],
}

impl Default for Responder {
    fn default() -> Self {
        Self { paths: BySession::default(), ident: 0, key: [0; MAX_KEY] }
    }
}

impl Responder {
    /// Answers each lone `get` that hits in place, and starts a session for any other datagram.
    /// Frames that are not datagrams are left as they are, and their places returned as bits.
    ///
    /// The batch is walked several times, so that the cache misses of one walk overlap and are
    /// over by the next, and checksums do not wait on bytes that have only just been written.
    pub fn respond(
        &mut self,
        engine: &mut Engine,
        frames: &mut [Frame<'_>],
        now: Timestamp,
    ) -> u64 {
        let mut unknown = 0;
        let mut batch = [Parsed::Dropped; BATCH];
        let batch = &mut batch[..frames.len()];
        for (frame, parsed) in frames.iter().zip(batch.iter_mut()) {
            *parsed = parse(engine, &frame.buffer[..frame.len]);
        }
        engine.shared().table.prefetch_reads(batch.iter().filter_map(|parsed| match parsed {
            Parsed::LoneGet(get) => Some(get.hash),
            _ => None,
        }));
        for (at, (frame, parsed)) in frames.iter_mut().zip(batch.iter()).enumerate() {
            frame.len = match parsed {
                Parsed::Dropped => 0,
                Parsed::Unknown => {
                    unknown |= 1 << at;
                    frame.len
                }
                Parsed::LoneGet(get) => self.get(engine, frame.buffer, get, now),
                Parsed::Other(layout) => self.other(engine, frame.buffer, *layout, now),
            };
        }
        for (frame, parsed) in frames.iter_mut().zip(batch.iter()) {
            if let (Parsed::LoneGet(LoneGet { layout, .. }), 1..) = (parsed, frame.len) {
                layout.swap_addresses(frame.buffer);
                self.ident = self.ident.wrapping_add(1);
                frame.len = layout.finish_headers(frame.buffer, frame.len, self.ident);
            }
        }
        unknown
    }

    /// Has the engine write its reply over the request. Returns the payload's length, or 0 if the
    /// reply comes later.
    #[inline(always)]
    fn get(
        &mut self,
        engine: &mut Engine,
        frame: &mut [u8],
        get: &LoneGet,
        now: Timestamp,
    ) -> usize {
        let key = Key { bytes: get.copy_key(frame, &mut self.key), hash: get.hash };
        let read = DatagramRead { request_id: get.request_id(frame), key, cas: get.cas };
        let (headers, room) = frame.split_at_mut(get.layout.payload().start);
        match engine.datagram_read(read, room, || get.layout.source(headers).ip(), now) {
            Served::InFrame(len) => return len,
            Served::Later(session) => self.remember(session, frame, get.layout),
            Served::Dropped => {}
        }
        0
    }

    #[inline(never)]
    fn other(
        &mut self,
        engine: &mut Engine,
        frame: &[u8],
        layout: Layout,
        now: Timestamp,
    ) -> usize {
        if let Some(session) = engine.datagram_received(&frame[layout.payload()], now) {
            self.remember(session, frame, layout);
        }
        0
    }

    #[inline(never)]
    fn remember(&mut self, session: SessionId, frame: &[u8], layout: Layout) {
        *self.paths.slot(session.index()) = Some(Path::back(frame, layout));
    }

    /// Writes out what a datagram's session has to say. `send` lends a frame to the writer that it
    /// is given, or returns false if it has none.
    #[inline]
    pub fn send(
        &mut self,
        engine: &mut Engine,
        session: SessionId,
        now: Timestamp,
        mut send: impl FnMut(&mut dyn FnMut(&mut [u8]) -> usize) -> bool,
    ) {
        let Some(path) = &*self.paths.slot(session.index()) else { return };
        engine.drain_datagrams(
            session,
            || path.destination(),
            now,
            |parts| {
                self.ident = self.ident.wrapping_add(1);
                send(&mut |frame| path.write(frame, parts, self.ident))
            },
        );
    }
}

#[inline]
fn parse(engine: &mut Engine, frame: &[u8]) -> Parsed {
    let Some(layout) = datagram::parse(frame) else { return Parsed::Unknown };
    if !engine.shared().limiter.may_answer(layout.source(frame)) {
        engine.metrics().add(Counter::DropReflection);
        return Parsed::Dropped;
    }
    let commands = udp::parse_request(&frame[layout.payload()]);
    let Some((key, cas)) = commands.and_then(|(_, commands)| protocol::lone_get(commands)) else {
        return Parsed::Other(layout);
    };
    let table = &engine.shared().table;
    let hash = table.key(key).hash;
    table.prefetch_shard(hash);
    Parsed::LoneGet(LoneGet { layout, hash, key_len: key.len() as u32, cas })
}
