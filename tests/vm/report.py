"""Checks, and the count of those that passed."""

import time
from collections import Counter
from typing import Callable

results: Counter[bool] = Counter()


class Failure(Exception):
    """Ends a case that cannot go on."""


def check(name: str, passed: object, detail: object = "") -> None:
    """`detail` is shown only on failure."""
    results[bool(passed)] += 1
    print(f"ok     {name}" if passed else f"FAILED {name}{f': {detail}' if detail != '' else ''}", flush=True)


def eventually(done: Callable[[], object], seconds: float = 60) -> bool:
    """Whether `done` came true in time. Network errors count as not yet."""
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        try:
            if done():
                return True
        except OSError:
            pass
        time.sleep(0.2)
    return False


def wait(what: str, done: Callable[[], object], seconds: float = 60) -> None:
    if not eventually(done, seconds):
        raise Failure(f"gave up waiting for {what}")
