//! Releases and options of memcached whose protocols differ. The right answer is a bare memcached's.

use std::io::{BufRead, BufReader, Write};
use std::net::{Shutdown, TcpListener};
use std::process::Command;

use xdp_cache::internals::{ServerStats, check_version};

use crate::support::*;

/// A memcached to test against.
pub struct Release {
    /// The program and its first arguments.
    command: Vec<String>,
    version: String,
}

impl Release {
    /// The installed memcached, or a Debian suite's. One that cannot be had is skipped, loudly.
    pub fn of(suite: &str) -> Option<Self> {
        let skip = |reason: &String| skip(&format!("lacks the {suite} memcached: {reason}"));
        let release = Self::find(suite).inspect_err(skip).ok()?;
        let version = &*release.version;
        let patch = version.strip_prefix("1.6.").and_then(|patch| patch.parse::<u32>().ok());
        let is_expected = match suite {
            "bullseye" => patch == Some(9),
            "trixie" => patch == Some(38),
            "forky" => patch >= Some(45),
            _ => check_version(version).is_ok(),
        };
        assert!(is_expected, "the {suite} memcached is {version}, which these tests do not expect");
        Some(release)
    }

    fn find(suite: &str) -> Result<Self, String> {
        let output = |command: &mut Command| match command.output() {
            Ok(output) if output.status.success() => Ok(text(&output.stdout)),
            Ok(output) => {
                Err(text(&output.stderr).lines().next().unwrap_or("it failed").to_owned())
            }
            Err(error) => Err(error.to_string()),
        };
        let command = match suite {
            "installed" => "memcached".into(),
            _ => output(
                Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fetch-memcached"))
                    .args([suite, concat!(env!("CARGO_TARGET_TMPDIR"), "/memcached")]),
            )?,
        };
        let command: Vec<String> = command.lines().map(Into::into).collect();
        let banner = output(Command::new(&command[0]).args(&command[1..]).arg("-V"))?;
        let version = banner.trim().trim_start_matches("memcached ").to_owned();
        // A suite that is still in development moves on.
        if suite == "forky" {
            check_version(&version)?;
        }
        Ok(Self { command, version })
    }

    pub fn start(&self, lab: &Lab, arguments: &str) -> Process {
        let mut command = lab.server.command(&self.command[0], None);
        command
            .args(&self.command[1..])
            .args(format!("-u root -U 11211 {arguments}").split_whitespace());
        let mut process = Process::start(&mut command).unwrap();
        process.wait_until("memcached", || lab.server.enter(listens(LOOPBACK))).unwrap();
        process
    }

    /// Whether it counts a message's datagrams as if they had no header.
    pub fn miscounts_datagrams(&self) -> bool {
        self.version == "1.6.9"
    }

    /// Whether `ms` has its length in an `S` flag.
    pub fn has_size_flag(&self) -> bool {
        self.version == "1.6.9"
    }

    /// An `ms` in this release's syntax.
    fn meta_set(&self, key: &str, flags: &str, value: &str) -> String {
        let size = if self.has_size_flag() { "S" } else { "" };
        format!("ms {key} {size}{}{flags}\r\n{value}\r\n", value.len())
    }

    /// Runs `scenario` against this release bare and through the appliance.
    fn assert_same(&self, arguments: &str, scenario: impl Fn(&Lab) -> Vec<(String, Vec<u8>)>) {
        let labs = [lab!(), lab!()];
        let _servers = labs.each_ref().map(|lab| self.start(lab, &format!("-t 1 {arguments}")));
        let appliance = appliance(&labs[1], "");
        let [bare, ours] = labs.each_ref().map(&scenario);
        assert!(bare.len() == ours.len() && bare.iter().any(|(_, reply)| !reply.is_empty()));
        let show = |bytes: &[u8]| format!("{:.150}", bytes.escape_ascii().to_string());
        let differences: String = (bare.iter().zip(&ours).filter(|(bare, ours)| bare != ours))
            .map(|((input, bare), (_, ours))| {
                let input = input.replace(&"L".repeat(250), "L*250");
                format!(
                    "{}\n  memcached: {}\n  appliance: {}\n",
                    show(input.as_bytes()),
                    show(bare),
                    show(ours)
                )
            })
            .collect();
        assert!(differences.is_empty(), "on {}:\n{differences}", self.version);
        assert_eq!(metric(&appliance, "drops_total", &[]), 0.0, "{}", appliance.process.log());
    }
}

/// Makes each function, which takes a [`Release`], a test for each of them.
macro_rules! on_every_release {
    ($($test:ident),+) => {$(
        mod $test {
            $crate::versions::on_every_release!(@ $test: installed, bullseye, trixie, forky);
        }
    )+};
    (@ $test:ident: $($suite:ident),+) => {$(
        #[test]
        fn $suite() {
            if let Some(release) = $crate::versions::Release::of(stringify!($suite)) {
                super::$test(&release);
            }
        }
    )+};
}
pub(crate) use on_every_release;

on_every_release!(
    odd_inputs_get_the_same_replies_and_have_the_same_effects,
    a_refused_value_is_never_run_on_the_shared_connection,
    a_get_ends_a_batch_of_datagrams_only_where_memcacheds_does,
    a_key_dump_comes_whole,
    a_failed_write_leaves_its_cas_to_no_other_client,
    extstore_is_cached_and_a_failed_read_harms_nobody_else
);

/// A connection that reads to the end of its replies on every release, whatever their spacing.
struct Client(Tcp);

impl Client {
    fn connect(lab: &Lab) -> Self {
        Self(Tcp::connect(&lab.client, SERVER))
    }

    fn ask(&mut self, commands: impl Into<String>) -> String {
        self.0.send(commands.into() + "md fence Ofence\r\n");
        let reply = text(&self.0.read_until(b" Ofence\r\n"));
        reply.rsplit_once("NF ").map_or(&*reply, |(replies, _)| replies).into()
    }

    fn set(&mut self, key: &str, value: &str) {
        assert_eq!(self.ask(set(key, value)), "STORED\r\n");
    }
}

/// All that a connection gets for `input`, until it is closed.
fn exchange(lab: &Lab, input: &str) -> Vec<u8> {
    let mut tcp = Tcp::connect(&lab.client, SERVER);
    tcp.send(input);
    tcp.0.shutdown(Shutdown::Write).unwrap();
    tcp.read_until(b"never")
}

fn odd_inputs(release: &Release) -> Vec<String> {
    let long = "L".repeat(251);
    let mut lines: Vec<String> = Vec::new();
    let names = [
        "get",
        "gets",
        "bget",
        "gat",
        "gats",
        "gat 0",
        "delete",
        "incr",
        "decr",
        "touch",
        "set",
        "cas",
        "mg",
        "md",
        "ma",
        "mn",
        "ms",
        "flush_all",
        "version",
        "quit",
        "x",
        "nonsense",
        "",
        "lru",
        "lru_crawler",
        "slabs",
        "cache_memlimit",
        "watch x",
    ];
    let tails = [
        "",
        " ",
        " k",
        " k 1",
        " k +1",
        " k 1 noreply",
        " k 1 2 3 x y",
        " k noreply",
        " noreply",
        " k\0x",
        " k\0x 1",
        " k -",
        " k 4294967297",
        " k HTTP/1.1",
        " absent v k Oxy",
        " k v Pp Ll",
        " aw== b v k",
    ];
    for name in names {
        // Each of these would be a valid `ms`, and wait for its value.
        let is_valid_set = |tail: &str| {
            name == "ms"
                && tail.split(' ').nth(2).is_some_and(|len| !len.starts_with(char::is_alphabetic))
        };
        lines.extend(
            tails.iter().filter(|tail| !is_valid_set(tail)).map(|tail| format!("{name}{tail}\r\n")),
        );
        lines.extend([format!("{name}\n"), format!(" {name} k\r\n"), format!("{name} {long}\r\n")]);
    }
    for tail in [
        "0 0 1",
        "0 1.5 1",
        "x 0 1",
        "+1 +0 1",
        "0 0 +1",
        "0 0 01",
        "0 0 1 x y",
        "0 0 1 +5",
        "0 0 1\0x",
    ] {
        for (name, key) in [("set", "k"), ("cas", "k"), ("set", "k\0x"), ("set", &long)] {
            lines.extend(["", " noreply"].map(|end| format!("{name} {key} {tail}{end}\r\nv\r\n")));
        }
    }
    let many = |count: usize| " P".repeat(count);
    for flags in [
        "",
        " -",
        " é",
        " Y",
        " 1",
        " q -",
        " T+1",
        " MSS",
        " k Oa",
        &many(16),
        &many(17),
        &many(18),
    ] {
        lines.extend(["k", &long].map(|key| release.meta_set(key, flags, "hello")));
    }
    lines.push(set("noreply", &"h".repeat((1 << 20) + 1)));
    lines.extend(
        ["detail on", "d on", "detail off", "detail", "cachedump x"]
            .map(|kind| format!("stats {kind}\r\n")),
    );
    lines.extend([" flush_all\r\n", "flush_all 0 x y\r\n", "flush_all +0\r\n"].map(Into::into));
    lines
}

fn odd_inputs_get_the_same_replies_and_have_the_same_effects(release: &Release) {
    release.assert_same("-o no_lru_maintainer", |lab| {
        let mut tcp = Client::connect(lab);
        let each = odd_inputs(release).into_iter().map(|input| {
            tcp.ask(set("k", "10") + "get k\r\n");
            let reply = exchange(lab, &format!("{input}version\r\n"));
            (input, [reply, tcp.ask("get k\r\n").into()].concat())
        });
        each.collect()
    });
}

fn a_refused_value_is_never_run_on_the_shared_connection(release: &Release) {
    let lab = lab!();
    let (_memcached, appliance) = (release.start(&lab, "-t 2"), appliance(&lab, "--cores 0"));
    let [mut sender, mut other] = [(); 2].map(|()| Client::connect(&lab));
    other.set("k", "old");
    let hidden = "set k 0 0 3\r\nnew";
    for flags in [" -", " é", " Y", " q !", &" P".repeat(17), &" P".repeat(30)] {
        assert_eq!(other.ask("get k\r\n"), found("k", "old"));
        let reply = sender.ask(release.meta_set("x", flags, hidden));
        assert!(reply.starts_with("CLIENT_ERROR") && !reply.contains("STORED"), "{flags}: {reply}");
        // `gat` is never answered from the cache.
        assert_eq!(other.ask("get k\r\ngat 0 k\r\n"), found("k", "old").repeat(2), "{flags}");
    }
    eventually("a hit", || metric(&appliance, "hits_total", &[]) > 0.0);
    assert_eq!(metric(&appliance, "drops_total", &[]), 0.0);
}

fn a_failed_write_leaves_its_cas_to_no_other_client(release: &Release) {
    release.assert_same("", |lab| {
        let [mut first, mut second] = [(); 2].map(|()| Client::connect(lab));
        let failing_writes = [
            release.meta_set("x", " E7777 Mz", "v"),
            release.meta_set("x", &format!(" E7777 O{}", "o".repeat(40)), "v"),
            // This key has a space in it, so its replies are framed in another way.
            release.meta_set("YSBi", " b E7777 Mz", "v"),
            release.meta_set("YSBi", " b E7777", "v").replace("v\r\n", "xxx"),
        ];
        let each = failing_writes.map(|write| {
            // A connection's thread is chosen by its port, so there are several tries.
            let taken = (0..8).any(|_| {
                Client::connect(lab).ask(&write);
                [&mut first, &mut second]
                    .into_iter()
                    .any(|other| other.ask(set("k", "v") + "gets k\r\n").contains(" 7777"))
            });
            (write, taken.to_string().into())
        });
        each.into()
    });
}

fn a_get_ends_a_batch_of_datagrams_only_where_memcacheds_does(release: &Release) {
    release.assert_same("", |lab| {
        Client::connect(lab).set("a", "v");
        let udp = Udp::connect(&lab.client, SERVER);
        let each = ["get a", "gat 0 a", "get absent", "mn"].map(|first| {
            let input = format!("{first}\r\nget absent a\r\nversion\r\n");
            udp.send(1, &input);
            let datagrams = std::iter::from_fn(|| udp.receive(TIMEOUT));
            let replies = datagrams.take_while(|datagram| !datagram[8..].starts_with(b"VERSION"));
            (input, replies.flatten().collect())
        });
        each.into()
    });
}

fn a_key_dump_comes_whole(release: &Release) {
    release.assert_same("-o no_lru_maintainer", |lab| {
        Client::connect(lab).set("k", "v");
        let each = ["metadump", "mgdump", "meta"].map(|kind| {
            let (input, mut lines) = (format!("lru_crawler {kind} all\r\n"), Vec::new());
            eventually("a crawler that is free", || {
                let mut tcp = Tcp::connect(&lab.client, SERVER);
                tcp.send(&input);
                lines.clear();
                for line in BufReader::new(&tcp.0).lines() {
                    // The rest of a key's line has the time in it.
                    lines.push(line.unwrap().split(" exp=").next().unwrap().to_owned());
                    if !matches!(&**lines.last().unwrap(), "OK" | "key=k" | "mg k") {
                        break;
                    }
                }
                !lines[0].starts_with("BUSY")
            });
            (input, lines.join("|").into())
        });
        each.into()
    });
}

fn extstore_is_cached_and_a_failed_read_harms_nobody_else(release: &Release) {
    let (lab, folder) = (lab!(), tempfile::tempdir().unwrap());
    let options = format!(
        "-U 0 -t 1 -m 8 -M -o ext_page_size=8,ext_wbuf_size=2,ext_path={}/disk:64m,ext_item_age=0,ext_recache_rate=0,slab_automove=0",
        folder.path().display()
    );
    let _memcached = release.start(&lab, &options);
    let (mut bare, value) = (Client::connect(&lab), "d".repeat(2000));
    ["read", "unread"].into_iter().for_each(|key| bare.set(key, &value));
    bare.set("small", "v");
    let written = |tcp: &mut Client| {
        ServerStats::parse(tcp.ask("stats\r\n").as_bytes()).number("extstore_objects_written")
    };
    eventually("the values to reach the disk", || written(&mut bare) == Some(2));
    assert_eq!(bare.ask("extstore item_size 1000000\r\n"), "OK\r\n");
    drop(bare);

    let appliance = appliance(&lab, "--cores 0");
    let mut tcp = Client::connect(&lab);
    (0..2).for_each(|_| assert_eq!(tcp.ask("get read\r\n"), found("read", &value)));
    eventually("a hit", || metric(&appliance, "hits_total", &[]) == 1.0);
    let fill: String = (0..5000).map(|key| set(&key.to_string(), &value)).collect();
    for part in fill.split_inclusive("d\r\n").collect::<Vec<_>>().chunks(100) {
        tcp.ask(part.concat());
    }
    assert!(tcp.ask(set("more", &value)).starts_with("SERVER_ERROR out of memory"));

    let error = "SERVER_ERROR out of memory writing get response\r\n";
    for read in ["get unread", "gat 0 unread", "mg unread v", "mg unread v h"] {
        let reply = tcp.ask(format!("touch small 0\r\n{read}\r\nget small\r\n"));
        let own = reply
            .strip_prefix("TOUCHED\r\n")
            .and_then(|rest| rest.strip_suffix(&found("small", "v")));
        // Before 1.6.18 a fetch cannot tell the failure from a miss.
        let failed = |own: &str| {
            own.trim_end() == error.trim_end()
                || (release.version == "1.6.9" && read == "get unread" && own == "END\r\n")
                || (read.starts_with("mg") && own.ends_with("EN\r\n"))
        };
        assert!(own.is_some_and(failed), "{read}: {reply:.300}");
    }
    assert_eq!(metric(&appliance, "drops_total", &[]), 0.0);
}

#[test]
fn a_memcached_that_comes_back_as_another_release_is_served_as_that() {
    let lab = lab!();
    let mut running = None;
    for release in ["installed", "bullseye", "forky"].into_iter().filter_map(Release::of) {
        let memcached = release.start(&lab, "-t 2");
        let appliance = running.get_or_insert_with(|| appliance(&lab, ""));
        appliance.wait_for_readiness(200).unwrap();
        let reply = Client::connect(&lab).ask(release.meta_set("k", " q", "v") + "get k\r\n");
        assert_eq!(reply, found("k", "v"), "{}", release.version);
        drop(memcached);
        appliance.wait_for_readiness(503).unwrap();
    }
}

/// Checks that the appliance does not start, and says these words.
fn assert_refused(lab: &Lab, words: &[&str]) {
    let mut process = lab.server.spawn(BINARY, "--memory 8M --port 11211", None).unwrap();
    assert_eq!(exit_code(&mut process), Some(1));
    assert!(words.iter().all(|word| process.log().contains(word)), "{}", process.log());
}

#[test]
fn a_release_outside_the_range_is_refused_by_name() {
    let lab = lab!();
    let listener = lab.server.enter(|| TcpListener::bind(LOOPBACK)).unwrap();
    for (version, fix) in [("1.6.12", "upgrade it"), ("1.7.0", "upgrade xdp-cache")] {
        std::thread::scope(|scope| {
            scope.spawn(|| {
                let (mut stream, _) = listener.accept().unwrap();
                BufReader::new(&stream).read_line(&mut String::new()).unwrap();
                stream.write_all(format!("VERSION {version}\r\n").as_bytes()).unwrap();
            });
            assert_refused(&lab, &[version, fix, "1.6.14 to 1.6.45"]);
        });
    }
}

#[test]
fn options_that_a_shared_connection_cannot_honour_are_refused() {
    let lab = lab!();
    for (arguments, words) in [
        (
            "-l proto[ascii]:127.0.0.1:11211,proto[binary]:127.0.0.1:11212",
            ["different protocols", "-l"],
        ),
        ("-l 127.0.0.1:11211,proto[ascii]:127.0.0.1:11212", ["different protocols", "-l"]),
        ("-o read_buf_mem_limit=1 -t 32 -R 500", ["read_buf_mem_limit", "raise"]),
        ("-o read_buf_mem_limit=1 -t 16", ["read_buf_mem_limit", "raise"]),
    ] {
        let _memcached = custom_memcached(&lab.server, arguments, listens(LOOPBACK));
        assert_refused(&lab, &words);
    }
}

#[test]
fn listeners_of_one_protocol_and_a_sufficient_buffer_limit_are_served() {
    let release = Release::of("installed").unwrap();
    let keys: String = (0..500).map(|key| format!(" {key}")).collect();
    release.assert_same("-l proto[ascii]:0.0.0.0", |lab| {
        let mut tcp = Tcp::connect(&lab.client, SERVER);
        let looks_binary = [&binary(0x0a, b"", b"", b"")[..], b"\r\n"].concat();
        vec![("a binary no-op".into(), tcp.ask(looks_binary).into())]
    });
    release.assert_same("-o read_buf_mem_limit=1 -R 350", |lab| {
        let input = format!("{}get{keys}\r\n", set("7", "v"));
        vec![(input.clone(), exchange(lab, &input))]
    });
}
