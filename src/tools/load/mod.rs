//! The load generator: drives any memcached address and checks every reply.

mod af_xdp;
mod af_xdp_tcp;
mod command;
mod conversation;
mod driver;
mod history;
mod keyspace;
mod options;
mod outcome;
mod requests;
mod shares;
mod sockets;
mod stopwatch;
mod tcp;

use std::io::{self, BufRead, BufReader, BufWriter, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

pub use command::Command;
pub use keyspace::{Keyspace, Verdict};
pub use options::{Options, Transport, ValueSize};
pub use outcome::Outcome;
pub use shares::{Operations, Ttls};

use crate::tools::report;
use driver::Driver;
use history::Effect;
use requests::RequestStream;

/// What a connection may have waiting to be sent.
const MAX_UNSENT: usize = 1 << 20;

/// What is received from a [`Wire`].
enum Arrival<'a> {
    Datagram(&'a [u8]),
    /// The next part of a stream.
    Bytes(&'a [u8]),
    /// The connection broke; the flow's next request opens another.
    Closed,
}

/// A transport to the server, as numbered flows.
trait Wire: Send {
    /// Queues a request. False if there is no room for it now.
    fn send(&mut self, flow: usize, id: u16, request: &[u8]) -> bool;
    /// Sends what is queued, and hands over what has arrived, waiting up to `timeout` for some.
    fn exchange(
        &mut self,
        timeout: Duration,
        take: &mut dyn FnMut(usize, Arrival<'_>),
    ) -> io::Result<()>;
    /// Gives up on whatever a flow has in flight, if later replies would be confused by it.
    fn reset(&mut self, _flow: usize) {}
    /// Ends a flow's connection in the ordinary way. Its next request opens another.
    fn close(&mut self, _flow: usize) {}
    /// For how long it must still be driven once the last reply is in.
    fn linger(&self) -> Duration {
        Duration::ZERO
    }
}

/// The `load` command. Returns what is to be printed, and whether every reply was right.
pub fn run(options: &Options) -> Result<(String, bool)> {
    [&options.hgrm, &options.hlog]
        .into_iter()
        .flatten()
        .try_for_each(|path| report::check_writable(path))?;
    let requests = RequestStream::new(options)?;
    let keyspace = Keyspace::for_load(requests.keys(), options);
    let mut generator = Generator::with_requests(options, &keyspace, requests)?;
    let progress = report::progress(None);
    if !options.no_preload {
        progress.set_message("storing the keys");
        preload(options.target()?, &keyspace, options.value_size)?;
    }
    progress.set_message("running");
    let outcome = generator.run(&mut || {})?;
    progress.finish_and_clear();
    ensure!(
        outcome.answered > 0,
        "nothing came back from {}; check the address, and for UDP that memcached has -U",
        options.target()?
    );
    if let Some(path) = &options.hgrm {
        report::save(path, outcome.percentile_distribution())?;
    }
    if let Some(path) = &options.hlog {
        report::save(path, outcome.interval_log()?)?;
    }
    let text = if options.json { format!("{:#}\n", outcome.json()) } else { outcome.describe() };
    Ok((text, outcome.wrong + outcome.stale == 0))
}

/// A load that is ready to run. Loads that share a keyspace check each other's writes.
pub struct Generator<'a> {
    driver: Driver<'a>,
    wire: Box<dyn Wire>,
    duration: Duration,
}

impl<'a> Generator<'a> {
    pub fn open(options: &'a Options, keyspace: &'a Keyspace) -> Result<Self> {
        Self::with_requests(options, keyspace, RequestStream::new(options)?)
    }

    fn with_requests(
        options: &'a Options,
        keyspace: &'a Keyspace,
        requests: RequestStream,
    ) -> Result<Self> {
        options.check(requests.has_writes())?;
        let (target, flows) = (options.target()?, usize::from(options.flows));
        let wire: Box<dyn Wire> = match options.transport {
            Transport::Udp => Box::new(sockets::Udp::open(target, flows)?),
            Transport::Tcp => Box::new(sockets::Tcp::new(target, flows)?),
            Transport::XdpTcp => Box::new(af_xdp_tcp::AfXdpTcp::open(target, flows)?),
            Transport::Xdp => Box::new(af_xdp::AfXdp::open(target, flows)?),
        };
        Ok(Self {
            driver: Driver::new(options, keyspace, requests),
            wire,
            duration: options.duration,
        })
    }

    /// Changes to an open loop at `rate`, or to a closed one. No request may be in flight.
    pub fn set_rate(&mut self, rate: Option<u64>) {
        self.driver.set_rate(rate);
    }

    /// Runs for the options' duration. `warmed_up` is called when measuring begins.
    pub fn run(&mut self, warmed_up: &mut dyn FnMut()) -> Result<Outcome> {
        let mut outcome = Outcome::default();
        self.run_slice(self.duration, &mut outcome, warmed_up)?;
        self.await_replies(&mut outcome)?;
        Ok(outcome)
    }

    /// Runs one time slice of a load that alternates with others, and adds its counts to `outcome`.
    /// Each slice has its own warm-up.
    pub fn run_slice(
        &mut self,
        duration: Duration,
        outcome: &mut Outcome,
        warmed_up: &mut dyn FnMut(),
    ) -> Result<()> {
        let wire = &mut *self.wire;
        Ok(self.driver.adding_to(outcome, |driver| driver.run_slice(wire, duration, warmed_up))?)
    }

    /// Waits for the requests that the time slices have left, and counts them in `outcome`.
    pub fn await_replies(&mut self, outcome: &mut Outcome) -> Result<()> {
        Ok(self.driver.adding_to(outcome, |driver| driver.await_replies(&mut *self.wire))?)
    }
}

/// Gives every key its first value, over TCP.
pub fn preload(target: SocketAddr, keyspace: &Keyspace, size: ValueSize) -> Result<()> {
    const BATCH: usize = 500;
    let timeout = Duration::from_secs(10);
    let stream = TcpStream::connect_timeout(&target, timeout)
        .with_context(|| format!("cannot store the keys at {target}; start memcached there with TCP on, or give --no-preload"))?;
    stream.set_nodelay(true)?;
    stream.set_read_timeout(Some(timeout))?;
    stream.set_write_timeout(Some(timeout))?;
    let (mut writer, mut reader) =
        (BufWriter::with_capacity(1 << 16, &stream), BufReader::new(&stream));
    let (mut request, mut reply) = (Vec::new(), String::new());
    let history = &keyspace.history;
    for first in (0..history.keys()).step_by(BATCH) {
        let keys = first..history.keys().min(first.saturating_add(BATCH as u32));
        let batch: Vec<_> = keys.map(|key| (key, history.expect(key, true))).collect();
        for &(key, _) in &batch {
            request.clear();
            let len = keyspace.value_len(size, key, 0);
            keyspace.write_storage(Command::Set, key, 0, len, None, &mut request);
            writer.write_all(&request)?;
        }
        writer.flush()?;
        for (key, expected) in batch {
            reply.clear();
            reader.read_line(&mut reply).with_context(|| {
                format!("{target} stopped answering while the keys were stored")
            })?;
            if reply != "STORED\r\n" {
                bail!(
                    "{target} answered a set with {reply:?}; give it more memory, or use fewer --keys or a smaller --value-size"
                );
            }
            history.end_renewal(key, &expected, Effect::Applied);
        }
    }
    Ok(())
}
