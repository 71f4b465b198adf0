use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream, UdpSocket};
use std::path::Path;
use std::time::Duration;

pub use crate::tcp_path::Appliance;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
pub use nix::sys::signal::Signal;
pub use nix::unistd::Pid;
pub use xdp_cache::internals::{
    Generator, Keyspace, Lab, Load, Namespace, Outcome, Process, SERVER, Transport, ValueSize, udp,
};
use xdp_cache::internals::{Interface, ServerStats};

pub const BINARY: &str = env!("CARGO_BIN_EXE_xdp-cache");
pub const TIMEOUT: Duration = Duration::from_secs(10);
pub const SERVER_V6: &str = "[2001:db8::2]:11211";
pub const LOOPBACK: &str = "127.0.0.1:11211";

/// A lab with two queues. Without root the test ends here, loudly, and fails under CI.
macro_rules! lab {
    () => {
        match $crate::support::lab() {
            Some(lab) => lab,
            None => return,
        }
    };
}

pub fn lab() -> Option<Lab> {
    if nix::unistd::geteuid().is_root() {
        return Some(Lab::new(2).unwrap());
    }
    skip("NEEDS ROOT; run `make test`");
    None
}

/// Says loudly that this test leaves something out, and why. Under CI it fails instead.
pub fn skip(reason: &str) {
    let notice = format!("{} {reason}", std::thread::current().name().unwrap());
    assert!(std::env::var("CI").as_deref() != Ok("true"), "CI may not skip a test: {notice}");
    // Past the test harness, which hides what a passing test prints.
    std::io::stderr().write_all(format!("SKIPPED: {notice}\n").as_bytes()).unwrap();
}

pub fn kernel_moves_connections() -> bool {
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
    let numbers = release.split(|c: char| !c.is_ascii_digit()).take(2);
    numbers.map(|number| number.parse::<u32>().unwrap()).ge([6, 9])
}

/// Takes away the kernel's means of moving a connection to or from memcached, as if it were older.
pub fn forbid_moves(lab: &Lab) {
    lab.server.run("sysctl net.ipv4.tcp_syncookies=0").unwrap();
}

/// Raises this process's limit on open files as far as it goes.
pub fn allow_many_files() {
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, most, most).unwrap();
}

/// The processes that this one has started.
pub fn children(process: &Process) -> Vec<Pid> {
    let parent = format!("\nPPid:\t{}\n", process.pid());
    let pids = std::fs::read_dir("/proc").unwrap().flatten();
    let pids = pids.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).map(Pid::from_raw);
    pids.filter(|&pid| status(pid).contains(&parent)).collect()
}

/// The child of a `--standby` supervisor that is serving.
pub fn attempt(supervisor: &Process) -> Pid {
    let is_attempt = |pid: &Pid| {
        std::fs::read(format!("/proc/{pid}/cmdline"))
            .is_ok_and(|line| line.ends_with(b"--supervised\0"))
    };
    children(supervisor).into_iter().find(is_attempt).expect("an attempt")
}

pub fn status(pid: Pid) -> String {
    std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap_or_default()
}

pub fn is_named(pid: Pid, name: &str) -> bool {
    let read = |file| std::fs::read_to_string(format!("/proc/{pid}/{file}")).unwrap_or_default();
    ["comm", "cmdline"].into_iter().any(|file| read(file).starts_with(name))
}

pub fn memcached(lab: &Lab) -> Process {
    lab.memcached("-t 2", None).unwrap()
}

/// A memcached with just these arguments, once `is_up` says so.
pub fn custom_memcached(
    namespace: &Namespace,
    arguments: &str,
    is_up: impl Fn() -> bool + Sync,
) -> Process {
    let mut process = namespace.spawn("memcached", &format!("-u root {arguments}"), None).unwrap();
    process.wait_until("memcached", || namespace.enter(&is_up)).unwrap();
    process
}

/// Makes a certificate in `folder`, and returns the options with which memcached speaks only TLS.
pub fn tls(lab: &Lab, folder: &Path) -> String {
    let [key, cert] = ["key", "cert"].map(|name| folder.join(name).display().to_string());
    let kind = "-newkey ec -pkeyopt ec_paramgen_curve:prime256v1";
    lab.server
        .run(&format!("openssl req -x509 {kind} -nodes -subj /CN=lab -keyout {key} -out {cert}"))
        .unwrap();
    format!("-Z -o ssl_chain_cert={cert},ssl_key={key}")
}

/// A memcached that wants a SASL login. It will not start without a place for its settings.
pub fn sasl_memcached(lab: &Lab, folder: &Path, arguments: &str) -> Process {
    let line = format!("SASL_CONF_PATH={} memcached -u root -S {arguments}", folder.display());
    lab.server.spawn("env", &line, None).unwrap()
}

pub fn listens(address: &str) -> impl Fn() -> bool + Sync {
    move || TcpStream::connect(address).is_ok()
}

pub fn appliance<'a>(lab: &'a Lab, arguments: &str) -> Appliance<'a> {
    appliance_in(&lab.server, arguments)
}

pub fn appliance_in<'a>(namespace: &'a Namespace, arguments: &str) -> Appliance<'a> {
    Appliance::start(namespace, Path::new(BINARY), &format!("--memory 8M {arguments}"), None)
        .unwrap()
}

#[track_caller]
pub fn eventually(what: &str, mut done: impl FnMut() -> bool) {
    xdp_cache::internals::wait_until(what, || Ok(done())).unwrap();
}

pub fn exit_code(process: &mut Process) -> Option<i32> {
    eventually("the process to end", || process.exit_status().unwrap().is_some());
    process.exit_status().unwrap().unwrap().code()
}

/// Checks that it fails with one line that has these words, and leaves nothing attached.
/// Returns the line.
pub fn refuses(lab: &Lab, program: &str, arguments: &str, words: &[&str]) -> String {
    let before = interface(&lab.server, lab).xdp_program;
    let mut process = lab.server.spawn(program, arguments, None).unwrap();
    assert_eq!(exit_code(&mut process), Some(1), "{arguments}");
    let log = process.log();
    assert!(
        log.lines().count() == 1 && words.iter().all(|word| log.contains(word)),
        "{arguments}: {log}"
    );
    assert_eq!(interface(&lab.server, lab).xdp_program, before);
    log
}

pub fn metric(appliance: &Appliance, name: &str, labels: &[(&str, &str)]) -> f64 {
    appliance.settled_scrape().unwrap().sum(name, labels)
}

/// The most that the manual lets one thread buffer for so many connections: 48 MiB of requests,
/// 48 MiB of replies, and 16 KiB each way for each connection.
pub fn buffer_limit(connections: usize) -> f64 {
    ((96 << 20) + connections * (32 << 10)) as f64
}

pub fn relayed_reads(appliance: &Appliance) -> f64 {
    let scrape = appliance.settled_scrape().unwrap();
    ["hits_total", "misses_total"].map(|name| scrape.sum(name, &[("queue", "relay")])).iter().sum()
}

pub fn interface(namespace: &Namespace, lab: &Lab) -> Interface {
    namespace.enter(|| Interface::find(Some(&lab.interface))).unwrap()
}

pub fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into()
}

pub fn address(address: impl ToString) -> SocketAddr {
    address.to_string().parse().unwrap()
}

pub struct Tcp(pub TcpStream);

impl Tcp {
    pub fn connect(from: &Namespace, to: impl ToString) -> Self {
        let to = address(to);
        let stream = from.enter(|| TcpStream::connect_timeout(&to, TIMEOUT)).unwrap();
        stream.set_nodelay(true).unwrap();
        stream.set_read_timeout(Some(TIMEOUT)).unwrap();
        Self(stream)
    }

    pub fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.0.write_all(bytes.as_ref()).unwrap();
    }

    /// What arrives up to and including `end`, or until the connection closes.
    pub fn read_until(&mut self, end: &[u8]) -> Vec<u8> {
        let (mut reply, mut chunk) = (Vec::new(), [0; 65536]);
        while !reply.ends_with(end) {
            match self.0.read(&mut chunk) {
                Ok(0) => break,
                Ok(len) => reply.extend(&chunk[..len]),
                Err(error) if error.kind() == std::io::ErrorKind::ConnectionReset => break,
                Err(error) => panic!("{error} after {:.300}", reply.escape_ascii().to_string()),
            }
        }
        reply
    }

    /// All the replies to some text commands.
    pub fn ask(&mut self, commands: impl AsRef<[u8]>) -> String {
        self.send([commands.as_ref(), b"md fence Ofence\r\n"].concat());
        let reply = self.read_until(b"NF Ofence\r\n");
        text(reply.strip_suffix(b"NF Ofence\r\n").unwrap_or(&reply))
    }

    pub fn set(&mut self, key: &str, value: &str) {
        assert_eq!(self.ask(set(key, value)), "STORED\r\n");
    }

    pub fn stat(&mut self, name: &str) -> i64 {
        ServerStats::parse(self.ask("stats\r\n").as_bytes()).number(name).unwrap()
    }
}

pub fn set(key: &str, value: &str) -> String {
    format!("set {key} 0 0 {}\r\n{value}\r\n", value.len())
}

pub fn found(key: &str, value: &str) -> String {
    format!("VALUE {key} 0 {}\r\n{value}\r\nEND\r\n", value.len())
}

pub struct Udp(pub UdpSocket);

impl Udp {
    pub fn connect(from: &Namespace, to: impl ToString) -> Self {
        let to = address(to);
        Self::bound(from, if to.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" }, to)
    }

    pub fn bound(from: &Namespace, source: &str, to: SocketAddr) -> Self {
        let socket = from.enter(|| UdpSocket::bind(source)).unwrap();
        nix::sys::socket::setsockopt(&socket, nix::sys::socket::sockopt::RcvBufForce, &(16 << 20))
            .unwrap();
        socket.set_broadcast(true).unwrap();
        socket.connect(to).unwrap();
        Self(socket)
    }

    pub fn send(&self, id: u16, commands: impl AsRef<[u8]>) {
        self.0.send(&[&udp::header(id, 0, 1), commands.as_ref()].concat()).unwrap();
    }

    pub fn receive(&self, timeout: Duration) -> Option<Vec<u8>> {
        let mut datagram = [0; 2048];
        self.0.set_read_timeout(Some(timeout)).unwrap();
        self.0.recv(&mut datagram).ok().map(|len| datagram[..len].to_vec())
    }

    /// The datagrams that arrive before a pause.
    pub fn drain(&self) -> Vec<Vec<u8>> {
        std::iter::from_fn(|| self.receive(Duration::from_millis(400))).collect()
    }

    /// A reply of one datagram.
    #[track_caller]
    pub fn ask(&self, commands: &str) -> String {
        self.send(7, commands);
        text(&self.receive(TIMEOUT).expect("a reply")[8..])
    }

    /// Reads a key until the cache has it, and returns the reply.
    pub fn heat(&self, key: &str) -> String {
        self.ask(&format!("get {key}\r\n"));
        self.ask(&format!("get {key}\r\n"))
    }
}

pub fn binary(opcode: u8, extras: &[u8], key: &[u8], value: &[u8]) -> Vec<u8> {
    let body = (extras.len() + key.len() + value.len()) as u32;
    [
        &[0x80, opcode][..],
        &(key.len() as u16).to_be_bytes(),
        &[extras.len() as u8, 0, 0, 0],
        &body.to_be_bytes(),
        b"opaq",
        &[0; 8],
        extras,
        key,
        value,
    ]
    .concat()
}

pub fn stored_keys(lab: &Lab, keys: u32, size: ValueSize) -> Keyspace {
    let keyspace = Keyspace::new(keys, 16);
    lab.client.enter(|| xdp_cache::internals::preload(SERVER, &keyspace, size)).unwrap();
    keyspace
}

/// A load that ends after so many requests.
pub fn load(transport: Transport, keys: u64, requests: u64) -> Load {
    let (warm_up, duration, timeout) =
        (Duration::ZERO, Duration::from_secs(120), Duration::from_secs(2));
    Load {
        transport,
        keys,
        requests: Some(requests),
        warm_up,
        duration,
        timeout,
        flows: 32,
        ..Load::against(SERVER)
    }
}

/// Runs a load, none of whose replies may be wrong or stale.
pub fn run(lab: &Lab, load: &Load, keyspace: &Keyspace) -> Outcome {
    run_from(&lab.client, load, keyspace)
}

pub fn run_from(namespace: &Namespace, load: &Load, keyspace: &Keyspace) -> Outcome {
    let outcome = namespace.enter(|| Generator::open(load, keyspace)?.run(&mut || {})).unwrap();
    assert_eq!(
        (outcome.stale, outcome.wrong),
        (0, 0),
        "stale and wrong replies among {}",
        outcome.answered
    );
    outcome
}

/// Sends a frame as it is from the client, and returns the UDP frames that come back.
pub fn exchange_frames(lab: &Lab, frames: &[Vec<u8>]) -> Vec<Vec<u8>> {
    // VLAN tags are put back where the kernel has taken them out.
    const SCRIPT: &str = r#"
import socket, struct, sys
s = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(3))
s.bind((sys.argv[1], 0)); s.setsockopt(263, 8, 1); s.settimeout(0.7)
for frame in sys.argv[2:]: s.send(bytes.fromhex(frame))
try:
    while True:
        frame, notes, _, _ = s.recvmsg(2048, 64)
        status, _, _, _, _, tag, kind = struct.unpack("IIIHHHH", notes[0][2])
        if status & 16: frame = frame[:12] + struct.pack("!HH", kind, tag) + frame[12:]
        print(frame.hex())
except TimeoutError: pass
"#;
    let hex = |frame: &Vec<u8>| frame.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
    let output = lab
        .client
        .command("/usr/bin/python3", None)
        .args(["-c", SCRIPT, &lab.interface])
        .args(frames.iter().map(hex))
        .output()
        .unwrap();
    assert!(output.status.success(), "{}", text(&output.stderr));
    let unhex = |line: &str| {
        (0..line.len())
            .step_by(2)
            .map(|at| u8::from_str_radix(&line[at..at + 2], 16).unwrap())
            .collect::<Vec<u8>>()
    };
    text(&output.stdout)
        .lines()
        .map(unhex)
        .filter(|frame| xdp_cache::internals::parse_frame(frame).is_some())
        .collect()
}

/// A request frame from the client's MAC address to the server's.
pub fn frame(lab: &Lab, from: impl ToString, to: impl ToString, commands: &str) -> Vec<u8> {
    let [client, server] = [&lab.client, &lab.server].map(|side| interface(side, lab).mac.unwrap());
    let path = xdp_cache::internals::Path::between((client, address(from)), (server, address(to)))
        .unwrap();
    let mut frame = vec![0; 2048];
    let len = path.write(&mut frame, [&udp::header(7, 0, 1), commands.as_bytes()], 0);
    frame[..len].to_vec()
}
