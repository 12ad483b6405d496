"""Joins two TAP devices by a line with delay and loss. Not every kernel has netem.

Usage: delay.py TAP TAP ONE_WAY_SECONDS LOSS
"""

import collections
import fcntl
import os
import random
import select
import struct
import sys
import time

TUNSETIFF, IFF_TAP, IFF_NO_PI = 0x400454CA, 0x0002, 0x1000


def open_tap(name: str) -> int:
    tap = os.open("/dev/net/tun", os.O_RDWR)
    request = struct.pack("16sH22x", name.encode(), IFF_TAP | IFF_NO_PI)
    fcntl.ioctl(tap, TUNSETIFF, request)
    return tap


def main() -> None:
    near, far = open_tap(sys.argv[1]), open_tap(sys.argv[2])
    delay, loss = float(sys.argv[3]), float(sys.argv[4])
    other = {near: far, far: near}
    line: collections.deque[tuple[float, int, bytes]] = collections.deque()
    while True:
        wait = max(line[0][0] - time.monotonic(), 0) if line else None
        for tap in select.select(list(other), [], [], wait)[0]:
            frame = os.read(tap, 65536)
            if random.random() >= loss:
                line.append((time.monotonic() + delay, other[tap], frame))
        while line and line[0][0] <= time.monotonic():
            _, tap, frame = line.popleft()
            os.write(tap, frame)


if __name__ == "__main__":
    main()
