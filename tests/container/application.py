"""A client of the service that keeps running while the test does things to the sidecar."""

import socket
import threading
import time
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import BinaryIO, Iterator

from cluster import SERVICE

CONNECTIONS = 8
TIMEOUT_SECONDS = 10


@dataclass
class Tally:
    replies: int = 0
    longest_wait: float = 0
    # Connections that were closed or reset. The client then connects again.
    broken: int = 0
    # Wrong replies, timeouts and refused connections. Each of them ends its client.
    faults: list[str] = field(default_factory=list)


def connect() -> BinaryIO:
    with socket.create_connection((SERVICE, 11211), TIMEOUT_SECONDS) as connection:
        return connection.makefile("rwb")


def converse(stream: BinaryIO, key: bytes, tally: Tally, stop: threading.Event) -> None:
    """Writes a new value, and expects the next twenty reads to return it."""
    while not stop.is_set():
        value = b"%020d" % time.monotonic_ns()
        write = (b"set %b 0 0 20\r\n%b\r\n" % (key, value), b"STORED\r\n")
        read = (b"get %b\r\n" % key, b"VALUE %b 0 20\r\n%b\r\nEND\r\n" % (key, value))
        for request, expected in [write] + 20 * [read]:
            sent = time.monotonic()
            stream.write(request)
            stream.flush()
            reply = stream.readline()
            if not reply:
                raise ConnectionResetError
            if expected.startswith(reply):
                reply += stream.read(len(expected) - len(reply))
            if reply != expected:
                raise ValueError(f"{request!r} got {reply!r}, not {expected!r}")
            tally.replies += 1
            tally.longest_wait = max(tally.longest_wait, time.monotonic() - sent)
            time.sleep(0.005)


def client(number: int, tally: Tally, stop: threading.Event) -> None:
    while not stop.is_set():
        try:
            with connect() as stream:
                # A write on a broken connection may yet take effect, so each connection has its own key.
                converse(stream, b"application:%d:%d" % (number, time.monotonic_ns()), tally, stop)
        except (ConnectionResetError, BrokenPipeError):
            tally.broken += 1
            time.sleep(0.05)
        except (OSError, ValueError) as error:
            tally.faults.append(repr(error))
            return


@contextmanager
def running() -> Iterator[Tally]:
    """Runs clients from a second before the block until a second after it."""
    tally, stop = Tally(), threading.Event()
    threads = [threading.Thread(target=client, args=(number, tally, stop)) for number in range(CONNECTIONS)]
    for thread in threads:
        thread.start()
    try:
        time.sleep(1)
        yield tally
        time.sleep(1)
    finally:
        stop.set()
        for thread in threads:
            thread.join()
