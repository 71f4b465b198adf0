//! memcached's UDP framing: request id, sequence number, datagram count and a reserved field.

pub const HEADER: usize = 8;
/// Bytes of a message in one datagram.
pub const CHUNK: usize = 1392;

pub struct Datagram<'a> {
    pub id: u16,
    pub sequence: u16,
    /// Datagrams in its message.
    pub total: u16,
    pub bytes: &'a [u8],
}

/// A request's id and commands; `None` for a datagram that memcached drops.
#[inline]
pub fn parse_request(datagram: &[u8]) -> Option<(u16, &[u8])> {
    let Datagram { id, total, bytes, .. } = parse(datagram)?;
    (total == 1 && !bytes.is_empty()).then_some((id, bytes))
}

#[inline]
pub fn parse(datagram: &[u8]) -> Option<Datagram<'_>> {
    let (&[a, b, c, d, e, f, _, _], bytes) = datagram.split_first_chunk()?;
    let [id, sequence, total] = [[a, b], [c, d], [e, f]].map(u16::from_be_bytes);
    Some(Datagram { id, sequence, total, bytes })
}

/// The header of one datagram of a message of `message_len` bytes. An empty message counts 0.
#[inline]
pub fn header(id: u16, sequence: usize, message_len: usize) -> [u8; HEADER] {
    let total = message_len.div_ceil(CHUNK).min(u16::MAX.into()) as u64;
    (u64::from(id) << 48 | u64::from(sequence as u16) << 32 | total << 16).to_be_bytes()
}
