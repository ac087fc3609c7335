"""Random numbers that depend on the seed and the global site alone, not on the ranks.

NumPy's generators are sequential. Here each number is a hash of its key and position, by the
finaliser of SplitMix64, so any rank can draw exactly those of its own sites.
"""

import hashlib

import numpy as np

from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.runtime.vectors import Array

GOLDEN = np.uint64(0x9E3779B97F4A7C15)
SEED_DIGITS = 12  # of a field's hash, so that any reader of JSON keeps every digit


def _mix(words: Array) -> Array:
    words = (words ^ (words >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return words ^ (words >> np.uint64(31))


def uniform(key: tuple[int | str, ...], sites: Array, count: int) -> Array:
    """`count` numbers in (0, 1) for each global site, of shape (count, sites)."""
    digest = hashlib.blake2b("/".join(map(str, key)).encode(), digest_size=8).digest()
    streams = _mix(sites.astype(np.uint64) * GOLDEN + np.uint64(int.from_bytes(digest, "little")))
    words = _mix(streams + np.arange(1, count + 1, dtype=np.uint64)[:, None] * GOLDEN)
    return ((words >> np.uint64(12)) + 0.5) * 2.0**-52


def gaussian(key: tuple[int | str, ...], sites: Array, count: int) -> Array:
    """Complex normal numbers with mean square 1, of shape (sites, count)."""
    modulus, turn = uniform(key, sites, 2 * count).reshape(2, count, -1)
    modulus, angle = np.sqrt(-np.log(modulus)), 2 * np.pi * turn
    result = np.empty((len(sites), count), complex)
    result.real, result.imag = (modulus * np.cos(angle)).T, (modulus * np.sin(angle)).T
    return result


def fingerprint(lattice: Lattice, values: Array) -> str:
    """A hash of a complex field, one row a local site, and of where each number lies."""
    local = 0
    for sites in lattice.chunks():
        words = (values[sites] + 0.0).reshape(len(sites), -1).view(np.uint64)  # -0.0 becomes 0.0
        places = words.shape[1] * lattice.global_sites[sites, None] + np.arange(words.shape[1])
        local += int(_mix(words ^ _mix(places.astype(np.uint64))).sum())
    return f"{sum(lattice.comm.allgather(local)) % 2**64:016x}"


def seed_of(hashed: str) -> int:
    """A seed from a field's `fingerprint`."""
    return int(hashed[:SEED_DIGITS], 16)
