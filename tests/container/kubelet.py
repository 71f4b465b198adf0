"""Does a kubelet's part: it turns the containers of a manifest into calls of the Container Runtime Interface."""

import json
from collections import Counter
from contextlib import suppress
from pathlib import Path

import grpc
from cri_api.v1 import api_pb2 as cri
from cri_api.v1.api_pb2_grpc import ImageServiceStub, RuntimeServiceStub

from cluster import SERVICE, SOCKET, WORK
from report import Failure, wait

LOGS = WORK / "logs"
OWN_PIDS = cri.NamespaceOption(pid=cri.CONTAINER)
# A kubelet gives every container these when its namespace has a Service named xdp-cache.
SERVICE_LINKS = {"XDP_CACHE_PORT": f"tcp://{SERVICE}:9151", "XDP_CACHE_SERVICE_HOST": SERVICE}
# These are the fields that the test acts on. Any other would be shipped without having been run.
KNOWN_FIELDS = {
    *("name", "image", "args", "env", "ports", "resources", "restartPolicy", "livenessProbe", "readinessProbe"),
    *("securityContext", "runAsNonRoot", "runAsUser", "runAsGroup", "readOnlyRootFilesystem"),
    *("allowPrivilegeEscalation", "capabilities", "seccompProfile"),
}


def resources(limits: dict) -> cri.LinuxContainerResources:
    cpu = limits["cpu"]
    millicores = int(cpu[:-1]) if cpu.endswith("m") else 1000 * int(cpu)
    return cri.LinuxContainerResources(
        cpu_period=100_000,
        cpu_quota=100 * millicores,
        cpu_shares=1024 * millicores // 1000,
        memory_limit_in_bytes=int(limits["memory"].removesuffix("Mi")) << 20,
    )


def security_context(context: dict) -> cri.LinuxContainerSecurityContext:
    return cri.LinuxContainerSecurityContext(
        namespace_options=OWN_PIDS,
        run_as_user=cri.Int64Value(value=context["runAsUser"]),
        run_as_group=cri.Int64Value(value=context["runAsGroup"]),
        readonly_rootfs=context["readOnlyRootFilesystem"],
        no_new_privs=not context["allowPrivilegeEscalation"],
        capabilities=cri.Capability(
            add_capabilities=context["capabilities"].get("add", []), drop_capabilities=context["capabilities"]["drop"]
        ),
        seccomp=cri.SecurityProfile(profile_type=context["seccompProfile"]["type"]),
    )


class Container:
    def __init__(self, runtime: RuntimeServiceStub, identity: str, log: Path) -> None:
        self.runtime = runtime
        self.identity = identity
        self.log = log

    def status(self) -> cri.ContainerStatusResponse:
        return self.runtime.ContainerStatus(cri.ContainerStatusRequest(container_id=self.identity, verbose=True))

    def running(self) -> bool:
        return self.status().status.state == cri.CONTAINER_RUNNING

    def pid(self) -> int:
        return json.loads(self.status().info["info"])["pid"]

    def children(self, argument: str) -> list[int]:
        """The children of the first process that have this argument."""
        first, found = self.pid(), []
        for pid in Path(f"/proc/{first}/task/{first}/children").read_text().split():
            with suppress(FileNotFoundError, ProcessLookupError):
                if argument in Path(f"/proc/{pid}/cmdline").read_text().split("\0"):
                    found.append(int(pid))
        return found

    def execute(self, *command: str) -> str:
        """Does what `kubectl exec` does, and returns all that the command printed."""
        done = self.runtime.ExecSync(cri.ExecSyncRequest(container_id=self.identity, cmd=command, timeout=30))
        return (done.stdout + done.stderr).decode()

    def resize(self, limits: dict) -> None:
        request = cri.UpdateContainerResourcesRequest(container_id=self.identity, linux=resources(limits))
        self.runtime.UpdateContainerResources(request)

    def stop(self, grace_seconds: int = 30) -> int:
        """Sends SIGTERM, or SIGKILL if there is no grace, and returns the exit status."""
        self.runtime.StopContainer(cri.StopContainerRequest(container_id=self.identity, timeout=grace_seconds))
        return self.status().status.exit_code


class Pod:
    def __init__(self, cgroup: str) -> None:
        channel = grpc.insecure_channel(f"unix://{SOCKET}", [("grpc.default_authority", "localhost")])
        self.runtime = RuntimeServiceStub(channel)
        images = ImageServiceStub(channel)
        wait("the images", lambda: len(images.ListImages(cri.ListImagesRequest()).images) == 3)
        LOGS.mkdir()
        self.config = cri.PodSandboxConfig(
            metadata=cri.PodSandboxMetadata(name="memcached-0", namespace="memcached", uid="0"),
            hostname="memcached-0",
            log_directory=str(LOGS),
            linux=cri.LinuxPodSandboxConfig(
                cgroup_parent=f"/{cgroup}",
                security_context=cri.LinuxSandboxSecurityContext(namespace_options=OWN_PIDS),
            ),
        )
        self.identity = self.runtime.RunPodSandbox(cri.RunPodSandboxRequest(config=self.config)).pod_sandbox_id
        status = self.runtime.PodSandboxStatus(cri.PodSandboxStatusRequest(pod_sandbox_id=self.identity))
        self.address: str = status.status.network.ip
        self.attempts: Counter[str] = Counter()

    def start(self, manifest: dict) -> Container:
        """Starts one container of a manifest, from the local image that has the container's name."""
        if unknown := (manifest.keys() | manifest["securityContext"].keys()) - KNOWN_FIELDS:
            raise Failure(f"the manifest has {unknown}; teach tests/container/kubelet.py to apply that")
        name = manifest["name"]
        self.attempts[name] += 1
        log = LOGS / f"{self.attempts.total()}-{name}.log"
        variables = SERVICE_LINKS | {each["name"]: each["value"] for each in manifest.get("env", [])}
        config = cri.ContainerConfig(
            metadata=cri.ContainerMetadata(name=name, attempt=self.attempts[name]),
            image=cri.ImageSpec(image=f"localhost/{name}:latest"),
            args=manifest.get("args", []),
            envs=[cri.KeyValue(key=key, value=value) for key, value in variables.items()],
            log_path=log.name,
            linux=cri.LinuxContainerConfig(
                resources=resources(manifest["resources"]["limits"]),
                security_context=security_context(manifest["securityContext"]),
            ),
        )
        request = cri.CreateContainerRequest(pod_sandbox_id=self.identity, config=config, sandbox_config=self.config)
        identity = self.runtime.CreateContainer(request).container_id
        self.runtime.StartContainer(cri.StartContainerRequest(container_id=identity))
        return Container(self.runtime, identity, log)
