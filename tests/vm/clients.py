"""Traffic from the host's side to the guest."""

import json
import os
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from threading import Event
from typing import Iterator

from guest import ECHO_PORT, GUEST, Guest, host
from report import Failure, wait

MEMCACHED = (GUEST, 11211)
SO_RCVBUFFORCE = 33
UDP_HEADER = b"\0\1\0\0\0\1\0\0"


def tcp(request: str) -> str:
    with socket.create_connection(MEMCACHED, timeout=20) as stream:
        stream.sendall(request.encode())
        stream.shutdown(socket.SHUT_WR)
        return stream.makefile(newline="").read()


class Pool:
    """Connections that stay open and never retry."""

    def __init__(self, count: int = 16) -> None:
        tcp("set pooled 0 0 1\r\nv\r\n")
        self.streams = [socket.create_connection(MEMCACHED, timeout=40) for _ in range(count)]

    def exchange(self, request: str, reply: str) -> None:
        """Sends the request on every connection, and fails unless each gets the reply."""
        for stream in self.streams:
            stream.sendall(request.encode())
        for stream in self.streams:
            received = stream.makefile("rb").read(len(reply))
            if received != reply.encode():
                raise Failure(f"{request[:40]!r} was answered with {received[:80]!r}")

    def read(self, times: int = 1) -> None:
        for _ in range(times):
            self.exchange("get pooled\r\n", "VALUE pooled 0 1\r\nv\r\nEND\r\n")

    @contextmanager
    def counting(self) -> Iterator[None]:
        """Counts and reads on every connection meanwhile, and fails on an error or a wrong count."""
        done = Event()

        def count() -> None:
            total, is_last = 0, False
            while not is_last:
                is_last = done.wait(0.05)
                for stream in self.streams:
                    total += 1
                    stream.sendall(b"incr counted 1\r\n")
                    reply = stream.makefile("rb").readline()
                    if reply != b"%d\r\n" % total:
                        raise Failure(f"increment {total} was answered with {reply!r}")
                self.exchange("get counted\r\n", f"VALUE counted 0 {len(str(total))}\r\n{total}\r\nEND\r\n")
                self.read(2)

        self.exchange("set counted 0 0 1\r\n0\r\n", "STORED\r\n")
        with ThreadPoolExecutor() as threads:
            counter = threads.submit(count)
            try:
                yield
            finally:
                done.set()
                counter.result()

    def close(self) -> None:
        for stream in self.streams:
            stream.close()


def udp(request: str, seconds: float = 20) -> str:
    """Asks once, from a new port."""
    with socket.socket(type=socket.SOCK_DGRAM) as datagrams:
        datagrams.settimeout(seconds)
        datagrams.sendto(UDP_HEADER + request.encode(), MEMCACHED)
        return datagrams.recv(2048)[len(UDP_HEADER) :].decode()


def pings(count: int = 5, size: int = 1472) -> bool:
    """Whether the first `count` pings all came back, unfragmented and unchanged."""
    printed = host(f"ping -n -c {count} -i 0.1 -w 20 -M do -s {size} {GUEST}", check=False)
    return all(f"icmp_seq={number + 1} ttl" in printed for number in range(count)) and "wrong data" not in printed


def wait_for_network() -> None:
    """igb's link takes a moment to return after a reset."""
    wait("the guest to answer a ping", lambda: " 0% packet loss" in host(f"ping -n -c 1 -W 1 {GUEST}", check=False), 40)


def load(guest: Guest, requests: int = 2000, transport: str = "udp") -> dict[str, int]:
    """The counts from a run of checked reads and writes."""
    # Enough flows to reach each of eight queues, and too few to fill a NIC's ring.
    workload = f"--keys 200 --writes 5% --value-size 16-1K --flows 128 --transport {transport}"
    bounds = f"--warm-up 0s --requests {requests} --duration 60s --timeout 10s"
    printed = host(f"{guest.binary} load {GUEST}:11211 {workload} {bounds} --json", check=False)
    if "{" not in printed:
        raise Failure(f"the load did not run: {printed}")
    result = json.JSONDecoder().raw_decode(printed[printed.index("{") :])[0]
    return {name: result[name] for name in ("answered", "stale", "wrong", "lost")}


def echoes(size: int = 1 << 20) -> bool:
    """Whether random bytes sent to the guest's echo server come back the same."""
    data = os.urandom(size)
    with suppress(OSError), ThreadPoolExecutor() as pool, socket.create_connection((GUEST, ECHO_PORT), 40) as stream:
        # A larger window could fill the NIC's ring, which would lose other traffic with no appliance at all.
        stream.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 32 << 10)
        pool.submit(stream.sendall, data)
        return stream.makefile("rb").read(size) == data
    return False


class Burst:
    """Sends gets from many ports without waiting, and has room for every reply."""

    def __init__(self) -> None:
        self.sockets = [socket.socket(type=socket.SOCK_DGRAM) for _ in range(64)]
        self.replies = 0
        for each in self.sockets:
            each.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 16 << 20)

    def send(self, keys: list[str]) -> None:
        for number, key in enumerate(keys):
            self.sockets[number % len(self.sockets)].sendto(UDP_HEADER + f"get {key}\r\n".encode(), MEMCACHED)

    def count_replies(self) -> int:
        for each in self.sockets:
            with suppress(BlockingIOError):
                while each.recv(2048, socket.MSG_DONTWAIT):
                    self.replies += 1
        return self.replies

    def close(self) -> None:
        for each in self.sockets:
            each.close()
