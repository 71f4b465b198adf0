"""Real clients that never retry. They run until SIGTERM, and the first fault ends the process.

Usage: pools.py count|read HOST PROXY_PORT
"""

import ctypes as c
import os
import signal
import sys
import threading
import time
import traceback

from pymemcache.client.base import Client

LONGEST_WAIT = 0.5
mode, host, proxy_port = sys.argv[1:]
library, libc = c.CDLL("libmemcached.so.11"), c.CDLL(None)
library.memcached.restype = library.memcached_get.restype = c.c_void_p


class Libmemcached:
    def __init__(self, options=""):
        text = f"--SERVER={host}:11211 {options}".strip().encode()
        self.handle = c.c_void_p(library.memcached(text, c.c_size_t(len(text))))
        assert self.handle

    def call(self, function, key, *arguments):
        return function(self.handle, key, c.c_size_t(len(key)), *arguments)

    def set(self, key, value):
        status = self.call(library.memcached_set, key, value, c.c_size_t(len(value)), c.c_long(0), 0)
        assert status == 0, status

    def incr(self, key, amount):
        count = c.c_uint64()
        status = self.call(library.memcached_increment, key, amount, c.byref(count))
        assert status == 0, status
        return count.value

    def get(self, key):
        length, flags, status = c.c_size_t(), c.c_uint32(), c.c_int()
        found = self.call(library.memcached_get, key, c.byref(length), c.byref(flags), c.byref(status))
        not_found = 16
        assert status.value == (0 if found else not_found), status
        value = c.string_at(found, length.value) if found else None
        libc.free(c.c_void_p(found))
        return value


def expect(expected, request, *arguments):
    began = time.monotonic()
    reply = request(*arguments)
    waited = time.monotonic() - began
    assert reply == expected, f"{reply} in place of {expected}"
    assert waited <= LONGEST_WAIT, f"a request waited for {waited:.3f} s"


def work(client, key):
    count = 0
    client.set(key, b"0")
    expect(b"0", client.get, key)
    connected.wait()
    while True:
        is_last = done.wait(0.01)
        if mode == "count":
            count += 1
            expect(count, client.incr, key, 1)
        expect(None, client.get, b"%s:absent:%d" % (key, time.monotonic_ns()))
        for _ in range(2):
            expect(b"%d" % count, client.get, key)
        if is_last:
            return


def fail(failure):
    print(f"{failure.thread.name} failed:", *traceback.format_exception(failure.exc_value), flush=True)
    os._exit(1)


clients = {
    **{f"pymemcache-{n}": Client((host, 11211), timeout=10) for n in range(2)},
    "libmemcached-text": Libmemcached(),
    "libmemcached-binary": Libmemcached("--BINARY-PROTOCOL"),
    **{f"twemproxy-{n}": Client(("127.0.0.1", int(proxy_port)), timeout=10) for n in range(4)},
}
done, connected = threading.Event(), threading.Barrier(len(clients) + 1)
threading.excepthook = fail
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
for kind, client in clients.items():
    threading.Thread(target=work, name=kind, args=(client, f"{host}:{kind}".encode())).start()
connected.wait()
print("connected", flush=True)
signal.sigwait([signal.SIGTERM])
done.set()
