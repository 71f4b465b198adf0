//! `--standby`: memcached serves by itself through every refusal, and the appliance starts once the
//! cause is gone.

use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};
use std::time::Duration;

use xdp_cache::internals::{DEFAULT_METRICS, http_get};

use crate::support::*;

fn standby<'a>(lab: &'a Lab, arguments: &str) -> Appliance<'a> {
    let arguments = format!("--standby --memory 8M {arguments}");
    Appliance::spawn(&lab.server, Path::new(BINARY), &arguments, None).unwrap()
}

fn route(lab: &Lab, path: &str) -> (u16, String) {
    lab.server.enter(|| http_get(DEFAULT_METRICS, path)).unwrap_or_default()
}

/// Waits until it stands by for a reason that has these words, and checks each way of saying so.
#[track_caller]
fn stands_by(lab: &Lab, appliance: &mut Appliance, words: &str) {
    let says_so = |(status, page): (u16, String)| {
        status == 503 && page.starts_with("standing by: ") && page.contains(words)
    };
    appliance.process.wait_until(words, || says_so(route(lab, "/readyz"))).unwrap();
    assert_eq!(route(lab, "/healthz").0, 200);
    assert_eq!(appliance.scrape().unwrap().sum("standby", &[]), 1.0);
    assert!(route(lab, "/metrics").1.contains(words) && appliance.process.log().contains(words));
    eventually("the NIC to be free", || interface(&lab.server, lab).xdp_program.is_none());
}

#[track_caller]
fn caches(lab: &Lab, appliance: &mut Appliance) {
    appliance.wait_for_readiness(200).unwrap();
    Tcp::connect(&lab.client, SERVER).set("k", "v");
    assert_eq!(Udp::connect(&lab.client, SERVER).heat("k"), found("k", "v"));
    let scrape = appliance.settled_scrape().unwrap();
    let sums = ["standby", "hits_total", "frames_received_total"].map(|name| scrape.sum(name, &[]));
    assert_eq!(sums, [0.0, 1.0, 2.0]);
}

/// The installed memcached, changed only so that it calls itself 1.6.99.
fn later_memcached(folder: &Path) -> PathBuf {
    let (mut program, path) = (std::fs::read("/usr/bin/memcached").unwrap(), folder.join("later"));
    let output = std::process::Command::new("/usr/bin/memcached").arg("-V").output().unwrap();
    let version = output.stdout.trim_ascii().strip_prefix(b"memcached ").unwrap();
    for at in memchr::memmem::find_iter(&program.clone(), version) {
        program[at..at + version.len()].copy_from_slice(b"1.6.99");
    }
    // Another test's child could inherit a descriptor that is open for writing, and block the exec.
    std::fs::write(folder.join("patched"), program).unwrap();
    std::process::Command::new("cp").arg(folder.join("patched")).arg(&path).status().unwrap();
    std::fs::set_permissions(&path, std::fs::Permissions::from_mode(0o755)).unwrap();
    path
}

fn start(lab: &Lab, program: &Path) -> Process {
    let mut memcached = lab.server.spawn(program, "-u root -U 11211 -t 2", None).unwrap();
    let is_listening = || lab.server.run("ss -Hltn sport = 11211").unwrap().contains("11211");
    memcached.wait_until("memcached", is_listening).unwrap();
    memcached
}

#[test]
fn it_waits_for_memcached_and_stands_by_from_an_unknown_release_until_the_rollback() {
    let (lab, folder) = (lab!(), tempfile::tempdir().unwrap());
    let mut appliance = standby(&lab, "--user nobody");
    stands_by(&lab, &mut appliance, "no memcached listens");
    let notice =
        children(&appliance.process).into_iter().find(|&pid| is_named(pid, "xdp-cache-wait"));
    let notice = status(notice.unwrap());
    assert!(notice.contains("CapPrm:\t0000000000000000") && notice.contains("Uid:\t65534"));
    assert!(lab.server.run(&format!("{BINARY} top")).unwrap().contains("standing by"));
    assert_eq!(appliance.process.log().lines().count(), 1, "{}", appliance.process.log());

    let known = memcached(&lab);
    caches(&lab, &mut appliance);
    drop(known);
    let later = start(&lab, &later_memcached(folder.path()));
    stands_by(&lab, &mut appliance, "version 1.6.99");
    let mut client = Tcp::connect(&lab.client, SERVER);
    assert_eq!(client.ask("version\r\n"), "VERSION 1.6.99\r\n");
    drop((client, later));

    let _known = start(&lab, Path::new("memcached"));
    caches(&lab, &mut appliance);
    appliance.process.stop().unwrap();
    assert_eq!(interface(&lab.server, &lab).xdp_program, None);
}

#[test]
fn a_later_release_is_served_with_a_warning_if_the_operator_accepts_it() {
    let (lab, folder) = (lab!(), tempfile::tempdir().unwrap());
    let program = later_memcached(folder.path());
    let first = start(&lab, &program);
    refuses(&lab, BINARY, "", &["1.6.99", "--accept-later-memcached"]);
    let mut appliance = appliance(&lab, "--accept-later-memcached");
    caches(&lab, &mut appliance);
    drop(first);
    appliance.wait_for_readiness(503).unwrap();
    let _second = start(&lab, &program);
    appliance.wait_for_readiness(200).unwrap();
    assert_eq!(appliance.process.log().matches("WARN memcached 1.6.99 is later").count(), 2);
}

#[test]
fn a_memcached_that_comes_back_without_plain_text_gets_its_clients_back() {
    let (lab, folder) = (lab!(), tempfile::tempdir().unwrap());
    let (first, mut appliance) = (memcached(&lab), standby(&lab, ""));
    appliance.wait_for_readiness(200).unwrap();
    drop(first);
    let sasl = sasl_memcached(&lab, folder.path(), "");
    stands_by(&lab, &mut appliance, "SASL");
    let mut client = Tcp::connect(&lab.client, SERVER);
    client.send(binary(0x0b, b"", b"", b""));
    let mut start = [0; 2];
    std::io::Read::read_exact(&mut client.0, &mut start).unwrap();
    assert_eq!(start, [0x81, 0x0b]);
    drop(sasl);
    let _tls =
        lab.server.spawn("memcached", &format!("-u root {}", tls(&lab, folder.path())), None);
    stands_by(&lab, &mut appliance, "TLS");
}

#[test]
fn only_a_bad_flag_ends_it() {
    let lab = lab!();
    let _memcached = memcached(&lab);
    for (arguments, words) in [
        ("--user no-such-user", "there is no user"),
        ("--interface late0", "there is no interface"),
        ("--xdp-mode zero-copy", "zero-copy"),
    ] {
        let mut appliance = standby(&lab, arguments);
        stands_by(&lab, &mut appliance, words);
        Tcp::connect(&lab.client, SERVER).set("k", "v");
        appliance.process.stop().unwrap();
    }
    assert_eq!(exit_code(&mut standby(&lab, "--ways many").process), Some(2));
}

#[test]
fn a_killed_attempt_is_replaced_and_a_killed_supervisor_leaves_nothing_behind() {
    let (lab, folder) = (lab!(), tempfile::tempdir().unwrap());
    let _memcached = memcached(&lab);
    let systemd = UnixDatagram::bind(folder.path().join("notify")).unwrap();
    systemd.set_read_timeout(Some(TIMEOUT)).unwrap();
    let line = format!(
        "NOTIFY_SOCKET={} {BINARY} --standby --memory 8M --user nobody",
        folder.path().join("notify").display()
    );
    let mut appliance = Appliance::spawn(&lab.server, Path::new("env"), &line, None).unwrap();
    let hears = |words: &str| {
        let mut message = [0; 1024];
        eventually(words, || {
            let len = systemd.recv(&mut message).unwrap();
            text(&message[..len]).contains(words)
        });
    };
    hears("READY=1\nSTATUS=caching");
    hears("WATCHDOG=1");
    let mut client = Tcp::connect(&lab.client, SERVER);
    nix::sys::signal::kill(attempt(&appliance.process), Signal::SIGKILL).unwrap();
    hears("STATUS=standing by: the appliance was killed");
    assert_eq!(client.read_until(b"\n"), b"");
    hears("STATUS=caching");
    drop(systemd);
    caches(&lab, &mut appliance);
    let is_zombie = |pid: Pid| status(pid).contains("State:\tZ");
    assert!(!children(&appliance.process).into_iter().any(is_zombie));

    let mut client = Tcp::connect(&lab.client, SERVER);
    client.set("k", "w");
    appliance.process.signal(Signal::SIGKILL).unwrap();
    eventually("only memcached to be left", || {
        std::thread::sleep(Duration::from_millis(50));
        lab.server.processes().unwrap().len() == 1
    });
    if kernel_moves_connections() {
        assert_eq!(client.ask("get k\r\n"), found("k", "w"));
    }
}
