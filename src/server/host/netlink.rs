//! Blocking netlink requests, and subscriptions to notifications.

use std::io;
use std::net::IpAddr;
use std::os::fd::{AsFd, BorrowedFd};

use netlink_packet_core::{
    NLM_F_DUMP_INTR, NLM_F_REQUEST, NetlinkBuffer, NetlinkHeader, NetlinkMessage, NetlinkPayload,
    NetlinkSerializable, NlasIterator,
};
use netlink_sys::{Socket, SocketAddr};
use nix::sys::socket::{setsockopt, sockopt};

/// Room for some 20,000 notifications. The kernel takes the memory only while they wait.
const NOTIFICATION_BUFFER: usize = 8 << 20;

/// A request that is put together by hand: its type, and its payload.
#[derive(Clone)]
pub struct Request(u16, Vec<u8>);

impl Request {
    pub fn new(kind: u16, header: &[u8]) -> Self {
        Self(kind, header.to_vec())
    }

    /// Appends an attribute.
    pub fn with(mut self, kind: u16, value: &[u8]) -> Self {
        self.1.extend(encode_attribute(kind, value));
        self
    }

    pub fn with_ip(self, kind: u16, ip: IpAddr) -> Self {
        match ip {
            IpAddr::V4(ip) => self.with(kind, &ip.octets()),
            IpAddr::V6(ip) => self.with(kind, &ip.octets()),
        }
    }
}

impl NetlinkSerializable for Request {
    fn message_type(&self) -> u16 {
        self.0
    }

    fn buffer_len(&self) -> usize {
        self.1.len()
    }

    fn serialize(&self, buffer: &mut [u8]) {
        buffer.copy_from_slice(&self.1);
    }
}

pub struct Netlink(Socket);

impl Netlink {
    /// `groups` is a mask of the notifications to receive; with any, reading does not block.
    pub fn open(protocol: isize, groups: u32) -> io::Result<Self> {
        let mut socket = Socket::new(protocol)?;
        socket.bind(&SocketAddr::new(0, groups))?;
        if groups != 0 {
            socket.set_non_blocking(true)?;
            // Without privileges the system's limit applies.
            setsockopt(&socket, sockopt::RcvBufForce, &NOTIFICATION_BUFFER)
                .or_else(|_| setsockopt(&socket, sockopt::RcvBuf, &NOTIFICATION_BUFFER))?;
        }
        Ok(Self(socket))
    }

    /// Subscribes to the groups with these numbers. `None` if the kernel lacks the protocol.
    pub fn subscribe(protocol: isize, groups: &[u32]) -> io::Result<Option<Self>> {
        match Self::open(protocol, groups.iter().fold(0, |mask, group| mask | 1 << (group - 1))) {
            Err(error) if error.raw_os_error() == Some(libc::EPROTONOSUPPORT) => Ok(None),
            opened => opened.map(Some),
        }
    }

    /// Gives `visit` each notification that is waiting, and returns whether any has been lost.
    pub fn drain(&mut self, mut visit: impl FnMut(u16, &[u8])) -> bool {
        let mut has_lost = false;
        loop {
            match self.receive(&mut visit) {
                Ok(_) => {}
                Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => has_lost = true,
                Err(error) => return has_lost || error.kind() != io::ErrorKind::WouldBlock,
            }
        }
    }

    /// Sends a request that has one message for an answer, and returns that message's payload.
    pub fn ask(&mut self, request: Request) -> io::Result<Vec<u8>> {
        let mut answer = Vec::new();
        self.send(0, request)?;
        self.receive(|_, payload| answer = payload.to_vec())?;
        Ok(answer)
    }

    /// Sends a request, and gives `visit` the type and payload of each message of the answer.
    pub fn request<T: NetlinkSerializable>(
        &mut self,
        flags: u16,
        request: T,
        mut visit: impl FnMut(u16, &[u8]),
    ) -> io::Result<()> {
        self.send(flags, request)?;
        while !self.receive(&mut visit)? {}
        Ok(())
    }

    fn send<T: NetlinkSerializable>(&mut self, flags: u16, request: T) -> io::Result<()> {
        let mut message =
            NetlinkMessage::new(NetlinkHeader::default(), NetlinkPayload::InnerMessage(request));
        message.header.flags = NLM_F_REQUEST | flags;
        message.finalize();
        let mut bytes = vec![0; message.buffer_len()];
        message.serialize(&mut bytes);
        self.0.send(&bytes, 0).map(drop)
    }

    /// Reads one batch of messages, and returns whether it ended an answer. A listing that a
    /// change has made inconsistent is an `Interrupted` error.
    pub fn receive(&mut self, mut visit: impl FnMut(u16, &[u8])) -> io::Result<bool> {
        let (batch, _) = self.0.recv_from_full()?;
        let mut rest = &batch[..];
        while !rest.is_empty() {
            let message = NetlinkBuffer::new_checked(rest).map_err(io::Error::other)?;
            let (kind, payload) = (message.message_type(), message.payload());
            if message.flags() & NLM_F_DUMP_INTR != 0 {
                return Err(io::ErrorKind::Interrupted.into());
            }
            if matches!(i32::from(kind), libc::NLMSG_DONE | libc::NLMSG_ERROR) {
                return match payload.first_chunk().map_or(0, |code| i32::from_ne_bytes(*code)) {
                    0.. => Ok(true),
                    code => Err(io::Error::from_raw_os_error(-code)),
                };
            }
            visit(kind, payload);
            rest = rest.get((message.length() as usize).next_multiple_of(4)..).unwrap_or_default();
        }
        Ok(false)
    }
}

impl AsFd for Netlink {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// What `parse` makes of each message of a listing, which is begun again if a change interrupts it.
pub fn dump<T: NetlinkSerializable + Clone, U>(
    protocol: isize,
    request: T,
    mut parse: impl FnMut(&[u8]) -> Option<U>,
) -> io::Result<Vec<U>> {
    for _ in 0..10 {
        let mut all = Vec::new();
        let listed = Netlink::open(protocol, 0)?.request(
            netlink_packet_core::NLM_F_DUMP,
            request.clone(),
            |_, payload| all.extend(parse(payload)),
        );
        match listed {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            listed => return listed.map(|()| all),
        }
    }
    Err(io::ErrorKind::Interrupted.into())
}

/// The value of the attribute of this type.
pub fn attribute(attributes: &[u8], wanted: u16) -> Option<&[u8]> {
    let mut all = NlasIterator::new(attributes).map_while(Result::ok);
    let found = all.find(|attribute| attribute.kind() == wanted)?;
    let (len, value_len) = (usize::from(found.length()), found.value_length());
    found.into_inner().get(len - value_len..len)
}

/// An attribute as it is sent, with its header and its padding.
pub fn encode_attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    let mut bytes = [&(4 + value.len() as u16).to_ne_bytes(), &kind.to_ne_bytes(), value].concat();
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

/// The number at the start of `bytes`, in the host's byte order.
pub fn number(bytes: &[u8]) -> Option<u32> {
    bytes.first_chunk().copied().map(u32::from_ne_bytes)
}

pub fn family(ip: IpAddr) -> u8 {
    (if ip.is_ipv4() { libc::AF_INET } else { libc::AF_INET6 }) as u8
}

/// The address at the start of `bytes`. `None` unless the family is IPv4 or IPv6.
pub fn ip(family: u8, bytes: &[u8]) -> Option<IpAddr> {
    match i32::from(family) {
        libc::AF_INET => bytes.first_chunk::<4>().copied().map(IpAddr::from),
        libc::AF_INET6 => bytes.first_chunk::<16>().copied().map(IpAddr::from),
        _ => None,
    }
}
