//! However a connection ends, every complete command is run and every reply that can be read comes.

use std::io::Read;
use std::net::Shutdown;
use std::thread::sleep;
use std::time::{Duration, Instant};

use socket2::{SockRef, TcpKeepalive};

use super::side::*;
use crate::support::*;

const KEYS: usize = 200;

#[derive(Clone, Copy, Debug)]
enum Ending {
    Close,
    HalfClose,
    Reset,
    /// The server finds the commands and the reset waiting together.
    ResetWhileStopped,
}

#[derive(Clone, Copy, Debug)]
enum Commands {
    Deletes,
    Sets,
    BinaryDeletes,
}

impl Commands {
    /// A command that changes a key and has no reply.
    fn for_key(self, key: &str) -> Vec<u8> {
        match self {
            Self::Deletes => format!("delete {key} noreply\r\n").into(),
            Self::Sets => format!("set {key} 0 0 3 noreply\r\nnew\r\n").into(),
            Self::BinaryDeletes => binary(0x14, b"", key.as_bytes(), b""),
        }
    }
}

/// Sends commands for many keys in one write, the last of them cut short, and ends the connection.
fn assert_all_are_run(side: &Side, mut tcp: Tcp, commands: Commands, ending: Ending) {
    let keys: Vec<String> = (0..=KEYS).map(|key| format!("{commands:?}{key}")).collect();
    let (mut local, read_all) = (side.local(), format!("get {}\r\n", keys.join(" ")));
    local.ask(keys.iter().map(|key| set(key, "old")).collect::<String>());
    let mut unchanged = || local.ask(&read_all).matches("\r\nold\r\n").count();
    assert_eq!(unchanged(), KEYS + 1);

    let mut bytes: Vec<u8> = keys.iter().flat_map(|key| commands.for_key(key)).collect();
    bytes.pop();
    let is_stopped = matches!(ending, Ending::ResetWhileStopped);
    if is_stopped {
        side.process.signal(Signal::SIGSTOP).unwrap();
    }
    tcp.send(bytes);
    match ending {
        Ending::Close => {}
        Ending::HalfClose => {
            tcp.0.shutdown(Shutdown::Write).unwrap();
            assert_eq!(tcp.0.read(&mut [0]).unwrap(), 0);
        }
        Ending::Reset | Ending::ResetWhileStopped => {
            SockRef::from(&tcp.0).set_linger(Some(Duration::ZERO)).unwrap();
        }
    }
    drop(tcp);
    if is_stopped {
        side.process.signal(Signal::SIGCONT).unwrap();
    }
    let started = Instant::now();
    while unchanged() > 1 && started.elapsed() < TIMEOUT {
        sleep(millis(10));
    }
    assert_eq!(unchanged(), 1, "keys left as they were, after {commands:?} and {ending:?}");
}

fn assert_every_complete_command_is_run(appliance: &str) {
    // With this window a client sends all its commands at once. A reset would discard any others.
    let client = "ip route add 192.0.2.2 dev NIC initcwnd 30 congctl cubic";
    let endings = [Ending::Close, Ending::HalfClose, Ending::Reset, Ending::ResetWhileStopped];
    at_once(endings, |ending| {
        Setup { client, appliance, ..Setup::default() }.on_both(|side| {
            for commands in [Commands::Deletes, Commands::Sets, Commands::BinaryDeletes] {
                assert_all_are_run(side, side.connect(SERVER_V4), commands, ending);
            }
            for commands in [Commands::Deletes, Commands::Sets] {
                let tcp = side.borrowed(&side.lab.client, SERVER_V4);
                assert_all_are_run(side, tcp, commands, ending);
            }
        })
    });
}

#[test]
fn every_complete_command_is_run_however_the_connection_ends() {
    assert_every_complete_command_is_run("");
}

#[test]
fn the_relay_too_runs_every_complete_command() {
    assert_every_complete_command_is_run("--tcp-path relay");
}

/// These share one pause, which is long enough for any timer of the appliance's to fire.
#[test]
fn clients_may_pause_for_25_seconds_at_any_point() {
    Setup::default().on_both(|side| {
        let (long, short) = (value(200_000), value(4000));
        side.local().set("long", &long);
        side.local().set("k", &short);
        let borrowed = || side.borrowed(&side.lab.client, SERVER_V4);
        let half_closed = [(1, "long", &long), (1, "k", &short), (100, "k", &short)].map(
            |(count, key, value)| {
                let mut tcp = borrowed();
                tcp.send(format!("get {key}\r\n").repeat(count));
                tcp.0.shutdown(Shutdown::Write).unwrap();
                (tcp, found(key, value).repeat(count))
            },
        );
        let [mut not_reading, mut in_a_value, mut idle, mut probing] = [(); 4].map(|()| borrowed());
        not_reading.send("get long\r\n");
        in_a_value.send("set half 0 0 4\r\nab");
        let second = millis(1000);
        let probes = TcpKeepalive::new().with_time(second).with_interval(second).with_retries(3);
        SockRef::from(&probing.0).set_tcp_keepalive(&probes).unwrap();

        sleep(25 * second);
        for (mut tcp, replies) in half_closed {
            expect(&mut tcp, &replies);
            assert_eq!(tcp.0.read(&mut [0]).unwrap(), 0);
        }
        expect(&mut not_reading, &found("long", &long));
        in_a_value.send("cd\r\n");
        expect(&mut in_a_value, "STORED\r\n");
        get(&mut probing, "half", "abcd");
        side.borrow(&mut idle);
    });
}
