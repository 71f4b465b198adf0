//! Threads and processes that stop making progress.

use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use xdp_cache::internals::{DEFAULT_METRICS, http_get};

use crate::support::*;

/// Stops one thread of a process while `work` runs.
#[allow(unsafe_code, reason = "ptrace")]
fn while_frozen(process: Pid, name: &str, work: impl FnOnce() + Send) {
    let is_named = |task: &std::fs::DirEntry| {
        std::fs::read_to_string(task.path().join("comm")).is_ok_and(|own| own.trim() == name)
    };
    let mut tasks = std::fs::read_dir(format!("/proc/{process}/task")).unwrap().flatten();
    let id: libc::pid_t =
        tasks.find(is_named).unwrap().file_name().to_str().unwrap().parse().unwrap();
    // The tracing ends with the thread that began it.
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for request in [libc::PTRACE_SEIZE, libc::PTRACE_INTERRUPT] {
                // SAFETY: neither request takes a pointer.
                assert_eq!(unsafe { libc::ptrace(request, id, 0_usize, 0_usize) }, 0);
            }
            work();
        });
    });
}

fn readiness(lab: &Lab) -> (u16, String) {
    lab.server.enter(|| http_get(DEFAULT_METRICS, "/readyz")).unwrap()
}

fn wait_for_end(process: Pid) {
    eventually("the process to end", || {
        std::thread::sleep(std::time::Duration::from_millis(100));
        status(process).is_empty() || status(process).contains("State:\tZ")
    });
}

#[test]
fn a_stuck_worker_fails_readiness_then_frees_the_nic_and_starves_the_watchdog() {
    let lab = lab!();
    let (_memcached, folder) = (memcached(&lab), tempfile::tempdir().unwrap());
    let systemd = UnixDatagram::bind(folder.path().join("notify")).unwrap();
    let line =
        format!("NOTIFY_SOCKET={} {BINARY} --memory 8M", folder.path().join("notify").display());
    let mut appliance = Appliance::spawn(&lab.server, Path::new("env"), &line, None).unwrap();
    let pings = AtomicUsize::new(0);
    let read_messages = || {
        let mut message = [0; 512];
        while let Ok(len) = systemd.recv(&mut message) {
            pings.fetch_add(message[..len].starts_with(b"WATCHDOG=1").into(), Relaxed);
        }
        pings.load(Relaxed)
    };
    systemd.set_nonblocking(true).unwrap();
    eventually("the watchdog to be fed", || read_messages() > 1);
    appliance.wait_for_readiness(200).unwrap();
    Tcp::connect(&lab.server, LOOPBACK).set("k", "v");
    while_frozen(appliance.process.pid(), "queue-1", || {
        eventually("/readyz to fail", || {
            read_messages();
            matches!(readiness(&lab), (503, why) if why.contains("stuck"))
        });
        let fed = read_messages();
        eventually("the step-down", || appliance.process.log().contains("stepped down"));
        assert_eq!(interface(&lab.server, &lab).xdp_program, None);
        (0..20)
            .for_each(|_| assert_eq!(Udp::connect(&lab.client, SERVER).heat("k"), found("k", "v")));
        assert_eq!((read_messages(), readiness(&lab).0), (fed, 503));
    });
    eventually("the worker to go on", || {
        read_messages();
        matches!(readiness(&lab), (200, page) if page.contains("stepped down"))
    });
    drop(systemd);
    assert!(appliance.process.log().contains("stepping down from copy mode: queue 1"));
    assert_eq!(
        [("step_downs_total", &[][..]), ("fast_path_open", &[]), ("info", &[("xdp_mode", "none")])]
            .map(|(name, labels)| metric(&appliance, name, labels)),
        [1.0, 0.0, 1.0]
    );
}

fn a_stuck_thread_ends_the_process(lab: &Lab, name: &str, message: &str) {
    let (_memcached, mut appliance) = (memcached(lab), appliance(lab, ""));
    while_frozen(appliance.process.pid(), name, || wait_for_end(appliance.process.pid()));
    assert_eq!(exit_code(&mut appliance.process), Some(1));
    assert!(appliance.process.log().contains(message), "{}", appliance.process.log());
    Tcp::connect(&lab.client, SERVER).set("k", "v");
}

fn standby_starts_afresh(lab: &Lab, message: &str, get_stuck: impl FnOnce(Pid)) {
    let (_memcached, mut appliance) = (memcached(lab), appliance(lab, "--standby --user nobody"));
    let first = attempt(&appliance.process);
    get_stuck(first);
    eventually("the log", || appliance.process.log().contains(message));
    appliance.wait_for_readiness(200).unwrap();
    assert_ne!(attempt(&appliance.process), first);
}

#[test]
fn whatever_is_stuck_the_process_ends_without_systemd_and_standby_starts_another() {
    let [a, b, c, d, e] = [lab!(), lab!(), lab!(), lab!(), lab!()];
    // Side by side, since each has to wait for a limit.
    std::thread::scope(|scope| {
        scope.spawn(|| a_stuck_thread_ends_the_process(&a, "queue-0", "queue-0 was stuck"));
        scope.spawn(|| a_stuck_thread_ends_the_process(&b, "xdp-cache", "main thread is stuck"));
        scope.spawn(|| a_stuck_thread_ends_the_process(&e, "host", "and routes was stuck"));
        scope.spawn(|| {
            standby_starts_afresh(&c, "standing by: the thread relay-0 was stuck", |pid| {
                while_frozen(pid, "relay-0", || {
                    let stuck = (503, "the thread relay-0 is stuck\n".into());
                    eventually("/readyz to fail", || readiness(&c) == stuck);
                    wait_for_end(pid);
                })
            })
        });
        standby_starts_afresh(&d, "standing by: the appliance was stuck", |pid| {
            nix::sys::signal::kill(pid, Signal::SIGSTOP).unwrap()
        });
    });
}
