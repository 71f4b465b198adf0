//! What becomes of connections after SIGKILL, and of the processes that outlive the appliance.

use std::io::{ErrorKind, Read};
use std::thread::sleep;
use std::time::{Duration, Instant};

use super::ways_in;
use crate::like_linux::{expect, get, store};
use crate::support::*;
use crate::tcp::{borrow, borrowed};

fn wait_until_only_memcached_is_left(lab: &Lab) {
    eventually("only memcached to be left", || lab.server.processes().unwrap().len() == 1);
}

#[test]
fn unanswered_reads_go_on_and_a_write_in_doubt_is_reset_and_not_run_twice() {
    let lab = moving_lab!();
    let (memcached, appliance) = (memcached(&lab), appliance(&lab, ""));
    let mut local = Tcp::connect(&lab.server, LOOPBACK);
    for key in ["loud", "silent", "uncached"] {
        store(&mut local, key, "0");
    }
    let mut clients = borrowed(&lab, &appliance, 3);
    let [reader, loud, silent] = &mut clients[..] else { unreachable!() };
    memcached.signal(Signal::SIGSTOP).unwrap();
    reader.send("get k\r\nget uncached\r\nget absent\r\nget k\r\n");
    loud.send("incr loud 1\r\n");
    silent.send("incr silent 1 noreply\r\n");
    sleep(Duration::from_millis(100));
    appliance.process.signal(Signal::SIGKILL).unwrap();
    memcached.signal(Signal::SIGCONT).unwrap();

    expect(reader, &format!("{0}{1}END\r\n{0}", found("k", "v"), found("uncached", "0")));
    for writer in [loud, silent] {
        assert_eq!(writer.0.read(&mut [0]).unwrap_err().kind(), ErrorKind::ConnectionReset);
    }
    assert_eq!(local.read_until(b"\n"), b"", "loopback is never borrowed, so it ends");
    wait_until_only_memcached_is_left(&lab);
    for key in ["loud", "silent"] {
        let reply = reader.ask(format!("get {key}\r\n"));
        assert!([found(key, "0"), found(key, "1")].contains(&reply), "{reply}");
    }
}

#[test]
fn idle_borrowed_connections_go_on_and_nothing_else_is_left() {
    let lab = moving_lab!();
    let _memcached = memcached(&lab);
    let state = || {
        let filters = format!("tc filter show dev {}", lab.interface);
        let commands = [
            "ss -Hltun",
            "nft list ruleset",
            &format!("{filters} ingress"),
            &format!("{filters} egress"),
        ];
        (commands.map(|command| lab.server.run(command).unwrap()), interface(&lab.server, &lab))
    };
    let before = state();
    let appliance = appliance(&lab, "--user nobody");
    let connect = |&(from, to): &(&Namespace, &str)| [(); 100].map(|()| Tcp::connect(from, to));
    let mut clients: Vec<Tcp> = ways_in(&lab)[..2].iter().flat_map(connect).collect();
    // A write that memcached has answered is not in doubt.
    clients.iter_mut().for_each(|tcp| store(tcp, "k", "v"));
    borrow(&appliance, &mut clients, 200);
    store(&mut clients[0], "k", "v");

    let children = children(&appliance.process);
    let named = |name| children.iter().filter(|&&pid| is_named(pid, name)).count();
    assert_eq!([named("xdp-cache-tcp"), named("xdp-cache-move"), children.len()], [2, 1, 3]);
    for &pid in &children {
        let status = status(pid);
        for line in ["Uid:\t65534\t65534\t65534", "NoNewPrivs:\t1"] {
            assert!(status.contains(line), "{status}");
        }
        // CAP_NET_ADMIN is bit 12, and CAP_NET_BIND_SERVICE bit 10.
        let permitted = status.lines().find_map(|line| line.strip_prefix("CapPrm:\t")).unwrap();
        assert_eq!(u64::from_str_radix(permitted, 16).unwrap() & !0x1400, 0, "{status}");
        // systemd signals the rest of a unit once its main process has died.
        nix::sys::signal::kill(pid, Signal::SIGTERM).unwrap();
    }

    appliance.process.signal(Signal::SIGKILL).unwrap();
    let killed = Instant::now();
    wait_until_only_memcached_is_left(&lab);
    assert!(killed.elapsed() < Duration::from_secs(5), "{:?}", killed.elapsed());
    assert_eq!(state(), before);
    clients.iter_mut().for_each(|tcp| get(tcp, "k", "v"));
}
