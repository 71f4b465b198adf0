//! What must hold of each parser for any input. The fuzzers and the seeded tests share these.

#[path = "tcp.rs"]
mod tcp;

use std::io::Write;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use xdp_cache::Config;
use xdp_cache::internals::*;

const DIALECT: Dialect = Dialect { item_size_max: 300, ..Dialect::DEFAULT };
const DIALECTS: [Dialect; 3] = [
    DIALECT,
    Dialect { syntax: Syntax::EarlyMeta, miss_echoes: false, ..DIALECT },
    Dialect { syntax: Syntax::Strict, get_flushes: false, extstore: true, ..DIALECT },
];
/// Longer lines are treated differently by how they arrive, as memcached treats them.
const MAX_STREAM: usize = 2000;
const BINARY_SET: &[u8] = b"\x80\x01\0\x01\x08\0\0\0\0\0\0\x0aopaq\0\0\0\0\0\0\0\0flagtimekv";
const BINARY_GET: &[u8] = b"\x80\x0d\0\x01\0\0\0\0\0\0\0\x01opaq\0\0\0\0\0\0\0\0k";

pub type Check = fn(&[u8]);

/// Each target's name, check and well-formed inputs to start from.
pub fn targets() -> Vec<(&'static str, Check, Vec<Vec<u8>>)> {
    let list = |seeds: &[&[u8]]| seeds.iter().map(|seed| seed.to_vec()).collect();
    let frame = |from: &str, to: &str, commands: &[u8]| {
        let (path, mut frame) = (
            Path::between(([2; 6], from.parse().unwrap()), ([4; 6], to.parse().unwrap())).unwrap(),
            vec![0; 200],
        );
        let len = path.write(&mut frame, [&udp::header(1, 0, 1), commands], 0);
        frame[..len].to_vec()
    };
    let frames = vec![
        frame("192.0.2.1:9", "192.0.2.2:11211", b"get k\r\n"),
        frame("[2001:db8::1]:9", "[2001:db8::2]:11211", b"gets k k\r\n"),
    ];
    let header = [
        0xa1b2_c3d4_u32,
        0x0004_0002,
        0,
        0,
        65535,
        1,
        0,
        0,
        frames[0].len() as u32,
        frames[0].len() as u32,
    ];
    let capture = [&header.map(u32::to_le_bytes).concat()[..], &frames[0]].concat();
    vec![
        ("packet", packet, frames),
        ("tcp", tcp::check, tcp::seeds()),
        ("text", stream, list(&[b"gets a b  \r\nset k 1 2 3 noreply\r\nabc\r\ncas k 0 0 1 5\r\nx\r\ngat 5 a b\r\n", b"delete k 0\r\nincr k 1\r\ntouch k 1\r\nflush_all 9\r\nstats detail\r\nwatch\r\nset k 0 0 301\r\n"])),
        ("meta", |input| stream(&[b"m", input].concat()), list(&[b"g YQ== b v k Oab q\r\nms k 2 T1 I C5\r\nhi\r\nmd Yg== b q\r\nma k N0\r\nme YQo= b\r\nmn\r\nms k q S1\r\nx\r\nms k 301\r\n"])),
        ("binary", |input| stream(&[b"\x80", input].concat()), vec![[&BINARY_SET[1..], BINARY_GET].concat()]),
        ("replies", replies, list(&[
            b"\0VA 1 f0 t9 c1 ka\r\nx\r\nEN ke\r\nEN kf\r\nVA 1 f2 t-1 c3 kb X W\r\ny\r\nSTORED\r\nVA 1 f0 t5 c4 kd\r\nz\r\nHD\r\nMN\r\nOK\r\nSTAT a 1\r\nEND\r\nMN\r\n",
            b"\x04VALUE a 0 1 7\r\nx\r\nVALUE f 3 2 8\r\nyz\r\nEND\r\nEN kb\r\nSTORED\r\nEN kd\r\n",
            b"\x01\x81\x01\0\0\0\0\0\0\0\0\0\x02opaq\0\0\0\0\0\0\0\0no",
            b"\0STAT 5:addr tcp:192.0.2.1:9\r\nSTAT 5:listen_addr tcp6:[::]:1\r\nSTAT 5:state conn_listening\r\nSTAT item_size_max 9\r\nSTAT oldest 70\r\nSTAT uptime 1\r\nSTAT time 1\r\n",
        ])),
        ("trace", trace, [list(&[b"\0title\n7\n8\n", b"\x01t;key\r\n1;\"a\"\r\n2;b\r\n", b"\x000,a,1,9,4,get,0\n", b"\0\xff\xfe7\0\n\0", &[0; 49]]), vec![[b"\0", &capture[..]].concat()]].concat()),
    ]
}

fn engine() -> Engine {
    static SHARED: LazyLock<std::sync::Mutex<Vec<Arc<Shared>>>> = LazyLock::new(Default::default);
    let mut pool = SHARED.lock().unwrap();
    if pool.iter().all(|shared| Arc::strong_count(shared) > 1) {
        let table = Table::new(Geometry::new(&Config::new(1 << 20)).unwrap(), 0).unwrap();
        pool.push(Arc::new(Shared::new(table, ReplyLimiter::default(), Duration::from_secs(60))));
    }
    let shared = pool.iter().find(|shared| Arc::strong_count(shared) == 1).unwrap();
    shared.table.clear();
    Engine::connected(shared.clone())
}

fn assert_nothing_is_left_held(engine: &mut Engine) {
    BackendId::ALL.into_iter().for_each(|id| engine.backend_closed(id, &"closed", Timestamp(0)));
    // The table is rightly paused until memcached has answered again.
    assert!(engine.backend(BackendId::MAIN).should_connect(Timestamp(0)));
    engine.backend_received(BackendId::MAIN, b"MN\r\n", Timestamp(0)).unwrap();
    assert!(engine.shared().table.holds() == 0 && !engine.shared().table.is_paused());
}

/// Every reply to a frame is itself a sound frame that goes back to the sender.
fn packet(input: &[u8]) {
    let mut request = input[..input.len().min(1792)].to_vec();
    // Half the time the IPv4 checksums are mended, so that the rest of the frame gets looked at.
    if request.len() > 42 && request[0] & 1 == 0 && request[12..14] == [8, 0] {
        request[24..26].fill(0);
        let sum = request[14..34]
            .chunks(2)
            .map(|pair| u32::from(pair[0]) << 8 | u32::from(pair[1]))
            .sum::<u32>();
        request[24..26].copy_from_slice(&(!((sum % 0xffff) as u16)).to_be_bytes());
        request[40..42].fill(0);
    }
    let (mut engine, mut responder, mut buffer) = (engine(), Responder::default(), [0; 1792]);
    let table = &engine.shared().table;
    table.fill(
        table.key(b"k"),
        table.write_version(table.key(b"k").hash).unwrap(),
        Meta { expires: 9, ..Meta::default() },
        &input[..input.len().min(1500)],
    );
    let check = |reply: &[u8]| {
        let (asked, layout) = (parse_frame(&request).unwrap(), parse_frame(reply).unwrap());
        assert!(
            reply[..6] == request[6..12]
                && layout.destination_port(reply) == asked.source(&request).port()
        );
        assert!(
            layout.payload().len() <= 1400
                && reply[layout.payload()][..2] == request[asked.payload()][..2]
        );
    };
    buffer[..request.len()].copy_from_slice(&request);
    let mut frames = [Frame { buffer: &mut buffer, len: request.len() }];
    let others = responder.respond(&mut engine, &mut frames, Timestamp(0));
    if frames[0].len > 0 && others == 0 {
        check(&frames[0].buffer[..frames[0].len]);
    }
    for _ in 0..engine.ready() {
        let Some((session, _)) = engine.next_ready(Timestamp(0)) else { continue };
        responder.send(&mut engine, session, Timestamp(0), |write| {
            let len = write(&mut buffer);
            check(&buffer[..len]);
            true
        });
    }
    assert_nothing_is_left_held(&mut engine);
}

/// A stream means the same however it is split.
fn stream(input: &[u8]) {
    let input = &input[..input.len().min(MAX_STREAM)];
    for dialect in DIALECTS {
        assert_eq!(
            requests(input, input.len(), dialect),
            requests(input, 1 + input.len() % 7, dialect)
        );
    }
}

fn requests(input: &[u8], step: usize, dialect: Dialect) -> Vec<String> {
    let (mut decoder, mut scratch, mut seen, mut start, mut end) =
        (Decoder::default(), Scratch::default(), Vec::new(), 0, 0);
    while end < input.len() {
        end = input.len().min(end + step);
        while let Some((used, request)) =
            decoder.decode(&input[start.min(end)..end], dialect, &mut scratch)
        {
            assert!(used > 0);
            start += used;
            seen.push(format!("{request:?}"));
            match request {
                Request::Read(key, _) => assert!(
                    (1..=250).contains(&key.len())
                        && !key.iter().any(|byte| b" \n\0".contains(byte))
                ),
                Request::Forward(forward) => assert_means_the_same_again(&forward, dialect),
                Request::Close(..) => return seen,
                _ => {}
            }
        }
    }
    seen
}

/// What memcached is sent is exactly one command, and it writes what was held.
fn assert_means_the_same_again(forward: &Forward<'_>, dialect: Dialect) {
    let head =
        forward.head.strip_prefix(b"mn\r\n").filter(|_| dialect.extstore).unwrap_or(forward.head);
    if forward.protocol == Protocol::Text {
        let line = head.strip_suffix(b"\r\n").unwrap();
        assert!(line.len() <= 2048 && !line.contains(&b'\n'));
        assert!(dialect.syntax == Syntax::Strict || !line.contains(&0));
    }
    let (sent, mut scratch) = ([head, forward.body].concat(), Scratch::default());
    match Decoder::default().decode(&sent, dialect, &mut scratch) {
        Some((used, Request::Forward(again))) => {
            assert_eq!((used, again.effect), (sent.len(), forward.effect))
        }
        other => panic!("{} reads as {other:?}", sent.escape_ascii()),
    }
}

/// Whatever memcached says, clients get the same however it is split, and no hold is left.
fn replies(input: &[u8]) {
    let Some((&choice, bytes)) = input.split_first() else { return };
    // By itself, as the engine's corrections depend on what earlier inputs have counted.
    assert_eq!(stats::rewrite(bytes, |_, _| None), bytes);
    assert!(stats::rewrite(bytes, |_, _| Some(0)).len() <= bytes.len() + bytes.len() / 8);
    let stats = ServerStats::parse(bytes);
    let (_, sockets) =
        (Settings::of(&stats, &stats, DIALECT), Sockets::of(&stats, &stats).unwrap_or_default());
    assert!(sockets.foreign(&[None], &[]).len() <= sockets.peers.len());
    let (backend, asked) = match choice % 2 {
        0 => (BackendId::MAIN, b"gets a e f\r\nmg b v t k\r\nset c 0 0 1\r\nx\r\ngat 1 d\r\nmd e q\r\nflush_all\r\nstats items\r\n".to_vec()),
        _ => (BackendId::BINARY, [BINARY_SET, b"\x80\x14", &BINARY_GET[2..]].concat()),
    };
    let deletions = b"abdef".map(|key| [b"delete ", &[key][..], b"\r\n"].concat()).concat();
    let deleted = b"DELETED\r\n".repeat(5);
    let outputs = [bytes.len().max(1), 1 + usize::from(choice) / 2].map(|step| {
        let mut engine = engine();
        engine.bypass_cache(choice & 4 != 0, u32::MAX);
        // Clears any stale mark that an earlier input left.
        for (commands, answers) in [(&deletions[..], &deleted[..]), (&asked, b"")] {
            let id = engine.open_stream();
            engine.stream_received(id, commands, Timestamp(0));
            engine.next_ready(Timestamp(0));
            engine.backend_received(BackendId::MAIN, answers, Timestamp(0)).unwrap();
            if answers.is_empty() {
                let _ = bytes
                    .chunks(step)
                    .try_for_each(|chunk| engine.backend_received(backend, chunk, Timestamp(0)));
                assert_nothing_is_left_held(&mut engine);
                return engine.stream_output(id).to_vec();
            }
            engine.close(id);
            engine.next_ready(Timestamp(0));
        }
        unreachable!()
    });
    assert_eq!(outputs[0], outputs[1]);
}

/// A trace reads the same compressed, and an error is one line.
fn trace(input: &[u8]) {
    let Some((&choice, bytes)) = input.split_first() else { return };
    let format = [
        Format::Auto,
        Format::Auto,
        Format::Lines,
        Format::Twitter,
        Format::Pcap,
        Format::OracleGeneral,
    ][usize::from(choice) % 6];
    let column = [None, Some("2"), Some("key")][usize::from(choice) / 6 % 3].map(Into::into);
    let options = TraceOptions { format, column, capture_port: 11211, ..TraceOptions::default() };
    let read = |bytes: &[u8]| {
        let mut keys = Vec::new();
        let result =
            options.read_from(Box::new(bytes), &mut |key, write| keys.push((key.to_vec(), write)));
        assert!(
            result
                .as_ref()
                .map_or_else(|error| !error.to_string().contains('\n'), |_| !keys.is_empty())
        );
        result.ok().map(|_| keys)
    };
    // An archive may unpack to any size, and one inside another is not opened.
    if !matches!(bytes, [0x1f, 0x8b, ..] | [0x28, 0xb5, ..] | [_, 0x2a, 0x4d, ..]) {
        let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::none());
        gzip.write_all(bytes).unwrap();
        assert!(read(bytes) == read(&gzip.finish().unwrap()));
    }
}
