//! Packet captures: the file's packets, with their times.

mod backlog;
mod replies;
mod requests;
#[cfg(test)]
mod tests;
mod traffic;

use std::time::Duration;

use anyhow::{Result, bail};
use etherparse::{EtherType, LaxSlicedPacket};
use pcap_parser::{Block, Linktype, PcapBlockOwned, PcapError};

use super::{Detail, Input, RecordSink, unreadable};
use traffic::Traffic;

const BUFFER: usize = 1 << 20;
const MICROSECONDS: u64 = 1_000_000;
const NANOSECONDS: u64 = 1_000_000_000;

/// An interface that packets were captured on.
#[derive(Clone, Copy)]
struct Link {
    kind: Linktype,
    ticks_per_second: u64,
}

impl Link {
    fn time(self, ticks: u64) -> Duration {
        let nanos = u128::from(ticks) * u128::from(NANOSECONDS) / u128::from(self.ticks_per_second);
        Duration::from_nanos(nanos.try_into().unwrap_or(u64::MAX))
    }
}

pub fn is_capture(start: &[u8]) -> bool {
    matches!(
        start,
        [0xd4 | 0x4d, 0xc3 | 0x3c, 0xb2, 0xa1, ..]
            | [0xa1, 0xb2, 0xc3 | 0x3c, 0xd4 | 0x4d, ..]
            | [0x0a, 0x0d, 0x0d, 0x0a, ..]
    )
}

pub fn read(input: Input<'_>, port: u16, detail: Detail, sink: RecordSink<'_>) -> Result<()> {
    let mut reader = pcap_parser::create_reader(BUFFER, input).map_err(unreadable)?;
    let mut traffic = Traffic::new(port, detail);
    let (mut links, mut number, mut refills) = (Vec::<Link>::new(), 0_u64, 0);
    loop {
        let (used, block) = match reader.next() {
            Ok(next) => next,
            Err(PcapError::Eof) => return traffic.backlog.release(None, sink),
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
            PcapBlockOwned::LegacyHeader(header) => {
                let ticks_per_second =
                    if header.is_nanosecond_precision() { NANOSECONDS } else { MICROSECONDS };
                links = vec![Link { kind: header.network, ticks_per_second }]
            }
            PcapBlockOwned::NG(Block::SectionHeader(_)) => links.clear(),
            PcapBlockOwned::NG(Block::InterfaceDescription(interface)) => {
                let ticks_per_second = interface.ts_resolution().unwrap_or(MICROSECONDS).max(1);
                links.push(Link { kind: interface.linktype, ticks_per_second })
            }
            PcapBlockOwned::Legacy(block) => {
                let seconds = Duration::from_secs(block.ts_sec.into());
                traffic.now = links.first().map(|link| seconds + link.time(block.ts_usec.into()));
                packet = Some((0, block.data, block.caplen < block.origlen))
            }
            PcapBlockOwned::NG(Block::EnhancedPacket(block)) => {
                let ticks = u64::from(block.ts_high) << 32 | u64::from(block.ts_low);
                traffic.now = links.get(block.if_id as usize).map(|link| link.time(ticks));
                packet = Some((block.if_id, block.data, block.caplen < block.origlen))
            }
            PcapBlockOwned::NG(Block::SimplePacket(block)) => {
                packet = Some((0, block.data, block.data.len() < block.origlen as usize))
            }
            PcapBlockOwned::NG(_) => {}
        }
        if let Some((interface, data, is_cut)) = packet {
            number += 1;
            if let Some(packet) = slice(links.get(interface as usize).map(|link| link.kind), data)?
                && traffic.take(&packet)
                && is_cut
            {
                bail!(
                    "packet {number}: only its start was captured; capture whole packets with `tcpdump -s 0`"
                );
            }
            traffic.backlog.release(Some(traffic.now.unwrap_or_default()), sink)?;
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
