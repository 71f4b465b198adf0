//! The HTTP routes. Connections are few, short and bounded, each on a thread of its own.

use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use super::{Status, exposition};
use crate::server::event_loop::TICK;

const MAX_CONNECTIONS: usize = 32;
const TIMEOUT: Duration = Duration::from_secs(2);
const SAMPLING_TIME: Duration = Duration::from_millis(500);
const HOTTEST_KEYS: usize = 20;

struct Server {
    status: Arc<Status>,
    sampler: Mutex<()>,
}

/// Serves for the life of the process.
pub fn serve(listener: TcpListener, status: Arc<Status>) {
    let server = Arc::new(Server { status, sampler: Mutex::new(()) });
    loop {
        match listener.accept() {
            Ok((stream, peer)) if Arc::strong_count(&server) <= MAX_CONNECTIONS => {
                let server = server.clone();
                // A failure concerns that one client, who sees the connection close.
                let _ = thread::Builder::new()
                    .spawn(move || server.answer(stream, peer.ip().to_canonical().is_loopback()));
            }
            Ok(_) => {}
            Err(_) => thread::sleep(TICK),
        }
    }
}

impl Server {
    fn answer(&self, mut stream: TcpStream, is_local: bool) -> io::Result<()> {
        stream.set_read_timeout(Some(TIMEOUT))?;
        stream.set_write_timeout(Some(TIMEOUT))?;
        let (method, target) = read_request(&mut stream)?;
        let (code, body) = match target.split('?').next().unwrap_or_default() {
            _ if method != "GET" && method != "HEAD" => {
                ("405 Method Not Allowed", "use GET\n".into())
            }
            "/metrics" => ("200 OK", exposition::render(&self.status)),
            "/healthz" => ("200 OK", "ok\n".into()),
            "/readyz" => self.readiness(),
            "/keys" if is_local => ("200 OK", self.hottest_keys()),
            "/keys" => ("403 Forbidden", "keys are shown on loopback only\n".into()),
            _ => ("404 Not Found", "try /metrics, /healthz or /readyz\n".into()),
        };
        let head = format!(
            "HTTP/1.1 {code}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
             X-Content-Type-Options: nosniff\r\nContent-Length: {}\r\nConnection: close\r\n\r\n",
            body.len()
        );
        stream.write_all((head + if method == "HEAD" { "" } else { &body }).as_bytes())
    }

    /// After a step-down it still serves every request, more slowly.
    fn readiness(&self) -> (&'static str, String) {
        match (self.status.not_ready(), self.status.state().health.stepped_down.clone()) {
            (Some(why), _) => ("503 Service Unavailable", why + "\n"),
            (None, Some(why)) => ("200 OK", format!("ready\n{why}\n")),
            (None, None) => ("200 OK", "ready\n".into()),
        }
    }

    /// Samples reads for a moment, and lists each key's share of them.
    fn hottest_keys(&self) -> String {
        let _alone = self.sampler.lock().unwrap_or_else(PoisonError::into_inner);
        let sampling = &self.status.context.shared.sampling;
        sampling.store(true, Relaxed);
        thread::sleep(SAMPLING_TIME);
        sampling.store(false, Relaxed);
        thread::sleep(2 * TICK);
        let mut keys: Vec<(Box<[u8]>, u64)> =
            std::mem::take(&mut self.status.state().sampled_keys).into_iter().collect();
        let total: u64 = keys.iter().map(|(_, count)| count).sum();
        keys.sort_by_key(|(_, count)| std::cmp::Reverse(*count));
        let line = |(key, count): &(Box<[u8]>, u64)| {
            format!("{:.4} {}\n", *count as f64 / total as f64, key.escape_ascii())
        };
        keys.iter().take(HOTTEST_KEYS).map(line).collect()
    }
}

fn read_request(stream: &mut TcpStream) -> io::Result<(String, String)> {
    let (mut buffer, mut len, started) = ([0; 8192], 0, Instant::now());
    while started.elapsed() < TIMEOUT {
        match stream.read(&mut buffer[len..])? {
            0 => break,
            count => len += count,
        }
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut request = httparse::Request::new(&mut headers);
        if request.parse(&buffer[..len]).map_err(io::Error::other)?.is_complete() {
            return Ok((
                request.method.unwrap_or_default().into(),
                request.path.unwrap_or_default().into(),
            ));
        }
    }
    Err(io::ErrorKind::InvalidData.into())
}
