//! How interfaces are stacked: VLANs on their parents, bonds and bridges on their members.
//!
//! An AF_XDP socket receives only from the device that it is bound to, and XDP runs on the lowest
//! ones, so those are where the fast path goes, whichever interface has the address.

use super::interface::{Interface, Kind, VlanTag};

/// All the interfaces of a namespace.
#[derive(Clone, Copy)]
pub struct Topology<'a>(pub &'a [Interface]);

impl<'a> Topology<'a> {
    pub fn get(self, index: u32) -> Option<&'a Interface> {
        self.0.iter().find(|interface| interface.index == index)
    }

    fn below(self, upper: &Interface) -> Vec<&'a Interface> {
        match upper.kind {
            Kind::Vlan { parent, .. } => self.get(parent).into_iter().collect(),
            _ => self.0.iter().filter(|lower| lower.master == Some(upper.index)).collect(),
        }
    }

    /// The lowest devices by which frames reach `interface`; or why none can be used, and the fix.
    pub fn devices(self, interface: &'a Interface) -> Result<Vec<&'a Interface>, String> {
        let (name, below) = (&interface.name, self.below(interface));
        match (interface.kind, &below[..]) {
            (Kind::Bond | Kind::Bridge { .. }, []) => {
                return Err(format!("{name} has no member; add one, and start again"));
            }
            (_, []) => return Ok(vec![interface]),
            (kind, [member, ..]) if kind.is_opaque() => {
                return Err(format!(
                    "{name} does not show which of its members' frames it accepts; if it takes all of one's, give `--interface {}`",
                    member.name
                ));
            }
            _ => {}
        }
        let mut devices = Vec::new();
        for lower in below {
            devices.extend(self.devices(lower)?);
        }
        // A bridge's other ports lead to guests and containers.
        let is_physical = |device: &&Interface| device.kind == Kind::Physical;
        if devices.iter().any(is_physical) {
            devices.retain(is_physical);
        }
        devices.sort_by_key(|device| device.index);
        devices.dedup();
        Ok(devices)
    }

    /// The interfaces that a frame passes on its way from `device` up to `upper`, with both ends.
    /// `None` if no frame gets there, as from a bond's backup.
    pub fn path(self, upper: &'a Interface, device: u32) -> Option<Vec<&'a Interface>> {
        if upper.index == device {
            return Some(vec![upper]);
        }
        let mut active = self.below(upper).into_iter().filter(|lower| !lower.is_standby);
        let mut path = active.find_map(|lower| self.path(lower, device))?;
        path.push(upper);
        Some(path)
    }

    /// The tags, outermost first, that a frame for `upper` has on the wire at `device`.
    pub fn tags(self, upper: &'a Interface, device: &Interface) -> Option<Vec<VlanTag>> {
        self.path(upper, device.index).map(|path| tags_along(&path))
    }
}

/// The tags, outermost first, that the interfaces of a [`Topology::path`] add.
pub fn tags_along(path: &[&Interface]) -> Vec<VlanTag> {
    let tags = path.iter().skip(1).filter_map(|interface| match interface.kind {
        Kind::Vlan { tag, .. } => Some(tag),
        _ => None,
    });
    tags.collect()
}

#[cfg(test)]
pub mod tests {
    use super::*;

    pub fn interface(name: &str, index: u32, kind: Kind, master: Option<u32>) -> Interface {
        let mac = Some([2, 0, 0, 0, 0, 1]);
        Interface { name: name.into(), index, kind, master, mac, mtu: 1500, ..Default::default() }
    }

    pub fn vlan(parent: u32, id: u8) -> Kind {
        Kind::Vlan { parent, tag: [0x81, 0, 0, id] }
    }

    fn names(all: &[Interface], index: u32) -> Result<String, String> {
        let topology = Topology(all);
        let devices = topology.devices(topology.get(index).unwrap())?;
        Ok(devices.iter().map(|device| device.name.as_str()).collect::<Vec<_>>().join(" "))
    }

    #[test]
    fn a_vlan_on_a_bond_under_a_bridge_leads_to_the_bonds_members() {
        let mut all = [
            interface("eth0", 1, Kind::Physical, Some(3)),
            Interface { is_standby: true, ..interface("eth1", 2, Kind::Physical, Some(3)) },
            interface("bond0", 3, Kind::Bond, None),
            interface("bond0.7", 4, vlan(3, 7), Some(6)),
            interface("tap0", 5, Kind::Other, Some(6)),
            interface("br0", 6, Kind::Bridge { filters_vlans: false }, None),
        ];
        for index in [3, 4, 6] {
            assert_eq!(names(&all, index).unwrap(), "eth0 eth1");
        }
        assert_eq!(names(&all, 2).unwrap(), "eth1");
        assert_eq!(Topology(&all).tags(&all[5], &all[0]), Some(vec![[0x81, 0, 0, 7]]));
        assert_eq!(Topology(&all).tags(&all[5], &all[1]), None);
        all[5].kind = Kind::Bridge { filters_vlans: true };
        assert!(names(&all, 6).unwrap_err().contains("--interface bond0.7"));
    }

    #[test]
    fn a_paravirtual_nic_leads_to_its_virtual_function() {
        let all = [
            interface("eth0", 1, Kind::Physical, None),
            interface("vf", 2, Kind::Physical, Some(1)),
        ];
        assert_eq!(names(&all, 1).unwrap(), "vf");
        assert_eq!(names(&all[..1], 1).unwrap(), "eth0");
    }
}
