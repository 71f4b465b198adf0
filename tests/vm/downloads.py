"""Kernels and QEMU from Debian: downloaded with private apt lists, unpacked, never installed."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Callable

TARGET = Path(os.environ.get("CARGO_TARGET_DIR") or Path(__file__).parents[2] / "target")
CACHE = Path(os.environ.get("VM_CACHE") or TARGET / "vm").resolve()
KEYRING = "/usr/share/keyrings/debian-archive-keyring.gpg"
FIRST_QEMU_WITH_IGB = 8


def output(*command: str | Path, cwd: Path | None = None) -> str:
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, cwd=cwd).stdout


def mirror() -> str:
    """The mirror from which this machine takes its own Debian release."""
    targets = output("apt-get", "indextargets", "--no-release-info", "--format", "$(RELEASE) $(REPO_URI)")
    for release, uri in map(str.split, targets.splitlines()):
        if release in ("bookworm", "trixie", "stable", "oldstable"):
            return uri
    sys.exit("apt has no Debian mirror to download the guest's kernels from")


class Apt:
    """apt with its own sources, lists and archives, all in `directory`."""

    def __init__(self, directory: Path, *suites: str) -> None:
        self.archives = directory / "archives"
        for name in ("archives/partial", "lists/partial", "empty"):
            (directory / name).mkdir(parents=True)
        sources = directory / "sources.list"
        sources.write_text("".join(f"deb [signed-by={KEYRING}] {mirror()} {suite} main\n" for suite in suites))
        settings = {
            "Dir::Etc::SourceList": sources,
            "Dir::Etc::SourceParts": directory / "empty",
            "Dir::State::Lists": directory / "lists",
            "Dir::Cache": directory,
            "Dir::Cache::Archives": self.archives,
            "APT::Sandbox::User": "root",
            "Acquire::Languages": "none",
            "Acquire::IndexTargets::deb::DEP-11::DefaultEnabled": "false",
            "Debug::NoLocking": "true",
        }
        self.options = [f"-o{name}={value}" for name, value in settings.items()]
        self.get("update", "--error-on=any")

    def get(self, *arguments: str) -> None:
        output("apt-get", "-qq", *self.options, *arguments, cwd=self.archives)

    def dependencies(self, package: str) -> list[str]:
        record = output("apt-cache", *self.options, "show", "--no-all-versions", package)
        return re.findall(r"(?:^Depends:|,) ([\w.+-]+)", "".join(re.findall(r"(?m)^Depends:.*", record)))

    def search(self, pattern: str) -> list[str]:
        return [line.split()[0] for line in output("apt-cache", *self.options, "search", "-n", pattern).splitlines()]

    def unpack(self, root: Path) -> None:
        for package in self.archives.glob("*.deb"):
            output("dpkg-deb", "--extract", package, root)


def cached(name: str, fill: Callable[[Path, Path], None]) -> Path:
    """A directory that `fill(scratch, root)` makes once. An interrupted download leaves none."""
    if not (CACHE / name).exists():
        print(f"downloading {name} to {CACHE}", flush=True)
        CACHE.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=CACHE) as scratch:
            fill(Path(scratch), Path(scratch, "root"))
            Path(scratch, "root").rename(CACHE / name)
        # So that `cargo clean` needs no root.
        if "SUDO_UID" in os.environ:
            output("chown", os.environ["SUDO_UID"], CACHE)
            output("chown", "-R", os.environ["SUDO_UID"], CACHE / name)
    return CACHE / name


@dataclass(frozen=True)
class Kernel:
    release: str
    image: Path
    modules: Path


def kernel(name: str) -> Kernel:
    """`name` is "6.1" for Debian 12's own, "new" for the latest backport, or a backported series such as "6.18".

    Zero-copy needs Linux 6.13 for virtio-net and 6.14 for igb.
    """

    def fill(scratch: Path, root: Path) -> None:
        apt = Apt(scratch, "bookworm" if name == "6.1" else "trixie-backports")
        images = [each for each in apt.dependencies("linux-image-amd64") if each.startswith("linux-image-")]
        if name not in ("6.1", "new"):
            series = apt.search(rf"^linux-image-{re.escape(name)}\.[0-9]+\+deb[0-9]+-amd64$")
            if not series:
                print(f"Debian no longer offers Linux {name}: using {images[0]}", flush=True)
            images = series or images
        image = max(images, key=lambda each: [int(number) for number in re.findall(r"\d+", each)])
        # Newer kernels come in several packages.
        parts = [each for each in apt.dependencies(image) if re.match("linux-(base|binary|modules)-", each)]
        # An older series may have lost its base package, which it does not need.
        apt.get("download", image, *(each for each in parts if apt.search(f"^{re.escape(each)}$")))
        apt.unpack(root)
        if not (root / "lib").exists():
            (root / "lib").symlink_to("usr/lib")
        output("depmod", "-b", root, next((root / "lib/modules").iterdir()).name)

    root = cached(f"linux-{name}", fill)
    modules = next((root / "lib/modules").iterdir())
    return Kernel(modules.name, [*root.glob("boot/vmlinuz-*"), *modules.glob("vmlinuz*")][0], modules)


def qemu() -> list[str]:
    """The command that starts a QEMU with the igb device."""
    program = "qemu-system-x86_64"
    if shutil.which(program) and int(re.findall(r"\d+", output(program, "--version"))[0]) >= FIRST_QEMU_WITH_IGB:
        return [program]

    def fill(scratch: Path, root: Path) -> None:
        apt = Apt(scratch, "bookworm", "bookworm-backports")
        # Takes also whichever libraries this machine lacks.
        wanted = ["qemu-system-x86", "qemu-system-common", "qemu-system-data", "seabios"]
        apt.get(
            "install", "--download-only", "--reinstall", "--no-install-recommends", "-t", "bookworm-backports", *wanted
        )
        apt.unpack(root)

    root = cached("qemu", fill)
    libraries = ":".join(str(path) for path in [*root.glob("usr/lib/*-linux-gnu"), *root.glob("lib/*-linux-gnu")])
    firmware = [f"{root}/usr/share/{name}" for name in ("qemu", "seabios")]
    return ["env", f"LD_LIBRARY_PATH={libraries}", f"{root}/usr/bin/{program}", "-L", firmware[0], "-L", firmware[1]]
