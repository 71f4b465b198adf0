//! Moves connections between Linux and the worker's state machine at every point of a stream. This
//! thread is the wire between a Linux client and the server, and so also plays the XDP program.

use std::collections::BTreeMap;
use std::io::{ErrorKind, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::os::fd::{AsFd, OwnedFd};
use std::time::{Duration, Instant};

use rand::{Rng, RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use socket2::{Domain, Protocol, Socket, Type};
use xdp_cache::internals::repair::{self, Thaw};
use xdp_cache::internals::{
    Capture, Diversion, Diverter, Flow, Interface, Route, TcpConnection, TcpState, parse_segment,
};

use crate::like_linux::packet_socket;
use crate::support::*;

const TO_CLIENT: usize = 0;
const TO_SERVER: usize = 1;
/// Connections are given back after 0, 1, 2 and so on of their events, up to this many.
const POINTS: u32 = 24;
const STREAM_LEN: usize = 40_000;

/// Frames in order of when they are due, with the end that they go to.
struct Wire {
    ends: [Socket; 2],
    frames: BTreeMap<(Instant, u64), (usize, Vec<u8>)>,
    rng: Xoshiro256PlusPlus,
    count: u64,
}

impl Wire {
    /// Loses one segment in 40, and lets one in 10 be overtaken.
    fn put(&mut self, to: usize, frame: &[u8]) {
        let microseconds = match self.rng.random_range(0..40) {
            _ if parse_segment(frame).is_none() => 0,
            0 => return,
            1..5 => 3000,
            _ => 500,
        };
        self.count += 1;
        let due = Instant::now() + Duration::from_micros(microseconds);
        self.frames.insert((due, self.count), (to, frame.into()));
    }

    fn take_due(&mut self) -> Vec<(usize, Vec<u8>)> {
        let mut buffer = [0; 2048];
        for from in [TO_CLIENT, TO_SERVER] {
            while let Ok(len) = (&self.ends[from]).read(&mut buffer) {
                self.put(1 - from, &buffer[..len]);
            }
        }
        let later = self.frames.split_off(&(Instant::now(), 0));
        std::mem::replace(&mut self.frames, later).into_values().collect()
    }
}

/// A server that echoes, through a socket or else a borrowed connection.
struct Echo {
    socket: Socket,
    flow: Flow,
    route: Route,
    borrowed: Option<TcpConnection>,
    pending: Vec<u8>,
    /// The events after which it is given back, and those that it has had since it was borrowed.
    point: u32,
    events: u32,
    moves: u32,
}

struct Host {
    filter: OwnedFd,
    diversion: Diversion,
    started: Instant,
}

impl Host {
    fn new(lab: &Lab) -> Self {
        let filter = Capture::load(1).unwrap().1;
        let diversion = lab.server.enter(|| Diverter::attach()?.add(filter.as_fd())).unwrap();
        Self { filter, diversion, started: Instant::now() }
    }

    fn thaw(&self, frozen: &Socket, flow: &Flow, state: TcpState, in_flight: &[u8]) -> Socket {
        let thaw = Thaw { state, in_flight, skips_probe: false };
        repair::thaw(frozen, flow, &thaw, self.filter.as_fd(), &self.diversion).unwrap()
    }

    fn now(&self) -> u64 {
        self.started.elapsed().as_nanos() as u64
    }
}

impl Echo {
    fn give_back(&mut self, host: &Host) {
        let Some(connection) = self.borrowed.take() else { return };
        let (state, in_flight, unsent) = connection.export(host.now());
        self.socket = host.thaw(&self.socket, &self.flow, state, in_flight);
        self.pending.splice(..0, unsent.iter().copied());
        self.moves += 1;
    }

    fn count_event(&mut self, host: &Host, is_usual: bool) {
        self.events += 1;
        if !is_usual || self.events > self.point {
            self.give_back(host);
        }
    }

    /// Returns whether the kernel is to get the frame.
    fn receive(&mut self, host: &Host, segment: &[u8]) -> bool {
        let Some(connection) = &mut self.borrowed else { return true };
        let taken = connection.receive(segment, host.now()).map(|bytes| self.pending.extend(bytes));
        self.count_event(host, taken.is_ok());
        taken.is_err()
    }

    fn run(&mut self, host: &Host, wire: &mut Wire) {
        if self.borrowed.is_none() {
            let mut bytes = Vec::new();
            assert_eq!(
                (&self.socket).read_to_end(&mut bytes).unwrap_err().kind(),
                ErrorKind::WouldBlock
            );
            self.pending.extend(&bytes);
            if !bytes.is_empty()
                && let Ok(state) = repair::freeze(&self.socket, host.filter.as_fd())
            {
                (self.borrowed, self.events) =
                    (Some(TcpConnection::new(state, self.route, host.now())), 0);
                self.count_event(host, true);
            }
        }
        if let Some(connection) = self.borrowed.as_mut().filter(|_| !self.pending.is_empty()) {
            let written = connection.write(&[&self.pending]).map(|()| self.pending.clear());
            self.count_event(host, written.is_ok());
        }
        if self
            .borrowed
            .as_mut()
            .is_some_and(|connection| connection.run_timers(host.now()).is_err())
        {
            self.give_back(host);
        }
        while let Some(connection) = self.borrowed.as_mut().filter(|own| own.has_frame(host.now()))
        {
            let mut frame = [0; 2048];
            let len = connection.transmit(&mut frame, 0, host.now());
            wire.put(TO_CLIENT, &frame[..len]);
            self.count_event(host, true);
        }
        if self.borrowed.is_none() {
            self.pending.drain(..self.socket.send(&self.pending).unwrap_or(0));
        }
    }
}

struct Client {
    stream: TcpStream,
    bytes: Vec<u8>,
    sent: usize,
    echoed: usize,
    rng: Xoshiro256PlusPlus,
}

impl Client {
    /// Mostly it waits for the echo before it sends more, and sometimes it does not.
    fn run(&mut self) {
        let mut echo = Vec::new();
        assert_eq!(self.stream.read_to_end(&mut echo).unwrap_err().kind(), ErrorKind::WouldBlock);
        assert!(self.bytes[self.echoed..self.sent].starts_with(&echo), "at byte {}", self.echoed);
        self.echoed += echo.len();
        if self.echoed == self.sent || !echo.is_empty() && self.rng.random_ratio(1, 3) {
            let end = STREAM_LEN.min(self.sent + (1 << self.rng.random_range(0..14)));
            self.sent += self.stream.write(&self.bytes[self.sent..end]).unwrap();
        }
    }
}

#[test]
fn a_stream_stays_whole_wherever_its_connection_is_moved() {
    let (lab, far) = (lab!(), Namespace::new().unwrap());
    far.connect(&lab.client, "far", 1).unwrap();
    far.run("ip address add 192.0.2.7/24 dev far").unwrap();
    far.run("ip address add 2001:db8::7/64 dev far nodad").unwrap();
    far.run("ethtool -K far tx off").unwrap();
    lab.server.run(&format!("ethtool -K {} tx off", lab.interface)).unwrap();
    let (nic, far_nic) =
        (interface(&lab.server, &lab), far.enter(|| Interface::find(Some("far"))).unwrap());
    let seed = std::env::var("SEED").map_or(1, |seed| seed.parse().unwrap());
    let ends = lab.client.enter(|| ["far", &lab.interface].map(packet_socket));
    let mut wire =
        Wire { ends, frames: BTreeMap::new(), rng: SeedableRng::seed_from_u64(seed), count: 0 };
    let host = Host::new(&lab);

    let listeners = ["192.0.2.2:11211", SERVER_V6]
        .map(|at| lab.server.enter(|| TcpListener::bind(at)).unwrap());
    listeners.iter().for_each(|listener| listener.set_nonblocking(true).unwrap());
    let mut clients = Vec::new();
    for timestamps in [1, 0] {
        far.run(&format!("sysctl net.ipv4.tcp_timestamps={timestamps}")).unwrap();
        for listener in listeners.iter().cycle().take(2 * POINTS as usize) {
            let to = listener.local_addr().unwrap();
            let open = || Socket::new(Domain::for_address(to), Type::STREAM.nonblocking(), None);
            let socket = far.enter(open).unwrap();
            socket.set_tcp_nodelay(true).unwrap();
            socket.set_tcp_congestion(b"cubic").unwrap();
            let _ = socket.connect(&to.into());
            let (mut rng, mut bytes) =
                (Xoshiro256PlusPlus::seed_from_u64(wire.rng.random()), vec![0; STREAM_LEN]);
            rng.fill_bytes(&mut bytes);
            clients.push(Client { stream: socket.into(), bytes, sent: 0, echoed: 0, rng });
        }
    }
    let mut servers: Vec<Echo> = Vec::new();
    lab.server.enter(|| {
        while clients.iter().any(|client| client.echoed < STREAM_LEN) {
            assert!(host.started.elapsed() < Duration::from_secs(120), "a stream has stopped");
            for (stream, peer) in listeners.iter().filter_map(|listener| listener.accept().ok()) {
                let local = stream.local_addr().unwrap();
                stream.set_nonblocking(true).unwrap();
                stream.set_nodelay(true).unwrap();
                servers.push(Echo {
                    socket: stream.into(),
                    flow: Flow::new(local, peer),
                    route: Route::between(
                        (nic.mac.unwrap(), local),
                        (far_nic.mac.unwrap(), peer),
                        &[],
                    )
                    .unwrap(),
                    borrowed: None,
                    pending: Vec::new(),
                    point: servers.len() as u32 % POINTS,
                    events: 0,
                    moves: 0,
                });
            }
            for (to, frame) in wire.take_due() {
                let is_passed =
                    parse_segment(&frame).filter(|_| to == TO_SERVER).is_none_or(|segment| {
                        let server = servers.iter_mut().find(|server| server.flow == segment.flow);
                        server.is_none_or(|server| server.receive(&host, &frame[segment.range()]))
                    });
                if is_passed {
                    wire.ends[to].send(&frame).unwrap();
                }
            }
            servers.iter_mut().for_each(|server| server.run(&host, &mut wire));
            clients
                .iter_mut()
                .filter(|client| client.stream.peer_addr().is_ok())
                .for_each(Client::run);
            std::thread::sleep(Duration::from_micros(200));
        }
    });
    for point in 0..POINTS {
        let moves: u32 = servers.iter().filter(|own| own.point == point).map(|own| own.moves).sum();
        assert!(moves >= 4, "{moves} moves after {point} events");
    }
}

/// The filter is taken off to let in what, in a race, would have passed it just before.
#[test]
fn what_slips_into_a_socket_as_it_is_frozen_is_not_lost() {
    let lab = lab!();
    let host = Host::new(&lab);
    let listener = lab.server.enter(|| TcpListener::bind(SERVER)).unwrap();
    for (seen, closes) in [(0, false), (3, false), (0, true)] {
        let mut client = Tcp::connect(&lab.client, SERVER);
        let (stream, peer) = listener.accept().unwrap();
        let frozen = Socket::from(stream);
        let mut state = repair::freeze(&frozen, host.filter.as_fd()).unwrap();
        frozen.detach_filter().unwrap();
        client.send("slipped");
        if closes {
            client.0.shutdown(Shutdown::Write).unwrap();
        }
        eventually("it to be acknowledged", || {
            let sockets = lab.client.run("ss -Htn state established state fin-wait-1").unwrap();
            sockets.lines().all(|line| line.split_whitespace().nth(2) == Some("0"))
        });
        state.rcv_nxt = state.rcv_nxt.wrapping_add(seen);
        let socket = lab.server.enter(|| host.thaw(&frozen, &Flow::new(SERVER, peer), state, b""));
        let mut server = Tcp(socket.into());
        drop(frozen);
        server.0.set_nonblocking(false).unwrap();
        server.0.set_read_timeout(Some(TIMEOUT)).unwrap();
        let rest = if closes { "" } else { " in\n" };
        client.send(rest);
        assert_eq!(
            text(&server.read_until(b"\n")),
            format!("{}{rest}", &"slipped"[seen as usize..])
        );
        server.send("reply\n");
        assert_eq!(client.read_until(b"\n"), b"reply\n");
    }
}

/// Another thread repeats the client's last acknowledgement without a pause, so that some copies
/// come between the frozen socket and the new one.
#[test]
fn a_segment_that_comes_while_a_connection_is_given_back_draws_no_reset() {
    const MOVES: usize = 500;
    let lab = lab!();
    let host = Host::new(&lab);
    for at in [SERVER, address(SERVER_V6)] {
        let listener = lab.server.enter(|| TcpListener::bind(at)).unwrap();
        let mut client = Tcp::connect(&lab.client, at);
        let (stream, peer) = listener.accept().unwrap();
        let (mut socket, flow) = (Socket::from(stream), Flow::new(at, peer));
        let state = repair::freeze(&socket, host.filter.as_fd()).unwrap();
        let packet = flow.packet_from_peer(&state.acknowledgement(None)).unwrap();
        let protocol = Some(Protocol::from(libc::IPPROTO_RAW));
        let raw = lab.server.enter(|| Socket::new(Domain::for_address(at), Type::RAW, protocol));
        let (raw, to) = (raw.unwrap(), SocketAddr::new(at.ip(), 0).into());
        let give_back_and_borrow = || {
            for _ in 0..MOVES {
                // With no probe to be acknowledged, it can be frozen again at once.
                let thaw = Thaw { state, in_flight: b"", skips_probe: true };
                let filter = host.filter.as_fd();
                socket = repair::thaw(&socket, &flow, &thaw, filter, &host.diversion).unwrap();
                eventually("it to be frozen", || repair::freeze(&socket, filter).is_ok());
            }
            host.thaw(&socket, &flow, state, b"")
        };
        let socket = std::thread::scope(|scope| {
            let moving = scope.spawn(|| lab.server.enter(give_back_and_borrow));
            while !moving.is_finished() {
                raw.send_to(&packet, &to).unwrap();
            }
            moving.join().unwrap()
        });
        let counters = lab.server.run("nstat -asz TcpOutRsts").unwrap();
        assert_eq!(counters.split_whitespace().nth(2), Some("0"), "{counters}");
        socket.send(b"reply\n").unwrap();
        assert_eq!(client.read_until(b"\n"), b"reply\n");
    }
}
