//! Just enough netlink to send a request and read the messages that answer it.

use std::io::{self, Read};
use std::os::fd::AsRawFd;

use nix::sys::socket::{NetlinkAddr, bind};
use socket2::{Domain, Socket, Type};

const HEADER: usize = 16;
pub const DUMP: u16 = libc::NLM_F_DUMP as u16;
pub const ACKNOWLEDGE: u16 = libc::NLM_F_ACK as u16;

pub struct Netlink(Socket);

impl Netlink {
    /// `groups` is a mask of the notifications to receive.
    pub fn open(protocol: i32, groups: u32) -> io::Result<Self> {
        let socket = Socket::new(Domain::from(libc::AF_NETLINK), Type::RAW, Some(protocol.into()))?;
        bind(socket.as_raw_fd(), &NetlinkAddr::new(0, groups))?;
        socket.set_nonblocking(groups != 0)?;
        Ok(Self(socket))
    }

    /// Sends a request, and gives `visit` the type and body of each message of the answer.
    pub fn request(
        &mut self,
        kind: u16,
        flags: u16,
        body: &[u8],
        mut visit: impl FnMut(u16, &[u8]),
    ) -> io::Result<()> {
        let (len, flags) = ((HEADER + body.len()) as u32, flags | libc::NLM_F_REQUEST as u16);
        self.0.send(
            &[&len.to_ne_bytes()[..], &kind.to_ne_bytes(), &flags.to_ne_bytes(), &[0; 8], body]
                .concat(),
        )?;
        while !self.receive(&mut visit)? {}
        Ok(())
    }

    /// Reads one batch of messages, and returns whether it ended an answer.
    pub fn receive(&mut self, mut visit: impl FnMut(u16, &[u8])) -> io::Result<bool> {
        let mut buffer = [0; 32 << 10];
        let len = self.0.read(&mut buffer)?;
        let mut rest = &buffer[..len];
        while let [a, b, c, d, e, f, ..] = *rest {
            let (len, kind) =
                (u32::from_ne_bytes([a, b, c, d]) as usize, u16::from_ne_bytes([e, f]));
            let body = rest.get(HEADER..len).ok_or(io::ErrorKind::InvalidData)?;
            if matches!(i32::from(kind), libc::NLMSG_DONE | libc::NLMSG_ERROR) {
                return match body.first_chunk().map_or(0, |code| i32::from_ne_bytes(*code)) {
                    0.. => Ok(true),
                    code => Err(io::Error::from_raw_os_error(-code)),
                };
            }
            visit(kind, body);
            rest = rest.get(len.next_multiple_of(4)..).unwrap_or_default();
        }
        Ok(false)
    }
}

/// The value of the attribute of this type.
pub fn attribute(mut attributes: &[u8], wanted: u16) -> Option<&[u8]> {
    while let [a, b, c, d, ..] = *attributes {
        let len = usize::from(u16::from_ne_bytes([a, b]));
        let value = attributes.get(4..len)?;
        if u16::from_ne_bytes([c, d]) & libc::NLA_TYPE_MASK as u16 == wanted {
            return Some(value);
        }
        attributes = attributes.get(len.next_multiple_of(4)..)?;
    }
    None
}
