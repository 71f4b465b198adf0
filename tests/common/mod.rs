//! A worker's share of the appliance, without sockets: for tests and benchmarks.

use std::sync::Arc;
use std::time::Duration;

use xdp_cache::Config;
use xdp_cache::internals::*;

pub const FRAME: usize = 1792;

pub fn key(number: u64) -> [u8; 16] {
    std::array::from_fn(|digit| b"0123456789abcdef"[(number >> (60 - 4 * digit)) as usize & 15])
}

/// A cache with 32-byte values, and the numbers of `entries` keys that it holds.
pub fn filled(memory: usize, entries: u64) -> (Arc<Shared>, Vec<u64>) {
    let table = Table::new(Geometry::new(&Config::new(memory)).unwrap(), 1).unwrap();
    let mut offered = 0;
    while table.stats().0.size < entries {
        for bytes in (offered..offered + entries.div_ceil(50)).map(key) {
            let key = table.key(&bytes);
            table.fill(
                key,
                table.write_version(key.hash).unwrap(),
                Meta { expires: u64::MAX, ..Meta::default() },
                &[b'v'; 32],
            );
        }
        offered += entries.div_ceil(50);
    }
    let value = &mut [0; MAX_VALUE];
    let cached = (0..offered)
        .filter(|&number| matches!(table.read(table.key(&key(number)), 0, value), Lookup::Hit(..)))
        .collect();
    (
        Arc::new(Shared::new(table, ReplyLimiter::new(vec![11211], None), Duration::from_secs(60))),
        cached,
    )
}

pub fn path() -> Path {
    Path::between(
        ([2; 6], "192.0.2.1:4000".parse().unwrap()),
        ([4; 6], "192.0.2.2:11211".parse().unwrap()),
    )
    .unwrap()
}

/// What memcached would answer to the fetches that the engine has queued, which are taken.
pub fn answer_fetches(engine: &mut Engine, answers: &mut Vec<u8>) {
    answers.clear();
    let backend = engine.backend(BackendId::MAIN);
    let asked = backend.unsent();
    for line in asked.split_inclusive(|&byte| byte == b'\n') {
        let mut put = |parts: &[&[u8]]| parts.iter().for_each(|part| answers.extend(*part));
        if let Some(keys) = line.strip_prefix(b"get") {
            for key in keys.chunks_exact(17) {
                put(&[b"VALUE", key, b" 0 32\r\n", &[b'v'; 32], b"\r\n"]);
            }
            put(&[b"END\r\n"]);
        } else {
            put(&[b"VA 32 f0 t-1 c1234567 k", &line[3..19], b"\r\n", &[b'v'; 32], b"\r\n"]);
        }
    }
    backend.sent(asked.len(), Timestamp(0));
}

/// Hands `answers` to the engine, and returns how many replies the worker then writes to `frame`.
pub fn finish_misses(
    engine: &mut Engine,
    responder: &mut Responder,
    answers: &[u8],
    frame: &mut [u8],
) -> usize {
    engine.backend_received(BackendId::MAIN, answers, Timestamp(0)).unwrap();
    let mut replies = 0;
    for _ in 0..engine.ready() {
        let Some((session, _)) = engine.next_ready(Timestamp(0)) else { continue };
        responder.send(engine, session, Timestamp(0), |write| {
            let len = write(frame);
            replies += usize::from(frame[..len].ends_with(b"vvv\r\nEND\r\n"));
            true
        });
    }
    replies
}

/// Fills each frame with a get.
pub fn write_gets(path: &Path, frames: &mut [Frame], mut next_key: impl FnMut() -> u64) {
    for frame in frames {
        let mut get = *b"get 0123456789abcdef\r\n";
        get[4..20].copy_from_slice(&key(next_key()));
        frame.len = path.write(frame.buffer, [&udp::header(1, 0, 1), &get], 0);
    }
}
