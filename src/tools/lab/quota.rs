//! A limit on the CPU time of a namespace's processes, set as a container runtime sets a pod's.

use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result};

use super::Lab;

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
pub struct Quota {
    folder: PathBuf,
    remover: Child,
}

impl Quota {
    /// Holds the processes that are now on the lab's server to `cores` of CPU time between them.
    pub fn impose(lab: &Lab, cores: f64) -> Result<Self> {
        let read = std::fs::read_to_string;
        let controller = Controller::find(&read("/proc/self/mounts")?, &read("/proc/self/cgroup")?)
            .context("a CPU quota needs cgroups; mount them at /sys/fs/cgroup")?;
        let folder = controller.parent().join(format!("xdp-cache-{}", lab.interface));
        // In a process group of its own, the remover is spared by a terminal's Ctrl-C.
        let remover = Command::new("sh")
            .args(["-c", REMOVE, "sh"])
            .args([&folder, &controller.own])
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .process_group(0)
            .spawn()?;
        let quota = Self { folder, remover };
        let mut settings = controller.limit(cores);
        settings
            .extend(lab.server.processes()?.iter().map(|pid| ("cgroup.procs", pid.to_string())));
        let write = |(name, value): &(&str, String)| std::fs::write(quota.folder.join(name), value);
        std::fs::create_dir(&quota.folder)
            .and_then(|()| settings.iter().try_for_each(write))
            .with_context(|| {
                format!(
                    "cannot set a CPU quota in {}; run as root on the host, and with cgroup v2 write +cpu to the root's cgroup.subtree_control",
                    quota.folder.display()
                )
            })?;
        Ok(quota)
    }

    /// The number of periods so far in which the processes used up their quota.
    pub fn throttled_periods(&self) -> Result<u64> {
        let report = std::fs::read_to_string(self.folder.join("cpu.stat"))?;
        let count = report.lines().find_map(|line| line.strip_prefix("nr_throttled "));
        Ok(count.context("the cgroup does not count its throttled periods")?.parse()?)
    }
}

impl Drop for Quota {
    fn drop(&mut self) {
        // Waiting closes the remover's input. It fails only if the remover has been waited for.
        let _ = self.remover.wait();
    }
}

/// Where the kernel's CPU controller is mounted.
struct Controller {
    is_v2: bool,
    root: PathBuf,
    /// This process's cgroup.
    own: PathBuf,
}

impl Controller {
    /// From the text of /proc/self/mounts and /proc/self/cgroup. Where both versions are mounted,
    /// version 2 has only the controllers that version 1 lacks.
    fn find(mounts: &str, memberships: &str) -> Option<Self> {
        let has_cpu = |list: &str| list.split(',').any(|name| name == "cpu");
        [false, true].into_iter().find_map(|is_v2| {
            let root =
                mounts.lines().find_map(|line| match line.split(' ').collect::<Vec<_>>()[..] {
                    [_, path, "cgroup", options, ..] if !is_v2 && has_cpu(options) => Some(path),
                    [_, path, "cgroup2", ..] if is_v2 => Some(path),
                    _ => None,
                })?;
            let own = memberships.lines().find_map(|line| {
                let (controllers, path) = line.split_once(':')?.1.split_once(":/")?;
                (if is_v2 { controllers.is_empty() } else { has_cpu(controllers) }).then_some(path)
            })?;
            Some(Self { is_v2, root: root.into(), own: Path::new(root).join(own) })
        })
    }

    /// In version 2, only the root may have both processes and children with controllers.
    fn parent(&self) -> &Path {
        if self.is_v2 { &self.root } else { &self.own }
    }

    /// The files to write, and their contents.
    fn limit(&self, cores: f64) -> Vec<(&'static str, String)> {
        let [quota, period] =
            [QUOTA_PERIOD.mul_f64(cores), QUOTA_PERIOD].map(|time| time.as_micros());
        if self.is_v2 {
            vec![("cpu.max", format!("{quota} {period}"))]
        } else {
            vec![("cpu.cfs_period_us", period.to_string()), ("cpu.cfs_quota_us", quota.to_string())]
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const V2: &str = "cgroup2 /sys/fs/cgroup cgroup2 rw,nsdelegate 0 0\n";

    #[test]
    fn version_1_is_used_where_it_has_the_controller() {
        let v1 = "cgroup /c/cpuset cgroup rw,cpuset 0 0\ncgroup /c/cpu cgroup rw,cpu,cpuacct 0 0\n";
        let memberships = "3:cpuset:/other\n2:cpu,cpuacct:/jobs/7\n0::/user\n";
        let controller = Controller::find(&format!("{V2}{v1}"), memberships).unwrap();
        assert_eq!(controller.parent(), Path::new("/c/cpu/jobs/7"));
        assert_eq!(controller.limit(0.25)[1], ("cpu.cfs_quota_us", "25000".into()));
    }

    #[test]
    fn version_2_gets_a_child_of_its_root() {
        let controller = Controller::find(V2, "0::/user.slice/a.scope\n").unwrap();
        assert_eq!(controller.parent(), Path::new("/sys/fs/cgroup"));
        assert_eq!(controller.own, Path::new("/sys/fs/cgroup/user.slice/a.scope"));
        assert_eq!(controller.limit(0.25), [("cpu.max", "25000 100000".into())]);
        assert!(Controller::find("proc /proc proc rw 0 0\n", "0::/\n").is_none());
    }
}
