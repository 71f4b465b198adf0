//! Looks at the machine and memcached as the appliance would, and changes nothing.

use std::process::Command;

use anyhow::Result;
use caps::Capability;
use nix::sys::resource::{Resource, getrlimit};

use crate::server::backend::{Address, Connector, Endpoint};
use crate::server::host::firewall::Firewall;
use crate::server::host::interface::{self, Interface};
use crate::server::host::process;
use crate::server::units::Bytes;
use crate::server::{self, AccessPolicy, MIN_MTU, Options};

const OLDEST_KERNEL: (u32, u32) = (5, 10);
/// Above this most drivers refuse an XDP program that takes one buffer for a frame.
const MAX_NATIVE_MTU: u32 = 3498;
const MEMLOCK_PER_QUEUE: u64 = 9 << 20;
const ZERO_COPY_DRIVERS: [&str; 9] =
    ["i40e", "ice", "igb", "igc", "ixgbe", "mlx5_core", "stmmac", "nfp", "gve"];
const NATIVE_DRIVERS: [&str; 9] =
    ["veth", "virtio_net", "tun", "ena", "bnxt_en", "mlx4_en", "hv_netvsc", "sfc", "vmxnet3"];

#[derive(Default)]
struct Findings {
    text: String,
    has_failure: bool,
}

impl Findings {
    fn add(&mut self, verdict: &str, topic: &str, finding: &str) {
        self.text += &format!("{verdict:<5} {topic:<12} {finding}\n");
    }

    /// `problem`, with its mend, is shown in place of `fine`.
    fn note(&mut self, topic: &str, fine: &str, problem: Option<String>) {
        self.add(
            if problem.is_some() { "warn" } else { "ok" },
            topic,
            problem.as_deref().unwrap_or(fine),
        );
    }

    /// For what would stop the appliance from starting.
    fn require<T>(
        &mut self,
        topic: &str,
        result: Result<T>,
        fine: impl FnOnce(&T) -> String,
    ) -> Option<T> {
        self.has_failure |= result.is_err();
        match &result {
            Ok(value) => self.add("ok", topic, &fine(value)),
            Err(error) => self.add("FAIL", topic, &format!("{error:#}")),
        }
        result.ok()
    }
}

/// Returns the report, and whether the appliance could start.
pub fn run(options: &Options) -> (String, bool) {
    let mut findings = Findings::default();
    findings.require("kernel", kernel(), |release| format!("Linux {release}"));
    findings.require("privileges", process::require_privileges(), |()| "enough to attach".into());
    findings.require("cache", server::geometry(options), |geometry| {
        format!("{} holds {} small entries", Bytes(options.memory as u64), geometry.entries(16, 32))
    });
    let interface =
        findings.require("interface", Interface::find(options.interface.as_deref()), |interface| {
            interface.name.clone()
        });
    interface.iter().for_each(|interface| check_interface(&mut findings, interface, options));
    let rules = Firewall::watch().map(|mut firewall| firewall.input_rules());
    let problem = match &rules {
        Ok(Some(rules)) if options.allow.is_empty() => Some(format!(
            "AF_XDP would skip {rules}; name the clients that may with `--allow CIDR`"
        )),
        Ok(_) => None,
        Err(_) => Some("its rules cannot be read; run `sudo xdp-cache check`".into()),
    };
    findings.note("firewall", "no input rule would be skipped unasked", problem);
    if let Some((endpoints, interface)) = check_memcached(&mut findings, options).zip(interface) {
        let (addresses, firewall) =
            (interface::addresses().unwrap_or_default(), rules.ok().flatten());
        let exposure = AccessPolicy {
            interface: &interface,
            addresses: &addresses,
            endpoints: &endpoints,
            allow: &options.allow,
            firewall: firewall.as_deref(),
        };
        findings.note("fast path", "open for UDP", exposure.filter().err());
    }
    (findings.text, !findings.has_failure)
}

fn kernel() -> Result<String> {
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease")?.trim().to_owned();
    let mut numbers = release.split(['.', '-']).map(|number| number.parse().unwrap_or(0));
    let version: (u32, u32) = (numbers.next().unwrap_or(0), numbers.next().unwrap_or(0));
    anyhow::ensure!(
        version >= OLDEST_KERNEL,
        "Linux {release} is older than 5.10; run `apt-get install linux-image-amd64` and reboot"
    );
    Ok(release)
}

fn check_interface(findings: &mut Findings, interface: &Interface, options: &Options) {
    let Interface { name, mtu, .. } = interface;
    let free = interface.xdp_program.map_or(Ok(()), |id| {
        Err(anyhow::anyhow!(
            "program {id} is attached; stop its owner, or run `ip link set dev {name} xdp off`"
        ))
    });
    findings.require("XDP hook", free, |()| "free".into());
    findings.note(
        "link",
        "up",
        (!interface.is_up).then(|| format!("down; run `ip link set {name} up`")),
    );
    let (queues, cores) = (
        interface.queues() as usize,
        options.cores.as_ref().map_or_else(|| process::cores().len(), |cores| cores.0.len()),
    );
    let workers = findings
        .require("queues", server::workers(interface, options), |workers| {
            format!("{} of {queues} get a worker", workers.len())
        })
        .map_or(queues, |workers| workers.len());
    let sharing = (workers > cores).then(|| {
        format!(
            "{workers} workers would share {cores} cores; run `ethtool -L {name} combined {cores}`"
        )
    });
    findings.note("cores", &format!("{cores} for {workers} workers"), sharing);
    let wrong_mtu = !(MIN_MTU..=MAX_NATIVE_MTU).contains(mtu);
    findings.note("MTU", &mtu.to_string(), wrong_mtu.then(|| format!("{mtu} is outside {MIN_MTU} to {MAX_NATIVE_MTU}, where the native fast path works; run `ip link set {name} mtu 1500`")));
    let (needed, limit) = (
        workers as u64 * MEMLOCK_PER_QUEUE,
        getrlimit(Resource::RLIMIT_MEMLOCK).map_or(0, |(_, hard)| hard),
    );
    let is_short = limit < needed && !process::has(Capability::CAP_IPC_LOCK);
    findings.note(
        "memlock",
        &format!("{} can be locked", Bytes(needed)),
        is_short.then(|| {
            format!(
                "{} is needed; run `ulimit -l unlimited`, or set LimitMEMLOCK=infinity",
                Bytes(needed)
            )
        }),
    );

    let ethtool = |flag: &str, more: &[&str]| {
        Command::new("ethtool")
            .args([flag, name])
            .args(more)
            .output()
            .map(|output| String::from_utf8_lossy(&output.stdout).into_owned())
    };
    let (Ok(about), Ok(features), Ok(hashed)) =
        (ethtool("-i", &[]), ethtool("-k", &[]), ethtool("-n", &["rx-flow-hash", "udp4"]))
    else {
        return ["driver", "offloads", "RSS"].into_iter().for_each(|topic| {
            findings.note(
                topic,
                "",
                Some("unknown without ethtool; run `apt-get install ethtool`".into()),
            )
        });
    };
    let driver = about.lines().find_map(|line| line.strip_prefix("driver: ")).unwrap_or("unknown");
    let mode = [(ZERO_COPY_DRIVERS, "zero-copy"), (NATIVE_DRIVERS, "copy")]
        .into_iter()
        .find(|(drivers, _)| drivers.contains(&driver));
    let unknown = mode.is_none().then(|| format!("{driver} is not known to run XDP itself, so expect the slower generic mode; choose a physical device with `--interface`"));
    findings.note(
        "driver",
        &format!("{driver}; expect {} mode", mode.map_or("", |(_, mode)| mode)),
        unknown,
    );
    let offloads = [
        ("large-receive-offload", "lro"),
        ("rx-gro-hw", "rx-gro-hw"),
        ("rx-vlan-offload", "rxvlan"),
    ];
    let harmful: String = offloads
        .iter()
        .filter(|(feature, _)| features.lines().any(|line| line == format!("{feature}: on")))
        .map(|(_, short)| format!(" {short} off"))
        .collect();
    let mend = format!(
        "merging keeps XDP out of the driver, and replies on a VLAN need its tag left in; run `ethtool -K {name}{harmful}`"
    );
    findings.note("offloads", "none is in the way", Some(mend).filter(|_| !harmful.is_empty()));
    let ignores_ports = queues > 1 && hashed.contains("IP SA") && !hashed.contains("L4");
    let fine = if hashed.contains("L4") { "UDP is spread by port" } else { "nothing to set" };
    findings.note("RSS", fine, ignores_ports.then(|| format!("each client host lands on one queue; run `ethtool -N {name} rx-flow-hash udp4 sdfn`")));
}

/// Returns what would be served.
fn check_memcached(findings: &mut Findings, options: &Options) -> Option<Vec<Endpoint>> {
    let survey = || -> Result<_> {
        let connector =
            Connector::new(server::backend_address(options.backend.as_ref(), options.port)?, None);
        let (mut probe, settings) = server::handshake(&connector)?;
        let sockets = probe.sockets()?;
        let foreign = sockets.foreign(&connector.own_ends(), &[]).len();
        let is_local = matches!(connector.address(), Address::Tcp(address) if interface::is_local(address.ip())?);
        let endpoints =
            server::endpoints(if is_local { &sockets.endpoints } else { &[] }, options)?;
        Ok((
            format!(
                "{} at {}, with meta commands and no authentication or TLS",
                settings.version,
                connector.address()
            ),
            foreign,
            endpoints,
        ))
    };
    let (_, foreign, endpoints) =
        findings.require("memcached", survey(), |(summary, ..)| summary.clone())?;
    let bypass = (foreign > 0 && !options.take_over).then(|| {
        format!("{foreign} would keep the cache off until they close; start with `--take-over`")
    });
    findings.note("connections", "none would bypass the relay", bypass);
    findings.add(
        "ok",
        "serving",
        &endpoints.iter().map(ToString::to_string).collect::<Vec<_>>().join(" "),
    );
    Some(endpoints)
}
