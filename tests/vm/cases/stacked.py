"""The address is on a bond or a VLAN device, and the appliance is given no flags."""

from contextlib import closing, contextmanager
from typing import Iterator

import clients
from appliance import serving
from cases.service import best_mode, check_service, surviving_pool
from guest import GUEST, HOST, Guest
from report import check, eventually, wait
from switch import Switch

VLAN = 7


@contextmanager
def network(guest: Guest, bond: str | None = None, vlan: int | None = None) -> Iterator[Switch]:
    with closing(Switch(guest.machine.nics, vlan, aggregate=bond == "balance-xor")) as switch:
        device = "eth0"
        if bond:
            guest.run(f"ip link add bond0 type bond mode {bond} miimon 100 xmit_hash_policy layer3+4")
            guest.run("for member in eth0 eth1; do ip link set $member down; ip link set $member master bond0; done")
            device = "bond0"
        guest.run(f"ip link set {device} up")
        if vlan:
            guest.run(f"ip link add link {device} name vlan0 up type vlan id {vlan}")
            device = "vlan0"
        guest.run(f"ip address add {GUEST}/24 dev {device}; ip route add default via {HOST}")
        clients.wait_for_network()
        yield switch
        if vlan:
            check("every IPv4 frame from the guest had the tag", not switch.wrongly_tagged, switch.wrongly_tagged)
        guest.run("ip link delete vlan0; ip link delete bond0", check=False)


def wait_for_members(guest: Guest) -> None:
    """Attaching resets each member's link, and the bond is up as soon as one is."""
    wait("both members' links", lambda: guest.run("cat /proc/net/bonding/bond0").count("MII Status: up") == 3)
    clients.wait_for_network()


def active_member(guest: Guest) -> str:
    return guest.run("cat /sys/class/net/bond0/bonding/active_slave").strip()


def bond_fail_over(guest: Guest) -> None:
    with network(guest, "active-backup"), serving(guest) as cache:
        wait_for_members(guest)
        check_service(cache, best_mode(guest))
        first = int(active_member(guest).removeprefix("eth"))
        with surviving_pool(cache, "the fail-over"):
            guest.set_link(first, False)
            wait("the fail-over", lambda: active_member(guest) == f"eth{1 - first}")
            clients.wait_for_network()
        check(
            "after a fail-over /readyz is 200",
            eventually(lambda: cache.get("/readyz")[0] == 200, 20),
            cache.get("/readyz"),
        )
        check_service(cache, best_mode(guest))
        guest.set_link(first, True)


def check_both_members(guest: Guest, vlan: int | None) -> None:
    with network(guest, "balance-xor", vlan) as switch, serving(guest) as cache:
        wait_for_members(guest)
        check_service(cache, best_mode(guest))
        check("both members carried the load", min(switch.delivered[0], switch.delivered[1]) > 500, switch.delivered)


def bond_both_members(guest: Guest) -> None:
    check_both_members(guest, None)


def vlan_on_bond(guest: Guest) -> None:
    check_both_members(guest, VLAN)


def check_vlan(guest: Guest, stripping: str) -> None:
    guest.run(f"ethtool -K eth0 rxvlan {stripping}; ethtool -k eth0 | grep 'rx-vlan-offload: {stripping}'")
    with network(guest, vlan=VLAN), serving(guest) as cache:
        check_service(cache, best_mode(guest))
    guest.run("ethtool -K eth0 rxvlan on")


def vlan_stripped(guest: Guest) -> None:
    check_vlan(guest, "on")


def vlan_not_stripped(guest: Guest) -> None:
    check_vlan(guest, "off")
