"""Carries frames between two TAP devices, late and not always. It needs no netem in the kernel.

It ends when its standard input does, and then prints how many frames it carried and how many it lost.
"""

import argparse
import fcntl
import os
import random
import select
import struct
import sys
import time
from collections import deque

TUNSETIFF = 0x400454CA
IFF_TAP = 0x0002
IFF_NO_PI = 0x1000
MAX_IN_FLIGHT = 4096


def attach(name: str) -> int:
    device = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(device, TUNSETIFF, struct.pack("16sH22x", name.encode(), IFF_TAP | IFF_NO_PI))
    return device


def carry(near: int, far: int, delay_s: float, loss: float, seed: int) -> tuple[int, int]:
    chance = random.Random(seed)
    other_end = {near: far, far: near}
    in_flight: deque[tuple[float, int, bytes]] = deque()
    carried = lost = 0
    while True:
        wait = max(0.0, in_flight[0][0] - time.monotonic()) if in_flight else None
        ready, _, _ = select.select([near, far, sys.stdin.fileno()], [], [], wait)
        for device in ready:
            if device not in other_end:
                return carried, lost
            frame = os.read(device, 65536)
            if chance.random() < loss or len(in_flight) >= MAX_IN_FLIGHT:
                lost += 1
            else:
                in_flight.append((time.monotonic() + delay_s, other_end[device], frame))
        while in_flight and in_flight[0][0] <= time.monotonic():
            _, device, frame = in_flight.popleft()
            os.write(device, frame)
            carried += 1


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("near")
    parser.add_argument("far")
    parser.add_argument("--delay-ms", type=float, required=True, help="in each direction")
    parser.add_argument("--loss", type=float, required=True, help="the share of frames, 0 to 1")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    near, far = attach(options.near), attach(options.far)
    print(*carry(near, far, options.delay_ms / 1000, options.loss, options.seed))


if __name__ == "__main__":
    main()
