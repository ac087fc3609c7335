"""The index alone, by the cheapest way that is sure."""

import numpy as np

from petsc_overlap.overlap_eigenpairs.convergence import Aim, Request
from petsc_overlap.overlap_eigenpairs.finding import provide_modes
from petsc_overlap.runtime.errors import ConvergenceError
from petsc_overlap.runtime.ranks import count_before, on_root
from petsc_overlap.sign.function import Sign

LARGEST_DENSE = 600  # rows of Q, up to which all its eigenvalues cost less than a search
TOLERANCE = 1e-3  # of the modes; the index does not depend on it


def index_of(sign: Sign) -> int:
    """n+ - n-, which is half the trace of gamma5 less that of sign(Q)."""
    q = sign.kernel
    if q.global_size <= LARGEST_DENSE:
        first = count_before(q.comm, q.size)
        units = np.eye(q.global_size, q.size, -first, complex)
        matrix = q.comm.gather(np.vstack([q.apply(rows) for rows in q.batches(units)]))
        trace = on_root(q.comm, lambda: np.sign(np.linalg.eigvalsh(np.hstack(matrix))).sum())
        return round(q.extent.dimensions[0] - q.extent.dimensions[1] - trace) // 2
    modes = provide_modes(sign, Request(1, TOLERANCE, Aim.INDEX), None)
    if modes.doubt:
        raise ConvergenceError(f"the index is undetermined: {modes.doubt}")
    return modes.zero_modes(1) - modes.zero_modes(-1)
