//! Packet captures: finds the requests to memcached and reads them as the appliance would.

use std::collections::HashMap;
use std::net::IpAddr;

use anyhow::{Result, bail};
use etherparse::{EtherType, LaxNetSlice, LaxSlicedPacket, TcpSlice, TransportSlice};
use pcap_parser::{Block, Linktype, PcapBlockOwned, PcapError};

use super::{Input, Sink, unreadable};
use crate::protocol::{Decoder, Dialect, Effect, Forward, Request, Scratch, udp};

const BUFFER: usize = 1 << 20;
const MAX_FLOWS: usize = 200_000;
/// A value longer than this is skipped rather than gathered; only its key matters.
const DIALECT: Dialect = Dialect::DEFAULT;

pub fn is_capture(start: &[u8]) -> bool {
    matches!(
        start,
        [0xd4 | 0x4d, 0xc3 | 0x3c, 0xb2, 0xa1, ..]
            | [0xa1, 0xb2, 0xc3 | 0x3c, 0xd4 | 0x4d, ..]
            | [0x0a, 0x0d, 0x0d, 0x0a, ..]
    )
}

pub fn read(input: Input<'_>, port: u16, sink: Sink<'_>) -> Result<()> {
    let mut reader = pcap_parser::create_reader(BUFFER, input).map_err(unreadable)?;
    let mut traffic = Traffic { port, flows: HashMap::new(), scratch: Scratch::default(), sink };
    let (mut links, mut number, mut refills) = (Vec::new(), 0_u64, 0);
    loop {
        let (used, block) = match reader.next() {
            Ok(next) => next,
            Err(PcapError::Eof) => return Ok(()),
            // Each refill brings at least a byte, or the file's end.
            Err(PcapError::Incomplete(_)) if refills < BUFFER => {
                refills += 1;
                reader
                    .refill()
                    .map_err(|error| unreadable(format!("packet {}: {error}", number + 1)))?;
                continue;
            }
            Err(error) => return Err(unreadable(format!("packet {}: {error}", number + 1))),
        };
        let mut packet = None;
        match block {
            PcapBlockOwned::LegacyHeader(header) => links = vec![header.network],
            PcapBlockOwned::NG(Block::SectionHeader(_)) => links.clear(),
            PcapBlockOwned::NG(Block::InterfaceDescription(interface)) => {
                links.push(interface.linktype)
            }
            PcapBlockOwned::Legacy(block) => {
                packet = Some((0, block.data, block.caplen < block.origlen))
            }
            PcapBlockOwned::NG(Block::EnhancedPacket(block)) => {
                packet = Some((block.if_id, block.data, block.caplen < block.origlen))
            }
            PcapBlockOwned::NG(Block::SimplePacket(block)) => {
                packet = Some((0, block.data, block.data.len() < block.origlen as usize))
            }
            PcapBlockOwned::NG(_) => {}
        }
        if let Some((interface, data, is_cut)) = packet {
            number += 1;
            if let Some(packet) = slice(links.get(interface as usize).copied(), data)?
                && traffic.take(&packet)
                && is_cut
            {
                bail!(
                    "packet {number}: only its start was captured; capture whole packets with `tcpdump -s 0`"
                );
            }
        }
        refills = 0;
        reader.consume(used);
    }
}

fn slice(link: Option<Linktype>, data: &[u8]) -> Result<Option<LaxSlicedPacket<'_>>> {
    let cooked = |type_at: usize, header: usize| {
        let ether_type = u16::from_be_bytes(*data.get(type_at..)?.first_chunk()?);
        Some(LaxSlicedPacket::from_ether_type(EtherType(ether_type), data.get(header..)?))
    };
    Ok(match link {
        Some(Linktype::ETHERNET) => LaxSlicedPacket::from_ethernet(data).ok(),
        Some(Linktype::RAW | Linktype::IPV4 | Linktype::IPV6) => {
            LaxSlicedPacket::from_ip(data).ok()
        }
        Some(Linktype::NULL | Linktype::LOOP) => {
            data.get(4..).and_then(|packet| LaxSlicedPacket::from_ip(packet).ok())
        }
        Some(Linktype::LINUX_SLL) => cooked(14, 16),
        Some(Linktype::LINUX_SLL2) => cooked(0, 20),
        other => bail!(
            "its link type, {other:?}, is not one that is read; capture on an Ethernet interface or with `-i any`"
        ),
    })
}

/// One direction of a TCP connection.
#[derive(Default)]
struct Reassembly {
    next_sequence: u32,
    decoder: Decoder,
    unread: Vec<u8>,
}

struct Traffic<'a> {
    port: u16,
    flows: HashMap<(IpAddr, IpAddr, u16), Reassembly>,
    scratch: Scratch,
    sink: Sink<'a>,
}

impl Traffic<'_> {
    /// Returns whether the packet was for memcached.
    fn take(&mut self, packet: &LaxSlicedPacket<'_>) -> bool {
        let (from, to): (IpAddr, IpAddr) = match &packet.net {
            Some(LaxNetSlice::Ipv4(ip)) => {
                (ip.header().source().into(), ip.header().destination().into())
            }
            Some(LaxNetSlice::Ipv6(ip)) => {
                (ip.header().source().into(), ip.header().destination().into())
            }
            _ => return false,
        };
        match &packet.transport {
            Some(TransportSlice::Udp(datagram)) if datagram.destination_port() == self.port => {
                if let Some((_, commands)) = udp::parse_request(datagram.payload()) {
                    self.decode(&mut Decoder::default(), commands);
                }
            }
            Some(TransportSlice::Tcp(segment)) if segment.destination_port() == self.port => {
                self.segment((from, to, segment.source_port()), segment)
            }
            _ => return false,
        }
        true
    }

    fn segment(&mut self, ends: (IpAddr, IpAddr, u16), segment: &TcpSlice<'_>) {
        let (sequence, payload) =
            (segment.sequence_number().wrapping_add(segment.syn().into()), segment.payload());
        let fresh = || Reassembly { next_sequence: sequence, ..Reassembly::default() };
        // After a gap, reading starts afresh; what is not a command is passed over.
        let follows_on = |flow: &Reassembly| {
            !segment.syn() && flow.next_sequence.wrapping_sub(sequence) as i32 >= 0
        };
        let mut flow = self.flows.remove(&ends).filter(follows_on).unwrap_or_else(fresh);
        let new =
            payload.get(flow.next_sequence.wrapping_sub(sequence) as usize..).unwrap_or_default();
        flow.unread.extend_from_slice(new);
        let used = self.decode(&mut flow.decoder, &flow.unread);
        let skipped = used.saturating_sub(flow.unread.len());
        flow.next_sequence = flow.next_sequence.wrapping_add((new.len() + skipped) as u32);
        flow.unread.drain(..used - skipped);
        flow.unread.shrink_to(2 * flow.unread.len());
        if self.flows.len() >= MAX_FLOWS {
            self.flows.clear();
        }
        if !segment.rst() {
            self.flows.insert(ends, flow);
        }
    }

    /// Returns the bytes used, which may reach into later segments.
    fn decode(&mut self, decoder: &mut Decoder, input: &[u8]) -> usize {
        let mut used = 0;
        while let Some((len, request)) =
            decoder.decode(input.get(used..).unwrap_or_default(), DIALECT, &mut self.scratch)
        {
            match request {
                Request::Read(key, _) => (self.sink)(key, false),
                Request::Forward(Forward { effect: Effect::Write(key, _), .. }) => {
                    (self.sink)(key, true)
                }
                Request::Close(..) => {
                    *decoder = Decoder::default();
                    return input.len();
                }
                _ => {}
            }
            used += len;
        }
        used
    }
}
