"""What most cases end with: the appliance serves on its workers, and the host's other traffic is unharmed."""

import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from typing import Iterator

import clients
from appliance import Appliance, Metrics
from guest import Guest
from report import check, eventually

REQUESTS = 2000
TCP_REQUESTS = 500


def best_mode(guest: Guest) -> str:
    return "copy" if guest.machine.kernel == "6.1" else "zero-copy"


def check_load(guest: Guest) -> None:
    counts = clients.load(guest, REQUESTS)
    clean = counts["answered"] >= REQUESTS and counts["stale"] + counts["wrong"] + counts["lost"] == 0
    check(f"{REQUESTS:,} mixed requests, none stale, wrong or lost", clean, counts)


def check_tcp(cache: Appliance, mode: str) -> None:
    path, other = ("relay", "xdp") if mode in ("generic", "none") else ("xdp", "relay")
    before = cache.metrics()
    counts = clients.load(cache.guest, TCP_REQUESTS, "tcp")
    clean = counts["answered"] >= TCP_REQUESTS and counts["stale"] + counts["wrong"] + counts["lost"] == 0
    check(f"{TCP_REQUESTS:,} over TCP, none stale, wrong or lost", clean, counts)
    value = os.urandom(100_000).hex()
    reply = clients.tcp(f"set long 0 0 {len(value)}\r\n{value}\r\nget long\r\n")
    check("a long value returns whole", reply == f"STORED\r\nVALUE long 0 {len(value)}\r\n{value}\r\nEND\r\n")

    def accepted(by: str) -> int:
        return cache.metrics().total("tcp_accepted_total", path=by) - before.total("tcp_accepted_total", path=by)

    served = eventually(lambda: accepted(path) > 128, 10) and not accepted(other)
    check(f"every connection took the {path} path", served, (accepted(path), accepted(other)))
    if path == "xdp":
        check_moves(cache)


def borrow(cache: Appliance, pool: clients.Pool) -> bool:
    """Makes short requests until the workers have borrowed all of the pool, and send its replies."""

    def is_borrowed() -> bool:
        before = cache.metrics().total("frames_sent_total")
        pool.read(20)
        after = cache.metrics()
        return after.total("tcp_connections", path="xdp") >= len(pool.streams) and after.total("frames_sent_total") > before

    return eventually(is_borrowed, 60)


def check_moves(cache: Appliance) -> None:
    with closing(clients.Pool(4)) as pool:
        is_borrowed = borrow(cache, pool)
        moves = [sample for sample in cache.metrics().samples if sample[0] in ("tcp_borrows_total", "tcp_returns_total")]
        check("workers borrow busy connections", is_borrowed, moves)
        before = cache.metrics().total("tcp_returns_total")
        for size in [3000, 50_000]:
            value = os.urandom(size // 2).hex()
            pool.exchange(f"set moved 0 0 {size}\r\n{value}\r\n", "STORED\r\n")
            pool.exchange("get moved\r\n", f"VALUE moved 0 {size}\r\n{value}\r\nEND\r\n")
        returned = eventually(lambda: cache.metrics().total("tcp_returns_total") >= before + len(pool.streams), 10)
        check("a long value gives them back, and they are borrowed again", returned and borrow(cache, pool))


@contextmanager
def surviving_pool(cache: Appliance, event: str) -> Iterator[None]:
    """Checks that connections which are borrowed before an event still work after it."""
    with closing(clients.Pool(4)) as pool:
        check(f"connections are borrowed before {event}", borrow(cache, pool))
        yield
        check(f"after {event} none has been reset, and they are borrowed again", borrow(cache, pool))


def check_service(cache: Appliance, mode: str, mtu: int = 1500) -> None:
    guest = cache.guest
    before = cache.metrics()
    with ThreadPoolExecutor() as pool:
        pings, echoes = pool.submit(clients.pings, 10, mtu - 28), pool.submit(clients.echoes)
        check_load(guest)
        check(f"meanwhile {mtu - 28:,}-byte pings all return", pings.result())
        check("meanwhile 1 MiB over TCP to another port returns unchanged", echoes.result())

    def new_hits(now: Metrics) -> dict[int | str, int]:
        queues: list[int | str] = [*range(guest.machine.queues), "relay"]
        return {
            queue: now.total("hits_total", queue=queue, transport="udp")
            - before.total("hits_total", queue=queue, transport="udp")
            for queue in queues
        }

    def only_workers_hit() -> bool:
        hits = new_hits(cache.metrics())
        return hits.pop("relay") == 0 and all(hits.values())

    served = eventually(only_workers_hit, 10)
    check_tcp(cache, mode)
    after = cache.metrics()
    check("every worker has hits, and no datagram is left to the relay", served, new_hits(after))
    check(
        f"it was in {mode} mode before and after", before.mode() == after.mode() == mode, (before.mode(), after.mode())
    )
