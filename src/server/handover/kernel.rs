//! Loads and drives `bpf/handover.bpf.c`: holds flows back, and has a listener adopt a connection.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{Ordering::SeqCst, fence};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use libbpf_rs::skel::{OpenSkel, SkelBuilder};
use libbpf_rs::{Link, MapCore, MapFlags, NetfilterOpts, ProgramInput, ProgramMut, libbpf_sys};

use crate::net::tcp::{Flow, State};
use crate::server::bpf::{Capture, attach_link, bpf_address, leak_object};
use crate::server::child::{Channel, Injector};
use crate::server::host::tcp;

#[allow(unsafe_code, clippy::undocumented_unsafe_blocks, missing_docs, reason = "generated")]
mod skeleton {
    include!(concat!(env!("OUT_DIR"), "/handover.skel.rs"));
}
use skeleton::{HandoverSkel, types};

const LOOPBACK: u32 = 1;
/// Each program on a netfilter hook needs a priority of its own, and another mover may have one.
const PRIORITIES: i32 = 64;
/// A segment of this size fits a new socket's window.
const CHUNK: usize = 32 << 10;
/// How long a listener is given to make room in its queue, or a socket in its buffer.
const PATIENCE: Duration = Duration::from_millis(400);
const PAUSE: Duration = Duration::from_micros(200);

/// What the kernel has of a connection's socket.
#[derive(Clone, Copy, Debug)]
pub struct Inspection {
    pub rcv_nxt: u32,
    pub snd_nxt: u32,
    pub snd_una: u32,
    pub segments_in: u32,
}

/// A connection that has no socket, and all that its next owner is to read.
pub struct Detached {
    pub flow: Flow,
    /// Nothing is in flight, and `rcv_nxt` is the number of the first byte of `input`.
    pub state: State,
    pub has_ecn: bool,
    pub input: Vec<u8>,
    /// The peer has finished sending.
    pub has_fin: bool,
}

pub struct Kernel {
    /// Present while there is work. First, so that the programs are detached before they close.
    bpf_links: Option<(Vec<Link>, OwnedFd)>,
    /// Copies of the holding programs' BPF links wait in this channel, whose second end the
    /// appliance has too. If the mover dies, held flows thus stay held until the cache is off.
    copies: (Channel, Channel),
    skeleton: HandoverSkel<'static>,
    capture: Capture,
    pub injector: Injector,
    /// A listener has kept one connection waiting in vain, so the next is not kept waiting.
    is_listener_stuck: bool,
}

impl Kernel {
    /// This takes privileges. Afterwards `CAP_NET_ADMIN` is enough.
    pub fn load() -> Result<Self> {
        let loaded =
            skeleton::HandoverSkelBuilder::default().open(leak_object()).and_then(OpenSkel::load);
        let skeleton = loaded
            .context("it takes Linux 6.9 or later, with BTF and CONFIG_NETFILTER_BPF_LINK")?;
        let capture = Capture::of(&skeleton.maps.segments)?;
        Ok(Self {
            bpf_links: None,
            copies: Channel::pair()?,
            skeleton,
            capture,
            injector: Injector::open(),
            is_listener_stuck: false,
        })
    }

    fn attach(&self) -> io::Result<(Vec<Link>, OwnedFd)> {
        let programs = &self.skeleton.progs;
        let mut bpf_links = Vec::new();
        for family in [libc::NFPROTO_IPV4, libc::NFPROTO_IPV6] {
            // The hold comes after the firewall, and the mute before connection tracking.
            let (last, first) = (i32::MAX - PRIORITIES, i32::MIN + 1);
            bpf_links.push(hook(&programs.xdp_cache_hold, family, libc::NF_INET_LOCAL_IN, last)?);
            bpf_links.push(hook(&programs.xdp_cache_mute, family, libc::NF_INET_LOCAL_OUT, first)?);
        }
        let adopt =
            attach_link(&programs.xdp_cache_adopt, LOOPBACK, libbpf_sys::BPF_TCX_INGRESS, 0)?;
        bpf_links.iter().try_for_each(|link| self.copies.0.send(&true, Some(link.as_fd())))?;
        Ok((bpf_links, adopt))
    }

    /// Held flows stay held for as long as any process has a copy of this.
    pub fn keeper(&self) -> BorrowedFd<'_> {
        self.copies.1.as_fd()
    }

    /// To be called when no flow is held.
    pub fn detach(&mut self) {
        for _ in self.bpf_links.take().into_iter().flat_map(|(bpf_links, _)| bpf_links) {
            // Dropping the result closes the copy.
            let _ = self.copies.1.receive::<bool>(&mut [0]);
        }
    }

    /// Keeps a flow's data from its socket, and its resets from its peer. If `is_muted`, the peer
    /// gets nothing at all.
    pub fn hold(&mut self, flow: &Flow, is_muted: bool) -> io::Result<()> {
        if self.bpf_links.is_none() {
            self.bpf_links = Some(self.attach()?);
        }
        let value = u32::from(is_muted).to_ne_bytes();
        self.skeleton.maps.held.update(&key(flow), &value, MapFlags::ANY).map_err(io::Error::other)
    }

    pub fn release(&self, flow: &Flow) {
        // This fails only if it was not held.
        let _ = self.skeleton.maps.held.delete(&key(flow));
    }

    /// Some of the undamaged segments that have been kept from their sockets.
    pub fn take_segments(&self) -> Vec<(Flow, Vec<u8>)> {
        let mut segments = self.capture.take();
        segments.retain(|(flow, segment)| flow.verifies(segment));
        segments
    }

    /// Changes the programs' variables, for `flow`.
    fn set(&mut self, flow: &Flow, change: impl FnOnce(&mut types::bss)) {
        let Some(shared) = self.skeleton.maps.bss_data.as_deref_mut() else { return };
        let address = |end: std::net::SocketAddr| {
            let (high, low) = bpf_address(end.ip());
            types::address { high, low }
        };
        shared.current = types::flow {
            remote: address(flow.peer()),
            local: address(flow.local()),
            remote_port: flow.remote_port.into(),
            local_port: flow.local_port.into(),
        };
        fence(SeqCst);
        change(shared);
        fence(SeqCst);
    }

    /// `None` if the flow has no socket.
    pub fn inspect(&mut self, flow: &Flow) -> Option<Inspection> {
        self.set(flow, |_| {});
        let input = ProgramInput { data_in: Some(&[0; 64]), ..ProgramInput::default() };
        let is_found =
            self.skeleton.progs.xdp_cache_inspect.test_run(input).ok()?.return_value == 1;
        let &types::bss { rcv_nxt, snd_nxt, snd_una, segments_in, .. } =
            self.skeleton.maps.bss_data.as_deref()?;
        is_found.then_some(Inspection { rcv_nxt, snd_nxt, snd_una, segments_in })
    }

    /// Has the listener for a held flow's address accept it, and releases the flow. If that fails,
    /// the peer is reset.
    pub fn adopt(&mut self, connection: &Detached) -> bool {
        let Detached { flow, state, .. } = connection;
        let is_adopted = self.connect(connection) && self.feed(connection);
        self.is_listener_stuck = !is_adopted;
        if is_adopted {
            self.release(flow);
        } else {
            self.reset(flow, state);
        }
        is_adopted
    }

    /// Releases a flow whose old socket is gone, and resets its peer.
    pub fn reset(&self, flow: &Flow, state: &State) {
        self.release(flow);
        if tcp::reset(flow.local(), flow.peer()).is_err() {
            // With no socket for it, the kernel answers a segment with a reset to its peer.
            self.injector.deliver(flow, &state.acknowledgement(None));
        }
    }

    /// The segment carries no data, so that no command could run twice if it were accepted twice.
    fn connect(&mut self, Detached { flow, state, has_ecn, .. }: &Detached) -> bool {
        self.set(flow, |shared| {
            (shared.own_sequence, shared.own_acknowledgement) = (state.rcv_nxt, state.snd_una);
            shared.options = types::bpf_tcp_req_attrs {
                // The new socket's clock goes on from this value.
                rcv_tsecr: state.timestamp.unwrap_or(0),
                tstamp_ok: state.timestamp.is_some().into(),
                mss: state.peer_mss,
                rcv_wscale: state.rcv_scale,
                snd_wscale: state.snd_scale,
                wscale_ok: (state.rcv_scale + state.snd_scale > 0).into(),
                sack_ok: state.has_sack.into(),
                ecn_ok: (*has_ecn).into(),
                ..Default::default()
            };
        });
        self.set(flow, |shared| shared.adopts = 1);
        let (started, patience) =
            (Instant::now(), if self.is_listener_stuck { PAUSE } else { PATIENCE });
        let is_connected = loop {
            self.injector.deliver(flow, &state.end_of_handshake());
            let is_connected = self.inspect(flow).is_some();
            if is_connected || started.elapsed() > patience {
                break is_connected;
            }
            std::thread::sleep(PAUSE);
        };
        self.set(flow, |shared| shared.adopts = 0);
        is_connected
    }

    /// Gives a new socket its input. The peer takes that for delivered, and will not send it again.
    fn feed(&mut self, Detached { flow, state, input, has_fin, .. }: &Detached) -> bool {
        let (mut done, mut progress_at) = (0, Instant::now());
        while done < input.len() + usize::from(*has_fin) && progress_at.elapsed() < PATIENCE {
            let from = State { rcv_nxt: state.rcv_nxt.wrapping_add(done as u32), ..*state };
            let end = input.len().min(done + CHUNK);
            self.set(flow, |shared| (shared.own_sequence, shared.passes) = (from.rcv_nxt, 1));
            self.injector
                .deliver(flow, &from.segment(&input[done..end], *has_fin && end == input.len()));
            self.set(flow, |shared| shared.passes = 0);
            // Its owner may have read it all and closed it.
            let Some(socket) = self.inspect(flow) else { return true };
            match socket.rcv_nxt.wrapping_sub(from.rcv_nxt) {
                0 => std::thread::sleep(PAUSE),
                taken => (done, progress_at) = (done + taken as usize, Instant::now()),
            }
        }
        done >= input.len()
    }
}

/// Readable while segments are waiting.
impl AsFd for Kernel {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.capture.as_fd()
    }
}

/// Whether a listener can be given a connection with this segment size.
pub fn takes_mss(flow: &Flow, mss: u16) -> bool {
    mss >= if flow.peer().is_ipv4() { 536 } else { 1220 }
}

fn hook(
    program: &ProgramMut<'_>,
    protocol_family: i32,
    hooknum: i32,
    from: i32,
) -> io::Result<Link> {
    let attach = |priority: i32| {
        let options =
            NetfilterOpts { protocol_family, hooknum, priority, ..NetfilterOpts::default() };
        program.attach_netfilter_with_opts(options).ok()
    };
    (from..from + PRIORITIES).find_map(attach).ok_or(io::ErrorKind::Unsupported.into())
}

/// A `struct flow`.
fn key(flow: &Flow) -> Vec<u8> {
    let ports = [flow.remote_port, flow.local_port].map(|port| u32::from(port).to_ne_bytes());
    [&flow.remote, &flow.local, ports.as_flattened()].concat()
}
