"""Reads the files of deploy/kubernetes."""

from pathlib import Path

import yaml

FOLDER = Path(__file__).resolve().parents[2] / "deploy/kubernetes"


def documents(name: str) -> list[dict]:
    return list(yaml.safe_load_all((FOLDER / name).read_text()))


def stateful_set() -> dict:
    return next(each for each in documents("memcached.yaml") if each["kind"] == "StatefulSet")


def containers() -> tuple[dict, dict]:
    """The example's sidecar and its memcached."""
    pod = stateful_set()["spec"]["template"]["spec"]
    (sidecar,), (memcached,) = pod["initContainers"], pod["containers"]
    return sidecar, memcached
