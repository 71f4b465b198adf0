"""The .deb and its unit, under Debian 12's systemd."""

from contextlib import closing, contextmanager
from typing import Iterator

import clients
from appliance import Appliance
from cases.service import best_mode, check_service
from cases.starts import WRONG_LISTEN
from guest import HERE, Guest, host
from report import check, eventually, wait

RESTART_SECONDS = 2
EX_CONFIG = 78


def unit(guest: Guest, name: str) -> str:
    return guest.run(f"systemctl show --value -p {name} xdp-cache").strip()


@contextmanager
def installed(guest: Guest, settings: str = "") -> Iterator[None]:
    if not any(guest.share.glob("*.deb")):
        host(f"{HERE.parents[1]}/deploy/build-deb {guest.binary}")
        # Triggers would index all of the host's manual pages.
        guest.run("dpkg --no-triggers --force-confnew --install /share/*.deb", seconds=300)
        guest.run(r"printf -- '-u memcache\n-U 11211\n-t 2\n' >/etc/memcached.conf; systemctl start memcached")
        wait("memcached", lambda: clients.tcp("version\r\n"))
    guest.run(f"echo '{settings}' >/etc/default/xdp-cache")
    try:
        yield
    finally:
        guest.run("journalctl -u xdp-cache -o short-monotonic >/share/xdp-cache.log", check=False)
        guest.run("systemctl stop xdp-cache; systemctl reset-failed xdp-cache", check=False)


def main_process(guest: Guest, other_than: int = 0) -> Appliance:
    wait(
        "the unit to be active",
        lambda: int(unit(guest, "MainPID")) not in (0, other_than) and unit(guest, "ActiveState") == "active",
        120,
    )
    return Appliance(guest, int(unit(guest, "MainPID")))


def start_unit(guest: Guest) -> Appliance:
    guest.run("systemctl start xdp-cache")
    cache = main_process(guest)
    cache.wait_until_ready()
    return cache


def unit_serves(guest: Guest) -> None:
    with installed(guest):
        check("installing does not start it", unit(guest, "ActiveState") == "inactive")
        cache = start_unit(guest)
        check_service(cache, best_mode(guest))
        user = guest.run("id -u xdp-cache").strip()
        check(
            "workers run as the package's user",
            set(cache.worker_status("Uid").values()) == {user},
            cache.worker_status("Uid"),
        )
        capabilities = set(cache.worker_status("CapPrm").values())
        check("without capabilities", capabilities == {"0" * 16}, capabilities)
        check(
            "it is not restarted in 12 s, which is past the watchdog's limit",
            not eventually(lambda: not cache.running(), 12),
        )
        guest.run("systemctl stop xdp-cache")
        check("it stops cleanly", unit(guest, "Result") == "success", unit(guest, "Result"))
        check("and leaves no program attached", "xdp" not in guest.run("ip link show eth0"))


def unit_upgrades(guest: Guest) -> None:
    def check_served(cache: Appliance, event: str) -> None:
        def is_served() -> bool:
            metrics = cache.metrics()
            moved = metrics.total("connections_moved_total")
            return moved >= len(pool.streams) and metrics.total("hits_total", transport="tcp") > 0

        check(f"after {event} the cache serves the whole pool", eventually(is_served), cache.get("/readyz"))
        check("and has reset no connection", cache.metrics().total("connections_reset_total") == 0)

    with installed(guest, "XDP_CACHE_TAKE_OVER=true"):
        clients.wait_for_network()
        with closing(clients.Pool()) as pool:
            with pool.counting():
                old = start_unit(guest)
                check_served(old, "a start")
                guest.run("dpkg --no-triggers --force-confold --install /share/*.deb", seconds=300)
                new = main_process(guest, other_than=old.pid)
                new.wait_until_ready()
                check_served(new, "an upgrade")
                guest.run("systemctl stop xdp-cache")
            check("it stops cleanly beneath the pool", unit(guest, "Result") == "success", unit(guest, "Result"))


def unit_watchdog(guest: Guest) -> None:
    with installed(guest):
        stuck = start_unit(guest)
        stuck.signal("STOP")
        ended = eventually(lambda: not stuck.running(), 60)
        check("a stopped process is ended", ended)
        if ended:
            check("by the watchdog", "Watchdog timeout" in guest.run("journalctl --sync; journalctl -u xdp-cache"))
            cache = main_process(guest, other_than=stuck.pid)
            cache.wait_until_ready()
            check_service(cache, best_mode(guest))


def unit_wrong_setting(guest: Guest) -> None:
    with installed(guest, f"XDP_CACHE_LISTEN={WRONG_LISTEN}"):
        clients.wait_for_network()
        before = guest.link_changes()
        guest.run("systemctl start xdp-cache", check=False)
        status, began = unit(guest, "ExecMainStatus"), unit(guest, "InactiveExitTimestampMonotonic")
        check(f"a wrong address ends with status {EX_CONFIG}", status == str(EX_CONFIG), status)

        def retried() -> bool:
            return unit(guest, "ActiveState") != "failed" or unit(guest, "InactiveExitTimestampMonotonic") != began

        check("it is not retried", not eventually(retried, 3 * RESTART_SECONDS))
        check("the link is not reset", guest.link_changes() == before)


def unit_backs_off(guest: Guest) -> None:
    with installed(guest):
        guest.run("systemctl start xdp-cache")
        cache = main_process(guest)
        delays = []
        for _ in range(4):
            killed = float(guest.run(f"cat /proc/uptime; kill -KILL {cache.pid}").split()[0])
            cache = main_process(guest, other_than=cache.pid)
            delays.append(round(int(unit(guest, "ExecMainStartTimestampMonotonic")) / 1e6 - killed, 1))
        # A busy host only lengthens the delays.
        least = [RESTART_SECONDS + extra for extra in (0, 2, 4, 8)]
        check(f"restarts wait at least {least} s", all(delay >= bound for delay, bound in zip(delays, least)), delays)
