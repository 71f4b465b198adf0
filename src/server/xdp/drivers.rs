//! What particular drivers can do, from their source. A driver's own reason for a refusal does not
//! reach a caller that attaches by a BPF link, and some accept what they then do badly.

use super::Mode;
use crate::server::host::ethtool::Nic;
use crate::server::host::interface::Interface;

const ZERO_COPY: [&str; 9] =
    ["i40e", "ice", "igb", "igc", "ixgbe", "mlx5_core", "stmmac", "nfp", "gve"];
const NATIVE: [&str; 9] =
    ["veth", "virtio_net", "tun", "ena", "bnxt_en", "mlx4_en", "hv_netvsc", "sfc", "vmxnet3"];
/// A zero-copy frame holds 3 KiB, as Intel's drivers count. A longer packet would be lost, whoever
/// it was for. The rest is an Ethernet header, two VLAN tags and the checksum.
const MAX_ZERO_COPY_MTU: u32 = 3072 - 26;
/// Above this a driver runs XDP only if it can spread a packet over several buffers.
const MAX_SINGLE_BUFFER_MTU: u32 = 3498;

/// Only attaching shows the mode for certain. `None` for a driver that is not known to run XDP.
pub fn expected_mode(interface: &Interface, nic: &Nic) -> Option<Mode> {
    match nic.driver.as_str() {
        driver if ZERO_COPY.contains(&driver) && zero_copy_obstacle(interface, nic).is_none() => {
            Some(Mode::ZeroCopy)
        }
        driver => (ZERO_COPY.contains(&driver) || NATIVE.contains(&driver)).then_some(Mode::Copy),
    }
}

/// Why zero-copy mode would lose frames here, with the fix.
pub fn zero_copy_obstacle(Interface { name, mtu, .. }: &Interface, nic: &Nic) -> Option<String> {
    // At any larger MTU ice takes full jumbo frames.
    let max_mtu = if nic.driver == "ice" { 1500 } else { MAX_ZERO_COPY_MTU };
    if *mtu > max_mtu {
        Some(format!("an MTU of {mtu} does not fit its frames; lower it to {max_mtu}"))
    } else {
        (nic.driver == "igc" && nic.queues <= 2).then(|| {
            format!(
                "with so few queues igc is not woken to send; run `ethtool -L {name} combined 4`"
            )
        })
    }
}

/// Whether zero-copy mode is left for the operator to ask for.
pub fn avoids_zero_copy(nic: &Nic) -> Option<String> {
    (nic.driver == "ena").then(|| {
        "ena restarts the NIC for each queue; to accept that, give --xdp-mode zero-copy".into()
    })
}

/// Whether the program may say that it takes packets of several buffers. Drivers want that for
/// jumbo frames, but it would let the MTU of ice and i40e be raised under zero-copy sockets.
pub fn may_take_fragments(interface: &Interface, nic: &Nic) -> bool {
    !["ice", "i40e"].contains(&nic.driver.as_str()) || zero_copy_obstacle(interface, nic).is_some()
}

/// What may keep a driver from running the program itself, with the fix.
pub fn native_obstacle(Interface { name, mtu, .. }: &Interface, nic: &Nic) -> Option<String> {
    let (driver, half) = (nic.driver.as_str(), nic.max_queues / 2);
    let max_mtu = match driver {
        "igc" => 1500,
        "gve" => 2032,
        "igb" | "ixgbe" => MAX_ZERO_COPY_MTU,
        "ice" | "i40e" | "mlx5_core" => u32::MAX,
        _ => MAX_SINGLE_BUFFER_MTU,
    };
    let channels =
        if driver == "gve" { format!("rx {half} tx {half}") } else { format!("combined {half}") };
    if ["ena", "gve"].contains(&driver) && nic.queues > half {
        Some(format!(
            "{driver} may need half of its queues for XDP, so run `ethtool -L {name} {channels}`"
        ))
    } else if nic.merges_frames {
        Some(format!("the NIC merges frames, so run `ethtool -K {name} lro off`"))
    } else {
        (*mtu > max_mtu).then(|| format!("an MTU of {mtu} takes a driver with multi-buffer XDP, or else `ip link set {name} mtu 1500`"))
    }
}

/// Why a driver that runs the program might show it no headers, so that everything is passed.
pub fn hides_headers(Interface { name, mtu, .. }: &Interface, nic: &Nic) -> Option<String> {
    (nic.driver == "mlx5_core" && *mtu > MAX_SINGLE_BUFFER_MTU).then(|| {
        format!("at an MTU of {mtu} mlx5 may leave everything to the relay; run `ethtool --set-priv-flags {name} rx_striding_rq off`")
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn device(driver: &str, queues: u32, mtu: u32) -> (Interface, Nic) {
        let interface = Interface { name: "eth0".into(), mtu, ..Interface::default() };
        (interface, Nic { driver: driver.into(), queues, max_queues: 8, ..Nic::default() })
    }

    #[test]
    fn zero_copy_is_expected_only_where_every_frame_fits_and_is_sent() {
        for (driver, queues, mtu, mode) in [
            ("igb", 2, 3046, Some(Mode::ZeroCopy)),
            ("igb", 2, 3047, Some(Mode::Copy)),
            ("ice", 8, 1501, Some(Mode::Copy)),
            ("igc", 2, 1500, Some(Mode::Copy)),
            ("igc", 4, 1500, Some(Mode::ZeroCopy)),
            ("e1000", 1, 1500, None),
        ] {
            let (interface, nic) = device(driver, queues, mtu);
            assert_eq!(expected_mode(&interface, &nic), mode, "{driver} {queues} {mtu}");
        }
    }

    #[test]
    fn each_obstacle_comes_with_its_command() {
        type Obstacle = fn(&Interface, &Nic) -> Option<String>;
        let cases: [(Obstacle, _, _); 4] = [
            (native_obstacle, ("ena", 8, 1500), "`ethtool -L eth0 combined 4`"),
            (native_obstacle, ("gve", 8, 1460), "`ethtool -L eth0 rx 4 tx 4`"),
            (native_obstacle, ("ena", 4, 9001), "`ip link set eth0 mtu 1500`"),
            (hides_headers, ("mlx5_core", 8, 9000), "rx_striding_rq off`"),
        ];
        for (obstacle, (driver, queues, mtu), command) in cases {
            let ((interface, nic), (plain, usual)) =
                (device(driver, queues, mtu), device(driver, 4, 1500));
            assert!(obstacle(&interface, &nic).unwrap().ends_with(command));
            assert_eq!(obstacle(&plain, &usual), None);
        }
    }

    #[test]
    fn ice_is_told_of_fragments_only_when_it_will_copy() {
        let takes = [1500, 9000]
            .map(|mtu| device("ice", 8, mtu))
            .map(|(interface, nic)| may_take_fragments(&interface, &nic));
        assert_eq!(takes, [false, true]);
    }
}
