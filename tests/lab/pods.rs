//! What a container puts around the appliance: cgroup limits, another user, and a seccomp profile.

use std::io::{Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};

use xdp_cache::internals::{MemoryLimit, Quota};

use crate::support::*;

/// Arguments with which `sh` runs the appliance inside cgroups.
fn confined(folder: &Path, cgroups: &[PathBuf], arguments: &str) -> String {
    let joins: String =
        cgroups.iter().map(|file| format!("echo $$ >{}\n", file.display())).collect();
    std::fs::write(folder.join("run"), format!("set -e\n{joins}exec {BINARY} \"$@\"")).unwrap();
    format!("{} {arguments}", folder.join("run").display())
}

/// The cores that each thread whose name starts so may run on.
fn threads(process: Pid, prefix: &str) -> Vec<String> {
    let tasks = std::fs::read_dir(format!("/proc/{process}/task")).unwrap().flatten();
    let reports = tasks.filter_map(|task| std::fs::read_to_string(task.path().join("status")).ok());
    let named = reports.filter(|report| report.starts_with(&format!("Name:\t{prefix}")));
    named.map(|report| allowed_cores(&report)).collect()
}

fn allowed_cores(report: &str) -> String {
    report.lines().find_map(|line| line.strip_prefix("Cpus_allowed_list:\t")).unwrap().into()
}

/// Thirty clients each ask for large values faster than they read them, and thirty more write such
/// values. Every reply is checked.
fn load_with_large_values(lab: &Lab) {
    let values = [100_000, 1_000_000].map(|len| "v".repeat(len));
    let mut writer = Tcp::connect(&lab.client, SERVER);
    (0..2).for_each(|key| writer.set(&key.to_string(), &values[key]));
    let replies = [0, 1].map(|key| found(&key.to_string(), &values[key])).concat();
    let write = set("written", &values[1]);
    let [mut readers, mut writers] =
        [(); 2].map(|()| (0..30).map(|_| Tcp::connect(&lab.client, SERVER)).collect::<Vec<_>>());
    readers.iter_mut().for_each(|tcp| tcp.send("get 0\r\nget 1\r\n".repeat(6)));
    std::thread::sleep(std::time::Duration::from_millis(300));
    std::thread::scope(|scope| {
        for tcp in &mut readers {
            scope.spawn(|| {
                let mut reply = vec![0; replies.len()];
                for _ in 0..6 {
                    tcp.0.read_exact(&mut reply).unwrap();
                    assert!(reply == replies.as_bytes());
                }
            });
        }
        for tcp in &mut writers {
            scope.spawn(|| {
                (0..3).for_each(|_| tcp.0.write_all(write.as_bytes()).unwrap());
                assert_eq!(tcp.ask(""), "STORED\r\n".repeat(3));
            });
        }
    });
}

#[test]
fn default_flags_fit_a_pods_limits_whatever_the_load() {
    drop(lab!());
    for (megabytes, queues, cores, relays) in [(192, 1, 0.5, 1), (128, 2, 2.0, 2)] {
        let (lab, folder) = (Lab::new(queues).unwrap(), tempfile::tempdir().unwrap());
        lab.use_cubic().unwrap();
        let _memcached = custom_memcached(&lab.server, "-m 256", listens(LOOPBACK));
        let memory = MemoryLimit::new(&lab, megabytes << 20).unwrap();
        let cpu = Quota::new(&lab, cores).unwrap();
        let line = confined(folder.path(), &[memory.members(), cpu.members()], "--standby");
        let mut appliance = Appliance::start(&lab.server, Path::new("sh"), &line, None).unwrap();
        let serving = attempt(&appliance.process);
        assert_eq!(threads(serving, "relay-").len(), relays);
        load_with_large_values(&lab);
        assert_eq!(attempt(&appliance.process), serving, "{}", appliance.process.log());
        let scrape = appliance.settled_scrape().unwrap();
        assert!(scrape.sum("hits_total", &[]) > 0.0 && scrape.sum("memory_waits_total", &[]) > 0.0);
        let peak = memory.peak().unwrap();
        assert!(peak < (megabytes << 20) * 7 / 8, "{peak} bytes leave the kernel no room");
        appliance.process.stop().unwrap();
    }
}

#[test]
fn what_cannot_fit_is_refused_with_the_sum() {
    let (lab, folder) = (lab!(), tempfile::tempdir().unwrap());
    let (_memcached, memory) = (memcached(&lab), MemoryLimit::new(&lab, 192 << 20).unwrap());
    let line = |arguments| confined(folder.path(), &[memory.members()], arguments);
    let words = ["limit of 192M", "256M for the table + ", " = ", "smaller --memory"];
    refuses(&lab, "sh", &line("--memory 256M"), &words);
    let report = lab.server.run(&format!("sh {}", line("check"))).unwrap();
    assert!(report.contains("the cgroup allows 192M"), "{report}");
    assert!(report.contains("where memcached alone takes 20000"), "{report}");
}

#[test]
fn it_stands_by_while_there_are_more_clients_than_fit_and_refuses_none() {
    if !kernel_moves_connections() {
        return skip("NEEDS LINUX 6.9 OR LATER");
    }
    allow_many_files();
    let (lab, folder) = (lab!(), tempfile::tempdir().unwrap());
    let (_memcached, memory) = (memcached(&lab), MemoryLimit::new(&lab, 128 << 20).unwrap());
    let line = confined(folder.path(), &[memory.members()], "--standby");
    let mut appliance = Appliance::start(&lab.server, Path::new("sh"), &line, None).unwrap();
    eventually("the log", || appliance.process.log().contains("the fast path is open"));
    let log = appliance.process.log();
    let room = log.split_whitespace().find_map(|word| word.strip_prefix("max_connections="));
    let room: usize = room.unwrap().parse().unwrap();
    let mut clients: Vec<Tcp> = (0..room + 50).map(|_| Tcp::connect(&lab.client, SERVER)).collect();
    let mut all_are_served = || clients.iter_mut().for_each(|tcp| tcp.set("k", "v"));
    all_are_served();
    eventually("it to stand by", || appliance.process.log().contains("standing by: there are"));
    // By now it has tried to start again.
    std::thread::sleep(std::time::Duration::from_secs(2));
    all_are_served();
    assert_eq!(appliance.process.log().matches(" attached ").count(), 1);
    clients.truncate(room / 2);
    appliance.wait_for_readiness(200).unwrap();
    clients.iter_mut().for_each(|tcp| tcp.set("k", "v"));
}

#[test]
fn workers_of_a_virtual_nic_are_pinned_only_on_request() {
    let lab = lab!();
    let _memcached = memcached(&lab);
    let all = allowed_cores(&status(Pid::this()));
    assert_eq!(threads(appliance(&lab, "").process.pid(), "queue-"), [&*all; 2]);
    assert_eq!(threads(appliance(&lab, "--cores 0").process.pid(), "queue-"), ["0"; 2]);
}

#[test]
fn a_user_may_be_a_number_and_a_services_variable_is_ignored() {
    let lab = lab!();
    let _memcached = memcached(&lab);
    for (user, gid) in [("11211", 11211), ("11211:7", 7)] {
        let line =
            format!("XDP_CACHE_PORT=tcp://10.96.0.7:9151 {BINARY} --memory 8M --user {user}");
        let appliance = Appliance::start(&lab.server, Path::new("env"), &line, None).unwrap();
        for pid in [vec![appliance.process.pid()], children(&appliance.process)].concat() {
            let report = status(pid);
            assert!(report.contains("Uid:\t11211") && report.contains(&format!("Gid:\t{gid}\t")));
        }
    }
}

#[test]
fn another_user_than_root_starts_from_file_capabilities_and_drops_them() {
    let (lab, folder) = (lab!(), tempfile::tempdir().unwrap());
    let _memcached = memcached(&lab);
    let program = folder.path().join("xdp-cache").display().to_string();
    std::fs::set_permissions(folder.path(), std::fs::Permissions::from_mode(0o755)).unwrap();
    let needed = "net_admin,net_raw,bpf,perfmon,ipc_lock";
    lab.server.run(&format!("cp {BINARY} {program}")).unwrap();
    lab.server.run(&format!("setcap cap_{}=p {program}", needed.replace(',', ",cap_"))).unwrap();
    let line = |granted: &str, arguments: &str| {
        format!(
            "--reuid 11211 --regid 11211 --clear-groups --bounding-set -all{granted} {program} {arguments}"
        )
    };
    assert!(
        lab.server
            .run(&format!("setpriv {}", line("", "--version")))
            .unwrap()
            .contains("xdp-cache")
    );
    refuses(&lab, "setpriv", &line("", ""), &["no privilege", "CAP_BPF"]);

    let line = line(&format!(",+{}", needed.replace(',', ",+")), "--standby --memory 8M");
    let mut appliance = Appliance::start(&lab.server, Path::new("setpriv"), &line, None).unwrap();
    assert!(status(attempt(&appliance.process)).contains("CapPrm:\t0000000000000000"));
    let mut tcp = Tcp::connect(&lab.client, SERVER);
    tcp.set("k", "v");
    eventually("the connection to be borrowed", || {
        (0..50).for_each(|_| assert_eq!(tcp.ask("get k\r\n"), found("k", "v")));
        appliance.scrape().unwrap().sum("tcp_connections", &[("path", "xdp")]) == 1.0
    });
    appliance.process.stop().unwrap();
    if kernel_moves_connections() {
        assert_eq!(tcp.ask("get k\r\n"), found("k", "v"));
    }
}

#[test]
#[allow(unsafe_code, reason = "installs a seccomp filter between fork and exec")]
fn a_seccomp_profile_that_blocks_bpf_is_named() {
    let lab = lab!();
    let _memcached = memcached(&lab);
    for errno in [libc::EPERM, libc::ENOSYS] {
        let step =
            |code: u32, jf: u8, k: u32| libc::sock_filter { code: code as u16, jt: 0, jf, k };
        let mut steps = [
            step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0),
            step(libc::BPF_JMP | libc::BPF_JEQ, 1, libc::SYS_bpf as u32),
            step(libc::BPF_RET, 0, libc::SECCOMP_RET_ERRNO | errno as u32),
            step(libc::BPF_RET, 0, libc::SECCOMP_RET_ALLOW),
        ];
        let mut command = lab.server.command(BINARY, None);
        // SAFETY: the closure makes one system call, and the filter outlives it.
        unsafe {
            command.pre_exec(move || {
                let filter = libc::sock_fprog { len: 4, filter: steps.as_mut_ptr() };
                libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &filter);
                Ok(())
            })
        };
        let mut process = Process::start(&mut command).unwrap();
        assert_eq!(exit_code(&mut process), Some(1));
        assert!(process.log().contains("seccomp profile"), "{}", process.log());
    }
}
