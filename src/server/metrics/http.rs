//! The HTTP routes. Connections are few, short and bounded, each on a thread of its own.

use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use crate::server::event_loop::TICK;

const MAX_CONNECTIONS: usize = 32;
const TIMEOUT: Duration = Duration::from_secs(2);

/// The bodies of the answers.
pub trait Routes: Send + Sync + 'static {
    fn metrics(&self) -> String;
    /// An error is the reason for not being ready.
    fn readiness(&self) -> Result<String, String>;
    fn hottest_keys(&self) -> String;
}

/// Serves until `interruption` is readable, or else for the life of the process. Each connection
/// holds a reference to `routes` while it is being answered.
pub fn serve(
    listener: &TcpListener,
    routes: &Arc<impl Routes>,
    interruption: Option<BorrowedFd<'_>>,
) -> io::Result<()> {
    // Another process may share the socket for a moment, and accept a connection first.
    listener.set_nonblocking(true)?;
    let watched = [listener.as_fd()].into_iter().chain(interruption);
    let mut watched: Vec<PollFd<'_>> =
        watched.map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
    let open = Arc::new(());
    loop {
        // A signal only ends the wait early.
        let _ = poll(&mut watched, PollTimeout::NONE);
        if watched.get(1).is_some_and(|fd| fd.any() == Some(true)) {
            return Ok(());
        }
        match listener.accept() {
            Ok((stream, peer)) if Arc::strong_count(&open) <= MAX_CONNECTIONS => {
                let (routes, place) = (routes.clone(), open.clone());
                // A failure concerns that one client, who sees the connection close.
                let _ = thread::Builder::new().spawn(move || {
                    let _place = place;
                    answer(&*routes, stream, peer.ip().to_canonical().is_loopback())
                });
            }
            Ok(_) => {}
            Err(_) => thread::sleep(TICK),
        }
    }
}

fn answer(routes: &impl Routes, mut stream: TcpStream, is_local: bool) -> io::Result<()> {
    stream.set_read_timeout(Some(TIMEOUT))?;
    stream.set_write_timeout(Some(TIMEOUT))?;
    let (method, target) = read_request(&mut stream)?;
    let (code, body) = match target.split('?').next().unwrap_or_default() {
        _ if method != "GET" && method != "HEAD" => ("405 Method Not Allowed", "use GET\n".into()),
        "/metrics" => ("200 OK", routes.metrics()),
        "/healthz" => ("200 OK", "ok\n".into()),
        "/readyz" => match routes.readiness() {
            Ok(page) => ("200 OK", page + "\n"),
            Err(why) => ("503 Service Unavailable", why + "\n"),
        },
        "/keys" if is_local => ("200 OK", routes.hottest_keys()),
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
