"""Two nodes. This process is on the client's node, and containerd is on the other, which has the pod."""

import json
import re
import shutil
import subprocess
from pathlib import Path

from report import Failure, wait

WORK = Path("/run/test")
SOCKET = WORK / "containerd.sock"
SERVICE = "198.18.0.10"
POD_SUBNET = "203.0.113.0/24"
ON_NODE = "nsenter --net=/run/netns/node"

CONTAINERD = f"""
version = 2
root = "{WORK}/root"
state = "{WORK}/state"
disabled_plugins = ["io.containerd.internal.v1.opt"]
grpc.address = "{SOCKET}"
[plugins."io.containerd.grpc.v1.cri"]
sandbox_image = "localhost/pause:latest"
restrict_oom_score_adj = true
containerd.snapshotter = "native"
cni = {{ bin_dir = "/usr/lib/cni", conf_dir = "{WORK}/cni" }}
"""
NETWORK = {
    "cniVersion": "0.4.0",
    "name": "pods",
    "plugins": [
        {"type": "ptp", "ipam": {"type": "host-local", "subnet": POD_SUBNET, "routes": [{"dst": "0.0.0.0/0"}]}}
    ],
}


def run(script: str) -> str:
    done = subprocess.run(["sh", "-ec", script], capture_output=True, text=True)
    if done.returncode:
        raise Failure(f"{script}\n{done.stdout}{done.stderr}")
    return done.stdout.strip()


def export_program(name: str, program: str, *arguments: str) -> None:
    """Makes an image of one of this machine's programs, since the test has no registry to pull from."""
    path = shutil.which(program)
    libraries = re.findall(r"/\S+", run(f"ldd {path} || true"))
    buildah = f"buildah --root {WORK}/buildah --runroot {WORK}/buildah-run --storage-driver vfs"
    run(f"""
        mkdir {WORK}/{name}
        cp --parents --dereference {path} {' '.join(libraries)} {WORK}/{name}
        {buildah} from --name {name} scratch
        {buildah} copy {name} {WORK}/{name} /
        {buildah} config --entrypoint '{json.dumps([path, *arguments])}' {name}
        {buildah} commit {name} oci-archive:{WORK}/{name}.tar:localhost/{name}:latest
    """)


def start(image: str) -> None:
    """Starts containerd with the images xdp-cache, memcached and pause. The first is buildah's `image`."""
    if run("ip -brief link show up"):
        raise Failure("this network namespace is in use; start the test with tests/container/run")
    run(f"""
        mount -t tmpfs tmpfs /run
        mkdir -p {WORK}/cni
        buildah push {image} oci-archive:{WORK}/xdp-cache.tar:localhost/xdp-cache:latest
        # containerd and the network plugins keep state here, whatever their settings say.
        mount -t tmpfs tmpfs /var/lib

        ip netns add node
        ip link add eth0 type veth peer name eth0 netns node
        ip address add 198.51.100.1/24 dev eth0
        ip -n node address add 198.51.100.2/24 dev eth0
        for link in lo eth0; do ip link set $link up; ip -n node link set $link up; done
        ip route add {POD_SUBNET} via 198.51.100.2
        ip route add {SERVICE} via 198.51.100.2
    """)
    export_program("memcached", "memcached")
    export_program("pause", "catatonit", "-P")

    (WORK / "containerd.toml").write_text(CONTAINERD)
    (WORK / "cni/pods.conflist").write_text(json.dumps(NETWORK))
    # Containers inherit the limit on locked memory. Older distributions set it this low.
    run(f"{ON_NODE} prlimit --memlock=65536 containerd --config {WORK}/containerd.toml >{WORK}/containerd.log 2>&1 &")
    wait("containerd", SOCKET.exists)
    for name in ["xdp-cache", "memcached", "pause"]:
        run(f"ctr --address {SOCKET} --namespace k8s.io images import --snapshotter native {WORK}/{name}.tar")


def add_service(pod_address: str) -> None:
    """Translates the service's address on the client's node, as kube-proxy does."""
    run(f"""nft '
        add table ip services
        add chain ip services output {{ type nat hook output priority -100; }}
        add rule ip services output ip daddr {SERVICE} tcp dport 11211 dnat to {pod_address}
    '""")
