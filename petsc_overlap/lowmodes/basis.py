"""Eigenvectors of the massless overlap operator 1 + gamma5 sign(Q), one for each pair.

The partner of v is gamma5 v, with the conjugate eigenvalue. A mode at 0 or 2 is its own.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from petsc_overlap.lattice.spin import gamma5, halves
from petsc_overlap.overlap.operator import wilson_of
from petsc_overlap.overlap.sign import Sign
from petsc_overlap.runtime.ranks import Comm
from petsc_overlap.runtime.vectors import Array, overlaps


@dataclass(frozen=True)
class ModeBasis:
    """By rising modulus. `chiralities` is 0 for a pair, and `identity` names their Q."""

    comm: Comm
    identity: dict[str, object]
    values: Array
    chiralities: Array
    vectors: Array
    residuals: Array

    def __len__(self) -> int:
        return len(self.values)

    def lowest(self, count: int) -> "ModeBasis":
        parts = "values", "chiralities", "vectors", "residuals"
        return replace(self, **{name: getattr(self, name)[:count] for name in parts})

    def zero_modes(self, chirality: int) -> int:
        return int(((self.values == 0) & (self.chiralities == chirality)).sum())

    @cached_property
    def _rough_vectors(self) -> Array:
        return self.vectors.astype(np.complex64)

    def amplitudes(self, x: Array, rough: bool = False) -> Array:
        """Indexed [v or its partner, row of x, mode]. A mode without one has half in each."""
        vectors = self._rough_vectors if rough else self.vectors
        both = np.concatenate([x, x], dtype=vectors.dtype)
        halves(both)[len(x) :, :, 1] *= -1
        products = overlaps(self.comm, vectors, both).reshape(2, len(x), -1)
        return products * np.where(self.chiralities, 0.5, 1)

    def expand(self, amplitudes: Array, factors: Array | float = 1.0, rough: bool = False) -> Array:
        """The sum of the modes, each times its amplitude and factor; partners' are conjugated."""
        vectors = self._rough_vectors if rough else self.vectors
        weights = np.concatenate([amplitudes[0] * factors, amplitudes[1] * np.conj(factors)])
        own, partners = np.split(weights.astype(vectors.dtype) @ vectors, 2)
        return own + gamma5(partners)

    def inverses(self, rho: float) -> Array:
        """The eigenvalues of D_u^-1. That of a rough mode is damped, so that it does no harm."""
        return 1 / (rho - 1 + self.values + self.residuals)


def placed_identity(sign: Sign) -> dict[str, object]:
    """The operator, and the way its vectors are shared among the ranks. Collective."""
    q = wilson_of(sign)
    return q.identity() | {"lattice_ranks": q.lattice.rank_grid}
