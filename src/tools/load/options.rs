//! The load generator's flags.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use clap::{Parser, ValueEnum, value_parser};

use super::{Command, Operations, Ttls};
use crate::protocol::udp;
use crate::server::backend::Address;
use crate::server::units;
use crate::tools::workload::mix;
use crate::tools::workload::trace::TraceOptions;

const MAX_VALUE: usize = 64 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Transport {
    /// UDP through ordinary sockets
    Udp,
    /// UDP through AF_XDP; needs root, and attaches to the interface that leads to the target
    #[value(alias = "af-xdp")]
    Xdp,
    /// TCP, a connection for each flow
    Tcp,
    /// TCP through AF_XDP, which can saturate a server; needs what xdp needs
    XdpTcp,
}

impl Transport {
    pub fn is_tcp(self) -> bool {
        matches!(self, Self::Tcp | Self::XdpTcp)
    }
}

/// Value lengths, spread evenly between two bounds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ValueSize(pub usize, pub usize);

impl ValueSize {
    pub fn of(self, key: u32, version: u32) -> usize {
        self.0 + mix(u64::from(key) << 32 | u64::from(version)) as usize % (self.1 - self.0 + 1)
    }
}

impl FromStr for ValueSize {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (least, most) = text.split_once('-').unwrap_or((text, text));
        let size = Self(units::size(least)?, units::size(most)?);
        Some(size)
            .filter(|size| size.0 <= size.1 && size.1 <= MAX_VALUE)
            .ok_or_else(|| "give a size up to 64M, or a rising range such as 32-1K".into())
    }
}

#[derive(Parser, Clone, Debug)]
pub struct Options {
    /// The memcached to load. Keys that start with "xc:" are overwritten in it
    #[arg(value_name = "HOST:PORT")]
    pub target: Address,
    /// How requests travel
    #[arg(long, value_enum, default_value = "udp")]
    pub transport: Transport,
    /// Zipf exponent; 0 is uniform
    #[arg(long, value_name = "S", default_value = "0.99", value_parser = units::exponent, conflicts_with = "trace")]
    pub zipf: f64,
    /// Distinct Zipf keys
    #[arg(long, value_name = "N", default_value = "100K", value_parser = units::count, conflicts_with = "trace")]
    pub keys: u64,
    /// The share of Zipf requests that are sets
    #[arg(long, value_name = "SHARE", default_value = "0", value_parser = units::share, conflicts_with = "trace")]
    pub writes: f64,
    /// Operations and their shares, such as get:0.9,set:0.1; of get, gets, gat, touch, set, add, cas and delete
    #[arg(long, value_name = "MIX", conflicts_with_all = ["trace", "writes"])]
    pub operations: Option<Operations>,
    /// A TTL, or TTLs and their shares of the keys, such as 60s:0.4,1h:0.6 [default: none]
    #[arg(long, value_name = "MIX")]
    pub ttl: Option<Ttls>,
    /// The share of the keys in get, gets, gat and touch that are never stored
    #[arg(long, value_name = "SHARE", default_value = "0", value_parser = units::share)]
    pub absent: f64,
    /// The share of deletes that are of keys never stored
    #[arg(long, value_name = "SHARE", default_value = "0", value_parser = units::share)]
    pub absent_deletes: f64,
    /// Seed for the Zipf requests
    #[arg(long, value_name = "N", default_value_t = 1)]
    pub seed: u64,
    #[command(flatten)]
    pub trace: TraceOptions,
    /// Key length
    #[arg(long, value_name = "BYTES", default_value_t = 16, value_parser = value_parser!(u8).range(11..=250))]
    pub key_size: u8,
    /// Value length, or a range such as 32-1K. Staleness shows only from 16 bytes
    #[arg(long, value_name = "SIZE", default_value = "32")]
    pub value_size: ValueSize,
    /// The share of the keys read that are among 100 further keys, with values of --large-size
    #[arg(long, value_name = "SHARE", default_value = "0", value_parser = units::share, conflicts_with = "trace")]
    pub large: f64,
    /// The length of those values
    #[arg(long, value_name = "SIZE", default_value = "100K", value_parser = units::size)]
    pub large_size: usize,
    /// Keys in each get, gets or gat
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u16).range(1..))]
    pub multi_get: u16,
    /// Source ports or connections
    #[arg(long, value_name = "N", default_value_t = 64, value_parser = value_parser!(u16).range(1..=30000))]
    pub flows: u16,
    /// Closed loop: requests in flight over all flows [default: one for each flow]
    #[arg(long, value_name = "N", conflicts_with = "rate", value_parser = value_parser!(u32).range(1..=1_000_000))]
    pub in_flight: Option<u32>,
    /// Close a connection whenever it has no request left; for --transport tcp
    #[arg(long)]
    pub reconnect: bool,
    /// Open loop: requests a second, with latency counted from when each was due
    #[arg(long, value_name = "N", value_parser = units::count)]
    pub rate: Option<u64>,
    /// Load that is checked but not measured
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = units::duration)]
    pub warm_up: Duration,
    /// How long to measure
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = units::duration)]
    pub duration: Duration,
    /// Stop sooner, after this many measured requests
    #[arg(long, value_name = "N", value_parser = units::count)]
    pub requests: Option<u64>,
    /// When an unanswered request counts as lost
    #[arg(long, value_name = "TIME", default_value = "250ms", value_parser = units::duration)]
    pub timeout: Duration,
    /// Do not store the keys first, nor again when they are found missing
    #[arg(long)]
    pub no_preload: bool,
    /// The server has room for every key, so count a miss of one that must be there as wrong
    #[arg(long, conflicts_with = "no_preload")]
    pub no_evictions: bool,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
    /// Write the latencies as an HdrHistogram percentile distribution, in microseconds
    #[arg(long, value_name = "FILE")]
    pub hgrm: Option<PathBuf>,
    /// Write the latencies as an HdrHistogram interval log, in nanoseconds
    #[arg(long, value_name = "FILE")]
    pub hlog: Option<PathBuf>,
    /// The target is a reflector: any reply will do.
    #[arg(skip)]
    pub expect_echo: bool,
    /// Latency does not matter, so an open loop may sleep and then catch up.
    #[arg(skip)]
    pub unhurried: bool,
}

impl Options {
    /// The defaults, for a target.
    pub fn against(target: SocketAddr) -> Self {
        Self::parse_from(["load", &target.to_string()])
    }

    pub(super) fn target(&self) -> Result<SocketAddr> {
        let Address::Tcp(target) = self.target else {
            bail!("load does not speak over Unix sockets; give HOST:PORT")
        };
        Ok(target)
    }

    /// Among other things, a UDP request is one datagram.
    pub(super) fn check(&self, has_writes: bool) -> Result<()> {
        ensure!(
            !self.reconnect || self.transport == Transport::Tcp,
            "--reconnect needs kernel sockets; give --transport tcp"
        );
        ensure!(
            self.large == 0.0 || self.transport.is_tcp() && self.large_size <= MAX_VALUE,
            "--large needs --transport tcp or xdp-tcp, and a --large-size of up to 64M"
        );
        let has_ttl_mix = self.ttl.as_ref().is_some_and(|ttls| ttls.iter().count() > 1);
        ensure!(
            !(self.sends(Command::Gat) && (self.multi_get > 1 || self.large > 0.0) && has_ttl_mix),
            "a gat gives all its keys one TTL; give a single --ttl, or leave out --multi-get and --large"
        );
        ensure!(
            self.absent_deletes == 0.0 || self.sends(Command::Delete),
            "--absent-deletes needs deletes; add delete to --operations"
        );
        let verb = if self.operations.is_some() { "gat 2592000" } else { "get" };
        let get = verb.len() + usize::from(self.multi_get) * (usize::from(self.key_size) + 1) + 2;
        let has_writes = has_writes
            || Command::ALL.into_iter().any(|command| command.is_storage() && self.sends(command));
        let longest = if has_writes { get.max(self.longest_set()) } else { get };
        ensure!(
            longest <= self.longest_request(),
            "a request of {longest} bytes does not fit a datagram; lower --value-size or --multi-get, or use --transport tcp"
        );
        Ok(())
    }

    /// Whether `--operations` has the command.
    pub fn sends(&self, command: Command) -> bool {
        self.operations.iter().flat_map(Operations::iter).any(|(own, _)| own == command)
    }

    pub(super) fn longest_set(&self) -> usize {
        let ttl = if self.ttl.is_some() { 6 } else { 0 };
        let unique = if self.sends(Command::Cas) { 21 } else { 0 };
        usize::from(self.key_size) + self.value_size.1 + 24 + ttl + unique
    }

    pub(super) fn longest_request(&self) -> usize {
        match self.transport {
            Transport::Xdp => udp::CHUNK,
            Transport::Udp => 65_000,
            Transport::Tcp | Transport::XdpTcp => usize::MAX,
        }
    }
}
