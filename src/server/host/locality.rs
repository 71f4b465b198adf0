//! Which cores are near a NIC: those of its NUMA node, and those that take its queues' interrupts.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use super::interface::Interface;
use crate::server::units::NumberList;

/// Empty where the kernel does not say.
#[derive(Clone, Debug, Default)]
pub struct Locality {
    pub node: Vec<usize>,
    /// By queue.
    pub interrupts: BTreeMap<u32, usize>,
}

impl Locality {
    pub fn of(interface: &Interface) -> Self {
        Self::read(Path::new("/"), interface).unwrap_or_default()
    }

    fn read(root: &Path, interface: &Interface) -> Option<Self> {
        let class = root.join("sys/class/net").join(&interface.name);
        // /sys shows the namespace that mounted it, which may have another of this name.
        if fs::read_to_string(class.join("ifindex")).ok()?.trim() != interface.index.to_string() {
            return None;
        }
        // A virtio device is a child of its PCI function.
        let device = fs::canonicalize(class.join("device")).ok()?;
        let function = device.ancestors().find(|folder| folder.join("local_cpulist").exists())?;
        let interrupt = |irq: fs::DirEntry| {
            let about =
                |folder: &str, file: &str| root.join(folder).join(irq.file_name()).join(file);
            let queue = queue_of(&fs::read_to_string(about("sys/kernel/irq", "actions")).ok()?)?;
            // The effective core follows a change only at the next interrupt.
            let [effective, allowed] = ["effective_affinity_list", "smp_affinity_list"]
                .map(|list| cores(&about("proc/irq", list)));
            let core = effective.iter().find(|core| allowed.contains(core)).or(allowed.first());
            Some((queue, *core?))
        };
        let irqs = fs::read_dir(function.join("msi_irqs")).into_iter().flatten().flatten();
        Some(Self {
            node: cores(&function.join("local_cpulist")),
            interrupts: irqs.filter_map(interrupt).collect(),
        })
    }
}

fn cores(list: &Path) -> Vec<usize> {
    let parsed = fs::read_to_string(list).ok().and_then(|text| text.trim().parse().ok());
    parsed.map_or(Vec::new(), |NumberList(cores)| cores)
}

/// The receive queue that an interrupt is for, from the name that its driver gave it.
fn queue_of(action: &str) -> Option<u32> {
    let name = action.trim().split('@').next()?.to_ascii_lowercase();
    let stem = name.trim_end_matches(|letter: char| letter.is_ascii_digit());
    let receives = ["rx-", "input.", "_comp"].iter().any(|ending| stem.ends_with(ending));
    name[stem.len()..].parse().ok().filter(|_| receives)
}

/// Deals out cores: the least loaded, and of those the nearest.
pub struct CorePicker(BTreeMap<usize, usize>);

impl CorePicker {
    pub fn new(cores: &[usize]) -> Self {
        Self(cores.iter().map(|&core| (core, 0)).collect())
    }

    pub fn pick(&mut self, locality: &Locality, queue: u32) -> usize {
        let is_remote = |core: usize| !locality.node.is_empty() && !locality.node.contains(&core);
        let interrupts = &locality.interrupts;
        let best = self.0.iter_mut().min_by_key(|(core, workers)| {
            let is_wanted_later = interrupts.range(queue + 1..).any(|(_, other)| other == *core);
            (**workers, is_remote(**core), interrupts.get(&queue) != Some(core), is_wanted_later)
        });
        best.map_or(0, |(&core, workers)| {
            *workers += 1;
            core
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_drivers_name_for_a_receive_interrupt_gives_its_queue() {
        let names = [
            "eth0-TxRx-3\n",
            "eth0-rx-3",
            "ice-ens1f0-TxRx-3",
            "ens5-Tx-Rx-3",
            "virtio1-input.3",
            "mlx5_comp3@pci:0000:3b:00.0",
        ];
        assert_eq!(names.map(queue_of), [Some(3); 6]);
        let others = ["eth0", "eth0-tx-3", "virtio1-output.3", "mlx5_async0@pci:0000:3b:00.0"];
        assert_eq!(others.map(queue_of), [None; 4]);
    }

    #[test]
    fn workers_go_to_their_interrupt_then_their_node_then_anywhere_before_they_share() {
        let locality =
            Locality { node: vec![2, 3, 4], interrupts: [(0, 0), (1, 2), (2, 2)].into() };
        let mut picker = CorePicker::new(&[0, 2, 3, 4]);
        let picked = [0, 1, 2, 3, 4].map(|queue| picker.pick(&locality, queue));
        assert_eq!(picked, [3, 2, 4, 0, 2]);
    }

    #[test]
    fn the_node_and_interrupts_come_from_the_devices_pci_function() {
        let root = tempfile::tempdir().unwrap();
        for (path, text) in [
            ("sys/devices/pci0/local_cpulist", "8-9,24\n"),
            ("sys/devices/pci0/msi_irqs/40", "msix\n"),
            ("sys/devices/pci0/virtio0/vendor", ""),
            ("sys/class/net/eth0/ifindex", "2\n"),
            ("sys/kernel/irq/40/actions", "virtio0-input.1\n"),
            ("proc/irq/40/effective_affinity_list", "9\n"),
            ("proc/irq/40/smp_affinity_list", "8-9\n"),
        ] {
            fs::create_dir_all(root.path().join(path).parent().unwrap()).unwrap();
            fs::write(root.path().join(path), text).unwrap();
        }
        let link = root.path().join("sys/class/net/eth0/device");
        std::os::unix::fs::symlink("../../../devices/pci0/virtio0", link).unwrap();
        let read = |index| {
            Locality::read(
                root.path(),
                &Interface { name: "eth0".into(), index, ..Default::default() },
            )
        };
        let Locality { node, interrupts } = read(2).unwrap();
        assert_eq!((node, interrupts), (vec![8, 9, 24], [(1, 9)].into()));
        assert!(read(3).is_none());
    }
}
