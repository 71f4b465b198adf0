"""Starting on an ordinary NIC."""

import re

import clients
from appliance import serving
from cases.service import best_mode, check_service
from guest import Guest
from report import Failure, check, eventually, results

# An address that the guest does not have.
WRONG_LISTEN = "198.51.100.1:11311"


def start_ten_times(guest: Guest, flags: str) -> None:
    failures = results[False]
    for number in range(1, 11):
        print(f"       start {number} of 10: xdp-cache {flags}", flush=True)
        with serving(guest, flags) as cache:
            check_service(cache, "zero-copy")
        if results[False] > failures:
            raise Failure(f"start {number} failed")


def ten_starts_plain(guest: Guest) -> None:
    start_ten_times(guest, "")


def ten_starts_eight_queues(guest: Guest) -> None:
    start_ten_times(guest, "--queues 0-7")


def no_false_drops(guest: Guest) -> None:
    with serving(guest) as cache:
        check_service(cache, best_mode(guest))
        # The kernel's counters reach the metrics late.
        check("no drop is counted", not eventually(lambda: cache.metrics().drops(), 2), cache.metrics().drops())


def wrong_listen(guest: Guest) -> None:
    clients.wait_for_network()
    before = guest.link_changes()
    printed = guest.run(f"timeout 60 xdp-cache --listen {WRONG_LISTEN}; echo status $?", check=False)
    check("a wrong --listen is refused by name", printed.endswith("status 1\n") and WRONG_LISTEN in printed, printed)
    check("the link is not reset", guest.link_changes() == before)
    printed = guest.run(f"xdp-cache check --listen {WRONG_LISTEN}", check=False)
    check("`check` fails that address", re.search(rf"(?m)^FAIL .*{WRONG_LISTEN.split(':')[0]}", printed), printed)


def pinning(guest: Guest) -> None:
    # Both ways round, so that no fixed order passes.
    for cores in [{0: "1", 1: "0"}, {0: "0", 1: "1"}]:
        for irq, queue in re.findall(r"(?m)^ *(\d+):.* eth0-\w+-(\d+)$", guest.run("cat /proc/interrupts")):
            guest.run(f"echo {cores[int(queue)]} >/proc/irq/{irq}/smp_affinity_list")
        with serving(guest) as cache:
            pinned = cache.worker_status("Cpus_allowed_list")
            check(f"workers follow their interrupts to cores {' and '.join(cores.values())}", pinned == cores, pinned)


def busy_poll(guest: Guest) -> None:
    settings = "cd /sys/class/net/eth0; echo {} >napi_defer_hard_irqs; echo {} >gro_flush_timeout"
    guest.run(settings.format(2, 200000))
    with serving(guest, "--busy-poll") as cache:
        check_service(cache, best_mode(guest))
        spinning = dict.fromkeys(range(guest.machine.queues), "R")
        spin = eventually(lambda: all(cache.worker_status("State") == spinning for _ in range(3)), 10)
        check("idle workers spin", spin)
    guest.run(settings.format(0, 0))
