"""One cycle of flexible GMRES on arrays in single precision.

Inside a preconditioner a few digits suffice, and the vector operations of PETSc's FGMRES in double
precision would take as long as fifteen applications of Q in each iteration.
"""

from collections.abc import Callable

import numpy as np

from petsc_overlap.runtime.ranks import Comm
from petsc_overlap.runtime.vectors import Array, norm, overlaps

Map = Callable[[Array], Array]


class SingleFGMRES:
    """It keeps its vectors between solves, until it is dropped."""

    def __init__(self, comm: Comm, shape: tuple[int, ...], max_it: int) -> None:
        self._comm, self.shape, self.max_it = comm, shape, max_it
        self._basis, self._directions = np.empty((2, max_it, np.prod(shape)), np.complex64)

    def solve(
        self, operator: Map, precondition: Map, b: Array, goes_on: Callable[[int, float], bool]
    ) -> Array:
        """An approximate x. `goes_on` gets each iteration's number and its relative residual."""
        comm, basis, directions = self._comm, self._basis, self._directions
        if not 0 < (b_norm := norm(comm, b)) < np.inf:
            return b
        np.multiply(b.ravel(), 1 / b_norm, out=basis[0], casting="same_kind")
        hessenberg = np.zeros((self.max_it + 1, self.max_it), complex)
        weights, residual, count = np.zeros(0), 1.0, 0
        while goes_on(count, residual) and count < self.max_it:
            directions[count] = precondition(basis[count].reshape(self.shape)).ravel()
            image = operator(directions[count].reshape(self.shape)).reshape(1, -1)
            count += 1
            hessenberg[:count, count - 1] = column = overlaps(comm, basis[:count], image)[0]
            image -= column.astype(np.complex64) @ basis[:count]
            hessenberg[count, count - 1] = length = norm(comm, image)
            if not np.isfinite(length):
                return image.reshape(self.shape)  # the outer KSP reports it
            weights, residual = comm.bcast(_least_squares(hessenberg[: count + 1, :count]))
            if count < self.max_it:
                np.multiply(image[0], np.float32(1 / (length or 1)), out=basis[count])
        x = weights.astype(np.complex64) @ directions[:count]
        return np.multiply(x, b_norm, dtype=complex).reshape(self.shape)


def _least_squares(hessenberg: Array) -> tuple[Array, float]:
    first = np.eye(len(hessenberg))[0]
    weights = np.linalg.lstsq(hessenberg, first, rcond=None)[0]
    return weights, float(np.linalg.norm(first - hessenberg @ weights))
