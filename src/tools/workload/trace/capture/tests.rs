//! Conversations as memcached's protocol documents have them, and the records that they give.

use crate::tools::workload::trace::{Detail, Record, TraceOptions};

enum Packet<'a> {
    Request(&'a [u8]),
    Reply(&'a [u8]),
    /// A reply that the capture lacks.
    Lost(&'a [u8]),
}
use Packet::{Lost, Reply, Request};

/// A pcap file of one connection, with a packet every millisecond from second 1000.
fn capture(packets: &[Packet<'_>], is_udp: bool) -> Vec<u8> {
    let mut file = [0xa1b2_c3d4_u32, 0x0004_0002, 0, 0, 65535, 1].map(u32::to_le_bytes).concat();
    let mut sequences = [100, 900];
    for (at, packet) in packets.iter().enumerate() {
        let (Request(bytes) | Reply(bytes) | Lost(bytes)) = packet;
        let side = usize::from(!matches!(packet, Request(_)));
        let (hosts, ports) = ([[192, 0, 2, 1], [192, 0, 2, 2]], [5000, 11211]);
        let ip = etherparse::PacketBuilder::ethernet2([2; 6], [4; 6]).ipv4(
            hosts[side],
            hosts[1 - side],
            9,
        );
        let mut frame = Vec::new();
        if is_udp {
            let payload = [b"\0\x07\0\0\0\x01\0\0", *bytes].concat();
            ip.udp(ports[side], ports[1 - side]).write(&mut frame, &payload).unwrap();
        } else {
            ip.tcp(ports[side], ports[1 - side], sequences[side], 9)
                .write(&mut frame, bytes)
                .unwrap();
        }
        sequences[side] += bytes.len() as u32;
        if !matches!(packet, Lost(_)) {
            let len = frame.len() as u32;
            file.extend([1000, 1000 * at as u32, len, len].map(u32::to_le_bytes).concat());
            file.extend(frame);
        }
    }
    file
}

fn records(file: &[u8]) -> Vec<(String, Record)> {
    let (options, mut records) =
        (TraceOptions { capture_port: 11211, ..TraceOptions::default() }, Vec::new());
    _ = options.parse(Box::new(file), Detail::All, &mut |key, record| {
        records.push((key.escape_ascii().to_string(), record));
        Ok(())
    });
    records
}

/// Each key with its status and value size.
fn answers(packets: &[Packet<'_>], is_udp: bool) -> String {
    let show = |(key, record): &(String, Record)| {
        let status = record.status.map_or("?".into(), |status| format!("{status:?}"));
        format!(
            "{key}:{status}{}",
            record.value_size.map(|size| size.to_string()).unwrap_or_default()
        )
    };
    records(&capture(packets, is_udp)).iter().map(show).collect::<Vec<_>>().join(" ")
}

#[test]
fn replies_tell_sizes_and_absence_however_they_are_divided() {
    let requests = b"get a b c\r\nadd d 0 0 1\r\nx\r\ndelete e noreply\r\ntouch f 5\r\n\
        mg g v k q\r\nmg h v k q\r\nmg i v q\r\nmn\r\ngat 9 j k\r\n";
    let replies = b"VALUE b 0 5\r\nEND\r\n\r\nEND\r\nNOT_STORED\r\nNOT_FOUND\r\n\
        VA 2 kh\r\nxx\r\nMN\r\nVALUE k 0 1\r\nx\r\nEND\r\n";
    for at in 0..replies.len() {
        assert_eq!(
            answers(&[Request(requests), Reply(&replies[..at]), Reply(&replies[at..])], false),
            "a:Missing b:Done5 c:Missing d:Refused1 e:? f:Missing g:Missing h:Done2 i:Missing j:Missing k:Done1",
            "{at}"
        );
    }
    let datagrams = [Request(b"get a b\r\n"), Reply(b"VALUE a 0 3000\r\nxx"), Reply(b"END\r\n")];
    assert_eq!(answers(&datagrams, true), "a:Done3000 b:Missing");
}

#[test]
fn a_request_has_its_time_operation_and_ttl() {
    let packets = [
        Request(b"get a b\r\n"),
        Request(b"set c 0 60 2\r\nxx\r\nmg d v T9\r\nms e 1 T7\r\nx\r\nflush_all 3\r\n"),
    ];
    let records = records(&capture(&packets, false));
    let shown = records.iter().map(|(_, record)| {
        let name = format!("{:?}", record.operation);
        format!(
            "{} {:.3} {} {}",
            record.time.unwrap().as_millis(),
            name,
            record.exptime,
            record.continues
        )
    });
    assert_eq!(
        shown.collect::<Vec<_>>().join(", "),
        "1000000 Get 0 false, 1000000 Get 0 true, 1000001 Set 60 false, 1000001 Gat 9 false, \
         1000001 Met 7 false, 1000001 Flu 3 false"
    );
}

#[test]
fn a_reply_without_its_request_or_a_request_without_its_reply_tells_nothing() {
    let found = |key: &str| format!("VALUE {key} 0 1\r\nx\r\nEND\r\n").into_bytes();
    let late_start = [Request(b"get b\r\n"), Reply(&found("a")), Reply(&found("b"))];
    assert_eq!(answers(&late_start, false), "b:Done1");
    let dropped = [
        Request(b"get a\r\n"),
        Reply(b"END\r\n"),
        Request(b"get b\r\n"),
        Lost(&found("b")),
        Request(b"get c\r\n"),
        Reply(b"END\r\n"),
        Request(b"get d\r\n"),
        Reply(&found("d")),
    ];
    assert_eq!(answers(&dropped, false), "a:Missing b:? c:? d:Done1");
}

fn binary(magic: u8, opcode: u8, extras: &[u8], key: &[u8], value: &[u8]) -> Vec<u8> {
    let body = (extras.len() + key.len() + value.len()) as u8;
    let header = [magic, opcode, 0, key.len() as u8, extras.len() as u8, 0, 0, 0, 0, 0, 0, body];
    [&header[..], &[0; 12], extras, key, value].concat()
}

#[test]
fn a_quiet_binary_get_without_a_reply_is_a_miss_and_no_damage_panics() {
    let (getkq, noop, set) = (0x0d, 0x0a, 0x01);
    let requests = [
        binary(0x80, getkq, b"", b"a", b""),
        binary(0x80, getkq, b"", b"b", b""),
        binary(0x80, getkq, b"", b"c", b""),
        binary(0x80, noop, b"", b"", b""),
        binary(0x80, set, &[0, 0, 0, 0, 0, 0, 0, 60], b"d", b"xx"),
    ]
    .concat();
    let replies = [
        binary(0x81, getkq, &[0; 4], b"b", b"xyz"),
        binary(0x81, noop, b"", b"", b""),
        binary(0x81, set, b"", b"", b""),
    ]
    .concat();
    let packets = [Request(&requests), Reply(&replies)];
    assert_eq!(answers(&packets, false), "a:Missing b:Done3 c:Missing d:Done2");
    let file = capture(&packets, false);
    assert_eq!(records(&file)[3].1.exptime, 60);
    for at in 0..file.len() {
        let mut damaged = file.clone();
        damaged[at] ^= 0xff;
        assert!(records(&damaged).len() <= 4);
    }
}
