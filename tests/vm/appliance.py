"""Starts and observes xdp-cache in the guest."""

import re
from contextlib import contextmanager
from typing import Iterator

import clients
from guest import Guest
from report import Failure, wait


class Metrics:
    """One reading of /metrics."""

    def __init__(self, page: str) -> None:
        self.samples = [
            (name, dict(re.findall(r'(\w+)="([^"]*)"', labels)), float(value))
            for name, labels, value in re.findall(r"(?m)^xdp_cache_(\w+)(\{.*\})? (\S+)$", page)
        ]

    def total(self, name: str, **wanted: object) -> int:
        """The sum of the samples with these labels. A metric that does not exist is a failure, not zero."""
        samples = [(labels, value) for each, labels, value in self.samples if each == name]
        if not samples:
            raise Failure(f"there is no metric xdp_cache_{name}")
        return int(sum(value for labels, value in samples if all(labels.get(k) == str(v) for k, v in wanted.items())))

    def mode(self) -> str:
        return next((labels["xdp_mode"] for name, labels, _ in self.samples if name == "info"), "unknown")

    def drops(self) -> dict[str, int]:
        reasons = {labels["reason"] for name, labels, value in self.samples if name == "drops_total" and value}
        return {reason: self.total("drops_total", reason=reason) for reason in sorted(reasons)}


class Appliance:
    def __init__(self, guest: Guest, pid: int) -> None:
        self.guest = guest
        self.pid = pid

    def get(self, path: str) -> tuple[int, str]:
        """The status, or 0 if nothing answers, and the body. It asks through the guest's loopback."""
        request = rf"GET {path} HTTP/1.0\r\n\r\n"
        reply = self.guest.run(f"exec 3<>/dev/tcp/127.0.0.1/9151 && printf '{request}' >&3 && cat <&3", check=False)
        return (int(reply.split()[1]), reply.partition("\n\n")[2]) if reply.startswith("HTTP/") else (0, reply)

    def metrics(self) -> Metrics:
        return Metrics(self.get("/metrics")[1])

    def log(self) -> str:
        return (self.guest.share / "xdp-cache.log").read_text(errors="replace")

    def worker_status(self, field: str) -> dict[int, str]:
        """A field of /proc's status file, for each queue's thread."""
        status = self.guest.run(f"cat /proc/{self.pid}/task/*/status")
        found = re.findall(rf"(?s)Name:\tqueue-(\d+)\n.*?\n{field}:\t(\S+)", status)
        return {int(queue): value for queue, value in found}

    def signal(self, name: str) -> None:
        self.guest.run(f"kill -{name} {self.pid}")

    def running(self) -> bool:
        return "yes" in self.guest.run(f"kill -0 {self.pid} && echo yes", check=False)

    def wait_until_ready(self) -> None:
        wait("/readyz", lambda: self.get("/readyz")[0] == 200 or not self.running(), 120)
        if not self.running():
            raise Failure("xdp-cache exited")
        clients.wait_for_network()

    def stop(self, signal: str = "TERM") -> None:
        self.guest.run(f"kill -{signal} {self.pid}; kill -CONT {self.pid}", check=False)
        wait("xdp-cache to exit", lambda: not self.running())


def start(guest: Guest, flags: str = "") -> Appliance:
    return Appliance(guest, int(guest.run(f"xdp-cache {flags} &>/share/xdp-cache.log & echo $!")))


@contextmanager
def serving(guest: Guest, flags: str = "") -> Iterator[Appliance]:
    appliance = start(guest, flags)
    try:
        appliance.wait_until_ready()
        yield appliance
    finally:
        appliance.stop()
