"""An Ethernet switch between the host and the guest's NICs, so that the host needs no bonding or VLAN driver."""

import fcntl
import os
import select
import socket
import struct
import threading
import zlib
from collections import Counter
from contextlib import suppress

from clients import SO_RCVBUFFORCE
from guest import HOST, host

TUNSETIFF, IFF_TAP_NO_PI = 0x400454CA, 0x1002
SOL_PACKET, PACKET_AUXDATA, TP_STATUS_VLAN_VALID = 263, 8, 0x10
ETH_P_ALL, ETH_P_8021Q = 3, 0x8100
# Where a tag goes, and where an untagged IPv4 frame has its ports.
TAG, PORTS = 12, slice(34, 38)


class Switch:
    """With `vlan`, the guest's ports carry that tag only. With `aggregate`, flows are spread over
    them; otherwise frames go to the port on which the guest last spoke."""

    def __init__(self, ports: int, vlan: int | None = None, aggregate: bool = False) -> None:
        self.vlan = vlan
        self.aggregate = aggregate
        self.learned = 0
        self.delivered: Counter[int] = Counter()
        self.wrongly_tagged = 0
        self.uplink = os.open("/dev/net/tun", os.O_RDWR)
        fcntl.ioctl(self.uplink, TUNSETIFF, struct.pack("16sH22x", b"uplink", IFF_TAP_NO_PI))
        host(f"ip address add {HOST}/24 dev uplink && ip link set uplink up")
        self.ports = [socket.socket(socket.AF_PACKET, socket.SOCK_RAW) for _ in range(ports)]
        for number, port in enumerate(self.ports):
            # Otherwise the host would answer ARP on the tap itself.
            host(f"ip link set tap{number} arp off")
            port.setsockopt(SOL_PACKET, PACKET_AUXDATA, 1)
            port.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 16 << 20)
            port.bind((f"tap{number}", ETH_P_ALL))
        self.closing = False
        self.thread = threading.Thread(target=self.forward, daemon=True)
        self.thread.start()

    def forward(self) -> None:
        sources: list[int | socket.socket] = [self.uplink, *self.ports]
        while not self.closing:
            for source in select.select(sources, [], [], 0.2)[0]:
                # A port with no link loses its frames.
                with suppress(OSError):
                    if isinstance(source, socket.socket):
                        self.to_host(source)
                    else:
                        self.to_guest(os.read(self.uplink, 65536))

    def to_guest(self, frame: bytes) -> None:
        if self.aggregate:
            numbers = [zlib.adler32(frame[PORTS]) % len(self.ports)]
        else:
            numbers = list(range(len(self.ports))) if frame[0] & 1 else [self.learned]
        if self.vlan is not None:
            frame = frame[:TAG] + struct.pack("!HH", ETH_P_8021Q, self.vlan) + frame[TAG:]
        for number in numbers:
            self.delivered[number] += 1
            self.ports[number].send(frame)

    def to_host(self, port: socket.socket) -> None:
        # The kernel has moved any tag from the frame to the ancillary data.
        frame, [(_, _, ancillary)], _, address = port.recvmsg(65536, 64)
        if address[2] == socket.PACKET_OUTGOING:
            return
        status, tag = struct.unpack_from("I12xH", ancillary)
        if (tag & 0xFFF if status & TP_STATUS_VLAN_VALID else None) == self.vlan:
            self.learned = self.ports.index(port)
            os.write(self.uplink, frame)
        elif frame[TAG : TAG + 2] == b"\x08\x00":
            self.wrongly_tagged += 1

    def close(self) -> None:
        self.closing = True
        self.thread.join()
        os.close(self.uplink)
        for port in self.ports:
            port.close()
