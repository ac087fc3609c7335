"""The default seed of noise, which differs from one gauge field to the next.

With the same noise on every field, its error would not average away over an ensemble.
"""

import hashlib

import numpy as np

from petsc_overlap.operators.kernel import Kernel

SEED_BYTES = 6  # so that any reader of JSON keeps every digit
SIGNATURE_STEPS = 1e5  # far coarser than the rounding that depends on the ranks and the CPU


def field_seed(q: Kernel) -> int:
    """From the unsmeared links, or else from a few matrix elements of Q. Collective."""
    if q.gauge is not None:
        name = q.gauge.lineage()[-1]
    else:
        elements = np.array(q.identity()["kernel_signature"])
        steps = np.rint(SIGNATURE_STEPS * elements / (np.abs(elements).max() or 1))
        name = q.comm.bcast(str(steps.astype(int).tolist()))
    return int.from_bytes(hashlib.blake2b(name.encode(), digest_size=SEED_BYTES).digest(), "big")
