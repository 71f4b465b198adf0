//! Limits on CPU time and memory, set as a container runtime sets a pod's.

use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result};

use super::Lab;
use crate::server::host::cgroup::Controller;

/// The default of Linux and of Kubernetes.
pub const QUOTA_PERIOD: Duration = Duration::from_millis(100);

/// Waits for its input to close, which happens even if this process is killed. It then moves any
/// processes from the cgroup `$1` to `$2`, and removes `$1`.
const REMOVE: &str = r#"read -r _
for _ in $(seq 50); do
    for pid in $(cat "$1/cgroup.procs"); do echo "$pid" > "$2/cgroup.procs"; done
    if rmdir "$1" || ! [ -d "$1" ]; then exit; fi
    sleep 0.1
done"#;

/// A cgroup of the lab's own, which is removed when this is dropped or the process ends.
struct Cgroup {
    folder: PathBuf,
    remover: Child,
}

impl Cgroup {
    /// `settings` gives the files to write and their contents, for version 1 or 2.
    fn create(
        lab: &Lab,
        controller: &str,
        settings: impl FnOnce(bool) -> Vec<(&'static str, String)>,
    ) -> Result<Self> {
        let Controller { is_v2, root, own } = Controller::find(controller)
            .context("a quota needs cgroups; mount them at /sys/fs/cgroup")?;
        // In version 2, only the root may have both processes and children with controllers.
        let folder = if is_v2 { &root } else { &own }.join(format!("xdp-cache-{}", lab.interface));
        // In a process group of its own, the remover is spared by a terminal's Ctrl-C.
        let remover = Command::new("sh")
            .args(["-c", REMOVE, "sh"])
            .args([&folder, &own])
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .process_group(0)
            .spawn()?;
        let cgroup = Self { folder, remover };
        let write =
            |(name, value): &(&str, String)| std::fs::write(cgroup.folder.join(name), value);
        std::fs::create_dir_all(&cgroup.folder)
            .and_then(|()| settings(is_v2).iter().try_for_each(write))
            .with_context(|| {
                format!(
                    "cannot set a quota in {}; run as root on the host, and with cgroup v2 write +{controller} to the root's cgroup.subtree_control",
                    cgroup.folder.display()
                )
            })?;
        Ok(cgroup)
    }

    /// The number that follows `name` on a line of one of its files.
    fn count(&self, file: &str, name: &str) -> Result<u64> {
        let report = std::fs::read_to_string(self.folder.join(file))?;
        let count = report.lines().find_map(|line| line.strip_prefix(name));
        Ok(count.with_context(|| format!("the cgroup's {file} has no {name}"))?.trim().parse()?)
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        // Waiting closes the remover's input. It fails only if the remover has been waited for.
        let _ = self.remover.wait();
    }
}

pub struct Quota(Cgroup);

impl Quota {
    /// Allows `cores` of CPU time to the processes that join it.
    pub fn new(lab: &Lab, cores: f64) -> Result<Self> {
        let [quota, period] =
            [QUOTA_PERIOD.mul_f64(cores), QUOTA_PERIOD].map(|time| time.as_micros());
        let settings = |is_v2: bool| match is_v2 {
            true => vec![("cpu.max", format!("{quota} {period}"))],
            false => vec![
                ("cpu.cfs_period_us", period.to_string()),
                ("cpu.cfs_quota_us", quota.to_string()),
            ],
        };
        Cgroup::create(lab, "cpu", settings).map(Self)
    }

    /// Holds the processes that are now on the lab's server to `cores` of CPU time between them.
    pub fn impose(lab: &Lab, cores: f64) -> Result<Self> {
        let quota = Self::new(lab, cores)?;
        for pid in lab.server.processes()? {
            std::fs::write(quota.members(), pid.to_string())?;
        }
        Ok(quota)
    }

    /// The file to which a process's id is written to make it join.
    pub fn members(&self) -> PathBuf {
        self.0.folder.join("cgroup.procs")
    }

    /// The number of periods so far in which the processes used up their quota.
    pub fn throttled_periods(&self) -> Result<u64> {
        self.0.count("cpu.stat", "nr_throttled ")
    }
}

#[cfg(feature = "internals")]
pub struct MemoryLimit(Cgroup);

#[cfg(feature = "internals")]
impl MemoryLimit {
    pub fn new(lab: &Lab, bytes: u64) -> Result<Self> {
        let file = |is_v2: bool| if is_v2 { "memory.max" } else { "memory.limit_in_bytes" };
        Cgroup::create(lab, "memory", |is_v2| vec![(file(is_v2), bytes.to_string())]).map(Self)
    }

    /// As [`Quota::members`].
    pub fn members(&self) -> PathBuf {
        self.0.folder.join("cgroup.procs")
    }

    /// The most that its processes have used at once.
    pub fn peak(&self) -> Result<u64> {
        let is_v2 = self.0.folder.join("memory.max").exists();
        self.0.count(if is_v2 { "memory.peak" } else { "memory.max_usage_in_bytes" }, "")
    }
}
