//! TCP from user space over AF_XDP. A kernel's sockets cost a client as much as they cost a server,
//! so one core of them cannot saturate a server that has none.

use std::io;
use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::af_xdp::Port;
use super::tcp::{ACK_DELAY_MS, ConnectionId, Stack};
use super::{Arrival, MAX_UNSENT, Wire};
use crate::net::tcp::{self, Route};
use crate::server::event_loop::wait_for_input;
use crate::server::xdp::{Service, Socket};

struct Stream {
    route: Route,
    connection: Option<ConnectionId>,
    unsent: Vec<u8>,
}

pub struct AfXdpTcp {
    port: Port,
    /// Each connection has its flow's number, until it is given up on.
    stack: Stack<Option<usize>>,
    streams: Vec<Stream>,
    started: Instant,
    now: u64,
}

impl AfXdpTcp {
    pub fn open(target: SocketAddr, flows: usize) -> Result<Self> {
        let port = Port::open(target, flows, Service::TcpClient)?;
        let stream = |(from, to)| {
            Some(Stream {
                route: Route::between(from, to, &[])?,
                connection: None,
                unsent: Vec::new(),
            })
        };
        let streams = port
            .ends()
            .map(stream)
            .collect::<Option<_>>()
            .context("the route's source is of another family")?;
        let stack = Stack::new(port.mtu, target.is_ipv6());
        Ok(Self { port, stack, streams, started: Instant::now(), now: 0 })
    }

    fn transmit(&mut self, take: &mut dyn FnMut(usize, Arrival<'_>)) {
        self.now = self.started.elapsed().as_nanos() as u64;
        // Nothing in a frame's way back depends on the queue that it leaves by.
        let socket = &mut self.port.sockets[0];
        self.stack.transmit(
            self.now,
            |write| socket.send(write),
            |flow| {
                if let Some(flow) = flow {
                    self.streams[flow].connection = None;
                    self.streams[flow].unsent.clear();
                    take(flow, Arrival::Closed);
                }
            },
        );
        self.port.sockets.iter_mut().for_each(Socket::flush);
    }

    fn receive(&mut self, take: &mut dyn FnMut(usize, Arrival<'_>)) -> usize {
        let (stack, now) = (&mut self.stack, self.now);
        let receive = |socket: &mut Socket| {
            socket.receive(|frames| {
                for frame in frames {
                    let Some(segment) = tcp::parse(&frame.buffer[..std::mem::take(&mut frame.len)])
                    else {
                        continue;
                    };
                    let Some(id) = stack.find(&segment.flow) else { continue };
                    frame.len = stack.receive(id, frame.buffer, &segment, now);
                    let Some(connection) = stack.get(id) else { continue };
                    let Some(flow) = connection.data else { continue };
                    while connection.read(|bytes| take(flow, Arrival::Bytes(bytes))) {}
                    let unsent = &mut self.streams[flow].unsent;
                    if connection.is_at_end() {
                        connection.abort();
                    } else if !unsent.is_empty() {
                        unsent.drain(..connection.write(unsent));
                    }
                }
            })
        };
        self.port.sockets.iter_mut().map(receive).sum()
    }
}

impl Wire for AfXdpTcp {
    #[inline]
    fn send(&mut self, flow: usize, _id: u16, request: &[u8]) -> bool {
        let stream = &mut self.streams[flow];
        if stream.connection.is_none() {
            // This fails until the flow's last connection has sent its reset.
            stream.connection = self.stack.connect(stream.route, self.now, Some(flow));
        }
        let connection = stream.connection.and_then(|id| self.stack.get(id));
        let Some(connection) = connection.filter(|_| stream.unsent.len() < MAX_UNSENT) else {
            return false;
        };
        let written = if stream.unsent.is_empty() { connection.write(request) } else { 0 };
        stream.unsent.extend_from_slice(&request[written..]);
        true
    }

    fn exchange(
        &mut self,
        timeout: Duration,
        take: &mut dyn FnMut(usize, Arrival<'_>),
    ) -> io::Result<()> {
        self.transmit(take);
        if self.receive(take) == 0 && !timeout.is_zero() {
            wait_for_input(self.port.sockets.iter().map(Socket::as_fd), timeout)?;
            self.now = self.started.elapsed().as_nanos() as u64;
            self.receive(take);
        }
        Ok(())
    }

    fn reset(&mut self, flow: usize) {
        self.streams[flow].unsent.clear();
        if let Some(connection) =
            self.streams[flow].connection.take().and_then(|id| self.stack.get(id))
        {
            connection.data = None;
            connection.abort();
        }
    }

    /// Or the server would retransmit every last reply while this wire is not being driven.
    fn linger(&self) -> Duration {
        Duration::from_millis(ACK_DELAY_MS + 2)
    }
}

impl Drop for AfXdpTcp {
    /// No kernel knows these connections, so none would close them.
    fn drop(&mut self) {
        for flow in 0..self.streams.len() {
            self.reset(flow);
            if flow % 64 == 63 || flow + 1 == self.streams.len() {
                self.transmit(&mut |_, _| {});
                // Paced, for the short queues on the way.
                std::thread::sleep(Duration::from_millis(1));
            }
        }
    }
}
