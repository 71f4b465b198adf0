"""Runs the pod of deploy/kubernetes/memcached.yaml under containerd. Start it with `make container-test`."""

import copy
import http.client
import json
import os
import re
import signal
import socket
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

import application
import cluster
import manifests
from kubelet import LOGS, Pod
from report import Failure, check, eventually, results, wait

BINARY, IMAGE, CGROUP = sys.argv[1:]
SIDECAR, MEMCACHED = manifests.containers()
NO_CAPABILITIES = {"0" * 16}


def get(path):
    connection = http.client.HTTPConnection(pod.address, SIDECAR["ports"][0]["containerPort"], timeout=5)
    connection.request("GET", path)
    response = connection.getresponse()
    return response.status, response.read().decode()


def metric(name, labels=""):
    """The sum of the samples whose labels match a pattern."""
    samples = re.findall(rf"(?m)^xdp_cache_{name}(\{{.*\}})? (\S+)$", get("/metrics")[1])
    if not samples:
        raise Failure(f"there is no metric xdp_cache_{name}")
    return int(sum(float(value) for found, value in samples if re.search(labels, found)))


def worker_hits():
    return metric("hits_total", r'queue="\d+"')


def thread_status(pid, field):
    """The values that a field of /proc's status file has, over the threads of a process."""
    values = set()
    for thread in Path(f"/proc/{pid}/task").glob("*/status"):
        # The thread of an HTTP request may end meanwhile.
        with suppress(FileNotFoundError, ProcessLookupError):
            values.add(re.search(rf"(?m)^{field}:\t(\S+)", thread.read_text())[1])
    return values


def serving_process(sidecar):
    """The container's first process is the supervisor of --standby, which starts this one."""
    (pid,) = sidecar.children("--supervised")
    return pid


def check_liveness_probe():
    probe = SIDECAR["livenessProbe"]["httpGet"]
    on_its_port = probe["port"] == SIDECAR["ports"][0]["containerPort"]
    check("the sidecar passes its liveness probe", on_its_port and get(probe["path"])[0] == 200)


def start_memcached(*more_arguments):
    container = pod.start(MEMCACHED | {"args": [*MEMCACHED["args"], *more_arguments]})
    port = MEMCACHED["readinessProbe"]["tcpSocket"]["port"]
    wait("memcached's readiness probe", lambda: socket.create_connection((pod.address, port), 1))
    return container


def wait_until_ready(sidecar):
    # The process that answers during a standby shares the socket until it has exited.
    wait("/readyz", lambda: get("/readyz")[0] == 200 and not sidecar.children("standby-notice"))


def check_standing_by(sidecar, cause):
    wait(f"/readyz to mention {cause}", lambda: cause in get("/readyz")[1])
    status, reason = get("/readyz")
    check(f"/readyz says {reason.strip()!r}", status == 503 and reason.startswith("standing by"), status)
    check("the container runs, and a metric shows the standby", metric("standby") == 1 and sidecar.running())
    check("its log says why", eventually(lambda: cause in sidecar.log.read_text(), 5))
    check_liveness_probe()


def check_workers_serve(sidecar):
    """For use while the application runs."""
    wait_until_ready(sidecar)
    before = worker_hits()
    check("workers serve the application's hits", eventually(lambda: worker_hits() > before + 200, 20))


@contextmanager
def memcached_serving_throughout(may_break=False):
    with application.running() as tally:
        yield
    summary = f"{tally.replies} right replies, {tally.broken} broken connections"
    passed = tally.replies > 0 and not tally.faults
    check(f"the service answered throughout: {summary}, longest wait {tally.longest_wait:.2f} s", passed, tally.faults)
    # Connections move between memcached and the appliance from Linux 6.9.
    moves = [int(part) for part in re.findall(r"\d+", os.uname().release)[:2]] >= [6, 9]
    allowed = 0 if moves and not may_break else 2 * application.CONNECTIONS
    check(f"at most {allowed} connections broke", tally.broken <= allowed)


def load(flags):
    command = f"{BINARY} load {cluster.SERVICE}:11211 --transport tcp --no-evictions --timeout 10s --json {flags}"
    outcome = json.loads(cluster.run(command))
    counts = {name: outcome[name] for name in ["answered", "lost", "stale", "wrong"]}
    passed = counts["answered"] > 0 and counts["lost"] == counts["stale"] == counts["wrong"] == 0
    check(f"load {flags}: {counts}", passed)
    return counts["answered"]


def check_confinement(name, pid):
    check(f"{name} is not root", thread_status(pid, "Uid") == {str(SIDECAR["securityContext"]["runAsUser"])})
    sets = {field: thread_status(pid, field) for field in ["CapBnd", "CapPrm", "CapEff", "CapInh", "CapAmb"]}
    granted = sets.pop("CapBnd") != NO_CAPABILITIES
    dropped = all(each == NO_CAPABILITIES for each in sets.values())
    check("it was granted capabilities, and none of its threads has one left", granted and dropped, sets)
    check("it cannot gain one again", thread_status(pid, "NoNewPrivs") == {"1"})
    check("a seccomp filter is on", thread_status(pid, "Seccomp") == {"2"})
    check("its root is read-only", os.statvfs(f"/proc/{pid}/root").f_flag & os.ST_RDONLY)


def run_steps():
    print("== The sidecar starts first")
    limits = SIDECAR["resources"]["limits"]
    check("its limits are 192 MiB and half a core", limits == {"cpu": "500m", "memory": "192Mi"})
    sidecar = pod.start(SIDECAR)
    check_standing_by(sidecar, "memcached")
    check_confinement("the process that answers meanwhile", *sidecar.children("standby-notice"))
    memcached = start_memcached()
    wait_until_ready(sidecar)
    check("it starts by itself once memcached is there", metric("standby") == 0)
    serving = serving_process(sidecar)
    check_confinement("the serving process", serving)
    accepted = int(re.search(r"max_connections=(\d+)", sidecar.log.read_text())[1])
    wanted = int(re.search(r"--conn-limit=(\d+)", " ".join(MEMCACHED["args"]))[1])
    check(f"it accepts {accepted} clients, and memcached {wanted}", accepted >= wanted)

    print("== A client on another node sends load to the service's address")
    answered = load("--flows 32 --keys 10K --writes 5% --duration 5s")
    hits = worker_hits()
    check(f"workers served {hits} hits, and the relay {metric('hits_total', 'relay')}", hits > answered / 2)
    top = sidecar.execute("xdp-cache", "top", "--once")
    check("`xdp-cache top` runs in the container", "hit" in top, top)
    load("--flows 64 --in-flight 256 --keys 400 --value-size 100K-900K --writes 20% --duration 5s")
    load("--flows 32 --keys 100K --zipf 0.1 --value-size 2K --duration 10s")
    cached = metric("entry_bytes") >> 20
    check(f"it has not been killed at its memory limit, with {cached} MiB cached", serving_process(sidecar) == serving)

    print("== The sidecar is stopped and started")
    with memcached_serving_throughout():
        check_workers_serve(sidecar)
        check("it exits with 0", sidecar.stop() == 0)
        sidecar = pod.start(SIDECAR)
        check_workers_serve(sidecar)

    print("== The serving process crashes")
    with memcached_serving_throughout(may_break=True):
        check_workers_serve(sidecar)
        os.kill(serving_process(sidecar), signal.SIGKILL)
        wait("the supervisor to notice", lambda: "standing by: the appliance was killed" in sidecar.log.read_text())
        check_liveness_probe()
        check_workers_serve(sidecar)

    print("== The sidecar is killed and started")
    with memcached_serving_throughout(may_break=True):
        check_workers_serve(sidecar)
        check("it ends by SIGKILL", sidecar.stop(grace_seconds=0) == 137)
        sidecar = pod.start(SIDECAR)
        check_workers_serve(sidecar)

    print("== The sidecar refuses to run without capabilities")
    with memcached_serving_throughout():
        sidecar.stop()
        powerless = copy.deepcopy(SIDECAR)
        del powerless["securityContext"]["capabilities"]["add"]
        sidecar = pod.start(powerless)
        check_standing_by(sidecar, "CAP_BPF")

    print("== The sidecar refuses too small a memory limit, until that is raised")
    with memcached_serving_throughout():
        sidecar.stop()
        sidecar = pod.start(SIDECAR | {"resources": {"limits": limits | {"memory": "24Mi"}}})
        check_standing_by(sidecar, "limit")
        sidecar.resize(limits)
        check_workers_serve(sidecar)
    check("memcached has never been restarted", memcached.running())

    print("== The sidecar refuses a memcached that comes back with an option that it cannot serve")
    memcached.stop()
    memcached = start_memcached("--threads=16", "--extended=read_buf_mem_limit=1")
    wait("the refusal", lambda: metric("standby") == 1)
    with memcached_serving_throughout():
        check_standing_by(sidecar, "read_buf_mem_limit")
    memcached.stop()
    start_memcached()
    wait_until_ready(sidecar)
    with memcached_serving_throughout():
        check_workers_serve(sidecar)
    check_confinement("the serving process", serving_process(sidecar))


try:
    cluster.start(IMAGE)
    pod = Pod(CGROUP)
    cluster.add_service(pod.address)
    run_steps()
except Exception as error:
    check("the test ran to its end", False, repr(error))
if results[False]:
    for log in sorted(LOGS.glob("*.log")) or cluster.WORK.glob("containerd.log"):
        print(f"== {log.name}\n{log.read_text()}", end="")
print(f"{results[True]} passed, {results[False]} failed")
sys.exit(1 if results[False] else 0)
