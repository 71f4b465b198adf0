//! Tells a memcached that does not speak plain text from one that has hung or is ending.
//!
//! Silence or a hang-up proves nothing, so each verdict rests on an answer in the other protocol.

use std::io::{self, ErrorKind, Read, Write};
use std::sync::Arc;
use std::time::Duration;

use super::connector::Connector;

const TIMEOUT: Duration = Duration::from_millis(250);
/// At least as long as a binary header, for which a binary listener would otherwise wait.
const TEXT: &[u8] = b"version\r\nversion\r\nversion\r\n";

/// A request in another protocol, the first byte of an answer in it, and what that answer means.
const OTHERS: [(&[u8], u8, &str); 2] = [
    // A ClientHello without a body, which a TLS server answers with an alert.
    (
        &[0x16, 3, 1, 0, 4, 1, 0, 0, 0],
        0x15,
        "it has TLS on, and writes inside TLS cannot be seen; run it without -Z",
    ),
    // The binary `version`, which takes no login.
    (
        &[0x80, 0x0b, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0],
        0x81,
        "it speaks only the binary protocol; run it without SASL authentication (-S) and -B binary",
    ),
];

/// Why the memcached cannot be fronted, and the fix, if it speaks only TLS or the binary protocol.
pub fn diagnose(connector: &Arc<Connector>) -> Option<&'static str> {
    let refuses_text = || first_byte(connector, TEXT).is_ok_and(|byte| byte != Some(b'V'));
    let answers = |(request, start, _): &&(&[u8], u8, &str)| {
        first_byte(connector, request).is_ok_and(|byte| byte == Some(*start))
    };
    if !refuses_text() {
        return None;
    }
    // An ordinary memcached that has restarted since would answer the binary request too.
    OTHERS.iter().find(answers).filter(|_| refuses_text()).map(|(.., reason)| *reason)
}

/// `None` if the server hangs up instead of answering.
fn first_byte(connector: &Arc<Connector>, request: &[u8]) -> io::Result<Option<u8>> {
    let (mut connection, mut byte) = (connector.connect()?, [0]);
    let socket = &mut connection.socket;
    socket.set_nonblocking(false)?;
    socket.set_read_timeout(Some(TIMEOUT))?;
    socket.set_write_timeout(Some(TIMEOUT))?;
    socket.write_all(request)?;
    match socket.read(&mut byte) {
        Err(error) if error.kind() == ErrorKind::ConnectionReset => Ok(None),
        read => Ok((read? > 0).then_some(byte[0])),
    }
}
