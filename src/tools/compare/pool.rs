//! Connections that stay open and never retry, and that know every reply in advance.

use std::collections::VecDeque;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use nix::errno::Errno;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};

use crate::tools::lab::Namespace;

const TIMEOUT: Duration = Duration::from_secs(10);
const REQUESTS_PER_INCREMENT: usize = 10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Requests {
    Reads,
    /// Each connection counts with `incr`, and reads its counter in between.
    ReadsAndIncrements,
}

pub struct Pool {
    connections: Vec<Connection>,
    /// The time between a connection's reply and its next request.
    pause: Duration,
}

#[derive(Clone, Copy, Default)]
pub struct Tally {
    pub answered: u64,
    /// The connections that ended, or that left a request unanswered.
    pub errors: usize,
    pub longest: Duration,
}

struct Connection {
    stream: TcpStream,
    requests: Requests,
    key: String,
    count: u64,
    turn: usize,
    /// The part of the reply that has yet to arrive.
    expected: Vec<u8>,
    sent_at: Instant,
}

impl Pool {
    pub fn new(pause: Duration) -> Self {
        Self { connections: Vec::new(), pause }
    }

    /// Opens more connections, each of which stores a counter of its own.
    pub fn connect(
        &mut self,
        from: &Namespace,
        to: SocketAddr,
        count: usize,
        requests: Requests,
    ) -> Result<()> {
        from.enter(|| {
            for number in (self.connections.len()..).take(count) {
                let connection = Connection::open(to, number, requests);
                self.connections.push(connection.context("cannot open a pool's connection")?);
            }
            Ok(())
        })
    }

    /// Makes requests for as long as `work` runs. A wrong reply is a failure.
    pub fn during<T>(&mut self, work: impl FnOnce() -> Result<T>) -> Result<(T, Tally)> {
        let is_over = AtomicBool::new(false);
        thread::scope(|scope| {
            let client = scope.spawn(|| self.run(&is_over));
            let outcome = work();
            is_over.store(true, Relaxed);
            let tally = client.join().map_err(|_| anyhow!("the pool failed"))??;
            Ok((outcome?, tally))
        })
    }

    fn run(&mut self, is_over: &AtomicBool) -> Result<Tally> {
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        let (started, count) = (Instant::now(), self.connections.len());
        let mut due = VecDeque::new();
        for (index, connection) in self.connections.iter().enumerate() {
            epoll.add(&connection.stream, EpollEvent::new(EpollFlags::EPOLLIN, index as u64))?;
            due.push_back((started + self.pause.mul_f64(index as f64 / count as f64), index));
        }
        let (mut tally, mut events) = (Tally::default(), [EpollEvent::empty(); 256]);
        let (mut has_ended, mut last_sent) = (vec![false; count], started);
        loop {
            if !is_over.load(Relaxed) {
                let now = Instant::now();
                let ready = due.iter().take(events.len()).take_while(|(at, _)| *at <= now).count();
                due.drain(..ready).for_each(|(_, index)| self.connections[index].send());
                last_sent = now;
            } else {
                let has_failed = |index: &usize| {
                    has_ended[*index] || !self.connections[*index].expected.is_empty()
                };
                let is_waiting = (0..count).filter(has_failed).any(|index| !has_ended[index]);
                if !is_waiting || last_sent.elapsed() > TIMEOUT {
                    return Ok(Tally { errors: (0..count).filter(has_failed).count(), ..tally });
                }
            }
            let ready = match epoll.wait(&mut events, 1_u8) {
                Err(Errno::EINTR) => 0,
                outcome => outcome?,
            };
            for event in &events[..ready] {
                let index = event.data() as usize;
                let connection = &mut self.connections[index];
                if !connection.receive()? {
                    has_ended[index] = true;
                    epoll.delete(&connection.stream)?;
                } else if connection.expected.is_empty() {
                    tally.answered += 1;
                    tally.longest = tally.longest.max(connection.sent_at.elapsed());
                    due.push_back((Instant::now() + self.pause, index));
                }
            }
        }
    }
}

impl Connection {
    fn open(to: SocketAddr, number: usize, requests: Requests) -> Result<Self> {
        let stream = TcpStream::connect_timeout(&to, TIMEOUT)?;
        stream.set_read_timeout(Some(TIMEOUT))?;
        let mut connection = Self {
            stream,
            requests,
            key: format!("pool:{number}"),
            count: 0,
            // The connections then take turns to write.
            turn: number,
            expected: b"STORED\r\n".into(),
            sent_at: Instant::now(),
        };
        connection.stream.write_all(format!("set {} 0 0 1\r\n0\r\n", connection.key).as_bytes())?;
        while !connection.expected.is_empty() {
            ensure!(connection.receive()?, "the server did not answer");
        }
        Ok(connection)
    }

    fn send(&mut self) {
        self.turn += 1;
        let key = &self.key;
        let is_increment = self.requests == Requests::ReadsAndIncrements
            && self.turn.is_multiple_of(REQUESTS_PER_INCREMENT);
        self.count += u64::from(is_increment);
        let count = self.count.to_string();
        let (request, reply) = if is_increment {
            (format!("incr {key} 1\r\n"), format!("{count}\r\n"))
        } else {
            (
                format!("get {key}\r\n"),
                format!("VALUE {key} 0 {}\r\n{count}\r\nEND\r\n", count.len()),
            )
        };
        (self.expected, self.sent_at) = (reply.into(), Instant::now());
        // A request that cannot be sent gets no reply, and is counted as an error for that.
        let _ = self.stream.write_all(request.as_bytes());
    }

    /// Checks what has arrived, and returns whether the connection is still open.
    fn receive(&mut self) -> Result<bool> {
        let mut buffer = [0; 256];
        let Ok(len @ 1..) = self.stream.read(&mut buffer) else { return Ok(false) };
        ensure!(
            self.expected.starts_with(&buffer[..len]),
            "a long-lived connection got \"{}\" in place of \"{}\"",
            buffer[..len].escape_ascii(),
            self.expected.escape_ascii()
        );
        self.expected.drain(..len);
        Ok(true)
    }
}
