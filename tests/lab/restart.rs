//! Starting in front of a memcached that already has clients, where their connections cannot be
//! moved, and outliving a memcached. `handover` has the connections that can be moved.

use std::collections::HashSet;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use crate::support::*;

/// Starts the appliance with the variables that the package sets, as an unprivileged user.
fn packaged(lab: &Lab) -> Appliance<'_> {
    let settings = include_str!("../../deploy/xdp-cache.env").lines();
    let variables: Vec<&str> = settings.filter(|line| line.starts_with("XDP_CACHE_")).collect();
    let arguments = format!("{} {BINARY} --memory 8M --user nobody", variables.join(" "));
    Appliance::spawn(&lab.server, Path::new("env"), &arguments, None).unwrap()
}

fn is_open(mut connection: &TcpStream) -> bool {
    let mut reply = [0; 4];
    connection.write_all(b"mn\r\n").and_then(|()| connection.read_exact(&mut reply)).is_ok()
}

/// The child processes other than the workers' helpers.
fn resetters(process: &Process) -> Vec<Pid> {
    children(process).into_iter().filter(|&pid| !is_named(pid, "xdp-cache-tcp")).collect()
}

#[test]
fn with_the_packages_settings_the_cache_comes_back_under_a_pool_that_reconnects() {
    let lab = lab!();
    forbid_moves(&lab);
    let _memcached = memcached(&lab);
    let mut first = packaged(&lab);
    first.wait_for_readiness(200).unwrap();
    Tcp::connect(&lab.client, SERVER).set("k", "v");
    drop(first);

    let mut pool: Vec<Tcp> = (0..20).map(|_| Tcp::connect(&lab.client, SERVER)).collect();
    pool.iter_mut().for_each(|tcp| assert_eq!(tcp.ask("get k\r\n"), found("k", "v")));
    let (done, expected) = (AtomicBool::new(false), found("k", "v"));
    std::thread::scope(|scope| {
        let client = scope.spawn(|| {
            let mut reconnections = 0;
            for round in (0..3000).take_while(|_| !done.load(Relaxed)) {
                for tcp in &mut pool {
                    let mut reply = vec![0; expected.len()];
                    match tcp.0.write_all(b"get k\r\n").and_then(|()| tcp.0.read_exact(&mut reply))
                    {
                        Ok(()) => assert_eq!(text(&reply), expected, "in round {round}"),
                        Err(_) => {
                            *tcp = Tcp::connect(&lab.client, SERVER);
                            reconnections += 1;
                        }
                    }
                }
                std::thread::sleep(Duration::from_millis(10));
            }
            reconnections
        });
        let mut second = packaged(&lab);
        second.wait_for_readiness(200).unwrap();
        eventually("the pool to hit", || metric(&second, "hits_total", &[]) > 100.0);
        done.store(true, Relaxed);
        assert_eq!(client.join().unwrap(), 20, "each is reset once");
        eventually("the resetting process to end", || resetters(&second.process).is_empty());
    });
}

#[test]
fn a_write_under_way_is_left_to_finish_while_idle_connections_are_reset() {
    let lab = lab!();
    forbid_moves(&lab);
    let _memcached = memcached(&lab);
    let [mut writer, mut idle] = [(); 2].map(|()| Tcp::connect(&lab.client, SERVER));
    writer.send("set k 0 0 3\r\nn");
    let mut appliance = packaged(&lab);
    assert_eq!(idle.read_until(b"\n"), b"");
    writer.send("ew\r\n");
    assert_eq!(writer.read_until(b"never"), b"STORED\r\n");
    appliance.wait_for_readiness(200).unwrap();
    assert_eq!(Udp::connect(&lab.client, SERVER).heat("k"), found("k", "new"));
}

#[test]
fn the_resetting_process_can_do_nothing_else_and_ends_with_the_appliance() {
    let lab = lab!();
    forbid_moves(&lab);
    let _memcached = memcached(&lab);
    let mut stalled = Tcp::connect(&lab.client, SERVER);
    stalled.send("set k 0 0 3\r\n");
    let mut appliance = packaged(&lab);
    appliance.wait_for_readiness(503).unwrap();
    // So that the child stays for as long as it is looked at.
    appliance.process.signal(Signal::SIGSTOP).unwrap();
    let [child] = resetters(&appliance.process)[..] else { panic!("{}", appliance.process.log()) };
    eventually("the child to drop its privileges", || status(child).contains("NoNewPrivs:\t1"));
    for line in
        ["Uid:\t65534\t65534\t65534", "CapPrm:\t0000000000001000", "CapBnd:\t0000000000000000"]
    {
        assert!(status(child).contains(line), "{}", status(child));
    }
    let descriptors = std::fs::read_dir(format!("/proc/{child}/fd")).unwrap().flatten();
    let files: HashSet<_> =
        descriptors.filter_map(|entry| std::fs::read_link(entry.path()).ok()).collect();
    assert!(!files.iter().any(|file| file.to_string_lossy().contains("bpf")), "{files:?}");

    appliance.process.signal(Signal::SIGKILL).unwrap();
    eventually("the child to end", || !status(child).contains("VmRSS"));
}

#[test]
fn ten_thousand_connections_are_found_and_reset_only_on_request() {
    let lab = lab!();
    forbid_moves(&lab);
    allow_many_files();
    let _memcached = memcached(&lab);
    // Each is answered before the next is made, so that none waits in the listening queue.
    let connect = |_| Some(TcpStream::connect(SERVER).unwrap()).filter(is_open).unwrap();
    let pool: Vec<TcpStream> = lab.client.enter(|| (0..10_000).map(connect).collect());

    let plain = Appliance::spawn(&lab.server, Path::new(BINARY), "--memory 8M", None).unwrap();
    eventually("all to be found", || plain.process.log().contains("count=10000"));
    assert!(resetters(&plain.process).is_empty() && pool.iter().all(is_open));
    drop(plain);

    packaged(&lab).wait_for_readiness(200).unwrap();
    assert!(!pool.iter().any(is_open));
}

#[test]
fn a_memcached_that_comes_back_behind_nat_is_no_longer_fronted() {
    let lab = lab!();
    let (first, mut appliance) = (memcached(&lab), appliance(&lab, ""));
    let _second = custom_memcached(&lab.server, "-p 11311", listens("127.0.0.1:11311"));
    let redirect = "nft table ip nat { chain output { type nat hook output priority 0 ; tcp dport 11211 redirect to :11311 ; } ; }";
    drop(first);
    appliance.wait_for_readiness(503).unwrap();
    lab.server.run(redirect).unwrap();
    assert_eq!(exit_code(&mut appliance.process), Some(1));
    assert!(
        appliance.process.log().contains("behind a forwarder or NAT"),
        "{}",
        appliance.process.log()
    );
}
