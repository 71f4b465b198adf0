//! Takes memcached's connections over.
//!
//! Nothing here can see into memcached. The appliance shows that it is between commands on a
//! connection, by the [`Step`]s in their order. Half a command line looks the same to it, so a
//! connection moves only when its next bytes begin a command.

use std::collections::HashMap;
use std::io;
use std::time::{Duration, Instant};

use etherparse::TcpHeaderSlice;
use serde::{Deserialize, Serialize};

use super::BATCH;
use super::kernel::{self, Detached, Inspection, Kernel};
use crate::net::tcp::{Flow, State, TIMESTAMP_LEN};
use crate::protocol;
use crate::server::host::tcp::{self, Diagnostics};

/// The most that is kept of a held flow. The peer sends the rest again.
const MAX_KEPT: usize = 128 << 10;
/// Added to the last timestamp that the peer has echoed, in case it has seen a later one since.
const CLOCK_MARGIN_MS: u32 = 10_000;
/// How long a segment may take over loopback.
const LOOPBACK_TIME: Duration = Duration::from_millis(2);
/// A sweep is kept short, since the mover may take a worker's core for it.
const FLOWS_PER_SWEEP: usize = 256;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Step {
    /// Keep these flows' data from memcached.
    Hold,
    /// Report those of them of which memcached has read everything.
    Check,
    /// memcached has since been seen at rest on these. Report those that stay held until they move.
    Park,
    /// Let memcached have these flows' data again. The cache must be off.
    Release,
    /// Report parked flows that cannot move. They stay held until they are released.
    Poll,
}

#[derive(Clone, Copy)]
enum Phase {
    Held,
    /// With the socket's cookie, and the next byte that it expects.
    Checked(([u8; 8], u32)),
    Parked(([u8; 8], u32)),
    Stuck,
}

struct Held {
    phase: Phase,
    /// Those that have been kept from memcached, in order of arrival.
    segments: Vec<Vec<u8>>,
}

pub struct Taker {
    held: HashMap<Flow, Held>,
    /// memcached's. No other socket is ever touched.
    ports: Vec<u16>,
    diagnostics: Diagnostics,
    /// How far through `held` the sweeps have come.
    swept: usize,
    pub moved: u64,
    pub reset: u64,
}

impl Taker {
    pub fn new(ports: Vec<u16>) -> io::Result<Self> {
        Ok(Self {
            held: HashMap::new(),
            ports,
            diagnostics: Diagnostics::open()?,
            swept: 0,
            moved: 0,
            reset: 0,
        })
    }

    pub fn count(&self) -> usize {
        self.held.len()
    }

    /// Returns the flows that the step reports.
    pub fn step(&mut self, kernel: &mut Kernel, step: Step, mut flows: Vec<Flow>) -> Vec<Flow> {
        if let Step::Poll = step {
            let stuck = self.held.iter().filter(|(_, held)| matches!(held.phase, Phase::Stuck));
            return stuck.map(|(flow, _)| *flow).take(BATCH).collect();
        }
        flows.retain(|flow| match step {
            Step::Hold => {
                let is_held =
                    self.ports.contains(&flow.local_port) && kernel.hold(flow, false).is_ok();
                if is_held {
                    let new = Held { phase: Phase::Held, segments: Vec::new() };
                    self.held.entry(*flow).or_insert(new).phase = Phase::Held;
                }
                is_held
            }
            Step::Check | Step::Park => self.advance(kernel, flow, step).is_some(),
            Step::Release | Step::Poll => {
                self.release(kernel, flow);
                false
            }
        });
        flows
    }

    fn advance(&mut self, kernel: &mut Kernel, flow: &Flow, step: Step) -> Option<()> {
        let held = self.held.get_mut(flow)?;
        let rcv_nxt = kernel.inspect(flow)?.rcv_nxt;
        held.phase = match (step, held.phase) {
            (Step::Check, Phase::Held) => {
                let socket = self.diagnostics.find(flow.local(), flow.peer()).ok()?;
                (socket.unread == 0).then_some(Phase::Checked((socket.cookie, rcv_nxt)))?
            }
            (Step::Park, Phase::Checked(seen)) if seen.1 == rcv_nxt => Phase::Parked(seen),
            _ => return None,
        };
        Some(())
    }

    fn release(&mut self, kernel: &Kernel, flow: &Flow) {
        if let Some(held) = self.held.remove(flow) {
            kernel.release(flow);
            held.segments.iter().for_each(|segment| kernel.injector.deliver(flow, segment));
        }
    }

    pub fn release_all(&mut self, kernel: &Kernel) {
        let flows: Vec<Flow> = self.held.keys().copied().collect();
        flows.iter().for_each(|flow| self.release(kernel, flow));
    }

    /// Looks at the next few flows in turn, and releases those whose connections have ended.
    pub fn sweep(&mut self, kernel: &mut Kernel) {
        let from = if self.swept < self.held.len() { self.swept } else { 0 };
        let next = self.held.keys().copied().skip(from).take(FLOWS_PER_SWEEP);
        let ended: Vec<Flow> = next.filter(|flow| kernel.inspect(flow).is_none()).collect();
        self.swept = from + FLOWS_PER_SWEEP - ended.len();
        ended.iter().for_each(|flow| self.release(kernel, flow));
    }

    /// Keeps a segment that was held back, or passes it on if its flow has been released since.
    pub fn keep(&mut self, kernel: &Kernel, flow: &Flow, segment: Vec<u8>) {
        match self.held.get_mut(flow) {
            Some(held) if held.segments.iter().map(Vec::len).sum::<usize>() > MAX_KEPT => {}
            Some(held) => held.segments.push(segment),
            None => kernel.injector.deliver(flow, &segment),
        }
    }

    /// Moves a flow, if it is parked and has sent something.
    pub fn try_to_move(&mut self, kernel: &mut Kernel, flow: &Flow) {
        let Some(Held { phase, segments }) = self.held.get_mut(flow) else { return };
        let (Phase::Parked((cookie, rcv_nxt)), false) = (*phase, segments.is_empty()) else {
            return;
        };
        let is_same = |socket: &tcp::Found| socket.cookie == cookie;
        let Some(socket) = self.diagnostics.find(flow.local(), flow.peer()).ok().filter(is_same)
        else {
            // It has ended, and any new connection with these ends is the appliance's already.
            return self.release(kernel, flow);
        };
        let connection = (kernel.inspect(flow).filter(|now| now.rcv_nxt == rcv_nxt))
            .and_then(|now| describe(flow, &socket.info, now, segments))
            .filter(|connection| is_ready(kernel, &mut self.diagnostics, connection, segments));
        match connection
            .filter(|_| self.diagnostics.destroy(flow.local(), flow.peer(), cookie).is_ok())
        {
            Some(connection) => {
                self.held.remove(flow);
                if kernel.adopt(&connection) {
                    self.moved += 1;
                } else {
                    self.reset += 1;
                }
            }
            None => *phase = Phase::Stuck,
        }
    }
}

/// The connection as its next owner is to get it, if the segments begin a command.
fn describe(
    flow: &Flow,
    info: &tcp::Info,
    socket: Inspection,
    segments: &[Vec<u8>],
) -> Option<Detached> {
    let (mut input, mut has_fin, mut last) = (Vec::new(), false, None);
    for segment in segments {
        let header = TcpHeaderSlice::from_slice(segment).ok()?;
        if header.sequence_number() == socket.rcv_nxt.wrapping_add(input.len() as u32) && !has_fin {
            input.extend_from_slice(&segment[header.slice().len()..]);
            has_fin = header.fin();
            last = Some(header);
        }
    }
    let last =
        last.filter(|_| protocol::starts_command(&input) && !info.has_microsecond_timestamps)?;
    let echo = last.options_iterator().find_map(|option| match option {
        Ok(etherparse::TcpOptionElement::Timestamp(_, echo)) => Some(echo),
        _ => None,
    });
    let mss = info.snd_mss as u16;
    let state = State {
        snd_una: socket.snd_nxt,
        snd_wnd: u32::from(last.window_size()) << info.snd_scale,
        rcv_nxt: socket.rcv_nxt,
        rcv_wnd: 0,
        snd_scale: info.snd_scale,
        rcv_scale: info.rcv_scale,
        peer_mss: mss.saturating_add(if info.has_timestamps { TIMESTAMP_LEN as u16 } else { 0 }),
        mss,
        has_sack: info.has_sack,
        timestamp: if info.has_timestamps {
            Some(echo?.wrapping_add(CLOCK_MARGIN_MS))
        } else {
            None
        },
        rtt_us: info.rtt_us,
    };
    let connection = Detached { flow: *flow, state, has_ecn: info.has_ecn, input, has_fin };
    kernel::takes_mss(flow, state.peer_mss).then_some(connection)
}

/// Whether the peer has every reply, and a segment over loopback reaches the socket. A firewall,
/// NAT or IPsec could stop one, and the connection would then be lost with its socket.
fn is_ready(
    kernel: &mut Kernel,
    diagnostics: &mut Diagnostics,
    connection: &Detached,
    segments: &[Vec<u8>],
) -> bool {
    let (flow, started) = (&connection.flow, Instant::now());
    let last = segments.last().and_then(|segment| TcpHeaderSlice::from_slice(segment).ok());
    let Some((before, last)) = kernel.inspect(flow).zip(last) else { return false };
    // The acknowledgement of the last reply may have been held back with the next request.
    if before.snd_una != before.snd_nxt && last.acknowledgment_number() != before.snd_nxt {
        return false;
    }
    kernel.injector.deliver(flow, &connection.state.acknowledgement(None));
    while kernel.inspect(flow).is_some_and(|now| now.segments_in == before.segments_in) {
        if started.elapsed() > LOOPBACK_TIME {
            return false;
        }
        std::thread::sleep(LOOPBACK_TIME / 10);
    }
    diagnostics.find(flow.local(), flow.peer()).is_ok_and(|socket| socket.info.is_drained)
        && kernel.inspect(flow).is_some_and(|now| now.snd_nxt == connection.state.snd_una)
}
