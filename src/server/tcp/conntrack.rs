//! Keeps this host's connection tracking from calling a connection invalid after it was borrowed.
//!
//! Connection tracking sees none of the segments that a worker handles. Its entry could expire
//! meanwhile, and it would find the later segments far outside the window. So the entry gets a long
//! timeout, and the "be liberal" flag that has it accept them.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::net::IpAddr;
use std::os::unix::fs::FileExt;

use netlink_packet_core::{NLA_F_NESTED, NLM_F_ACK};
use netlink_sys::protocols::NETLINK_NETFILTER;

use crate::net::tcp::Flow;
use crate::server::host::netlink::{Netlink, Request, encode_attribute};

const ENTRY_COUNT: &str = "/proc/sys/net/netfilter/nf_conntrack_count";
/// Longer than a worker ever keeps a connection. The next segment restores the usual timeout.
const TIMEOUT_SECONDS: u32 = 1000;
// From linux/netfilter/nfnetlink_conntrack.h and nf_conntrack_tcp.h.
const UPDATE_ENTRY: u16 = (libc::NFNL_SUBSYS_CTNETLINK as u16) << 8;
const TUPLE_ORIGINAL: u16 = 1;
const TUPLE_IP: u16 = 1;
const IPV4_ENDS: [u16; 2] = [1, 2];
const IPV6_ENDS: [u16; 2] = [3, 4];
const TUPLE_PROTOCOL: u16 = 2;
const PROTOCOL_NUMBER: u16 = 1;
const PORTS: [u16; 2] = [2, 3];
const PROTOCOL_INFO: u16 = 4;
const TIMEOUT: u16 = 7;
const TCP_INFO: u16 = 1;
const FLAGS_OF_EACH_DIRECTION: [u16; 2] = [4, 5];
const BE_LIBERAL: u8 = 0x08;

#[derive(Default)]
pub struct Conntrack {
    entry_count: Option<File>,
    netlink: Option<Netlink>,
}

impl Conntrack {
    /// Succeeds too if the flow is not tracked. It takes `CAP_NET_ADMIN`.
    pub fn prepare(&mut self, flow: &Flow) -> io::Result<()> {
        // Asking would load the kernel's modules on a host that tracks nothing.
        if !self.has_entries() {
            return Ok(());
        }
        let netlink = match &mut self.netlink {
            Some(netlink) => netlink,
            closed => closed.insert(Netlink::open(NETLINK_NETFILTER, 0)?),
        };
        match netlink.request(NLM_F_ACK, update(flow), |_, _| {}) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            result => result,
        }
    }

    fn has_entries(&mut self) -> bool {
        // The file appears when the module is loaded, and fails to read once it is removed.
        self.entry_count = self.entry_count.take().or_else(|| File::open(ENTRY_COUNT).ok());
        let mut first_digit = [b'0'];
        self.entry_count.take_if(|file| file.read_at(&mut first_digit, 0).is_err());
        first_digit != [b'0']
    }
}

fn update(flow: &Flow) -> Request {
    let pair = |kinds: [u16; 2], values: [&[u8]; 2]| {
        [encode_attribute(kinds[0], values[0]), encode_attribute(kinds[1], values[1])].concat()
    };
    let (family, addresses) = match (flow.peer().ip(), flow.local().ip()) {
        (IpAddr::V4(from), IpAddr::V4(to)) => {
            (libc::AF_INET, pair(IPV4_ENDS, [&from.octets(), &to.octets()]))
        }
        _ => (libc::AF_INET6, pair(IPV6_ENDS, [&flow.remote, &flow.local])),
    };
    let ports = pair(PORTS, [&flow.remote_port.to_be_bytes(), &flow.local_port.to_be_bytes()]);
    let protocol = [encode_attribute(PROTOCOL_NUMBER, &[libc::IPPROTO_TCP as u8]), ports].concat();
    let tuple = [nested(TUPLE_IP, &addresses), nested(TUPLE_PROTOCOL, &protocol)].concat();
    // Each is a value and a mask.
    let flags = pair(FLAGS_OF_EACH_DIRECTION, [&[BE_LIBERAL; 2]; 2]);
    Request::new(UPDATE_ENTRY, &[family as u8, 0, 0, 0])
        .with(TUPLE_ORIGINAL | NLA_F_NESTED, &tuple)
        .with(TIMEOUT, &TIMEOUT_SECONDS.to_be_bytes())
        .with(PROTOCOL_INFO | NLA_F_NESTED, &nested(TCP_INFO, &flags))
}

fn nested(kind: u16, attributes: &[u8]) -> Vec<u8> {
    encode_attribute(kind | NLA_F_NESTED, attributes)
}
