"""Low modes of the overlap operator inside a preconditioner, or before any other Krylov method."""

from collections.abc import Callable

import numpy as np

from petsc_overlap.lattice.spin import gamma5
from petsc_overlap.lowmodes.basis import ModeBasis
from petsc_overlap.lowmodes.planning import given_basis
from petsc_overlap.lowmodes.result import OverlapModes
from petsc_overlap.overlap.operator import Overlap
from petsc_overlap.runtime.vectors import Array


class Deflating:
    """The base of our PCs. They invert D_u on the modes, and do their own work on the rest."""

    def __init__(self, modes: OverlapModes | None = None) -> None:
        self._given = modes
        self.basis: ModeBasis | None = None  # OverlapSolver puts its own here

    def _deflated(self, overlap: Overlap, x: Array, rest: Callable[[Array], Array]) -> Array:
        if self._given:
            self.basis, self._given = given_basis(overlap.sign, self._given), None
        if not (basis := self.basis):
            return rest(x)
        amplitudes = basis.amplitudes(x, rough=True)
        y = rest(x - basis.expand(amplitudes, rough=True))
        inverses = basis.inverses(overlap.rho)
        wanted = amplitudes * np.array([inverses, inverses.conj()])[:, None]
        y += basis.expand(wanted - basis.amplitudes(y, rough=True), rough=True)
        return y


def low_solution(basis: ModeBasis, overlap: Overlap, b: Array) -> Array:
    """The modes' part of the solution, for any form of the operator."""
    inverses = basis.inverses(overlap.rho)
    amplitudes = basis.amplitudes(gamma5(b) if overlap.form == "hermitian" else b)
    return basis.expand(amplitudes, np.abs(inverses) ** 2 if overlap.form == "normal" else inverses)
