//! Two stacks on virtual time, over a link that loses, reorders and refuses what is too big.

use etherparse::{
    IpHeaders, LinkHeader, NetHeaders, NetSlice, PacketBuilder, PacketHeaders, SlicedPacket,
    TransportSlice,
};
use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use super::*;

const MILLISECOND: u64 = 1_000_000;
const CLIENT: usize = 0;
const SERVER: usize = 1;

struct Pair {
    stacks: [Stack<()>; 2],
    route: Route,
    now: u64,
    random: Xoshiro256PlusPlus,
    loss: f64,
    path_mtu: usize,
    /// Each frame with its time of arrival and the side that it goes to.
    wire: Vec<(u64, usize, Vec<u8>)>,
    /// The sequence number of each SYN that the server has sent.
    initial_sequences: Vec<u32>,
    gso_packets: usize,
    loses_gso: bool,
}

impl Pair {
    fn new(is_v6: bool, seed: u64) -> Self {
        let [from, to] = if is_v6 {
            ["[2001:db8::1]:4000", "[2001:db8::2]:9"]
        } else {
            ["10.0.0.1:4000", "10.0.0.2:9"]
        };
        let mut pair = Self {
            stacks: Default::default(),
            route: Route::between(([2; 6], from.parse().unwrap()), ([4; 6], to.parse().unwrap()))
                .unwrap(),
            now: 0,
            random: Xoshiro256PlusPlus::seed_from_u64(seed),
            loss: 0.0,
            path_mtu: 1500,
            wire: Vec::new(),
            initial_sequences: Vec::new(),
            gso_packets: 0,
            loses_gso: false,
        };
        pair.connect();
        pair
    }

    fn connect(&mut self) {
        self.stacks[CLIENT].connect(self.route, 1500, self.now, ()).unwrap();
        self.run_until(|pair| {
            pair.stacks.iter().all(|stack| (stack.len(), stack.half_open()) == (1, 0))
        });
    }

    fn end(&mut self, side: usize) -> &mut Connection<()> {
        let id = self.stacks[side].ids()[0];
        self.stacks[side].get(id).unwrap()
    }

    /// Every frame must satisfy an independent parser.
    fn put_on_wire(&mut self, from: usize, frame: &[u8]) {
        let sliced = SlicedPacket::from_ethernet(frame).unwrap();
        let Some(TransportSlice::Tcp(tcp)) = sliced.transport else { panic!("not TCP") };
        let checksum = match sliced.net.unwrap() {
            NetSlice::Ipv4(ip) => {
                tcp.calc_checksum_ipv4(ip.header().source(), ip.header().destination()).ok()
            }
            NetSlice::Ipv6(ip) => {
                tcp.calc_checksum_ipv6(ip.header().source(), ip.header().destination()).ok()
            }
            other => panic!("{other:?}"),
        };
        assert_eq!(Some(tcp.checksum()), checksum);
        assert!(frame.len() <= 1514);
        // The layout of RFC 7323's appendix A.
        assert!(tcp.payload().is_empty() || tcp.options().starts_with(&[1, 1, 8, 10]));
        self.initial_sequences.extend((tcp.syn() && from == SERVER).then(|| tcp.sequence_number()));
        if frame.len() <= self.path_mtu + 14 && !self.random.random_bool(self.loss) {
            let late = if self.random.random_bool(self.loss) { 150_000 } else { 0 };
            self.wire.push((self.now + 50_000 + late, 1 - from, frame.into()));
        }
    }

    /// Returns how long it took. Time passes only while nothing else can happen.
    fn run_until(&mut self, mut done: impl FnMut(&mut Self) -> bool) -> u64 {
        let start = self.now;
        while !done(self) {
            for side in [CLIENT, SERVER] {
                let mut frames = Vec::new();
                let send = |room, write: &mut dyn FnMut(&mut [u8]) -> usize| {
                    let mut buffer = vec![0xaa; if room == Room::Gso { GSO_ROOM } else { 1792 }];
                    let len = write(&mut buffer);
                    buffer.truncate(len);
                    match room {
                        _ if len == 0 => {}
                        Room::Frame => frames.push(buffer),
                        Room::Gso => {
                            self.gso_packets += 1;
                            frames.extend(cut_up(&buffer).into_iter().filter(|_| !self.loses_gso));
                        }
                    }
                    true
                };
                self.stacks[side].transmit(self.now, send, |_, ()| {});
                frames.iter().for_each(|frame| self.put_on_wire(side, frame));
            }
            if done(self) {
                break;
            }
            let timers = self.stacks.iter().filter_map(Stack::next_timer);
            let next = self.wire.iter().map(|(at, ..)| *at).chain(timers).min().expect("it hangs");
            self.now = self.now.max(next);
            assert!(self.now - start < 3_600_000 * MILLISECOND, "it goes on for ever");
            let now = self.now;
            for (_, side, mut frame) in
                self.wire.extract_if(.., |(at, ..)| *at <= now).collect::<Vec<_>>()
            {
                let (segment, stack) = (parse(&frame).unwrap(), &mut self.stacks[side]);
                frame.resize(1792, 0);
                let accept = |stack: &mut Stack<()>| {
                    segment.is_opening.then(|| stack.accept(&frame, &segment, 1500, now, ()))?
                };
                let Some(id) = stack.find(&segment.flow).or_else(|| accept(stack)) else {
                    continue;
                };
                let len = stack.receive(id, &mut frame, &segment, now);
                if len > 0 {
                    self.put_on_wire(side, &frame[..len]);
                }
            }
        }
        self.now - start
    }

    /// Sends from the server, and returns how long it took to arrive whole.
    fn transfer(&mut self, len: usize) -> u64 {
        let bytes: Vec<u8> = (0..len).map(|_| self.random.random()).collect();
        let (mut sent, mut received) = (0, Vec::new());
        let time = self.run_until(|pair| {
            sent += pair.end(SERVER).write(&bytes[sent..]);
            while pair.end(CLIENT).read(usize::MAX, |part| received.extend_from_slice(part)) {}
            received.len() >= len
        });
        assert!(received == bytes);
        time
    }

    fn idle(&mut self, millis: u64) {
        let until = self.now + millis * MILLISECOND;
        self.run_until(|pair| pair.now >= until);
    }
}

/// What a device does with a packet behind a `virtio_net_hdr`, by the virtio specification.
fn cut_up(packet: &[u8]) -> Vec<Vec<u8>> {
    let (header, frame) = packet.split_at(10);
    let [header_len, size, start, offset] =
        [2, 4, 6, 8].map(|at| usize::from(u16::from_ne_bytes([header[at], header[at + 1]])));
    let parsed = PacketHeaders::from_ethernet_slice(frame).unwrap();
    let (mut tcp, payload) = (parsed.transport.unwrap().tcp().unwrap(), parsed.payload.slice());
    let Some(LinkHeader::Ethernet2(ethernet)) = parsed.link else { panic!("not Ethernet") };
    let (kind, ip, checksum) = match parsed.net.unwrap() {
        NetHeaders::Ipv4(ip, more) => {
            assert_eq!(ip.header_checksum, ip.calc_header_checksum());
            (1, IpHeaders::Ipv4(ip.clone(), more), tcp.calc_checksum_ipv4(&ip, payload))
        }
        NetHeaders::Ipv6(ip, more) => {
            (4, IpHeaders::Ipv6(ip.clone(), more), tcp.calc_checksum_ipv6(&ip, payload))
        }
        other => panic!("{other:?}"),
    };
    assert_eq!(header[..2], [1, if size > 0 { kind } else { 0 }]);
    assert_eq!((header_len, offset), (frame.len() - payload.len(), 16));
    let finished = etherparse::checksum::Sum16BitWords::new().add_slice(&frame[start..]);
    assert_eq!(finished.ones_complement().to_be(), checksum.unwrap());
    let mut parts: Vec<&[u8]> = payload.chunks(if size > 0 { size } else { 1 << 16 }).collect();
    parts.extend(payload.is_empty().then_some(payload));
    let (has_fin, count) = (tcp.fin, parts.len());
    let segment = |(at, part): (usize, &[u8])| {
        let mut frame = Vec::new();
        tcp.fin = has_fin && at + 1 == count;
        let builder = PacketBuilder::ethernet2(ethernet.source, ethernet.destination);
        builder.ip(ip.clone()).tcp_header(tcp.clone()).write(&mut frame, part).unwrap();
        tcp.sequence_number = tcp.sequence_number.wrapping_add(part.len() as u32);
        frame
    };
    parts.into_iter().enumerate().map(segment).collect()
}

#[test]
fn a_long_reply_leaves_in_few_packets_with_gso_and_a_short_one_in_frames() {
    for is_v6 in [false, true] {
        let mut pair = Pair::new(is_v6, 0);
        pair.stacks[SERVER].use_gso_from(4096);
        pair.transfer(4095);
        assert_eq!(pair.gso_packets, 0);
        // Until the congestion window is open.
        pair.transfer(4 << 20);
        pair.idle(100);
        pair.gso_packets = 0;
        pair.transfer(40_000);
        assert_eq!(pair.gso_packets, 1);
        assert_eq!(pair.stacks[SERVER].take_counts(), Counts::default());
    }
}

#[test]
fn a_connection_whose_gso_packets_all_get_lost_goes_on_in_frames_for_a_minute() {
    let mut pair = Pair { loses_gso: true, ..Pair::new(false, 0) };
    pair.stacks[SERVER].use_gso_from(4096);
    assert!(pair.transfer(1 << 20) < 200 * MILLISECOND);
    assert_eq!(pair.gso_packets, 3);
    pair.loses_gso = false;
    for (millis, has_resumed) in [(55_000, false), (6000, true)] {
        pair.now += millis * MILLISECOND;
        pair.transfer(1 << 20);
        assert_eq!(pair.gso_packets > 3, has_resumed);
    }
}

#[test]
fn a_thread_that_is_held_up_in_the_middle_of_a_run_keeps_its_connection() {
    let mut pair = Pair::new(false, 0);
    pair.end(SERVER).write(&[7; 50_000]);
    pair.run_until(|pair| !pair.wire.is_empty());
    pair.now += 50_000 * MILLISECOND;
    let mut received = 0;
    pair.run_until(|pair| {
        while pair.end(CLIENT).read(usize::MAX, |part| received += part.len()) {}
        received == 50_000
    });
    assert_eq!(pair.stacks[SERVER].take_counts().resets_sent, 0);
}

#[test]
fn a_megabyte_gets_through_loss_and_reordering_without_long_timeouts() {
    for seed in 0..20 {
        let mut pair = Pair::new(seed % 2 == 1, seed);
        if seed >= 10 {
            pair.stacks[SERVER].use_gso_from(4096);
        }
        pair.loss = 0.05;
        // Some 35 segments are lost, and 200 ms for each would be 7 s.
        assert!(pair.transfer(1 << 20) < 2000 * MILLISECOND, "seed {seed}");
        assert!(pair.stacks[SERVER].take_counts().retransmissions > 10);
    }
}

#[test]
fn a_lone_segment_is_retransmitted_after_200_ms_and_not_while_its_acknowledgement_is_delayed() {
    let mut pair = Pair::new(false, 0);
    pair.transfer(100);
    pair.idle(1000);
    assert_eq!(pair.stacks[SERVER].take_counts(), Counts::default());
    pair.end(SERVER).write(b"lost");
    pair.path_mtu = 0;
    let waited = pair.run_until(|pair| pair.stacks[SERVER].take_counts().retransmissions > 0);
    assert_eq!(waited / MILLISECOND, 200);
}

#[test]
fn a_path_that_drops_large_packets_in_silence_is_found_out() {
    for (is_v6, path_mtu, len) in
        [(true, 1280, 1300), (true, 1280, 200_000), (false, 1300, 200_000), (false, 576, 200_000)]
    {
        let mut pair = Pair { path_mtu, ..Pair::new(is_v6, 0) };
        assert!(pair.transfer(len) < 60_000 * MILLISECOND);
    }
}

#[test]
fn a_closed_window_holds_the_sender_for_as_long_as_it_takes() {
    let mut pair = Pair::new(false, 0);
    let mut sent = 0;
    for _ in 0..3 {
        sent += pair.end(SERVER).write(&[7; 200_000]);
        pair.idle(400_000);
    }
    assert_eq!(sent, buffers::RECEIVE_CAPACITY + buffers::SEND_CAPACITY);
    let mut received = Vec::new();
    pair.run_until(|pair| {
        while pair.end(CLIENT).read(usize::MAX, |part| received.extend_from_slice(part)) {}
        received.len() == sent
    });
    assert!(received.iter().all(|&byte| byte == 7));
}

#[test]
fn pages_are_not_given_back_under_bytes_that_came_out_of_order() {
    let mut pair = Pair::new(false, 0);
    pair.transfer(100_000);
    pair.idle(100);
    // The full segments are lost for longer than a trim waits; the short one behind them is kept.
    pair.path_mtu = 500;
    pair.end(SERVER).write(&[7; 1500]);
    pair.idle(3000);
    pair.path_mtu = 1500;
    let mut received = Vec::new();
    pair.run_until(|pair| {
        while pair.end(CLIENT).read(usize::MAX, |part| received.extend_from_slice(part)) {}
        received.len() == 1500
    });
    assert!(received.iter().all(|&byte| byte == 7));
}

#[test]
fn keepalive_keeps_an_idle_peer_and_ends_one_that_is_gone() {
    let mut pair = Pair::new(true, 0);
    pair.idle(1_000_000);
    pair.transfer(10);
    pair.path_mtu = 0;
    let waited = pair.run_until(|pair| pair.stacks[SERVER].len() == 0);
    assert_eq!(waited.div_ceil(10_000 * MILLISECOND), 30);
}

#[test]
fn after_a_half_close_the_other_way_still_works_and_the_port_can_be_used_again() {
    let mut pair = Pair::new(false, 0);
    for _ in 0..32 {
        let now = pair.now;
        pair.end(CLIENT).close(now);
        pair.run_until(|pair| pair.end(SERVER).is_at_end());
        pair.transfer(5000);
        let now = pair.now;
        pair.end(SERVER).close(now);
        pair.run_until(|pair| pair.stacks.iter().all(|stack| stack.len() == 0));
        pair.connect();
    }
    assert_eq!(pair.stacks[SERVER].take_counts(), Counts::default());
    // smoltcp's own generator would give a second stack the same numbers.
    assert_ne!(pair.initial_sequences[0], Pair::new(false, 0).initial_sequences[0]);
}

#[test]
fn a_peer_that_has_restarted_is_challenged_and_then_gets_a_new_connection() {
    let mut pair = Pair::new(false, 0);
    pair.transfer(10);
    pair.idle(100);
    pair.stacks[CLIENT] = Stack::default();
    pair.connect();
    assert_eq!(pair.stacks[SERVER].take_counts().resets_received, 1);
    pair.transfer(10);
}

#[test]
fn a_handshake_that_is_never_finished_is_forgotten() {
    let mut pair = Pair::new(false, 0);
    pair.stacks = Default::default();
    pair.stacks[CLIENT].connect(pair.route, 1500, pair.now, ()).unwrap();
    pair.run_until(|pair| pair.stacks[SERVER].half_open() == 1);
    pair.stacks[CLIENT] = Stack::default();
    let waited = pair.run_until(|pair| pair.stacks[SERVER].len() == 0);
    assert_eq!((waited / MILLISECOND, pair.stacks[SERVER].half_open()), (3000, 0));
}
