//! A peer that sends any segments at any times, against a server that echoes.

use etherparse::{PacketBuilder, SlicedPacket, TcpOptionElement, TransportSlice};
use xdp_cache::internals::{GSO_ROOM, Room, TcpStack, parse_segment};

/// A `virtio_net_hdr`.
const GSO_HEADER: usize = 10;
/// Close to where sequence numbers wrap.
const FIRST: u32 = u32::MAX - 3000;
const SYN: u8 = 1;
const ACK: u8 = 2;
const FIN: u8 = 4;
const RST: u8 = 8;
/// The server's application does not read, or closes.
const STALL: u8 = 16;
const CLOSE: u8 = 32;

/// Each step is eight bytes: flags, the distance of the sequence number and of the acknowledgement
/// from the expected ones and a shift for each, the window, the length, and a pause.
pub fn seeds() -> Vec<Vec<u8>> {
    let step = |flags: u8, ahead: u8, len: u8, pause: u8| [flags, ahead, 7, 0, 0, 255, len, pause];
    let opening = [step(SYN, 0, 0, 0), step(ACK, 0, 0, 0)].concat();
    let rests = [
        [
            step(ACK, 0, 200, 1),
            step(ACK, 9, 200, 0),
            step(ACK | STALL, 0, 200, 31),
            step(ACK, 0, 9, 0),
            step(ACK | FIN | CLOSE, 0, 0, 28),
            step(ACK, 0, 0, 0),
        ]
        .concat(),
        [
            step(ACK, 0, 240, 0).repeat(6),
            step(ACK, 30, 240, 31).repeat(2),
            step(ACK, 0, 240, 0).repeat(4),
            step(SYN, 0, 0, 0).into(),
            step(RST, 0, 0, 0).into(),
        ]
        .concat(),
    ];
    // Leaves smoltcp with a segment that stays due however often it is sent.
    let livelock = [
        [1, 0, 7, 0, 0, 255, 0, 0],
        [2, 0, 7, 0, 0, 255, 240, 0],
        [2, 0, 7, 0, 0, 255, 240, 145],
        [2, 0, 7, 4, 2, 255, 240, 0],
        [2, 0, 7, 1, 0, 0, 34, 255],
        [102, 102, 102, 102, 102, 102, 102, 102],
        [102, 2, 0, 245, 0, 0, 255, 240],
        [102, 102, 2, 0, 245, 0, 0, 255],
    ];
    let seeds = rests.map(|rest| [opening.clone(), rest].concat());
    seeds.into_iter().chain([livelock.concat()]).collect()
}

fn byte_at(sequence: u32) -> u8 {
    (sequence.wrapping_mul(0x9e37_79b9) >> 24) as u8 | 1
}

#[derive(Default)]
struct Server {
    stack: TcpStack<Option<u32>>,
    now: u64,
    /// What it last acknowledged, and the end of what it last sent.
    acknowledged: Option<u32>,
    sent_end: u32,
}

impl Server {
    fn note(&mut self, frame: &[u8]) {
        assert!(parse_segment(frame).is_some());
        let Some(TransportSlice::Tcp(tcp)) = SlicedPacket::from_ethernet(frame).unwrap().transport
        else {
            panic!("not TCP")
        };
        if !tcp.rst() {
            self.acknowledged = Some(tcp.acknowledgment_number());
            let span = tcp.payload().len() as u32 + u32::from(tcp.syn() || tcp.fin());
            self.sent_end = tcp.sequence_number().wrapping_add(span);
        }
    }

    fn transmit(&mut self) {
        let mut frames = Vec::new();
        let send = |room: Room, write: &mut dyn FnMut(&mut [u8]) -> usize| {
            let (start, size) = if room == Room::Gso { (GSO_HEADER, GSO_ROOM) } else { (0, 1792) };
            let mut buffer = vec![0; size];
            let len = write(&mut buffer);
            assert!(room == Room::Gso || len <= 1514);
            frames.push(buffer.get(start..len).unwrap_or_default().to_vec());
            // A full buffer, in the smallest segments that a peer can ask for.
            assert!(frames.len() < 3500);
            true
        };
        self.stack.transmit(self.now, send, |_, _| {});
        frames.iter().filter(|frame| !frame.is_empty()).for_each(|frame| self.note(frame));
    }
}

/// Whatever is read is what was sent at that place, and a peer that falls silent is forgotten.
pub fn check(input: &[u8]) {
    let mut server = Server::default();
    if input.len() % 16 >= 8 {
        server.stack.use_gso_from(2000);
    }
    for &[flags, ahead, ahead_shift, behind, behind_shift, window, len, pause] in
        input.as_chunks().0
    {
        let distance = |count: u8, shift: u8| i32::from(count as i8).wrapping_shl(shift.into());
        let sequence =
            server.acknowledged.unwrap_or(FIRST).wrapping_add_signed(distance(ahead, ahead_shift));
        let ip = PacketBuilder::ethernet2([2; 6], [4; 6]).ipv4([10, 0, 0, 1], [10, 0, 0, 2], 9);
        let mut tcp = ip.tcp(4000, 11211, sequence, u16::from(window) * 257);
        if flags & SYN != 0 {
            let options = [
                TcpOptionElement::MaximumSegmentSize(u16::from(window) * 6),
                TcpOptionElement::WindowScale(behind),
                TcpOptionElement::SelectiveAcknowledgementPermitted,
                TcpOptionElement::Timestamp(1, 0),
            ];
            tcp = tcp.syn().options(&options).unwrap();
        }
        if flags & ACK != 0 {
            tcp = tcp.ack(server.sent_end.wrapping_add_signed(distance(behind, behind_shift)));
        }
        tcp = if flags & FIN != 0 { tcp.fin() } else { tcp };
        tcp = if flags & RST != 0 { tcp.rst() } else { tcp };
        let payload: Vec<u8> =
            (0..u32::from(len) * 6).map(|at| byte_at(sequence.wrapping_add(at))).collect();
        let mut frame = Vec::new();
        tcp.write(&mut frame, &payload).unwrap();

        let Some(segment) = parse_segment(&frame) else { continue };
        frame.resize(1792, 0);
        let (stack, now) = (&mut server.stack, server.now);
        // Each connection keeps the sequence number of the next byte to be read, until a FIN:
        // what a peer sends after that has no place in its stream.
        let accept = |stack: &mut TcpStack<Option<u32>>| {
            segment.is_opening.then(|| {
                stack.accept(&frame, &segment, 1500, now, Some(sequence.wrapping_add(1)))
            })?
        };
        let Some(id) = stack.find(&segment.flow).or_else(|| accept(stack)) else { continue };
        let answer = stack.receive(id, &mut frame, &segment, now);
        let connection = stack.get(id).unwrap();
        let mut read = Vec::new();
        while flags & STALL == 0 && connection.read(1000, |bytes| read.extend_from_slice(bytes)) {}
        if let Some(next) = &mut connection.data {
            for &byte in &read {
                assert_eq!(byte, byte_at(*next));
                *next = next.wrapping_add(1);
            }
        }
        connection.data.take_if(|_| flags & FIN != 0);
        connection.write(&read.repeat(3));
        if flags & CLOSE != 0 && !connection.is_half_open() {
            connection.close(now);
        }
        if answer > 0 {
            assert!(answer <= 1514);
            server.note(&frame[..answer]);
        }
        server.transmit();
        server.now += 1 << (pause % 38);
        server.transmit();
    }
    for _ in 0..200 {
        let Some(next) = server.stack.next_timer().filter(|_| server.stack.len() > 0) else {
            break;
        };
        server.now = next.max(server.now + 3_000_000_000);
        server.transmit();
    }
    assert_eq!((server.stack.len(), server.stack.half_open()), (0, 0));
}
