//! A peer that sends any segments at any times, against a worker's borrowed connection.

use etherparse::{NetSlice, PacketBuilder, SlicedPacket, TcpOptionElement, TransportSlice};
use xdp_cache::internals::{Route, TcpConnection, TcpState, parse_segment};

/// Both streams start close to where sequence numbers wrap.
const FIRST: u32 = u32::MAX - 3000;
const SYN: u8 = 1;
const ACK: u8 = 2;
const FIN: u8 = 4;
const RST: u8 = 8;
const SACK: u8 = 16;
const OLD_TIMESTAMP: u8 = 32;

/// The first eight bytes choose the connection's options. Each step is then eight bytes: flags, how
/// far the sequence number and the acknowledgement are from the expected ones, a shift for both,
/// the window, the lengths of the segment and of the reply, and a pause.
pub fn seeds() -> Vec<Vec<u8>> {
    let step = |flags: u8, ahead: i8, behind: i8, len: u8, pause: u8| {
        [flags, ahead as u8, behind as u8, 4, 255, len, len, pause]
    };
    let plain = [step(ACK, 0, 0, 4, 20), step(ACK, 0, 0, 200, 28), step(ACK, 0, 0, 0, 0)];
    let lossy = [
        step(ACK, 0, 0, 240, 0),
        step(ACK | SACK, 0, -100, 0, 24),
        step(ACK, -9, -100, 20, 28),
        step(ACK, 9, 0, 20, 29),
        step(ACK | OLD_TIMESTAMP, 0, 0, 3, 0),
        step(ACK | FIN, 0, 0, 3, 0),
        step(RST, 0, 0, 0, 0),
    ];
    let options = [[1, 1, 1, 7, 7, 255, 9, 0], [0, 0, 0, 0, 0, 90, 0, 0]];
    let both = |options: [u8; 8]| {
        [plain.as_flattened(), lossy.as_flattened()].map(|steps| [&options, steps, steps].concat())
    };
    options.into_iter().flat_map(both).collect()
}

/// Both streams have this byte at this sequence number.
fn byte_at(sequence: u32) -> u8 {
    (sequence.wrapping_mul(0x9e37_79b9) >> 24) as u8
}

fn stream(start: u32, len: usize) -> Vec<u8> {
    (0..len as u32).map(|at| byte_at(start.wrapping_add(at))).collect()
}

/// A connection, and what an observer of its calls and frames knows of it.
struct Observed {
    connection: TcpConnection,
    now: u64,
    mss: usize,
    /// The ends of what has been read, written and sent, and of what the peer has acknowledged.
    read: u32,
    written: u32,
    sent: u32,
    acknowledged: u32,
}

impl Observed {
    fn snapshot(&self) -> (TcpState, Vec<u8>, Vec<u8>) {
        let (state, in_flight, unsent) = self.connection.export(self.now);
        (state, in_flight.into(), unsent.into())
    }

    /// The kernel could carry on from here with both streams whole.
    fn check_export(&self) {
        let (state, in_flight, unsent) = self.snapshot();
        assert_eq!((state.rcv_nxt, state.snd_una), (self.read, self.acknowledged));
        let len = |from: u32, to: u32| to.wrapping_sub(from) as usize;
        assert!(in_flight == stream(self.acknowledged, len(self.acknowledged, self.sent)));
        assert!(unsent == stream(self.sent, len(self.sent, self.written)));
        assert!(in_flight.len() + unsent.len() <= (10 * self.mss).min(state.snd_wnd as usize));
    }

    fn transmit(&mut self) {
        let mut frames = 0;
        while self.connection.has_frame(self.now) {
            let mut frame = [0xaa; 1792];
            let len = self.connection.transmit(&mut frame, 0, self.now);
            let packet = SlicedPacket::from_ethernet(&frame[..len]).unwrap();
            let Some(TransportSlice::Tcp(tcp)) = packet.transport else { panic!("not TCP") };
            let (checksum, longest) = match packet.net.unwrap() {
                NetSlice::Ipv4(ip) => {
                    (tcp.calc_checksum_ipv4(ip.header().source(), ip.header().destination()), 1514)
                }
                NetSlice::Ipv6(ip) => {
                    (tcp.calc_checksum_ipv6(ip.header().source(), ip.header().destination()), 1294)
                }
                other => panic!("{other:?}"),
            };
            let (start, payload) = (tcp.sequence_number(), tcp.payload());
            assert_eq!((Ok(tcp.checksum()), tcp.acknowledgment_number()), (checksum, self.read));
            assert!(tcp.ack() && !tcp.syn() && !tcp.fin() && !tcp.rst() && len <= longest);
            assert!(payload.len() <= self.mss && payload == stream(start, payload.len()));
            let offset = |sequence: u32| sequence.wrapping_sub(self.acknowledged);
            assert!(offset(start) <= offset(self.sent), "it left a gap");
            let end = offset(self.sent).max(offset(start) + payload.len() as u32);
            self.sent = self.acknowledged.wrapping_add(end);
            frames += 1;
            assert!(frames <= 10, "more than an initial window");
        }
        self.check_export();
    }
}

/// Whatever is read or sent is the byte that belongs at its place, a refused segment changes
/// nothing, and a silent peer has the connection given back.
pub fn check(input: &[u8]) {
    let Some((options, steps)) = input.as_chunks::<8>().0.split_first() else { return };
    let &[is_v6, has_timestamps, has_sack, snd_scale, rcv_scale, mss, rtt, _] = options;
    let ends = match is_v6 & 1 {
        0 => ["10.0.0.2:11211", "10.0.0.1:4000"],
        _ => ["[2001:db8::2]:11211", "[2001:db8::1]:4000"],
    };
    let [local, peer] = ends.map(|end| ([2; 6], end.parse().unwrap()));
    let mss = 36 + u16::from(mss) * 8;
    let state = TcpState {
        snd_una: FIRST,
        snd_wnd: 20_000,
        rcv_nxt: FIRST,
        rcv_wnd: 3000,
        snd_scale: snd_scale % 15,
        rcv_scale: rcv_scale % 15,
        peer_mss: mss,
        mss,
        has_sack: has_sack & 1 == 1,
        timestamp: (has_timestamps & 1 == 1).then_some(u32::MAX - 9),
        rtt_us: u32::from(rtt).pow(4),
    };
    let connection = TcpConnection::new(state, Route::between(local, peer, &[]).unwrap(), 0);
    let (read, written, sent, acknowledged) = (FIRST, FIRST, FIRST, FIRST);
    let mut own =
        Observed { connection, now: 0, mss: mss.into(), read, written, sent, acknowledged };
    for &[flags, ahead, behind, shift, window, len, reply_len, pause] in steps {
        let distance = |count: u8| i32::from(count as i8).wrapping_shl(shift.into());
        let sequence = own.read.wrapping_add_signed(distance(ahead));
        let acknowledgement = own.sent.wrapping_add_signed(distance(behind));
        let clock = ((own.now >> 20) as u32).wrapping_sub(u32::from(flags & OLD_TIMESTAMP));
        let block = (acknowledgement.wrapping_add(9), acknowledgement.wrapping_add(99));
        let mut options = vec![];
        if state.timestamp.is_some() {
            use TcpOptionElement::{Noop, Timestamp};
            options.extend([Noop, Noop, Timestamp(clock, 0)]);
        }
        options.extend(
            (flags & SACK != 0)
                .then_some(TcpOptionElement::SelectiveAcknowledgement(block, [None; 3])),
        );
        let ip = PacketBuilder::ethernet2([2; 6], [4; 6]).ipv4([10, 0, 0, 1], [10, 0, 0, 2], 9);
        let mut tcp =
            ip.tcp(4000, 11211, sequence, u16::from(window) * 257).options(&options).unwrap();
        tcp = if flags & ACK != 0 { tcp.ack(acknowledgement) } else { tcp };
        tcp = if flags & SYN != 0 { tcp.syn() } else { tcp };
        tcp = if flags & FIN != 0 { tcp.fin() } else { tcp };
        tcp = if flags & RST != 0 { tcp.rst() } else { tcp };
        let mut frame = Vec::new();
        tcp.write(&mut frame, &stream(sequence, usize::from(len) * 6)).unwrap();

        let (segment, before) = (&frame[parse_segment(&frame).unwrap().range()], own.snapshot());
        match own.connection.receive(segment, own.now) {
            Ok(bytes) => {
                assert_eq!(flags & (SYN | ACK | FIN | RST), ACK);
                assert!(bytes == stream(own.read, bytes.len()));
                own.read = own.read.wrapping_add(bytes.len() as u32);
                if own.snapshot().0.snd_una != own.acknowledged {
                    own.acknowledged = acknowledgement;
                }
            }
            Err(_) => assert!(own.snapshot() == before),
        }
        let reply = stream(own.written, usize::from(reply_len) * 20);
        if own.connection.write(&<[&[u8]; 2]>::from(reply.split_at(reply.len() / 3))).is_ok() {
            own.written = own.written.wrapping_add(reply.len() as u32);
        }
        own.check_export();
        own.transmit();
        own.now += 1 << (pause % 32);
        let _ = own.connection.run_timers(own.now);
        own.transmit();
    }
    // At most a delayed acknowledgement, a probe and two timeouts are left.
    for _ in 0..4 {
        if own.connection.deadline() == u64::MAX {
            return assert_eq!(own.acknowledged, own.written, "it has stopped retransmitting");
        }
        own.now = own.now.max(own.connection.deadline());
        if own.connection.run_timers(own.now).is_err() {
            return;
        }
        own.transmit();
    }
    panic!("a silent peer keeps it for ever");
}
