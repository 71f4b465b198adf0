//! Blocking netlink requests.

use std::io;

use netlink_packet_core::{
    NLM_F_DUMP_INTR, NLM_F_REQUEST, NetlinkBuffer, NetlinkHeader, NetlinkMessage, NetlinkPayload,
    NetlinkSerializable, NlasIterator,
};
use netlink_sys::{Socket, SocketAddr};

pub struct Netlink(Socket);

impl Netlink {
    /// `groups` is a mask of the notifications to receive; with any, reading does not block.
    pub fn open(protocol: isize, groups: u32) -> io::Result<Self> {
        let mut socket = Socket::new(protocol)?;
        socket.bind(&SocketAddr::new(0, groups))?;
        socket.set_non_blocking(groups != 0)?;
        Ok(Self(socket))
    }

    /// Sends a request, and gives `visit` the type and payload of each message of the answer.
    pub fn request<T: NetlinkSerializable>(
        &mut self,
        flags: u16,
        request: T,
        mut visit: impl FnMut(u16, &[u8]),
    ) -> io::Result<()> {
        let mut message =
            NetlinkMessage::new(NetlinkHeader::default(), NetlinkPayload::InnerMessage(request));
        message.header.flags = NLM_F_REQUEST | flags;
        message.finalize();
        let mut bytes = vec![0; message.buffer_len()];
        message.serialize(&mut bytes);
        self.0.send(&bytes, 0)?;
        while !self.receive(&mut visit)? {}
        Ok(())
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
