"""Which cases run on which machine."""

from typing import Callable

from cases import bursts, jumbo, package, protocol, stacked, starts, step_down
from guest import Guest, Machine

Case = Callable[[Guest], None]

SCENARIOS: dict[str, tuple[Machine, list[Case]]] = {
    "igb-8-queues": (Machine("new", "igb", queues=8), [starts.ten_starts_eight_queues]),
    # With two queues igb has separate receive interrupts, which this long-term kernel's wake-up does not raise.
    "igb-6.18": (Machine("6.18", "igb"), [starts.ten_starts_plain, bursts.bursts_native, step_down.transmit_stall]),
    "igb-new": (
        Machine("new", "igb"),
        [starts.wrong_listen, starts.pinning, protocol.handed_over_on_stop, bursts.bursts_native, starts.busy_poll, jumbo.jumbo_frames],
    ),
    "virtio-new": (
        Machine("new", "virtio"),
        [
            starts.no_false_drops,
            protocol.handed_over_on_stop,
            protocol.clients_native,
            bursts.bursts_native,
            starts.busy_poll,
            jumbo.jumbo_frames,
            step_down.mtu_raised,
        ],
    ),
    "virtio-6.1": (
        Machine("6.1", "virtio"),
        [
            protocol.clients_native,
            protocol.clients_generic,
            protocol.closed_on_stop,
            protocol.old_connections_keep_the_cache_off,
            bursts.bursts_native,
            bursts.bursts_generic,
            starts.busy_poll,
        ],
    ),
    "stacked": (
        Machine("new", "igb", nics=2),
        [
            stacked.bond_fail_over,
            stacked.bond_both_members,
            stacked.vlan_on_bond,
            stacked.vlan_stripped,
            stacked.vlan_not_stripped,
        ],
    ),
    "systemd-6.1": (Machine("6.1", "igb", systemd=True), [package.unit_serves]),
    "systemd-new": (
        Machine("new", "igb", systemd=True),
        [
            package.unit_serves,
            package.unit_upgrades,
            package.unit_watchdog,
            package.unit_wrong_setting,
            package.unit_backs_off,
            package.unit_memory_limit,
        ],
    ),
}
