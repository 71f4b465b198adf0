//! The live engine with one client, and a memcached that answers at once.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::cost::{SEGMENT, Work};
use super::memcached::Step;
use super::wire;
use crate::engine::{BackendId, Counter, Engine, MemoryReport, SessionId, Shared, Timestamp};
use crate::protocol::multi_get;
use crate::tools::workload::trace::Operation;

/// As often as the server does its regular work.
const TICK: Duration = Duration::from_millis(100);
const FAILED: &str = "the engine and the model of memcached disagree; please report this as a bug";

#[derive(Clone, Copy, Debug)]
pub struct Counts {
    pub hits: u64,
    pub absent_hits: u64,
    pub misses: u64,
    pub expiries: u64,
    pub bypassed_reads: u64,
    pub work: Work,
}

pub struct Appliance {
    engine: Engine,
    client: SessionId,
    next_tick: Timestamp,
    work: Work,
    buffer: Vec<u8>,
}

impl Appliance {
    pub fn new(shared: Arc<Shared>) -> Self {
        let mut engine = Engine::connected(shared);
        let client = engine.open_stream();
        Self { engine, client, next_tick: Timestamp(0), work: Work::default(), buffer: Vec::new() }
    }

    pub fn run(&mut self, steps: &[Step]) -> Result<()> {
        let shares_line = |a: &Step, b: &Step| {
            a.operation == b.operation
                && matches!(a.operation, Operation::Get(wants) if !wants.meta)
        };
        for request in steps.chunk_by(|_, next| next.continues) {
            let now = Timestamp(0) + request[0].time;
            if now >= self.next_tick {
                // Without room in memcached, writes would have the entries revalidated.
                let report = MemoryReport { limit: u64::MAX, ..MemoryReport::default() };
                self.engine.shared().observe_memory(report, now);
                self.engine.tick_sessions(now);
                self.next_tick = now + TICK;
            }
            let (mut sent, mut received) = (0, 0);
            for line in
                request.chunk_by(shares_line).flat_map(|line| line.chunks(multi_get::MAX_KEYS))
            {
                self.buffer.clear();
                wire::request(line, &mut self.buffer);
                self.engine.stream_received(self.client, &self.buffer, now);
                sent += self.buffer.len();
                received += self.serve(line, now)?;
            }
            self.work.requests += 1;
            self.work.keys += request.len() as u64;
            self.work.long_requests += u64::from(sent.max(received) > SEGMENT);
            self.work.extra_segments += [sent, received]
                .map(|len| (len.saturating_sub(1) / SEGMENT) as u64)
                .iter()
                .sum::<u64>();
        }
        Ok(())
    }

    /// Runs the command that was just sent to its end, and returns the length of its reply.
    fn serve(&mut self, steps: &[Step], now: Timestamp) -> Result<usize> {
        let mut received = 0;
        while self.engine.ready() > 0 {
            self.engine.next_ready(now);
            for id in BackendId::ALL {
                let backend = self.engine.backend(id);
                let asked = backend.unsent();
                if !asked.is_empty() {
                    self.buffer.clear();
                    wire::replies(steps, asked, &mut self.buffer);
                    self.work.forwarded_bytes += (asked.len() + self.buffer.len()) as u64;
                    backend.sent(asked.len(), now);
                    self.engine.backend_received(id, &self.buffer, now).context(FAILED)?;
                }
            }
            let len = self.engine.stream_output(self.client).len();
            if len > 0 {
                self.engine.stream_sent(self.client, len);
                received += len;
            }
        }
        ensure!(received > 0 && !self.engine.stream_needs(self.client).closing, FAILED);
        Ok(received)
    }

    pub fn finish(mut self) -> Counts {
        let counters = self.engine.metrics().counters;
        Counts {
            hits: counters[Counter::TcpHits],
            absent_hits: counters[Counter::AbsentHits],
            misses: counters[Counter::TcpMisses],
            expiries: counters[Counter::Expiries],
            bypassed_reads: counters[Counter::BypassedReads],
            work: Work {
                fetches: counters[Counter::Fetches],
                writes: counters[Counter::Writes],
                ..self.work
            },
        }
    }
}
