"""Network namespaces of a test's own, which have no route to anything else. They need root."""

import os
import signal
import subprocess
import time
from contextlib import contextmanager, suppress


def ip(*words):
    return subprocess.run(["ip", *words], check=True, capture_output=True, text=True).stdout


def processes_in(name):
    return list(map(int, ip("netns", "pids", name).split()))


def inside(name):
    """The start of a command line that runs there."""
    return ["nsenter", f"--net=/run/netns/{name}"]


@contextmanager
def namespace(label):
    """Its name. At the end, whatever still runs in it is killed."""
    name = f"overlap{os.getpid()}{label}"
    ip("netns", "add", name)
    try:
        ip("-n", name, "link", "set", "lo", "up")
        yield name
    finally:
        for process in processes_in(name):
            with suppress(ProcessLookupError):
                os.kill(process, signal.SIGKILL)
        ip("netns", "delete", name)


def ranks_in(name):
    """The processes there that run a command of ours."""

    def is_rank(process):
        with suppress(OSError), open(f"/proc/{process}/cmdline", "rb") as file:
            program, *arguments = file.read().split(b"\0")
            return b"python" in program and b"propagator" in arguments
        return False

    return list(filter(is_rank, processes_in(name)))


def wait_until(condition, seconds=300):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(0.05)
    return result
