//! The limits that this process's control groups put on its memory and its CPU time.

use std::fs;
use std::path::{Path, PathBuf};

/// Version 1 shows the absence of a memory limit as a number near 2^63.
const NO_LIMIT: u64 = 1 << 62;

/// The tightest limits of this process's cgroup and of those above it.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Limits {
    pub memory: Option<u64>,
    pub cores: Option<f64>,
}

impl Limits {
    /// A limit that cannot be read counts as none.
    pub fn read() -> Self {
        Self {
            memory: Controller::find("memory").and_then(|controller| controller.memory()),
            cores: Controller::find("cpu").and_then(|controller| controller.cores()),
        }
    }
}

/// The bytes that a cgroup is charged for and that the kernel cannot reclaim.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Usage {
    pub total: u64,
    /// The part that is in sockets' queues.
    pub sockets: u64,
}

/// Where one of the kernel's controllers is mounted.
pub struct Controller {
    pub is_v2: bool,
    pub root: PathBuf,
    /// This process's cgroup.
    pub own: PathBuf,
}

impl Controller {
    pub fn find(name: &str) -> Option<Self> {
        let read = |path: &str| fs::read_to_string(path).ok();
        Self::parse(name, &read("/proc/self/mountinfo")?, &read("/proc/self/cgroup")?)
    }

    /// Where both versions are mounted, version 2 has only the controllers that version 1 lacks.
    fn parse(name: &str, mounts: &str, memberships: &str) -> Option<Self> {
        let has_it = |list: &str| list.split(',').any(|listed| listed == name);
        [false, true].into_iter().find_map(|is_v2| {
            let path = memberships.lines().find_map(|line| {
                let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
                (if is_v2 { controllers.is_empty() } else { has_it(controllers) }).then_some(path)
            })?;
            mounts.lines().find_map(|line| {
                let fields: Vec<&str> = line.split(' ').collect();
                let [_, _, _, top, root, .., kind, _, options] = fields[..] else { return None };
                let fits =
                    if is_v2 { kind == "cgroup2" } else { kind == "cgroup" && has_it(options) };
                // A container's mount may start at its own cgroup, and not at the hierarchy's top.
                let below = Path::new(path).strip_prefix(top).ok().filter(|_| fits)?;
                Some(Self { is_v2, root: root.into(), own: Path::new(root).join(below) })
            })
        })
    }

    /// This process's cgroup, and those above it as far as they can be seen.
    fn folders(&self) -> impl Iterator<Item = &Path> {
        self.own.ancestors().take_while(|folder| folder.starts_with(&self.root))
    }

    fn memory(&self) -> Option<u64> {
        let limits: Vec<u64> = if self.is_v2 {
            let files = ["memory.max", "memory.high"];
            self.folders()
                .flat_map(|folder| files.map(|file| numbers(folder, file)))
                .flatten()
                .collect()
        } else {
            // This line takes in the cgroups above, even those that a container cannot see.
            let report = fs::read_to_string(self.own.join("memory.stat")).ok()?;
            let line =
                report.lines().find_map(|line| line.strip_prefix("hierarchical_memory_limit "));
            vec![line?.parse().ok()?]
        };
        limits.into_iter().filter(|&limit| limit < NO_LIMIT).min()
    }

    /// `None` in version 1, where sockets' queues do not count against the memory limit.
    pub fn usage(&self) -> Option<Usage> {
        let charged = *self.is_v2.then(|| numbers(&self.own, "memory.current"))?.first()?;
        let report = fs::read_to_string(self.own.join("memory.stat")).ok()?;
        let field = |name: &str| {
            report
                .lines()
                .find_map(|line| line.strip_prefix(name)?.strip_prefix(' ')?.parse::<u64>().ok())
        };
        let reclaimable = field("active_file")? + field("inactive_file")?;
        Some(Usage { total: charged.saturating_sub(reclaimable), sockets: field("sock")? })
    }

    fn cores(&self) -> Option<f64> {
        let quotas = self.folders().filter_map(|folder| {
            let files: &[&str] =
                if self.is_v2 { &["cpu.max"] } else { &["cpu.cfs_quota_us", "cpu.cfs_period_us"] };
            let found: Vec<u64> = files.iter().flat_map(|file| numbers(folder, file)).collect();
            let [quota, period] = found[..] else { return None };
            Some(quota as f64 / period as f64)
        });
        quotas.min_by(f64::total_cmp)
    }
}

/// The words of a file that are numbers, which `max` and `-1` are not.
fn numbers(folder: &Path, file: &str) -> Vec<u64> {
    let text = fs::read_to_string(folder.join(file)).unwrap_or_default();
    text.split_whitespace().filter_map(|word| word.parse().ok()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The limits that these files give, with `mounts` at `@`.
    fn limits(mounts: &str, memberships: &str, files: &[(&str, &str)]) -> Limits {
        let folder = tempfile::tempdir().unwrap();
        for (name, text) in files {
            fs::create_dir_all(folder.path().join(name).parent().unwrap()).unwrap();
            fs::write(folder.path().join(name), text).unwrap();
        }
        let mounts = mounts.replace('@', folder.path().to_str().unwrap());
        let find = |name| Controller::parse(name, &mounts, memberships).unwrap();
        Limits { memory: find("memory").memory(), cores: find("cpu").cores() }
    }

    #[test]
    fn version_2_gives_the_tightest_limit_of_any_ancestor() {
        let mounts = "35 24 0:30 / @ rw,nosuid shared:9 - cgroup2 cgroup2 rw,nsdelegate\n";
        let files = [
            ("pod/memory.max", "201326592\n"),
            ("pod/cpu.max", "200000 100000\n"),
            ("pod/own/memory.max", "max\n"),
            ("pod/own/memory.high", "301326592\n"),
            ("pod/own/cpu.max", "50000 100000\n"),
            ("free/memory.max", "max\n"),
            ("free/cpu.max", "max 100000\n"),
        ];
        let expected = Limits { memory: Some(192 << 20), cores: Some(0.5) };
        assert_eq!(limits(mounts, "0::/pod/own\n", &files), expected);
        assert_eq!(limits(mounts, "0::/free\n", &files), Limits::default());
    }

    #[test]
    fn usage_leaves_out_the_page_cache() {
        let folder = tempfile::tempdir().unwrap();
        let report =
            "anon 500\nfile 300\nsock_throttled 7\nsock 200\ninactive_file 100\nactive_file 150\n";
        fs::write(folder.path().join("memory.stat"), report).unwrap();
        fs::write(folder.path().join("memory.current"), "1000\n").unwrap();
        let controller = Controller { is_v2: true, root: "/".into(), own: folder.path().into() };
        assert_eq!(controller.usage(), Some(Usage { total: 750, sockets: 200 }));
    }

    #[test]
    fn version_1_is_used_where_it_has_the_controller_also_inside_a_container() {
        let mounts = "1 0 0:1 / @/unified rw - cgroup2 cgroup2 rw\n\
                      2 0 0:2 /docker/a @/cpuset ro - cgroup cgroup rw,cpuset\n\
                      3 0 0:3 /docker/a @/cpu ro master:5 - cgroup cgroup rw,cpu,cpuacct\n\
                      4 0 0:4 /docker/a @/memory ro - cgroup cgroup rw,memory\n";
        let memberships = "4:memory:/docker/a\n3:cpuset:/docker/a\n2:cpu,cpuacct:/docker/a\n0::/\n";
        let with = |memory: &str, quota: &str| {
            let report = format!("rss 0\nhierarchical_memory_limit {memory}\n");
            let files = [
                ("memory/memory.stat", &*report),
                ("cpu/cpu.cfs_quota_us", quota),
                ("cpu/cpu.cfs_period_us", "100000\n"),
            ];
            limits(mounts, memberships, &files)
        };
        let expected = Limits { memory: Some(128 << 20), cores: Some(1.5) };
        assert_eq!(with("134217728", "150000\n"), expected);
        assert_eq!(with("9223372036854771712", "-1\n"), Limits::default());
    }
}
