"""The end-to-end checks, against the guest that `run` has booted."""

import json
import socket
import subprocess
import sys
import time
import urllib.request
from typing import Callable

GUEST = "192.0.2.2"
HTTP = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def eventually(what: str, done: Callable[[], object], seconds: int = 60) -> None:
    deadline = time.time() + seconds
    while time.time() < deadline:
        try:
            if done():
                return
        except OSError:
            pass
        time.sleep(0.5)
    sys.exit(f"gave up waiting for {what}")


def tcp(request: str, port: int = 11211) -> str:
    with socket.create_connection((GUEST, port), timeout=10) as stream:
        stream.sendall(request.encode())
        stream.shutdown(socket.SHUT_WR)
        return stream.makefile(newline="").read()


def udp(request: str) -> str:
    with socket.socket(type=socket.SOCK_DGRAM) as datagrams:
        datagrams.settimeout(10)
        datagrams.sendto(b"\0\1\0\0\0\1\0\0" + request.encode(), (GUEST, 11211))
        return datagrams.recv(2048)[8:].decode()


def page(path: str) -> str:
    return HTTP.open(f"http://{GUEST}:9151{path}", timeout=10).read().decode()


def hits(queue: str) -> float:
    time.sleep(0.5)
    lines = [line for line in page("/metrics").splitlines() if line.startswith("xdp_cache_hits_total")]
    return sum(float(line.split()[-1]) for line in lines if f'queue="{queue}"' in line)


def order(arguments: str) -> None:
    eventually("the guest to take an order", lambda: tcp(arguments + "\n", 9000) == "")


def run(command: str) -> str:
    return subprocess.run(command.split(), check=True, capture_output=True, text=True, timeout=300).stdout


def gets_seen_by_memcached() -> int:
    return int(tcp("stats\r\n").split("STAT cmd_get ")[1].split()[0])


def check(name: str, passed: bool) -> None:
    print("ok    " if passed else "FAILED", name, flush=True)
    if not passed:
        sys.exit(1)


eventually("the guest's memcached", lambda: tcp("version\r\n"), 300)
for arguments, mode, queues in [("", "copy", ["0", "1"]), ("--queues 1 --xdp-mode generic", "generic", ["1", "relay"])]:
    order(arguments)
    eventually("the appliance", lambda: page("/readyz"))
    check(f"attached in {mode} mode", f'xdp_mode="{mode}"' in page("/metrics"))
    tcp("set k 0 0 3\r\nold\r\n")
    before = gets_seen_by_memcached()
    check("1,000 gets are right", all("old" in udp("get k\r\n") for _ in range(1000)))
    check("fewer than 20 reach memcached", gets_seen_by_memcached() - before < 20)
    check(f"{' and '.join(queues)} both serve", all(hits(queue) > 0 for queue in queues))
    check("a set is seen", tcp("set k 0 0 3\r\nnew\r\n") == "STORED\r\n" and "new" in udp("get k\r\n"))
    check("a delete is seen", udp("delete k\r\n") == "DELETED\r\n" and udp("get k\r\n") == "END\r\n")
    check("ping is unaffected", " 0% packet loss" in run(f"ping -c 2 {GUEST}"))
    for flag in ["--udp", ""]:
        report = run(f"memcaslap -s {GUEST}:11211 {flag} -v 1.0 -T 1 -c 4 -w 1k -X 100 -x 5000")
        check(f"memcaslap {flag} verifies", "verify_failed: 0\n" in report and "verify_misses: 0\n" in report)
    check("memccapable passes 54", run(f"memccapable -h {GUEST} -p 11211 -t 30").count("[pass]") == 54)
    load = f"load {GUEST}:11211 --keys 200 --writes 5% --value-size 16-1K --flows 16 --duration 5s --timeout 3s --json"
    result = json.loads(run(f"{sys.argv[1]} {load}"))
    check(f"{result['answered']} mixed requests, none stale, wrong or lost", result["stale"] + result["wrong"] + result["lost"] == 0)
    tcp("set k 0 0 4\r\nkept\r\n")
    order("kill")
    eventually("memcached to answer by itself", lambda: "kept" in udp("get k\r\n") and "kept" in tcp("get k\r\n"))
    print("ok     memcached answers after SIGKILL")
