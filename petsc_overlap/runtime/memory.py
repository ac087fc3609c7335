"""How much memory and cache a rank may use, and the refusal of work that needs more."""

import ctypes
import math
import os
import resource
import sys
from pathlib import Path

from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.launcher import ranks_on_node
from petsc_overlap.runtime.ranks import Comm

GIB = 2**30
OWN_GROUPS, GROUP_ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
L3_SIZE_FILE = Path("/sys/devices/system/cpu/cpu0/cache/index3/size")  # such as "8192K"
LARGEST_CACHE = 32 * 2**20  # a larger one is shared among many cores


def group_limit() -> float:
    """The least memory limit of this process's control group and those above it.

    A container sets it on the root, and Slurm on the job's own group.
    """
    limits = [math.inf]
    lines = OWN_GROUPS.read_text().splitlines() if os.access(OWN_GROUPS, os.R_OK) else []
    for line in ["0::/", "0:memory:/", *lines]:
        controllers, _, group = line.partition(":")[2].partition(":")
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        own = Path(group.lstrip("/"))
        for path in (GROUP_ROOT / controllers / place / name for place in (own, *own.parents)):
            if os.access(path, os.R_OK) and (limit := path.read_text().strip()).isdigit():
                limits.append(int(limit))
    return min(limits)


def memory_per_rank(comm: Comm) -> float:
    """The bytes of the rank that has the fewest: its share of the node, or its own limit."""
    node_bytes = min(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), group_limit())
    share = node_bytes / ranks_on_node(comm)
    own_limit, _ = resource.getrlimit(resource.RLIMIT_AS)
    if own_limit != resource.RLIM_INFINITY:
        share = min(share, own_limit)
    return min(comm.allgather(share))


def cache_bytes() -> int:
    """The last-level cache that a core can count on."""
    try:
        return min(1024 * int(L3_SIZE_FILE.read_text().strip().removesuffix("K")), LARGEST_CACHE)
    except (OSError, ValueError):
        return LARGEST_CACHE


def peak_memory(comm: Comm) -> int:
    """The sum over ranks of the most bytes that each has held."""
    unit = 1 if sys.platform == "darwin" else 1024
    return sum(comm.allgather(unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss))


def require_memory(comm: Comm, bytes_per_rank: float, purpose: str) -> None:
    available = memory_per_rank(comm)
    if bytes_per_rank > available:
        raise InputError(
            f"{purpose} needs about {bytes_per_rank / GIB:.1f} GiB of memory a rank, "
            f"and {available / GIB:.1f} GiB is there; use more nodes or a smaller lattice"
        )


def return_freed_memory() -> None:
    """glibc keeps the pages of freed vectors, and then cannot use them for one large array."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
