"""A network link with a delay, made in user space, since many kernels lack netem.

python slow_link.py SECONDS NAMESPACE NAMESPACE gives each namespace a device `link`.
"""

import fcntl
import os
import select
import struct
import sys
import time
from collections import deque

from namespaces import ip

TUNSETIFF, TUN_WITHOUT_HEADER = 0x400454CA, 0x1001
MTU = 65000


def device_in(namespace):
    descriptor, name = os.open("/dev/net/tun", os.O_RDWR), "link"
    fcntl.ioctl(descriptor, TUNSETIFF, struct.pack("16sH22x", name.encode(), TUN_WITHOUT_HEADER))
    ip("link", "set", "dev", name, "mtu", str(MTU), "netns", namespace)
    return descriptor


def relay(delay, ends):
    other, travelling = dict(zip(ends, ends[::-1], strict=True)), deque()
    while True:
        wait = max(travelling[0][0] - time.monotonic(), 0) if travelling else None
        for end in select.select(ends, [], [], wait)[0]:
            travelling.append((time.monotonic() + delay, other[end], os.read(end, MTU)))
        while travelling and travelling[0][0] <= time.monotonic():
            _, end, packet = travelling.popleft()
            try:
                os.write(end, packet)
            except OSError:  # the device is not up yet
                continue


if __name__ == "__main__":
    os.nice(-10)  # the ranks poll, and would keep it waiting
    devices = [device_in(namespace) for namespace in sys.argv[2:]]
    print("ready", flush=True)
    relay(float(sys.argv[1]), devices)
