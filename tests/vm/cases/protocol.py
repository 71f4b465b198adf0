"""Real clients get the right answers, from the cache, in each mode."""

from contextlib import closing

import clients
from appliance import serving, start
from cases.service import best_mode, borrow, check_load, check_tcp
from clients import tcp, udp
from guest import GUEST, Guest, host
from report import check, eventually, wait


def gets_seen_by_memcached() -> int:
    return sum(int(line.split()[2]) for line in tcp("stats slabs\r\n").splitlines() if ":get_hits " in line)


def check_clients(guest: Guest, flags: str, mode: str, queues: list[str]) -> None:
    with serving(guest, f"--memory 16M --take-over --user nobody {flags}") as cache:
        check(f"attached in {mode} mode", cache.metrics().mode() == mode, cache.metrics().mode())
        tcp("set k 0 0 3\r\nold\r\n")
        before = gets_seen_by_memcached()
        check("1,000 gets are right", all("old" in udp("get k\r\n") for _ in range(1000)))
        check("fewer than 20 reach memcached", gets_seen_by_memcached() - before < 20)
        served = eventually(lambda: all(cache.metrics().total("hits_total", queue=queue) for queue in queues), 10)
        check(f"{' and '.join(queues)} both serve", served)
        check("a set is seen", tcp("set k 0 0 3\r\nnew\r\n") == "STORED\r\n" and "new" in udp("get k\r\n"))
        check("a delete is seen", udp("delete k\r\n") == "DELETED\r\n" and udp("get k\r\n") == "END\r\n")
        check("ping is unaffected", clients.pings())
        for flag in ["--udp", ""]:
            report = host(f"memcaslap -s {GUEST}:11211 {flag} -v 1.0 -T 1 -c 4 -w 1k -X 100 -x 5000")
            verified = "verify_failed: 0\n" in report and "verify_misses: 0\n" in report
            check(f"memcaslap verifies over {'UDP' if flag else 'TCP'}", verified, report)
        report = host(f"memccapable -h {GUEST} -p 11211 -t 30", check=False)
        check("memccapable passes 54", report.count("[pass]") == 54, report)
        check_load(guest)
        check_tcp(cache, mode)
        tcp("set k 0 0 4\r\nkept\r\n")
        cache.stop("KILL")
        answers = eventually(lambda: "kept" in udp("get k\r\n", 2) and "kept" in tcp("get k\r\n"))
        check("memcached answers after SIGKILL", answers)


def clients_native(guest: Guest) -> None:
    check_clients(guest, "", best_mode(guest), ["0", "1"])


def clients_generic(guest: Guest) -> None:
    check_clients(guest, "--queues 1 --xdp-mode generic", "generic", ["1", "relay"])


def handed_over_on_stop(guest: Guest) -> None:
    with serving(guest) as cache, closing(clients.Pool(1)) as pool:
        check("a worker has the connection", borrow(cache, pool))
        cache.stop()
        check("a clean stop gives it to memcached", {"moved=1", "closed=0"} <= set(cache.log().split()), cache.log())
        pool.read()


def closed_on_stop(guest: Guest) -> None:
    """For a kernel that cannot move connections."""
    printed = guest.run("xdp-cache check --max-connections 100", check=False)
    check("`check` warns that connections cannot move", "warn  handover" in printed, printed)
    with serving(guest) as cache, closing(clients.Pool(1)) as pool:
        check("a worker has the connection", borrow(cache, pool))
        cache.stop()
        check("a clean stop closes an idle client's connection", pool.streams[0].recv(1) == b"")


def old_connections_keep_the_cache_off(guest: Guest) -> None:
    """For a kernel that cannot move connections."""
    clients.wait_for_network()
    with closing(clients.Pool(4)) as pool:
        cache = start(guest)
        try:
            wait("the warning", lambda: "bypass the relay" in cache.log() and cache.get("/readyz")[0], 120)
            clients.wait_for_network()
            pool.read(20)
            check("old connections go on, with the cache off", cache.get("/readyz")[0] == 503)
            pool.close()
            check("it comes on once they close", eventually(lambda: cache.get("/readyz")[0] == 200))
        finally:
            cache.stop()
