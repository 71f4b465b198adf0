//! Generated commands go to a bare memcached and through the appliance; the bytes must match.

use base64::prelude::*;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use crate::support::*;
use crate::versions::{Release, on_every_release};

const ROUNDS: u16 = 1500;
const KEYS: [&str; 8] = ["a", "b", "counter", "noreply", "tab\tkey", "ü\x01", "re\rturn", "absent"];

/// The generator, and whether `ms` has its length in an `S` flag.
struct Commands(Xoshiro256PlusPlus, bool);

impl Commands {
    fn pick<T: Copy>(&mut self, from: &[T]) -> T {
        *from.choose(&mut self.0).unwrap()
    }

    fn size_flag(&self) -> &'static str {
        if self.1 { "S" } else { "" }
    }

    fn key(&mut self) -> String {
        match self.0.random_range(0..60) {
            0 => "L".repeat(250),
            _ => self.pick(&KEYS[..7]).into(),
        }
    }

    /// No number reaches 2^63: memcached then counts or refuses by what lies behind it in memory.
    fn value(&mut self) -> String {
        match self.0.random_range(0..10) {
            0 => "x".repeat(self.pick(&[1000, 1340, 1370, 1371, 1375, 2800, 4096, 4097, 9000])),
            1 => "END\r\nMN\r\n".into(),
            _ => self.pick(&["", "7", "100", "900000000000", "words"]).into(),
        }
    }

    fn flags(&mut self, from: &[&str]) -> String {
        let count = self.0.random_range(0..6);
        from.sample(&mut self.0, count).map(|flag| format!(" {flag}")).collect()
    }

    /// Counting follows a no-op, because memcached pads its result or not by what it has yet to send.
    fn text(&mut self) -> String {
        let (key, value, noreply) =
            (self.key(), self.value(), self.pick(&["", "", "", " noreply", " junk"]));
        let (meta_key, b) = match self.0.random_range(0..12) {
            0 => (
                BASE64_STANDARD.encode(self.pick(&["a", "b", "line\r\nMN\r\n", "two words"])),
                " b",
            ),
            1 => (self.pick(&["Y!Q==", "YQ=", "Yg==Yg=="]).into(), " bxyz"),
            _ => (key.clone(), ""),
        };
        let (cas, exptime) = (
            self.0.random_range(0..400),
            self.pick(&["0", "0", "0", "1000", "-1", "+0", "2592001"]),
        );
        let long_opaque = format!("O{}", "o".repeat(32));
        match self.0.random_range(0..40) {
            0..11 => format!(
                "{} {key}{}",
                self.pick(&["get", "gets", " get", "bget"]),
                self.pick(&["\r\n", "\r\n", "\n", " \r\n"])
            ),
            11..16 => {
                let count = self.pick(&[2, 3, 5, 21, 22, 23, 45]);
                let keys: String = (0..count).map(|_| format!(" {}", self.pick(&KEYS))).collect();
                format!(
                    "{}{keys}{}\r\n",
                    self.pick(&["get", "gets", "get", "gets", "get", "gat 0", "gats 1000"]),
                    self.pick(&["", " ", "  "])
                )
            }
            16..23 => format!(
                "mg {meta_key}{b}{}\r\n",
                self.flags(&["v", "k", "c", "f", "s", "t", "q", "u", "Oabc", "Pproxy"])
            ),
            23 => format!(
                "mg {meta_key}{b}{}\r\n",
                self.flags(&[
                    "v",
                    "v",
                    "k",
                    "q",
                    "T0",
                    "N1000",
                    "R2000",
                    "T-1",
                    "?",
                    "Tx",
                    &long_opaque
                ])
            ),
            24..28 => {
                let name = self.pick(&["set", "set", "set", "add", "replace", "append", "prepend"]);
                format!(
                    "{name} {key} {} {exptime} {}{noreply}\r\n{value}\r\n",
                    self.pick(&["0", "7", "4294967295", "4294967301"]),
                    value.len()
                )
            }
            28 => format!("cas {key} 1 0 {} {cas}{noreply}\r\n{value}\r\n", value.len()),
            29 | 30 => format!(
                "ms {meta_key} {}{}{b}{}\r\n{value}\r\n",
                self.size_flag(),
                value.len(),
                self.flags(&["q", "k", "c", "F9", "T1000", "I", "C5", "MA", "ME", "Mz", "Oo"])
            ),
            31 => {
                format!("md {meta_key}{b}{}\r\n", self.flags(&["q", "k", "I", "T1000", "C5", "Oo"]))
            }
            32 => format!(
                "mn\r\nma {meta_key}{b}{}\r\n",
                self.flags(&["q", "v", "N0", "J5", "D3", "MD", "c", "k"])
            ),
            33 => format!(
                "mn\r\n{} {key} {}{noreply}\r\n",
                self.pick(&["incr", "decr"]),
                self.pick(&["0", "1", "x", "-1"])
            ),
            34 => format!("delete {key}{}{noreply}\r\n", self.pick(&["", "", " 0", " 5"])),
            35 => format!("touch {key} {exptime}{noreply}\r\n"),
            36 => self
                .pick(&[
                    "version\r\n",
                    "mn\r\n",
                    "verbosity 0 noreply\r\n",
                    "stats nonsense\r\n",
                    "flush_all\r\n",
                    "flush_all x\r\n",
                    "lru\r\n",
                    "slabs x\r\n",
                ])
                .into(),
            37 => format!("mn\r\n{} a {}\r\n", self.pick(&["get", "gat 0"]), "L".repeat(251)),
            38 => format!(
                "{} {}{}\r\n",
                self.pick(&["mg", "md", "ms", "ma", "me", "delete", "incr"]),
                "L".repeat(251),
                self.pick(&["", " x"])
            ),
            _ => self
                .pick(&[
                    "\r\n",
                    "GET a\r\n",
                    "get\r\n",
                    "get\ta\r\n",
                    "get a\0b\r\n",
                    "mg a\0x v\r\n",
                    "gat x a\r\n",
                    "gat 0\r\n",
                    "mg\r\n",
                    "me\r\n",
                    "mx a\r\n",
                    "set a 0 0\r\n",
                    "set a x 0 1\r\nz\r\n",
                    "set a x 0 1 noreply\r\nz\r\n",
                    "set a 0 0 -1\r\n",
                    "set a 0 0 1\r\nzz\r\n",
                    "set a 0 0 1 2 3\r\nz\r\n",
                    "set a 0 0 1 noreply\r\nzz\r\n",
                    "ms a\r\n",
                    "ms a 1 q\r\nzz\r\n",
                    "set a 007 0 4294967297\tq\r\nz\r\n",
                    "delete\r\n",
                    "incr a\r\n",
                    "touch a x\r\n",
                ])
                .replace("ms a 1", &format!("ms a {}1", self.size_flag())),
        }
    }

    fn binary(&mut self) -> Vec<u8> {
        let key = if self.0.random_ratio(1, 15) { "odd \0\nkey".into() } else { self.key() };
        let (key, value) = (key.as_bytes(), self.value());
        let exptime = self.pick(&[0_u32, 0, 1000, 2_592_001]).to_be_bytes();
        match self.0.random_range(0..24) {
            0..14 => binary(self.pick(&[0x00, 0x09, 0x0c, 0x0d]), b"", key, b""),
            14..17 => binary(
                self.pick(&[0x01, 0x01, 0x02, 0x03, 0x11, 0x12, 0x13]),
                &[[0, 0, 1, 2], exptime].concat(),
                key,
                value.as_bytes(),
            ),
            17 => binary(self.pick(&[0x0e, 0x0f, 0x19, 0x1a]), b"", key, b"more"),
            18 => binary(self.pick(&[0x04, 0x14]), b"", key, b""),
            19 => [
                binary(0x0a, b"", b"", b""),
                binary(
                    self.pick(&[0x05, 0x06, 0x15, 0x16]),
                    &[&2_u64.to_be_bytes()[..], &9_u64.to_be_bytes(), &exptime].concat(),
                    key,
                    b"",
                ),
            ]
            .concat(),
            20 => binary(self.pick(&[0x1c, 0x1d, 0x1e, 0x23, 0x24]), &exptime, key, b""),
            21 if self.0.random_ratio(1, 4) => binary(self.pick(&[0x08, 0x18]), b"", b"", b""),
            22 => binary(0x10, b"", b"nonsense", b""),
            _ => binary(self.pick(&[0x0a, 0x0b, 0x20, 0x77]), b"", b"", b""),
        }
    }

    /// A `get` of one key, which the appliance answers by a short cut if it arrives by itself, and
    /// what is to be sent just before it. Some of those make the short cut wrong.
    fn lone_get(&mut self) -> [String; 2] {
        let key = self.key();
        let get = format!("{} {key}\r\n", self.pick(&["get", "gets"]));
        let before = match self.0.random_range(0..20) {
            0 => format!("set {key} 0 0 3 noreply\r\n{:03}\r\n", self.0.random_range(0..1000)),
            1 => format!("delete {key} noreply\r\n"),
            // The line is then a value, or more keys of another `get`.
            2 => format!("set {key} 0 0 {}\r\n", get.len() - 2),
            3 => "get a ".into(),
            _ => String::new(),
        };
        [before, get]
    }

    /// Several commands end in a no-op, or the next datagram could overtake their silent writes.
    fn batch(&mut self, is_binary: bool) -> Vec<u8> {
        let count = self.pick(&[1, 1, 2, 5]);
        let mut batch: Vec<u8> = (0..count)
            .flat_map(|_| if is_binary { self.binary() } else { without_leftover_cas(self.text()) })
            .collect();
        if count > 1 {
            batch.extend(if is_binary { binary(0x0a, b"", b"", b"") } else { b"mn\r\n".to_vec() });
        }
        batch
    }
}

/// From 1.6.27 a failed `ms` leaves its cas to the next write on that connection, and datagrams
/// do not all take the same connection through the appliance.
fn without_leftover_cas(command: String) -> Vec<u8> {
    let may_fail =
        command.starts_with("ms ") && (command.contains(" Mz") || command.contains("zz"));
    (command + if may_fail { "replace absent 0 0 0 noreply\r\n\r\n" } else { "" }).into()
}

/// The two clocks tick at different moments, so the seconds left of 1,000 are left out.
fn without_ttls(reply: &[u8]) -> String {
    let text = reply.escape_ascii().to_string().replace(" t1000", " t999");
    text.split(" t9")
        .enumerate()
        .map(|(at, part)| if at == 0 { part } else { &part[2..] })
        .collect()
}

#[track_caller]
fn assert_same(bare: &[u8], ours: &[u8], request: &[u8]) {
    let (bare, ours) = (without_ttls(bare), without_ttls(ours));
    let from =
        bare.bytes().zip(ours.bytes()).take_while(|(a, b)| a == b).count().saturating_sub(60);
    assert!(
        bare == ours,
        "for {:.700}\nmemcached: {:.300}\nappliance: {:.300}",
        request.escape_ascii().to_string(),
        &bare[from..],
        &ours[from..]
    );
}

fn compare(release: &Release, seed: u64, exchange: impl Fn([&Lab; 2], bool, &mut Commands)) {
    let (bare, fronted) = (lab!(), lab!());
    // The LRU thread holds items for moments, which changes how they are counted.
    let _servers = [&bare, &fronted].map(|lab| release.start(lab, "-t 1 -o no_lru_maintainer"));
    let appliance = appliance(&fronted, "");
    let mut commands = Commands(
        SeedableRng::seed_from_u64(
            std::env::var("SEED").map_or(seed, |seed| seed.parse().unwrap()),
        ),
        release.has_size_flag(),
    );
    for is_binary in [false, true, false] {
        exchange([&bare, &fronted], is_binary, &mut commands);
    }
    let scrape = appliance.settled_scrape().unwrap();
    assert!(
        scrape.sum("hits_total", &[]) > 1000.0 && scrape.sum("misses_total", &[]) > 1000.0,
        "{:?}",
        scrape.hit_ratio(&[])
    );
    // A thread that waits for a core may not yet have reported that its last write has ended.
    eventually("every hold to end", || metric(&appliance, "holds", &[]) == 0.0);
    for name in ["tokens_returned_total", "drops_total"] {
        assert_eq!(scrape.sum(name, &[]), 0.0, "{name}\n{}", appliance.process.log());
    }
}

on_every_release!(streams_match_byte_for_byte_wherever_they_are_split, datagrams_match_one_for_one);

fn streams_match_byte_for_byte_wherever_they_are_split(release: &Release) {
    compare(release, 1, |labs, is_binary, commands| {
        let mut connections = labs.map(|lab| Tcp::connect(&lab.client, SERVER));
        // These make only short requests, so that a worker keeps them.
        let mut readers = labs.map(|lab| Tcp::connect(&lab.client, SERVER));
        let (fence, end) = if is_binary {
            (binary(0x0c, b"", b"the-end", b""), &b"the-end"[..])
        } else {
            // Its cas shows at once if memcached was asked to do anything more.
            (
                format!("ms fence {}0 c Oend\r\n\r\n", commands.size_flag()).into_bytes(),
                &b" Oend\r\n"[..],
            )
        };
        for _ in 0..ROUNDS {
            let request = [commands.batch(is_binary), fence.clone()].concat();
            let (first, second) = request.split_at(commands.0.random_range(0..request.len()));
            connections[1].send(first);
            connections[0].send(&request);
            let bare = connections[0].read_until(end);
            connections[1].send(second);
            assert_same(&bare, &connections[1].read_until(end), &request);

            let has_own_connection = is_binary || commands.0.random_ratio(3, 4);
            let pair = if has_own_connection { &mut readers } else { &mut connections };
            compare_lone_get(pair, commands.lone_get());
        }
    });
}

/// No fence follows the `get`, since that would keep it from the short cut. Any bytes beyond its
/// reply show in the next comparison.
fn compare_lone_get([bare, ours]: &mut [Tcp; 2], [before, get]: [String; 2]) {
    let is_value = before.starts_with("set") && !before.contains("noreply\r\n");
    let (request, end) =
        (format!("{before}{get}"), if is_value { "STORED\r\n" } else { "END\r\n" });
    ours.send(before);
    bare.send(&request);
    let expected = bare.read_until(end.as_bytes());
    ours.send(get);
    assert_same(&expected, &ours.read_until(end.as_bytes()), request.as_bytes());
}

fn datagrams_match_one_for_one(release: &Release) {
    compare(release, 2, |labs, is_binary, commands| {
        let [bare, ours] = labs.map(|lab| {
            Udp::connect(&lab.client, if is_binary { address(SERVER_V6) } else { SERVER })
        });
        for id in 1..=ROUNDS {
            let request = commands.batch(is_binary);
            bare.send(id, &request);
            bare.send(0, "version\r\n");
            ours.send(id, &request);
            let mut answered = false;
            while let Some(expected) =
                bare.receive(TIMEOUT).filter(|datagram| datagram[..2] != [0, 0])
            {
                let mut got = ours.receive(TIMEOUT).unwrap_or_default();
                if release.miscounts_datagrams()
                    && got.get(5) == Some(&(expected[5] + 1))
                    && expected[5] > 0
                {
                    got[5] -= 1;
                }
                assert_same(&expected, &got, &request);
                answered = true;
            }
            // A fragmented request goes by the relay, so the next could overtake its silent writes.
            if !answered || request.len() > 1400 {
                std::thread::sleep(std::time::Duration::from_millis(20));
            }
        }
        assert_eq!(ours.drain().len(), 0);
    });
}
