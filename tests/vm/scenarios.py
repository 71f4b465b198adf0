"""Which cases run on which machine."""

from typing import Callable

from cases import protocol
from guest import Guest, Machine

Case = Callable[[Guest], None]

SCENARIOS: dict[str, tuple[Machine, list[Case]]] = {
    "virtio-6.1": (Machine("6.1", "virtio"), [protocol.clients_native, protocol.clients_generic]),
}
