//! A batch of request frames in, replies in the same frames out. No sockets and no clock.

use bytes::BufMut;

use super::BATCH;
use crate::cache::Key;
use crate::engine::{BySession, Cached, Counter, Engine, SessionId, Timestamp};
use crate::net::datagram::{self, Layout, Path};
use crate::protocol::{self, MAX_KEY, ReplyFormat, udp};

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
    fn key<'a>(&self, frame: &'a [u8]) -> Key<'a> {
        let end = self.layout.payload().end - b"\r\n".len();
        Key { bytes: &frame[end - self.key_len as usize..end], hash: self.hash }
    }

    #[inline(always)]
    fn request_id(&self, frame: &[u8]) -> u16 {
        let start = self.layout.payload().start;
        u16::from_be_bytes([frame[start], frame[start + 1]])
    }

    #[inline(always)]
    fn format(&self) -> ReplyFormat {
        ReplyFormat::Classic { cas: self.cas, last: true }
    }
}

/// What the first walk learned of a frame.
#[derive(Clone, Copy)]
enum Parsed {
    Dropped,
    /// Not UDP, or not sound.
    Unknown,
    LoneGet(LoneGet),
    Other(Layout),
}

pub struct Responder {
    /// Where replies go.
    paths: BySession<Path>,
    ident: u16,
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

    /// Writes the reply's payload and returns its length; 0 if it comes later.
    #[inline(always)]
    fn get(
        &mut self,
        engine: &mut Engine,
        frame: &mut [u8],
        get: &LoneGet,
        now: Timestamp,
    ) -> usize {
        let key = get.key(frame);
        let longest = udp::CHUNK - ReplyFormat::CLASSIC_OVERHEAD - key.bytes.len();
        let item = match engine.look_up(key, &get.format(), now) {
            Cached::Hit(item) if item.is_none_or(|item| item.value.len() <= longest) => item,
            Cached::Hit(_) | Cached::Large(..) => {
                return self.other(engine, frame, get.layout, now);
            }
            Cached::Miss => return self.miss(engine, frame, get, now),
        };
        // The reply is about to overwrite the key.
        let kept_key = &mut self.key[..key.bytes.len()];
        kept_key.copy_from_slice(key.bytes);
        let header = udp::header(get.request_id(frame), 0, 1);
        let mut room = &mut frame[get.layout.payload().start..];
        let room_before = room.len();
        room.put_slice(&header);
        get.format().write(kept_key, item.as_ref(), &mut room);
        let len = room_before - room.len();
        engine.metrics().add(Counter::UdpHits);
        engine.metrics().add_many(Counter::BytesRead, get.layout.payload().len() as u64);
        engine.metrics().add_many(Counter::BytesWritten, len as u64);
        if !engine.shared().limiter.may_send(|| get.layout.source(frame).ip(), len, now) {
            engine.metrics().add(Counter::DropReplyLimit);
            return 0;
        }
        len
    }

    #[inline(never)]
    fn miss(&mut self, engine: &mut Engine, frame: &[u8], get: &LoneGet, now: Timestamp) -> usize {
        let session =
            engine.datagram_missed(get.request_id(frame), get.key(frame), get.format(), now);
        self.remember(session, frame, get.layout);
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
        let session = engine.datagram_received(&frame[layout.payload()], now);
        self.remember(session, frame, layout);
        0
    }

    #[inline(always)]
    fn remember(&mut self, session: Option<SessionId>, frame: &[u8], layout: Layout) {
        if let Some(id) = session {
            *self.paths.slot(id.index()) = Some(Path::back(frame, layout));
        }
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
