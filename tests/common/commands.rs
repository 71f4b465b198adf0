//! A client's commands and their replies in each protocol, for keys whose values are numbers.

use std::io::Write;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Syntax {
    Classic,
    Meta,
    Binary,
}

pub const SYNTAXES: [Syntax; 3] = [Syntax::Classic, Syntax::Meta, Syntax::Binary];
/// What is read of a key that has no item.
pub const ABSENT: u64 = 0;

/// Keys are places in a list of names.
#[derive(Clone, Debug)]
pub enum Command {
    /// Of distinct keys. A classic one may also `touch` them, which the cache cannot answer.
    Get {
        keys: Vec<usize>,
        touch: bool,
    },
    /// The number is padded with spaces to `len` bytes.
    Set {
        key: usize,
        number: u64,
        len: usize,
        silent: bool,
    },
    Increment(usize),
    Noop,
}

pub fn packet(magic: u8, opcode: u8, extras: &[u8], key: &[u8], value: &[u8]) -> Vec<u8> {
    let mut header = [0; 24];
    (header[0], header[1], header[4]) = (magic, opcode, extras.len() as u8);
    header[2..4].copy_from_slice(&(key.len() as u16).to_be_bytes());
    header[8..12].copy_from_slice(&((extras.len() + key.len() + value.len()) as u32).to_be_bytes());
    [&header, extras, key, value].concat()
}

/// Takes a packet off `input`, and returns its header, key and value.
pub fn take_packet<'a>(input: &mut &'a [u8]) -> Option<[&'a [u8]; 3]> {
    let header = input.split_off(..24)?;
    let body = input.split_off(..u32::from_be_bytes(header[8..12].try_into().unwrap()) as usize)?;
    let (key, value) = body[header[4].into()..].split_at(header[3].into());
    Some([header, key, value])
}

/// Takes a line off `input`, and returns its words.
pub fn take_line<'a>(input: &mut &'a [u8]) -> Option<Vec<&'a str>> {
    let line = input.split_off(..=input.iter().position(|&byte| byte == b'\n')?)?;
    Some(str::from_utf8(line).unwrap().split_whitespace().collect())
}

/// Takes a value of the length that a word gives off `input`.
pub fn take_value<'a>(input: &mut &'a [u8], len: &str) -> Option<&'a [u8]> {
    let value = input.split_off(..len.parse::<usize>().unwrap() + 2)?;
    Some(value.strip_suffix(b"\r\n").unwrap())
}

pub fn number(value: &[u8]) -> u64 {
    str::from_utf8(value.trim_ascii_end()).unwrap().parse().unwrap()
}

impl Command {
    pub fn write(&self, syntax: Syntax, names: &[String], out: &mut Vec<u8>) {
        let request = |opcode, extras: &[u8], key: usize, value: &[u8]| {
            packet(0x80, opcode, extras, names[key].as_bytes(), value)
        };
        match (self, syntax) {
            (Self::Get { keys, touch }, Syntax::Classic) => {
                out.extend(if *touch { &b"gat 0"[..] } else { b"get" });
                keys.iter().for_each(|&key| write!(out, " {}", names[key]).unwrap());
                out.extend(b"\r\n");
            }
            (Self::Get { keys, .. }, _) => {
                for &key in keys {
                    match syntax {
                        Syntax::Binary => out.extend(request(0x0d, b"", key, b"")),
                        _ => write!(out, "mg {} k v q\r\n", names[key]).unwrap(),
                    }
                }
                Self::Noop.write(syntax, names, out);
            }
            (&Self::Set { key, number, len, silent }, _) => {
                let mut value = number.to_string().into_bytes();
                value.resize(len.max(value.len()), b' ');
                let (name, len) = (&names[key], value.len());
                let line = match (syntax, silent) {
                    (Syntax::Classic, false) => format!("set {name} 0 0 {len}\r\n"),
                    (Syntax::Classic, true) => format!("set {name} 0 0 {len} noreply\r\n"),
                    (Syntax::Meta, false) => format!("ms {name} {len}\r\n"),
                    (Syntax::Meta, true) => format!("ms {name} {len} q\r\n"),
                    (Syntax::Binary, _) => {
                        return out.extend(request(
                            if silent { 0x11 } else { 0x01 },
                            &[0; 8],
                            key,
                            &value,
                        ));
                    }
                };
                out.extend([line.as_bytes(), &value, b"\r\n"].concat());
            }
            (&Self::Increment(key), Syntax::Classic) => {
                write!(out, "incr {} 1\r\n", names[key]).unwrap()
            }
            (&Self::Increment(key), Syntax::Meta) => {
                write!(out, "ma {} v\r\n", names[key]).unwrap()
            }
            (&Self::Increment(key), Syntax::Binary) => {
                out.extend(request(0x05, &[&1_u64.to_be_bytes()[..], &[0; 12]].concat(), key, b""));
            }
            (Self::Noop, Syntax::Binary) => out.extend(packet(0x80, 0x0a, b"", b"", b"")),
            (Self::Noop, _) => out.extend(b"mn\r\n"),
        }
    }

    /// Takes a whole reply off `input`, and returns the number that each key was found or left with.
    /// Panics at a reply that does not fit.
    pub fn take_reply(
        &self,
        syntax: Syntax,
        names: &[String],
        input: &mut &[u8],
    ) -> Option<Vec<(usize, u64)>> {
        let mut rest = *input;
        let numbers = match (self, syntax) {
            (Self::Get { keys, .. }, _) => {
                let mut found = Vec::new();
                while let Some(item) = take_item(syntax, &mut rest)? {
                    found.push(item);
                }
                let mut found = found.into_iter().peekable();
                let mut read = |key: usize| {
                    let item = found.next_if(|(name, _)| *name == names[key].as_bytes());
                    (key, item.map_or(ABSENT, |(_, value)| number(value)))
                };
                let numbers = keys.iter().map(|&key| read(key)).collect();
                assert!(found.next().is_none(), "an item out of place for {self:?}");
                numbers
            }
            (&Self::Set { key, number, silent, .. }, _) => {
                match syntax {
                    _ if silent => {}
                    Syntax::Classic => assert_eq!(take_line(&mut rest)?, ["STORED"]),
                    Syntax::Meta => assert_eq!(take_line(&mut rest)?, ["HD"]),
                    Syntax::Binary => {
                        assert_eq!(take_packet(&mut rest)?[0][..8], [0x81, 1, 0, 0, 0, 0, 0, 0])
                    }
                }
                vec![(key, number)]
            }
            (&Self::Increment(key), Syntax::Classic) => {
                vec![(key, take_line(&mut rest)?[0].parse().unwrap())]
            }
            (&Self::Increment(key), Syntax::Meta) => {
                let len = take_line(&mut rest)?[1];
                vec![(key, number(take_value(&mut rest, len)?))]
            }
            (&Self::Increment(key), Syntax::Binary) => {
                vec![(key, u64::from_be_bytes(take_packet(&mut rest)?[2].try_into().unwrap()))]
            }
            (Self::Noop, _) => {
                let syntax = if syntax == Syntax::Classic { Syntax::Meta } else { syntax };
                assert_eq!(take_item(syntax, &mut rest)?, None);
                Vec::new()
            }
        };
        *input = rest;
        Some(numbers)
    }
}

/// The next key and value of a multi-get's reply, or none at its end.
fn take_item<'a>(syntax: Syntax, input: &mut &'a [u8]) -> Option<Option<(&'a [u8], &'a [u8])>> {
    if syntax == Syntax::Binary {
        let [header, key, value] = take_packet(input)?;
        assert!(matches!(header, [0x81, 0x0a | 0x0d, _, _, _, _, 0, 0, ..]), "{header:?}");
        return Some((header[1] == 0x0d).then_some((key, value)));
    }
    let (key, len) = match (syntax, &take_line(input)?[..]) {
        (Syntax::Classic, ["END"]) | (Syntax::Meta, ["MN"]) => return Some(None),
        (Syntax::Classic, &["VALUE", key, "0", len]) => (key, len),
        (Syntax::Meta, &["VA", len, key]) => (&key[1..], len),
        (_, other) => panic!("unexpected reply {other:?}"),
    };
    Some(Some((key.as_bytes(), take_value(input, len)?)))
}
