"""Boots a machine under QEMU's software emulation, and runs commands in it."""

import ctypes
import lzma
import os
import shutil
import socket
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Iterator

import downloads
from report import Failure

HERE = Path(__file__).parent
HOST = "192.0.2.1"
GUEST = "192.0.2.2"
ECHO_PORT = 9000
CLONE_NEWNET = 0x40000000
# The guest's driver cannot run XDP with receive offloads, nor zero-copy without the DMA API.
VIRTIO = "virtio-net-pci,mq=on,disable-legacy=on,iommu_platform=on," + ",".join(
    f"guest_{offload}=off" for offload in ("csum", "tso4", "tso6", "ecn", "ufo", "uso4", "uso6")
)


@dataclass(frozen=True)
class Machine:
    kernel: str
    nic: str
    queues: int = 2
    nics: int = 1
    cpus: int = 2
    systemd: bool = False


def host(command: str, check: bool = True, seconds: float = 300) -> str:
    """Runs a shell command on the host's side of the taps, and returns what it printed."""
    done = subprocess.run(
        ["timeout", str(seconds), "sh", "-c", command], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    )
    if check and done.returncode:
        raise Failure(f"`{command}` ended with status {done.returncode}: {done.stdout}")
    return done.stdout


class Guest:
    def __init__(self, machine: Machine, work: Path, serial: socket.socket, monitor: socket.socket) -> None:
        self.machine = machine
        self.work = work
        # The guest's /share.
        self.share = work / "share"
        self.binary = self.share / "xdp-cache"
        self.serial = serial
        self.monitor = monitor
        self.unread = b""
        self.commands = 0

    def wait_for(self, name: str, what: str, seconds: float) -> int:
        self.serial.settimeout(seconds)
        while True:
            while b"\n" not in self.unread:
                try:
                    data = self.serial.recv(4096)
                except TimeoutError:
                    raise Failure(f"{what} took over {seconds} s") from None
                if not data:
                    raise Failure(f"the guest stopped during {what}")
                self.unread += data
            line, self.unread = self.unread.split(b"\n", 1)
            if line.split()[:1] == [name.encode()]:
                return int(line.split()[1])

    def run(self, command: str, check: bool = True, seconds: float = 180) -> str:
        """Runs a bash script in the guest as root, and returns what it printed."""
        self.commands += 1
        name = f"commands/{self.commands}"
        (self.share / f"{name}.sh").write_text(("set -e\n" if check else "") + command + "\n")
        self.serial.sendall(f"{name}\n".encode())
        status = self.wait_for(name, f"`{command}`", seconds)
        printed = (self.share / f"{name}.out").read_text(errors="replace")
        if check and status:
            raise Failure(f"`{command}` ended with status {status} in the guest: {printed}")
        return printed

    def set_link(self, nic: int, up: bool) -> None:
        """Plugs or unplugs a cable."""
        self.monitor.sendall(f"set_link nic{nic} {'on' if up else 'off'}\n".encode())

    def connect(self) -> None:
        """Gives eth0 and its tap their addresses."""
        host(f"ip address add {HOST}/24 dev tap0")
        self.run(f"ip link set eth0 up; ip address add {GUEST}/24 dev eth0; ip route add default via {HOST}")

    def set_mtu(self, mtu: int) -> None:
        host(f"ip link set tap0 mtu {mtu}")
        self.run(f"ip link set eth0 mtu {mtu}")

    def link_changes(self) -> int:
        return int(self.run("cat /sys/class/net/eth0/carrier_changes"))

    def log(self) -> str:
        """The last lines of the console and of each /share/*.log."""
        paths = [self.work / "console.log", *sorted(self.share.glob("*.log"))]
        tails = {path.name: path.read_text(errors="replace").splitlines()[-30:] for path in paths}
        return "".join(f"    {name}: {line}\n" for name, lines in tails.items() for line in lines)


def make_initrd(kernel: downloads.Kernel, work: Path) -> Path:
    root = work / "initrd"
    for name in ("bin", "modules"):
        (root / name).mkdir(parents=True)
    shutil.copy("/bin/busybox", root / "bin")
    for name in ("init", "control"):
        shutil.copy(HERE / name, root)
    needed = ["virtio_pci", "9pnet_virtio", "9p", "overlay"]
    plan = downloads.output("modprobe", "-d", kernel.modules.parents[2], "-S", kernel.release, "-D", "-a", *needed)
    paths = dict.fromkeys(Path(line.split()[1]) for line in plan.splitlines() if line.startswith("insmod"))
    for number, path in enumerate(paths):
        code = lzma.decompress(path.read_bytes()) if path.suffix == ".xz" else path.read_bytes()
        (root / f"modules/{number:02}.ko").write_bytes(code)
    host(f"cd {root} && find . | cpio --quiet -o -H newc >../initrd.cpio")
    return work / "initrd.cpio"


def make_taps(machine: Machine) -> list[str]:
    """Moves this process to a new network namespace with a tap for each NIC. Returns QEMU's flags for them."""
    if ctypes.CDLL(None, use_errno=True).unshare(CLONE_NEWNET):
        raise SystemExit(f"cannot make a network namespace: {os.strerror(ctypes.get_errno())}")
    host("ip link set lo up")
    flags = []
    for nic in range(machine.nics):
        queues = machine.queues if machine.nic == "virtio" else 1
        device = f"{VIRTIO},vectors={2 * queues + 2}" if machine.nic == "virtio" else machine.nic
        host(f"ip tuntap add tap{nic} mode tap {'multi_queue' if queues > 1 else ''}")
        # The long queue keeps a burst whole until the NIC takes it.
        host(f"ip link set tap{nic} txqueuelen 30000 up")
        # With no vnet header, frames on the tap are as on a wire: segmented and checksummed.
        flags += ["-netdev", f"tap,id=net{nic},ifname=tap{nic},script=no,downscript=no,vnet_hdr=off,queues={queues}"]
        # Two igb devices cannot share a bus.
        flags += ["-device", f"pcie-root-port,id=port{nic},chassis={nic + 1}"]
        flags += ["-device", f"{device},id=nic{nic},bus=port{nic},netdev=net{nic},romfile="]
    return flags


def qemu_flags(machine: Machine, work: Path) -> list[str]:
    kernel = downloads.kernel(machine.kernel)
    # The timer check fails when the host is busy. iomem lets a case write a NIC's registers.
    options = "console=ttyS0 quiet panic=-1 net.ifnames=0 ipv6.autoconf=0 mitigations=off no_timer_check iomem=relaxed"
    flags = f"-machine q35 -accel tcg -cpu max -smp {machine.cpus} -m 2G -nodefaults -display none -no-reboot".split()
    flags += ["-kernel", str(kernel.image), "-initrd", str(make_initrd(kernel, work))]
    flags += ["-append", options + " with_systemd" * machine.systemd]
    shares = {"usr": "/usr", "etc": "/etc", "dpkg": "/var/lib/dpkg", "modules": kernel.modules.parent}
    for tag, path in shares.items():
        flags += ["-virtfs", f"local,path={path},mount_tag={tag},security_model=none,readonly=on,multidevs=remap"]
    return flags + ["-virtfs", f"local,path={work}/share,mount_tag=share,security_model=none"]


@contextmanager
def start_qemu(machine: Machine, binary: Path) -> Iterator[Guest]:
    with ExitStack() as stack:
        work = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="xdp-cache-vm-")))
        (work / "share/commands").mkdir(parents=True)
        shutil.copy(binary, work / "share/xdp-cache")
        # QEMU dies with this process, and the namespace with them both.
        command = ["setpriv", "--pdeathsig", "KILL", *downloads.qemu(), *qemu_flags(machine, work), *make_taps(machine)]
        (serial, far_serial), (monitor, far_monitor) = socket.socketpair(), socket.socketpair()
        command += ["-chardev", f"socket,id=control,fd={far_serial.fileno()}"]
        command += ["-chardev", f"socket,id=monitor,fd={far_monitor.fileno()}"]
        command += ["-serial", "stdio", "-serial", "chardev:control", "-mon", "monitor"]
        with open(work / "console.log", "wb") as log, far_serial, far_monitor:
            descriptors = [far_serial.fileno(), far_monitor.fileno()]
            qemu = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, pass_fds=descriptors)
        stack.callback(qemu.wait)
        stack.callback(qemu.kill)
        yield Guest(machine, work, stack.enter_context(serial), stack.enter_context(monitor))


@contextmanager
def boot(machine: Machine, binary: Path) -> Iterator[Guest]:
    """On a busy host an emulated CPU's timer sometimes never starts, so it tries three times."""
    for seconds in (90, 180, 360):
        with start_qemu(machine, binary) as guest:
            try:
                guest.wait_for("ready", "booting", seconds)
            except Failure as failure:
                print(f"       {failure}\n{guest.log()}", end="", flush=True)
                continue
            yield guest
            return
    raise SystemExit("the guest does not boot")


def set_up(guest: Guest) -> None:
    """Leaves the NICs down, with their queues set. Without systemd, memcached runs and xdp-cache is on the path."""
    machine = guest.machine
    guest.run(f"ip link set lo up; modprobe {'virtio_net' if machine.nic == 'virtio' else machine.nic}")
    for nic in range(machine.nics):
        guest.run(f"ethtool -L eth{nic} combined {machine.queues}")
        if machine.nic == "igb":
            # By default igb puts all of one client's datagrams on one queue.
            guest.run(f"ethtool -N eth{nic} rx-flow-hash udp4 sdfn")
    guest.run(f"busybox nc -ll -p {ECHO_PORT} -e cat &")
    if not machine.systemd:
        guest.run("cp /share/xdp-cache /usr/bin; memcached -d -u root -U 11211 -t 2")
        guest.run("until : </dev/tcp/127.0.0.1/11211; do sleep 0.1; done")
