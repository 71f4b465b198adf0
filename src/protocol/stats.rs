//! The `stats` commands whose replies the appliance has a part in, text and binary.

use super::forward::{Forward, Protocol};
use super::line;
use super::packet::{HEADER, Header, RESPONSE, STAT};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StatsCommand {
    General,
    /// Another one, which may turn out to be `stats reset`: releases differ in how that is spelt.
    Other,
    BinaryReset,
}

impl StatsCommand {
    pub fn of(forward: &Forward<'_>) -> Option<Self> {
        match (forward.protocol, forward.head) {
            (Protocol::Text, b"stats\r\n") => Some(Self::General),
            (Protocol::Text, head) => head.starts_with(b"stats ").then_some(Self::Other),
            (Protocol::Binary, [_, STAT, ..]) if forward.body.is_empty() => Some(Self::General),
            (Protocol::Binary, [_, STAT, ..]) => {
                forward.body.starts_with(b"reset").then_some(Self::BinaryReset)
            }
            _ => None,
        }
    }

    /// Whether memcached, in giving this reply, has set its counters to zero.
    pub fn has_reset(self, reply: &[u8]) -> bool {
        self == Self::BinaryReset || reply == b"RESET\r\n"
    }
}

/// The reply to [`StatsCommand::General`], with each number for which `correct` has another replaced.
pub fn rewrite(reply: &[u8], mut correct: impl FnMut(&[u8], u64) -> Option<u64>) -> Vec<u8> {
    let mut correct =
        |name: &[u8], value: &[u8]| Some(correct(name, line::strict_number(value)?)?.to_string());
    let mut out = Vec::with_capacity(reply.len() + 64);
    if reply.first() != Some(&RESPONSE) {
        for whole in reply.split_inclusive(|&byte| byte == b'\n') {
            let tokens: arrayvec::ArrayVec<_, 4> =
                line::tokens(whole.trim_ascii_end()).take(4).collect();
            if let [b"STAT", name, value] = tokens[..]
                && let Some(value) = correct(name, value)
            {
                out.extend([b"STAT ", name, b" ", value.as_bytes(), b"\r\n"].concat());
            } else {
                out.extend(whole);
            }
        }
        return out;
    }
    let mut rest = reply;
    while let Some(header) = Header::parse(rest)
        && let Some(whole) = rest.split_off(..HEADER + header.body_len)
    {
        if let Some((name, value)) = whole[HEADER..].split_at_checked(header.key_len)
            && let Some(value) = correct(name, value)
        {
            Header { body_len: name.len() + value.len(), ..header }.write(RESPONSE, &mut out);
            out.extend([name, value.as_bytes()].concat());
        } else {
            out.extend(whole);
        }
    }
    out.extend(rest);
    out
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tenfold_gets(reply: &[u8]) -> Vec<u8> {
        rewrite(reply, |name, value| (name == b"cmd_get").then_some(value * 10))
    }

    #[test]
    fn only_the_corrected_numbers_change() {
        let text =
            |gets| format!("STAT pid 7\r\nSTAT cmd_get {gets}\r\nSTAT libevent 2 b\r\nEND\r\n");
        assert_eq!(tenfold_gets(text(99).as_bytes()), text(990).as_bytes());
        let packets = |gets| {
            let mut out = Vec::new();
            for (name, value) in [("pid", "7"), ("cmd_get", gets), ("", "")] {
                let (key_len, body_len) = (name.len(), name.len() + value.len());
                Header { opcode: STAT, key_len, body_len, opaque: *b"opaq", ..Header::default() }
                    .write(RESPONSE, &mut out);
                out.extend([name, value].concat().bytes());
            }
            out
        };
        assert_eq!(tenfold_gets(&packets("99")), packets("990"));
        let cut_short = &packets("99")[..60];
        assert_eq!(tenfold_gets(cut_short), cut_short);
    }
}
