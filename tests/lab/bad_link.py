"""Joins two interfaces by a link that loses, reorders, and drops what is too long.

Usage: bad_link.py INTERFACE INTERFACE SHARE MTU
"""

import random
import select
import socket
import sys

ETH_P_ALL, SO_RCVBUFFORCE = 3, 33
share, mtu = float(sys.argv[3]), int(sys.argv[4])
ends = [socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(ETH_P_ALL)) for _ in range(2)]
for end, name in zip(ends, sys.argv[1:3]):
    end.bind((name, 0))
    end.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 8 << 20)
random.seed(1)
held = []
print("joined", flush=True)
while True:
    ready = select.select(ends, [], [], 0.002 if held else None)[0]
    overtaken, held = held, []
    for end in ready:
        frame, (_, _, kind, _, _) = end.recvfrom(65536)
        other = ends[1 - ends.index(end)]
        # Neighbour discovery is spared: its retries take a second.
        chance = random.random() if frame[23] == 6 or frame[20] == 6 else 1
        if kind == socket.PACKET_OUTGOING or len(frame) > mtu + 14 or chance < share:
            continue
        if chance < 2 * share:
            held.append((other, frame))
        else:
            other.send(frame)
    for end, frame in overtaken:
        end.send(frame)
