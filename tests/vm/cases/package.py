"""The .deb and its unit, under Debian 12's systemd."""

import socket
from contextlib import ExitStack, closing, contextmanager
from typing import Iterator

import clients
from appliance import Appliance
from cases.service import best_mode, check_service
from cases.starts import WRONG_LISTEN
from guest import GUEST, HERE, Guest, host
from report import check, eventually, wait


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
    """The child of the unit's supervisor that serves, once its threads are running."""

    def serving() -> int:
        processes = "/sys/fs/cgroup/system.slice/xdp-cache.service/cgroup.procs"
        script = f"for pid in $(cat {processes}); do grep -qx relay-0 /proc/$pid/task/*/comm && echo $pid; done"
        found = guest.run(f"({script}) 2>/dev/null", check=False).split()
        return int(found[0]) if found else 0

    wait("the unit to serve", lambda: serving() not in (0, other_than) and unit(guest, "ActiveState") == "active", 120)
    return Appliance(guest, serving())


def journal(guest: Guest) -> str:
    return guest.run("journalctl --sync; journalctl -u xdp-cache")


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
        cache = start_unit(guest)
        supervisor = Appliance(guest, int(unit(guest, "MainPID")))
        for stuck, by, message in [
            (cache, "the supervisor", "the appliance was stuck"),
            (supervisor, "systemd's watchdog", "Watchdog timeout"),
        ]:
            stuck.signal("STOP")
            ended = eventually(lambda: not stuck.running(), 60)
            check(f"a stopped process is ended by {by}", ended and message in journal(guest))
            cache = main_process(guest, other_than=cache.pid)
            cache.wait_until_ready()
        check_service(cache, best_mode(guest))


def unit_wrong_setting(guest: Guest) -> None:
    address = WRONG_LISTEN.split(":")[0]
    with installed(guest, f"XDP_CACHE_LISTEN={WRONG_LISTEN}"):
        clients.wait_for_network()
        before = guest.link_changes()
        guest.run("systemctl start xdp-cache")
        status = unit(guest, "StatusText")
        check("with a wrong address it stands by, and names it", "standing by" in status and address in status, status)
        check("it is not restarted", not eventually(lambda: unit(guest, "NRestarts") != "0", 6))
        check("the link is not reset", guest.link_changes() == before)
        guest.run(f"ip address add {address}/32 dev lo")
        try:
            cache = main_process(guest)
            cache.wait_until_ready()
            check("it starts once the host has that address", cache.metrics().total("standby") == 0)
        finally:
            guest.run(f"ip address delete {address}/32 dev lo")


def unit_backs_off(guest: Guest) -> None:
    with installed(guest):
        cache = start_unit(guest)
        ticks = int(guest.run("getconf CLK_TCK"))
        delays = []
        for _ in range(4):
            killed = float(guest.run(f"cat /proc/uptime; kill -KILL {cache.pid}").split()[0])
            cache = main_process(guest, other_than=cache.pid)
            started = int(guest.run(f"cat /proc/{cache.pid}/stat").split()[21]) / ticks
            delays.append(round(started - killed, 1))
        # A busy host only lengthens the delays.
        least = [1, 2, 4, 8]
        check(f"restarts wait at least {least} s", all(delay >= bound for delay, bound in zip(delays, least)), delays)


def unit_memory_limit(guest: Guest) -> None:
    """The guest has version 2 of cgroups, which counts the queues of sockets against the limit."""
    with installed(guest), ExitStack() as cleanup:
        cleanup.callback(guest.run, "systemctl set-property --runtime xdp-cache MemoryMax=infinity")
        guest.run("systemctl set-property --runtime xdp-cache MemoryMax=192M")
        cache = start_unit(guest)
        table = cache.metrics().total("memory_bytes")
        check("its table is sized to the limit", 0 < table < 96 << 20, table)
        clients.tcp(f"set long 0 0 15000\r\n{'v' * 15000}\r\n")
        with ExitStack() as stalled:
            for _ in range(900):
                client = stalled.enter_context(socket.socket())
                client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
                client.settimeout(30)
                client.connect((GUEST, 11211))
                client.sendall(b"get long\r\n" * 8000)
            said = eventually(lambda: "sockets fill" in journal(guest), 60)
            check("clients that never read make it step aside, and say why", said)
        main_process(guest, other_than=cache.pid).wait_until_ready()
        events = guest.run("cat /sys/fs/cgroup/system.slice/xdp-cache.service/memory.events")
        check("it starts again, and the kernel has killed nothing", "oom_kill 0" in events and unit(guest, "NRestarts") == "0", events)
