//! A model of memcached that runs one command at a time and remembers every value of every key.

use std::collections::BTreeMap;
use std::io::Write;

use crate::commands::{ABSENT, number, packet, take_line, take_packet, take_value};

#[derive(Default)]
pub struct Memcached {
    items: BTreeMap<String, Vec<u8>>,
    /// For each key, the numbers that it has held.
    log: BTreeMap<String, Vec<u64>>,
}

/// Both directions of one connection.
#[derive(Default)]
pub struct Connection {
    pub requests: Vec<u8>,
    pub replies: Vec<u8>,
    pub half_closed: bool,
    pub closed: bool,
    pub fault: Option<ConnectionFault>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum ConnectionFault {
    /// Commands run, but nothing more is answered.
    Stuck,
    /// The next fetch gets a reply that fits no request.
    Garbles,
}

impl Memcached {
    pub fn store(&mut self, key: &str, value: &[u8]) {
        self.log.entry(key.into()).or_default().push(number(value));
        self.items.insert(key.into(), value.into());
    }

    /// The place of a number among those that the key has held.
    pub fn version(&self, key: &str, number: u64) -> Option<u64> {
        if number == ABSENT {
            return Some(0);
        }
        Some(self.log.get(key)?.iter().position(|&other| other == number)? as u64 + 1)
    }

    /// Runs a connection's next command, and returns whether there was one.
    pub fn serve(&mut self, connection: &mut Connection) -> bool {
        if connection.closed {
            return false;
        }
        let (mut input, mut reply) = (&connection.requests[..], Vec::new());
        let is_fetch = input.starts_with(b"mg ") || input.starts_with(b"get");
        let ran = match input.first() {
            Some(0x80) => self.binary(&mut input, &mut reply),
            _ => self.text(&mut input, &mut reply),
        };
        if ran.is_none() {
            connection.closed = connection.half_closed;
            return false;
        }
        connection.requests.drain(..connection.requests.len() - input.len());
        match connection.fault {
            Some(ConnectionFault::Stuck) => {}
            Some(ConnectionFault::Garbles) if is_fetch => {
                connection.replies.extend(b"STORED\r\n");
                connection.fault = None;
            }
            _ => connection.replies.extend(reply),
        }
        true
    }

    fn text(&mut self, input: &mut &[u8], out: &mut Vec<u8>) -> Option<()> {
        match take_line(input)?[..] {
            ["mn"] => out.extend(b"MN\r\n"),
            ["set", key, "0", "0", len] => {
                self.store(key, take_value(input, len)?);
                out.extend(b"STORED\r\n");
            }
            ["ms", key, len, ref flags @ ..] => {
                self.store(key, take_value(input, len)?);
                if !flags.contains(&"q") {
                    out.extend(b"HD\r\n");
                }
            }
            [name @ "gat", "0", ref keys @ ..] | [name @ ("get" | "gets"), ref keys @ ..] => {
                for (key, value) in keys.iter().filter_map(|&key| self.items.get_key_value(key)) {
                    write!(out, "VALUE {key} 0 {}", value.len()).unwrap();
                    if name == "gets" {
                        write!(out, " {}", number(value)).unwrap();
                    }
                    out.extend([b"\r\n", &value[..], b"\r\n"].concat());
                }
                out.extend(b"END\r\n");
            }
            ["mg", key, "v", "f", "t", "c", "k"] | ["mg", key, "v", "f", "t", "c", "k", "T0"] => {
                match self.items.get(key) {
                    Some(value) => {
                        write!(out, "VA {} f0 t-1 c{} k{key}\r\n", value.len(), number(value))
                            .unwrap();
                        out.extend([value, &b"\r\n"[..]].concat());
                    }
                    None => write!(out, "EN k{key}\r\n").unwrap(),
                }
            }
            ref other => panic!("the model lacks {other:?}"),
        }
        Some(())
    }

    fn binary(&mut self, input: &mut &[u8], out: &mut Vec<u8>) -> Option<()> {
        let [header, key, value] = take_packet(input)?;
        match header[1] {
            0x01 | 0x11 => self.store(str::from_utf8(key).unwrap(), value),
            0x0a => {}
            other => panic!("the model lacks opcode {other:#x}"),
        }
        if header[1] != 0x11 {
            out.extend(packet(0x81, header[1], b"", b"", b""));
            out[12..16].copy_from_slice(&header[12..16]);
        }
        Some(())
    }
}
