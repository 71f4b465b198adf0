//! The appliance's flags.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::num::NonZeroU64;
use std::time::Duration;

use clap::{Args, ValueEnum};
use ipnet::IpNet;

use crate::cache::policy::PolicyKind;
use crate::server::backend::Address;
use crate::server::units::{self, NumberList};
use crate::server::xdp::Mode;

pub const DEFAULT_MAX_CONNECTIONS: u32 = 65536;
pub const DEFAULT_METRICS: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 9151);

/// Who serves TCP.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub enum TcpPath {
    /// Workers borrow busy connections from the kernel
    #[default]
    Xdp,
    /// Every connection stays in the kernel
    Relay,
}

#[derive(Args, Clone, Debug)]
pub struct Options {
    /// Receive queues to serve through AF_XDP, such as 0-7 or 0,2; the relay takes the rest [default: all]
    #[arg(long, value_name = "LIST")]
    pub queues: Option<NumberList>,
    /// An interface that clients reach; may be repeated [default: the default route's]
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    pub interface: Vec<String>,
    /// Cores for the workers, dealt out in turn; each also gets a relay thread [default: near each queue's interrupt, and unpinned on a virtual NIC that has none]
    #[arg(long, value_name = "LIST")]
    pub cores: Option<NumberList>,
    /// The TCP port of the memcached on this host
    #[arg(long, default_value_t = 11211)]
    pub port: u16,
    /// Memory for table and values together, from 1M [default: 256M, or less under a cgroup's limit]
    #[arg(long, value_name = "SIZE", value_parser = units::size)]
    pub memory: Option<usize>,
    /// Replacement policy
    #[arg(long, value_enum, default_value_t)]
    pub policy: PolicyKind,
    /// Entries in a set, 1 to 32 [default: 16; 1 for the bmc policies]
    #[arg(long, value_name = "N")]
    pub ways: Option<usize>,
    /// Hit points, for bmc-challenger and lru-challenger
    #[arg(long, value_name = "N", default_value_t = 3)]
    pub hp: u8,
    /// The longest that an entry is served before it is fetched again
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = units::duration)]
    pub max_age: Duration,
    /// Also serve TCP and UDP on this address
    #[arg(long, value_name = "IP:PORT", value_delimiter = ',')]
    pub listen: Vec<SocketAddr>,
    /// The memcached to front: HOST:PORT or the path of a Unix socket [default: this host's --port]
    #[arg(long, value_name = "ADDR")]
    pub backend: Option<Address>,
    /// Sources that may take the fast path; their UDP skips the firewall [default: for TCP, whoever the kernel admits; for UDP, the interface's subnets unless a rule could apply]
    #[arg(long, value_name = "CIDR", value_delimiter = ',', value_parser = parse_network)]
    pub allow: Vec<IpNet>,
    /// UDP reply bytes a second for each source address, such as 10M [default: no limit]
    #[arg(long, value_name = "SIZE", value_parser = parse_rate)]
    pub reply_limit: Option<NonZeroU64>,
    /// Client connections open at once; fewer under a cgroup's memory limit
    #[arg(long, value_name = "N", default_value_t = DEFAULT_MAX_CONNECTIONS, value_parser = clap::value_parser!(u32).range(1..))]
    pub max_connections: u32,
    /// Where /metrics, /healthz and /readyz are served; a bare port means loopback [default: 127.0.0.1:9151]
    #[arg(long, value_name = "ADDR", value_parser = parse_metrics_address)]
    pub metrics: Option<SocketAddr>,
    /// How frames reach the workers
    #[arg(long, value_name = "MODE", value_enum, default_value_t)]
    pub xdp_mode: Mode,
    /// Who serves TCP
    #[arg(long, value_name = "PATH", value_enum, default_value_t)]
    pub tcp_path: TcpPath,
    /// Short replies in a row after which a worker borrows a connection
    #[arg(long, value_name = "N", default_value_t = 16)]
    pub borrow_after: u16,
    /// Spin instead of sleeping: lower latency for a whole core a queue
    #[arg(long)]
    pub busy_poll: bool,
    /// Reset those of memcached's connections that cannot move, so that their clients come back through the relay
    #[arg(long)]
    pub take_over: bool,
    /// Run as this user, with no capabilities, once set up: a name, UID or UID:GID
    #[arg(long, value_name = "USER")]
    pub user: Option<String>,
    /// Instead of exiting after a refusal or a failure, say why and start once the cause is gone
    #[arg(long)]
    pub standby: bool,
    /// Front a 1.6 release of memcached that is later than any known, if it passes the probes
    #[arg(long)]
    pub accept_later_memcached: bool,
}

impl Options {
    /// In generic mode a virtual device may hand over segments that are too long for a frame.
    pub fn workers_serve_tcp(&self) -> bool {
        self.tcp_path == TcpPath::Xdp && self.xdp_mode != Mode::Generic
    }
}

pub fn parse_metrics_address(text: &str) -> Result<SocketAddr, String> {
    match (text.trim_start_matches(':').parse(), text.parse()) {
        (Ok(port), _) => Ok(SocketAddr::new(DEFAULT_METRICS.ip(), port)),
        (_, Ok(Address::Tcp(address))) => Ok(address),
        _ => Err("give a port, or HOST:PORT".into()),
    }
}

fn parse_network(text: &str) -> Result<IpNet, String> {
    let network = text.parse().ok().or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from));
    network.ok_or_else(|| "give an address or a network such as 10.0.0.0/24".into())
}

fn parse_rate(text: &str) -> Result<NonZeroU64, String> {
    NonZeroU64::new(units::size(text)? as u64)
        .ok_or_else(|| "give at least 1, or leave the flag out".into())
}
