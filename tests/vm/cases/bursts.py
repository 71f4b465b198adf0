"""More requests than the rings hold."""

import time
from contextlib import closing

import clients
from appliance import Appliance, Metrics, serving
from cases.service import best_mode, check_service
from guest import Guest
from report import check, eventually, wait

FIRST_REQUESTS = ["set hot 0 0 1\r\nx\r\n", f"set large 0 0 1300\r\n{'x' * 1300}\r\n", "get hot\r\n", "get large\r\n"]
KEYS_AFTERWARDS = 50
RECEIVE_DROPS = ("kernel_rx_ring_full", "kernel_fill_ring_empty", "kernel_other")


def receive_drops(metrics: Metrics, **labels: object) -> int:
    return sum(metrics.total("drops_total", reason=reason, **labels) for reason in RECEIVE_DROPS)


def unaccounted(metrics: Metrics, queue: int) -> tuple[int, int]:
    """Frames that were redirected but neither received nor dropped, and received but neither answered nor dropped."""
    redirected, received, sent = (
        metrics.total(f"frames_{name}_total", queue=queue) for name in ("redirected", "received", "sent")
    )
    early = receive_drops(metrics, queue=queue)
    late = metrics.total("drops_total", queue=queue) - early
    return redirected - received - early, received - sent - late


def wait_until_quiet(burst: clients.Burst) -> None:
    def quiet() -> bool:
        before = burst.count_replies()
        time.sleep(0.5)
        return burst.count_replies() == before

    wait("the replies to end", quiet, 120)
    clients.wait_for_network()


def check_accounts(cache: Appliance) -> None:
    queues = range(cache.guest.machine.queues)

    def settled() -> bool:
        now = cache.metrics()
        return all(unaccounted(now, queue) == (0, 0) for queue in queues) and not now.total("frames_sending")

    eventually(settled, 20)
    now = cache.metrics()
    missing = [unaccounted(now, queue) for queue in queues]
    check(
        "each redirected frame was received or counted as dropped",
        not any(early for early, _ in missing),
        (missing, now.drops()),
    )
    check(
        "each received frame was answered or counted as dropped",
        not any(late for _, late in missing),
        (missing, now.drops()),
    )
    check("no frame is left sending", now.total("frames_sending") == 0, now.total("frames_sending"))


def answers_writes_and_misses() -> bool:
    """Each request comes from a new port, so that they reach every queue."""
    try:
        return all(
            clients.udp(f"set after{number} 0 0 2\r\n{number:02}\r\n") == "STORED\r\n"
            and f"\n{number:02}\r\n" in clients.udp(f"get after{number}\r\n")
            for number in range(KEYS_AFTERWARDS)
        )
    except TimeoutError:
        return False


def check_bursts(guest: Guest, mode: str, flags: str = "") -> None:
    queues = range(guest.machine.queues)
    with serving(guest, flags) as cache, closing(clients.Burst()) as burst:
        # By UDP, so that each frame received has one in reply.
        for request in FIRST_REQUESTS:
            clients.udp(request)
        # Long runs of small hits fill the send ring fastest.
        for keys in [["hot"] * 12000] * 4 + [["large"] * 5000, [f"absent{number}" for number in range(5000)]]:
            burst.send(keys)
            wait_until_quiet(burst)

        # A worker may keep up with any burst that an emulated NIC delivers. A stopped one cannot.
        cache.signal("STOP")
        burst.send(["hot"] * 12000)
        check("stopped, after 12,000 gets, it lets pings through", eventually(clients.pings, 30))
        check("and TCP to another port", clients.echoes())
        cache.signal("CONT")
        wait_until_quiet(burst)
        overflowed = eventually(lambda: all(receive_drops(cache.metrics(), queue=queue) for queue in queues), 10)
        check("every queue's ring overflowed", overflowed, cache.metrics().drops())

        before = cache.metrics()
        check("afterwards writes and misses are answered", answers_writes_and_misses())

        def has_missed(queue: int) -> bool:
            return cache.metrics().total("misses_total", queue=queue) > before.total("misses_total", queue=queue)

        check("on every queue", eventually(lambda: all(map(has_missed, queues)), 10))
        check_accounts(cache)

        def surplus() -> int:
            replies = len(FIRST_REQUESTS) + 2 * KEYS_AFTERWARDS + burst.count_replies()
            return cache.metrics().total("frames_sent_total") - replies

        check("each frame counted as sent reached the client", eventually(lambda: surplus() == 0, 10), surplus())
        check_service(cache, mode)


def bursts_native(guest: Guest) -> None:
    check_bursts(guest, best_mode(guest))


def bursts_generic(guest: Guest) -> None:
    check_bursts(guest, "generic", "--xdp-mode generic")
