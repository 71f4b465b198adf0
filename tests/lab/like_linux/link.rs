//! A link that delays and drops TCP segments by a rule, since not every kernel has netem.

use std::collections::BTreeMap;
use std::io::Read;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use etherparse::{SlicedPacket, TransportSlice};
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::socket::{bind, setsockopt, sockopt};
use socket2::{Domain, Socket, Type};

use super::side::*;
use crate::support::*;

#[derive(Clone, Copy)]
pub struct Segment {
    pub is_from_server: bool,
    /// The bytes of data in it.
    pub len: usize,
}

/// Gives a segment's delay, or `None` to drop it.
type Rule = Mutex<Box<dyn FnMut(Segment) -> Option<Duration> + Send>>;

/// A second client on the server's subnet. A thread carries its frames across the lab's client,
/// until this is dropped.
pub struct Link {
    pub client: Namespace,
    rule: Arc<Rule>,
}

impl Link {
    /// It starts with this delay each way, and no loss.
    pub fn new(lab: &Lab, delay: Duration) -> Self {
        let client = Namespace::new().unwrap();
        client.connect(&lab.client, "far", 1).unwrap();
        // Without offloads the link is given segments as a wire would carry them. The routes choose
        // Linux's default congestion control, whatever this machine's is.
        let far = "ethtool -K far tx off
            ip address add 192.0.2.7/24 dev far
            ip address add 2001:db8::7/64 dev far nodad
            ip route add 192.0.2.2 dev far congctl cubic";
        run_script(lab, &client, far);
        let server = "ethtool -K NIC tx off\nip route add 192.0.2.7 dev NIC congctl cubic";
        run_script(lab, &lab.server, server);
        let ends = lab.client.enter(|| ["far", &lab.interface].map(packet_socket));
        let rule: Arc<Rule> = Arc::new(Mutex::new(Box::new(move |_| Some(delay))));
        let weak = Arc::downgrade(&rule);
        std::thread::spawn(move || carry(&ends, &weak));
        Self { client, rule }
    }

    pub fn set_rule(&self, rule: impl FnMut(Segment) -> Option<Duration> + Send + 'static) {
        *self.rule.lock().unwrap() = Box::new(rule);
    }
}

pub fn packet_socket(name: &str) -> Socket {
    let every_protocol = i32::from((libc::ETH_P_ALL as u16).to_be());
    let socket = Socket::new(Domain::PACKET, Type::RAW, Some(every_protocol.into())).unwrap();
    let mut addresses =
        nix::ifaddrs::getifaddrs().unwrap().filter(|own| own.interface_name == name);
    let address = addresses.find_map(|own| own.address?.as_link_addr().copied()).unwrap();
    bind(socket.as_raw_fd(), &address).unwrap();
    setsockopt(&socket, sockopt::RcvBufForce, &(16 << 20)).unwrap();
    socket.set_nonblocking(true).unwrap();
    socket
}

/// `ends` are the client's and the server's.
fn carry(ends: &[Socket; 2], rule: &Weak<Rule>) {
    // Frames and the ends that they leave by, in order of when they are due and then of arrival.
    let mut queue: BTreeMap<(Instant, u64), (usize, Vec<u8>)> = BTreeMap::new();
    let (mut buffer, mut arrivals) = ([0; 2048], 0);
    while let Some(rule) = rule.upgrade() {
        let next =
            queue.keys().next().map(|(due, _)| due.saturating_duration_since(Instant::now()));
        let mut events = ends.each_ref().map(|end| PollFd::new(end.as_fd(), PollFlags::POLLIN));
        // An interruption only makes the wait shorter.
        let _ = ppoll(&mut events, Some(next.unwrap_or(millis(100)).into()), None);
        for (from, mut end) in ends.iter().enumerate() {
            while let Ok(len) = end.read(&mut buffer) {
                let frame = &buffer[..len];
                let delay = match SlicedPacket::from_ethernet(frame).map(|packet| packet.transport)
                {
                    Ok(Some(TransportSlice::Tcp(tcp))) => {
                        let segment =
                            Segment { is_from_server: from == 1, len: tcp.payload().len() };
                        rule.lock().unwrap()(segment)
                    }
                    // Neighbour discovery is spared, since its retries take a second.
                    _ => Some(Duration::ZERO),
                };
                if let Some(delay) = delay {
                    arrivals += 1;
                    queue.insert((Instant::now() + delay, arrivals), (1 - from, frame.to_vec()));
                }
            }
        }
        while let Some(first) = queue.first_entry().filter(|first| first.key().0 <= Instant::now())
        {
            let (to, frame) = first.remove();
            // A frame that the interface refuses is lost, as on any link.
            let _ = ends[to].send(&frame);
        }
    }
}
