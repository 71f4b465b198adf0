"""Faults under a running appliance that has given up its privileges."""

from contextlib import closing

import clients
from appliance import Appliance, serving
from cases.service import check_service, surviving_pool
from guest import Guest
from report import check, eventually

# igb's register that enables transmit queue 0.
TXDCTL = 0x3828


def check_stepped_down(cache: Appliance, mtu: int = 1500) -> None:
    check("the log says that it steps down", "stepping down" in cache.log())

    def ready() -> bool:
        status, body = cache.get("/readyz")
        return status == 200 and "stepped down" in body

    check("/readyz is 200, and says so too", eventually(ready, 30), cache.get("/readyz"))
    clients.wait_for_network()
    check_service(cache, "copy", mtu)
    steps = cache.metrics().total("step_downs_total")
    check("one step is counted", steps == 1, steps)


def mtu_raised(guest: Guest) -> None:
    with serving(guest, "--user nobody") as cache:
        check_service(cache, "zero-copy")
        with surviving_pool(cache, "the step-down"):
            guest.set_mtu(9000)
            check("at MTU 9000 it leaves zero-copy mode", eventually(lambda: cache.metrics().mode() == "copy", 30))
        check_stepped_down(cache, 9000)
    guest.set_mtu(1500)


def transmit_stall(guest: Guest) -> None:
    with serving(guest, "--user nobody") as cache, closing(clients.Burst()) as burst:
        check_service(cache, "zero-copy")
        registers = int(guest.run("cat /sys/class/net/eth0/device/resource").split()[0], 16)
        # The guest polls /readyz itself, since the 503 lasts only seconds.
        guest.run(r"""
            while exec 3<>/dev/tcp/127.0.0.1/9151; do
                printf 'GET /readyz HTTP/1.0\r\n\r\n' >&3
                cat <&3
                sleep 0.2
            done &>/share/readyz &
        """)

        def stepped_down() -> bool:
            burst.send(["any"] * 64)
            return cache.metrics().mode() == "copy"

        with surviving_pool(cache, "the step-down"):
            guest.run(f"busybox devmem {registers + TXDCTL:#x} 32 0")
            check("with a transmit queue disabled it leaves zero-copy mode", eventually(stepped_down, 30))
        answers = (guest.share / "readyz").read_text().split("HTTP/")
        check(
            "first /readyz was 503, naming a queue",
            any(" 503 " in each and "queue" in each for each in answers),
            set(answers),
        )
        check_stepped_down(cache)
