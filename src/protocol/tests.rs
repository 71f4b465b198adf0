use super::*;

const DIALECT: Dialect = Dialect { item_size_max: 100, ..Dialect::DEFAULT };

/// One word for each request in `input`, fed `step` bytes at a time.
fn transcript(input: &[u8], step: usize) -> Vec<String> {
    let (mut decoder, mut scratch, mut seen) = (Decoder::default(), Scratch::default(), Vec::new());
    let (mut start, mut end) = (0, 0);
    while end < input.len() {
        end = input.len().min(end + step);
        while let Some((used, request)) =
            decoder.decode(&input[start.min(end)..end], DIALECT, &mut scratch)
        {
            start += used;
            seen.push(match request {
                Request::Read(key, _) => format!("read {}", key.escape_ascii()),
                Request::Answer(bytes, _) => {
                    format!("answer {}", bytes.trim_ascii().escape_ascii())
                }
                Request::Close(..) => return [seen, vec!["close".into()]].concat(),
                Request::Tunnel(line, _) => format!("tunnel {}", line.trim_ascii().escape_ascii()),
                Request::Forward(Forward { head, effect, .. }) => {
                    let held = match effect {
                        Effect::None => "nothing".into(),
                        Effect::Write(key, _) => key.escape_ascii().to_string(),
                        Effect::Flush(delay) => format!("all at {delay}"),
                    };
                    format!("send {} holding {held}", head.trim_ascii().escape_ascii())
                }
            });
        }
    }
    seen
}

#[test]
fn commands_are_understood_however_they_are_split() {
    let cases: &[(&[u8], &[&str])] = &[
        (b"  get a  b \nmg c v\r\n", &["read a", "read b", "read c"]),
        (b"get a\0b c\r\n", &["read a"]),
        (b"set k +1 007 4294967297\tzz noreply\r\nx\r\n", &["send set k 1 7 1 holding k"]),
        (b"gat 5 a b\r\n", &["send gat 5 a holding a", "send gat 5 b holding b"]),
        (b"md Zm!9v bxyz\r\n", &["send md Zm9v bxyz holding foo"]),
        (b"md Zm9 b\r\n", &["send md ! b holding "]),
        (
            b"mg k h\r\nmg k T1\r\nmg k E9\r\n",
            &["send mg k h holding nothing", "send mg k T1 holding k", "send mg k E9 holding k"],
        ),
        (b"delete noreply\r\n", &["send delete noreply holding noreply"]),
        (
            b"flush_all 9 noreply\r\nflush_all x\r\n",
            &[
                "send flush_all 9 noreply holding all at 9",
                "answer CLIENT_ERROR invalid exptime argument",
            ],
        ),
        (
            b"set k x 0 8\r\ndelete v\r\ndelete w\r\n",
            &[
                "answer CLIENT_ERROR bad command line format",
                "answer ERROR",
                "send delete w holding w",
            ],
        ),
        (b"watch fetchers\r\nGET / HTTP/1.1\r\nget a\r\n", &["tunnel watch fetchers", "close"]),
        (
            &[b"set k 0 0 101\r\n", &[b'\n'; 103][..], b"get a\r\n"].concat(),
            &["send delete k holding k", "read a"],
        ),
    ];
    for (input, expected) in cases {
        for step in 1..=input.len() {
            assert_eq!(transcript(input, step), *expected, "{} by {step}", input.escape_ascii());
        }
    }
}

#[test]
fn only_retrieval_lines_may_be_long() {
    assert_eq!(transcript(&[b'x'; 2049], 100), ["close"]);
    assert_eq!(transcript(&[b"get", &b" k".repeat(5000)[..], b"\r\n"].concat(), 100).len(), 5000);
    assert_eq!(transcript(&[b"get ", &vec![b' '; 8 << 20][..]].concat(), 4096), ["close"]);
}

#[test]
fn a_value_cannot_pass_for_a_fence() {
    let sentinel = Sentinel::new(1, 2);
    let stream = b"VA 4\r\nMN\r\n\r\nMN\r\nHD\r\n";
    let quiet = framing_of(b"mg k v q T1\r\n", DIALECT);
    assert_eq!(quiet.split(stream, &sentinel), Ok(Some((&stream[..12], 16))));
    assert!((0..16).all(|len| quiet.split(&stream[..len], &sentinel) == Ok(None)));
    assert_eq!(Framing::Single.split(b"VA x\r\n", &sentinel), Err(Garbled));
}

#[test]
fn a_fetch_reply_is_read_only_once_whole_and_only_for_its_key() {
    use fetch::{Fetched, parse_reply};
    let item = Item {
        value: b"\r\n",
        flags: 5,
        cas: u64::MAX,
        ttl: Ttl::Never,
        base64_key: false,
        recache: Recache::default(),
    };
    let won = Recache { stale: true, won: true, taken: false };
    let found = |middle: &str| {
        format!("VA 2 f5 {middle}\r\n\r\n\r\n").replace("CAS", "18446744073709551615")
    };
    let error = "SERVER_ERROR refcount overflow during fetch\r\n";
    for (reply, expected) in [
        (found("t-1 cCAS ka"), Fetched::Found(item)),
        (found("t7 cCAS ka"), Fetched::Found(Item { ttl: Ttl::Seconds(7), ..item })),
        (found("t-1 cCAS ka h0"), Fetched::FirstRead(item)),
        (found("t-1 cCAS ka h1"), Fetched::Found(item)),
        (found("t-1 cCAS ka X W"), Fetched::Found(Item { recache: won, ..item })),
        (found("t-1 cCAS kYQ== b"), Fetched::Found(Item { base64_key: true, ..item })),
        ("EN ka\r\n".into(), Fetched::Absent),
        (error.into(), Fetched::Failed(error.as_bytes())),
    ] {
        let stream = format!("{reply}EN\r\n").into_bytes();
        assert_eq!(parse_reply(&stream, b"a"), Ok(Some((expected, reply.len()))), "{reply}");
        assert!((0..reply.len()).all(|len| parse_reply(&stream[..len], b"a") == Ok(None)));
    }
    for middle in [
        "t-1 c9 kb",
        "t-1 c9 kab",
        "t-1 c9 kb X",
        "t-1 c9 ka Q",
        "t-12 c9 ka",
        "t-1 cCAS0 ka",
        "t-1 c ka",
    ] {
        assert_eq!(parse_reply(found(middle).as_bytes(), b"a"), Err(Garbled), "{middle}");
    }
    assert_eq!(parse_reply(b"VA 1 f5 t-1 c9 ka\r\nlong\r\n", b"a"), Err(Garbled));
}

fn framing_of(command: &[u8], dialect: Dialect) -> Framing {
    match Decoder::default().decode(command, dialect, &mut Scratch::default()) {
        Some((_, Request::Forward(forward))) => forward.framing,
        other => panic!("{} reads as {other:?}", command.escape_ascii()),
    }
}

#[test]
fn a_reply_passes_only_for_its_own_request() {
    let packet = |magic: u8, opcode: u8, opaque: &[u8], key: &[u8]| {
        let len = key.len() as u8;
        [&[magic, opcode, 0, len, 0, 0, 0, 0, 0, 0, 0, len], opaque, &[0; 8], key].concat()
    };
    let text: [(&[u8], &[u8]); 12] = [
        (b"set a 0 0 1\r\nx\r\n", b"STORED\r\n"),
        (b"delete a\r\n", b"DELETED\r\n"),
        (b"incr a 1\r\n", b"7\r\n"),
        (b"touch a 1\r\n", b"TOUCHED\r\n"),
        (b"version\r\n", b"VERSION 1.6.18\r\n"),
        (b"gat 1 a\r\n", b"VALUE a 0 1\r\nx\r\nEND\r\n"),
        (b"gat 1 b\r\n", b"VALUE b 0 1\r\nx\r\nEND\r\n"),
        (b"mg a T1 v k\r\n", b"VA 1 ka\r\nx\r\n"),
        (b"mg b T1 v k\r\n", b"VA 1 kb\r\nx\r\n"),
        (b"md a O1\r\n", b"HD O1\r\n"),
        (b"md a O2\r\n", b"HD O2\r\n"),
        (b"me a\r\n", b"ME a exp=-1\r\n"),
    ];
    let binary = [(0x04, b"1111"), (0x04, b"2222"), (0x0c, b"1111")].map(|(opcode, opaque)| {
        (packet(0x80, opcode, opaque, b"\n"), packet(0x81, opcode, opaque, b""))
    });
    let pairs: Vec<(&[u8], &[u8])> = text
        .into_iter()
        .chain(binary.iter().map(|(request, reply)| (&request[..], &reply[..])))
        .collect();
    let sentinel = Sentinel::new(1, 2);
    for &(request, own) in &pairs {
        let framing = framing_of(request, DIALECT);
        assert_eq!(framing.split(own, &sentinel), Ok(Some((own, own.len()))));
        let others = pairs.iter().map(|&(_, reply)| reply).filter(|&reply| reply != own);
        for other in others.chain([b"ERROR\r\n", expected::GET_OUT_OF_MEMORY]) {
            let stream = [other, &[b'\n'; 24]].concat();
            assert_eq!(
                framing.split(&stream, &sentinel),
                Err(Garbled),
                "{framing:?} {}",
                other.escape_ascii()
            );
        }
    }
    for (request, replies) in [
        ("delete a noreply\r\n", "DELETED\r\nDELETED\r\nMN\r\n"),
        ("stats\r\n", "VA 1\r\nx\r\nMN\r\n"),
        ("gat 1 a\r\n", "VALUE a 0 1\r\nxyzEND\r\n"),
    ] {
        let framing = framing_of(request.as_bytes(), DIALECT);
        assert_eq!(framing.split(replies.as_bytes(), &sentinel), Err(Garbled), "{request}");
    }
    for reply in ["EN kb\r\n", "EN kab\r\n", "SERVER_ERROR out of memory storing object\r\n"] {
        assert_eq!(fetch::parse_reply(reply.as_bytes(), b"a"), Err(Garbled), "{reply}");
    }
}

#[test]
fn a_value_that_extstore_could_not_read_is_told_from_one_that_imitates_it() {
    use fetch::{Fetched, parse_reply};
    let tag = " O0000000000000002";
    // Among these lengths are those at which a line's end falls where the value's would.
    for len in 0..200 {
        let line = format!("VA {len} f0 t-1 c9 ka{tag}\r\n");
        let failure = format!("{line}{line}EN ka{tag}\r\n");
        let stream = failure.clone() + &"\r\n".repeat(100);
        let failed = Fetched::Failed(expected::GET_OUT_OF_MEMORY);
        assert_eq!(parse_reply(stream.as_bytes(), b"a"), Ok(Some((failed, failure.len()))));
        assert!(
            (0..failure.len()).all(|end| parse_reply(&stream.as_bytes()[..end], b"a") == Ok(None))
        );
    }
    let value = "VA 27 f0 t-1 c9 ka\r\nEN ka\r\n";
    for tag in ["", tag] {
        let reply = format!("VA 27 f0 t-1 c9 ka{tag}\r\n{value}\r\n");
        let parsed = parse_reply(reply.as_bytes(), b"a");
        assert!(
            matches!(parsed, Ok(Some((Fetched::Found(item), _))) if item.value == value.as_bytes())
        );
    }
}

#[test]
fn a_dialect_survives_being_shared() {
    let (shared, default) = (AtomicDialect::default(), Dialect::DEFAULT);
    for dialect in [
        Dialect { item_size_max: 1 << 30, idle_timeout: 7, ..default },
        Dialect { syntax: Syntax::EarlyMeta, miss_echoes: false, ..default },
        Dialect { syntax: Syntax::Strict, get_flushes: false, ..default },
        Dialect { extstore: true, ..default },
        Dialect { limits_buffers: true, ..default },
        Dialect { speaks_binary: false, ..default },
    ] {
        shared.store(dialect);
        assert_eq!(shared.load(), dialect);
    }
}
