//! Follows the connections and datagrams of a capture, and reads them as the appliance would.

use std::collections::HashMap;
use std::net::IpAddr;
use std::time::Duration;

use etherparse::{LaxNetSlice, LaxSlicedPacket, TcpSlice, TransportSlice};

use super::backlog::Backlog;
use super::replies::{Awaited, Expectation};
use super::requests;
use crate::protocol::{Decoder, Dialect, Request, Scratch, udp};
use crate::tools::workload::trace::{Detail, Record};

const MAX_FLOWS: usize = 200_000;
/// A value longer than this allows is skipped rather than gathered.
const DIALECT: Dialect = Dialect::DEFAULT;

/// The client's address, the server's, and the client's port.
type Ends = (IpAddr, IpAddr, u16);

/// One direction of a TCP connection.
#[derive(Default)]
struct Reassembly {
    next_sequence: Option<u32>,
    unread: Vec<u8>,
}

impl Reassembly {
    /// Adds what is new in a segment. After a gap reading starts afresh, and this returns false.
    fn extend(&mut self, segment: &TcpSlice<'_>) -> bool {
        let sequence = segment.sequence_number().wrapping_add(segment.syn().into());
        let follows_on = |next: &u32| !segment.syn() && next.wrapping_sub(sequence) as i32 >= 0;
        let next = self.next_sequence.filter(follows_on);
        let has_gap = self.next_sequence.is_some() && next.is_none();
        if has_gap {
            self.unread.clear();
        }
        let next = next.unwrap_or(sequence);
        let new = segment.payload().get(next.wrapping_sub(sequence) as usize..).unwrap_or_default();
        self.unread.extend_from_slice(new);
        self.next_sequence = Some(next.wrapping_add(new.len() as u32));
        !has_gap
    }

    /// `used` may reach into later segments.
    fn consume(&mut self, used: usize) {
        let skipped = used.saturating_sub(self.unread.len());
        self.next_sequence = self.next_sequence.map(|next| next.wrapping_add(skipped as u32));
        self.unread.drain(..used - skipped);
        self.unread.shrink_to(2 * self.unread.len());
    }
}

#[derive(Default)]
struct Connection {
    requests: Reassembly,
    replies: Reassembly,
    decoder: Decoder,
    awaited: Awaited,
}

pub struct Traffic {
    port: u16,
    detail: Detail,
    connections: HashMap<Ends, Connection>,
    /// By request id.
    datagrams: HashMap<(Ends, u16), Awaited>,
    scratch: Scratch,
    pub backlog: Backlog,
    pub now: Option<Duration>,
}

impl Traffic {
    pub fn new(port: u16, detail: Detail) -> Self {
        Self {
            port,
            detail,
            connections: HashMap::new(),
            datagrams: HashMap::new(),
            scratch: Scratch::default(),
            backlog: Backlog::default(),
            now: None,
        }
    }

    /// Returns whether the packet was of use.
    pub fn take(&mut self, packet: &LaxSlicedPacket<'_>) -> bool {
        let (from, to): (IpAddr, IpAddr) = match &packet.net {
            Some(LaxNetSlice::Ipv4(ip)) => {
                (ip.header().source().into(), ip.header().destination().into())
            }
            Some(LaxNetSlice::Ipv6(ip)) => {
                (ip.header().source().into(), ip.header().destination().into())
            }
            _ => return false,
        };
        let is_reply = |source: u16| source == self.port && self.detail == Detail::All;
        match &packet.transport {
            Some(TransportSlice::Udp(datagram)) if datagram.destination_port() == self.port => {
                self.request_datagram((from, to, datagram.source_port()), datagram.payload())
            }
            Some(TransportSlice::Udp(datagram)) if is_reply(datagram.source_port()) => {
                self.reply_datagram((to, from, datagram.destination_port()), datagram.payload())
            }
            Some(TransportSlice::Tcp(segment)) if segment.destination_port() == self.port => {
                self.request_segment((from, to, segment.source_port()), segment)
            }
            Some(TransportSlice::Tcp(segment)) if is_reply(segment.source_port()) => {
                self.reply_segment((to, from, segment.destination_port()), segment)
            }
            _ => return false,
        }
        true
    }

    fn request_datagram(&mut self, ends: Ends, payload: &[u8]) {
        let Some((id, commands)) = udp::parse_request(payload) else { return };
        let mut awaited = Awaited::default();
        self.decode(&mut Decoder::default(), &mut awaited, commands);
        if self.datagrams.len() >= MAX_FLOWS {
            self.datagrams.clear();
        }
        if !awaited.is_empty() {
            self.datagrams.insert((ends, id), awaited);
        }
    }

    fn reply_datagram(&mut self, ends: Ends, payload: &[u8]) {
        // A message's later datagrams hold only the rest of its value.
        if let Some(datagram) = udp::parse(payload).filter(|datagram| datagram.sequence == 0)
            && let Some(awaited) = self.datagrams.get_mut(&(ends, datagram.id))
        {
            awaited.read(datagram.bytes, &mut self.backlog);
            if awaited.is_empty() {
                self.datagrams.remove(&(ends, datagram.id));
            }
        }
    }

    fn request_segment(&mut self, ends: Ends, segment: &TcpSlice<'_>) {
        let mut connection = self.connections.remove(&ends).unwrap_or_default();
        let Connection { requests, decoder, awaited, .. } = &mut connection;
        if !requests.extend(segment) {
            // What is not a command is passed over.
            (*decoder, *awaited) = Default::default();
        }
        let used = self.decode(decoder, awaited, &requests.unread);
        requests.consume(used);
        if self.connections.len() >= MAX_FLOWS {
            self.connections.clear();
        }
        if !segment.rst() {
            self.connections.insert(ends, connection);
        }
    }

    fn reply_segment(&mut self, ends: Ends, segment: &TcpSlice<'_>) {
        let Some(Connection { replies, awaited, .. }) = self.connections.get_mut(&ends) else {
            return;
        };
        if !replies.extend(segment) {
            *awaited = Awaited::default();
        }
        let used = awaited.read(&replies.unread, &mut self.backlog);
        replies.consume(used);
    }

    /// Returns the bytes used, which may reach into later segments.
    fn decode(&mut self, decoder: &mut Decoder, awaited: &mut Awaited, input: &[u8]) -> usize {
        let (mut used, mut continues) = (0, false);
        while let Some((len, request)) =
            decoder.decode(input.get(used..).unwrap_or_default(), DIALECT, &mut self.scratch)
        {
            if let Request::Close(..) = request {
                *decoder = Decoder::default();
                return input.len();
            }
            let record = requests::record(&request);
            let expectation = (self.detail == Detail::All)
                .then(|| Expectation::of(&request, record.map_or(&[], |(key, _)| key)))
                .flatten();
            let number = record.map(|(key, record)| {
                let record = Record { time: self.now, continues, ..record };
                self.backlog.push(key, record, expectation.is_some())
            });
            expectation.into_iter().for_each(|expectation| awaited.push(expectation, number));
            continues = expectation.is_some_and(|expectation| expectation.has_more_keys());
            used += len;
        }
        used
    }
}
