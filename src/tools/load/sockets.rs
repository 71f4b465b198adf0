//! Wires made of ordinary sockets.

use std::io::{self, ErrorKind, IoSlice, Read};
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result};
use nix::sys::resource::Resource;
use socket2::{Domain, Socket, Type};

use super::{Arrival, MAX_UNSENT, Wire};
use crate::protocol::udp;
use crate::server::event_loop::{Interest, Poller, send};
use crate::server::host::process;

const READ_SIZE: usize = 64 << 10;

pub struct Udp {
    sockets: Vec<Socket>,
    poller: Poller,
    buffer: Vec<u8>,
}

impl Udp {
    pub fn open(target: SocketAddr, flows: usize) -> Result<Self> {
        process::raise_limit(Resource::RLIMIT_NOFILE)?;
        let poller = Poller::new()?;
        let open = |flow: usize| -> io::Result<Socket> {
            let socket = Socket::new(Domain::for_address(target), Type::DGRAM.nonblocking(), None)?;
            socket.set_recv_buffer_size(4 << 20)?;
            socket.connect(&target.into())?;
            poller.add(&socket, flow as u64, Interest::READ)?;
            Ok(socket)
        };
        let sockets = (0..flows).map(open).collect::<io::Result<_>>().with_context(|| {
            format!(
                "cannot open {flows} sockets to {target}; check the route, or give fewer --flows"
            )
        })?;
        Ok(Self { sockets, poller, buffer: vec![0; READ_SIZE] })
    }
}

impl Wire for Udp {
    /// A datagram that fails for any reason but a full buffer is lost, and counted so in time.
    fn send(&mut self, flow: usize, id: u16, request: &[u8]) -> bool {
        let sent = self.sockets[flow]
            .send_vectored(&[IoSlice::new(&udp::header(id, 0, 1)), IoSlice::new(request)]);
        !sent.is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
    }

    fn exchange(
        &mut self,
        timeout: Duration,
        take: &mut dyn FnMut(usize, Arrival<'_>),
    ) -> io::Result<()> {
        for index in 0..self.poller.wait(timeout)? {
            let flow = self.poller.event(index).0 as usize;
            if let Ok(len) = self.sockets[flow].read(&mut self.buffer) {
                take(flow, Arrival::Datagram(&self.buffer[..len]));
            }
        }
        Ok(())
    }
}

#[derive(Default)]
struct Stream {
    socket: Option<(Socket, Interest)>,
    unsent: Vec<u8>,
}

pub struct Tcp {
    target: SocketAddr,
    streams: Vec<Stream>,
    /// Flows with something to send.
    dirty: Vec<usize>,
    poller: Poller,
    buffer: Vec<u8>,
}

impl Tcp {
    pub fn new(target: SocketAddr, flows: usize) -> Result<Self> {
        process::raise_limit(Resource::RLIMIT_NOFILE)?;
        let streams = (0..flows).map(|_| Stream::default()).collect();
        Ok(Self {
            target,
            streams,
            dirty: Vec::new(),
            poller: Poller::new()?,
            buffer: vec![0; READ_SIZE],
        })
    }

    fn flush(&mut self, flow: usize) -> io::Result<()> {
        let Stream { socket, unsent } = &mut self.streams[flow];
        if unsent.is_empty() {
            return Ok(());
        }
        let (socket, interest) = match socket {
            Some(open) => open,
            closed => {
                let socket = Socket::new(
                    Domain::for_address(self.target),
                    Type::STREAM.nonblocking(),
                    None,
                )?;
                socket.set_tcp_nodelay(true)?;
                // A write that was given up on must not be retransmitted later.
                socket.set_linger(Some(Duration::ZERO))?;
                // Whatever goes wrong shows when the socket is used.
                let _ = socket.connect(&self.target.into());
                self.poller.add(&socket, flow as u64, Interest::BOTH)?;
                closed.insert((socket, Interest::BOTH))
            }
        };
        unsent.drain(..send(socket, unsent)?);
        self.poller.update(
            &*socket,
            flow as u64,
            interest,
            Interest { read: true, write: !unsent.is_empty() },
        )
    }

    fn read(&mut self, flow: usize) -> io::Result<&[u8]> {
        let Some((socket, _)) = &mut self.streams[flow].socket else { return Ok(&[]) };
        match socket.read(&mut self.buffer) {
            Ok(0) => Err(ErrorKind::UnexpectedEof.into()),
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(&[]),
            len => Ok(&self.buffer[..len?]),
        }
    }
}

impl Wire for Tcp {
    fn send(&mut self, flow: usize, _id: u16, request: &[u8]) -> bool {
        let unsent = &mut self.streams[flow].unsent;
        if unsent.is_empty() {
            self.dirty.push(flow);
        }
        let has_room = unsent.len() < MAX_UNSENT;
        unsent.extend_from_slice(if has_room { request } else { &[] });
        has_room
    }

    fn exchange(
        &mut self,
        timeout: Duration,
        take: &mut dyn FnMut(usize, Arrival<'_>),
    ) -> io::Result<()> {
        let mut broken = Vec::new();
        for at in 0..self.dirty.len() {
            let flow = self.dirty[at];
            broken.extend(self.flush(flow).err().map(|_| flow));
        }
        self.dirty.clear();
        for index in 0..self.poller.wait(timeout)? {
            let flow = self.poller.event(index).0 as usize;
            match self.flush(flow).and_then(|()| self.read(flow)) {
                Ok(bytes) => take(flow, Arrival::Bytes(bytes)),
                Err(_) => broken.push(flow),
            }
        }
        for &flow in &broken {
            self.reset(flow);
            take(flow, Arrival::Closed);
        }
        // A server that is down is not dialled at full speed.
        std::thread::sleep(Duration::from_micros(100 * broken.len().min(200) as u64));
        Ok(())
    }

    fn close(&mut self, flow: usize) {
        if let Some((socket, _)) = self.streams[flow].socket.take() {
            // If this fails the connection ends with a reset instead.
            let _ = socket.set_linger(None);
        }
    }

    fn reset(&mut self, flow: usize) {
        self.streams[flow] = Stream::default();
    }
}
