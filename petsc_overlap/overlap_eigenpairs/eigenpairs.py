"""Eigenvectors of the massless overlap operator 1 + gamma5 sign(Q), one for each pair.

The partner of v is gamma5 v, with the conjugate eigenvalue. A mode at 0 or 2 is its own.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.operators.chirality import Chirality
from petsc_overlap.runtime.ranks import Comm
from petsc_overlap.runtime.vectors import Array, overlaps
from petsc_overlap.sign.function import Sign

DEGENERATE = 1e-6  # eigenvalues this close to each other count as copies of one
NOT_COUNTED = "no search has shown that these are all of the lowest modes"


def eigenspace_end(values: Array, count: int, residuals: Array | None = None) -> int:
    """The first cut at or after `count` between rising values that are known to differ."""
    margins = np.zeros(len(values)) if residuals is None else residuals
    gaps = np.abs(np.diff(values)) - margins[1:] - margins[:-1]
    cuts = 1 + np.flatnonzero(gaps > DEGENERATE)
    return int(cuts[cuts >= count].min(initial=len(values)))


@dataclass(frozen=True)
class OverlapEigenpairs:
    """By rising modulus. `chiralities` is 0 for a pair, and `identity` names their Q.

    `doubt` says why a zero mode or a lower pair may be missing, and is None if none is.
    """

    comm: Comm
    gamma5: Chirality
    identity: dict[str, object]
    values: Array
    chiralities: Array
    vectors: Array
    residuals: Array
    doubt: str | None = NOT_COUNTED

    def __len__(self) -> int:
        return len(self.values)

    def lowest(self, count: int) -> "OverlapEigenpairs":
        parts = "values", "chiralities", "vectors", "residuals"
        return replace(self, **{name: getattr(self, name)[:count] for name in parts})

    def whole_eigenspaces(self, count: int) -> "OverlapEigenpairs":
        """The `count` lowest modes, and those that their residuals do not tell from the last."""
        return self.lowest(eigenspace_end(self.values, count, self.residuals))

    @property
    def holds_all(self) -> bool:
        """Whether the modes and their partners span the whole space. Collective."""
        dimension = self.comm.allreduce(self.vectors.shape[1])
        return bool(2 * len(self) - np.count_nonzero(self.chiralities) == dimension)

    def zero_modes(self, chirality: int) -> int:
        return int(((self.values == 0) & (self.chiralities == chirality)).sum())

    @cached_property
    def _single_vectors(self) -> Array:
        return self.vectors.astype(np.complex64)

    def amplitudes(self, x: Array, single: bool = False) -> Array:
        """Indexed [v or its partner, row of x, mode]. A mode without one has half in each."""
        vectors = self._single_vectors if single else self.vectors
        both = np.concatenate([x, x], dtype=vectors.dtype)
        self.gamma5.flip(both[len(x) :])
        products = overlaps(self.comm, vectors, both).reshape(2, len(x), -1)
        return products * np.where(self.chiralities, 0.5, 1)

    def expand(
        self, amplitudes: Array, factors: Array | float = 1.0, single: bool = False
    ) -> Array:
        """The sum of the modes, each times its amplitude and factor; partners' are conjugated."""
        vectors = self._single_vectors if single else self.vectors
        weights = np.concatenate([amplitudes[0] * factors, amplitudes[1] * np.conj(factors)])
        own, partners = np.split(weights.astype(vectors.dtype) @ vectors, 2)
        return own + self.gamma5.flip(partners)

    def subtracted_inverses(self, mu: float) -> Array:
        """The eigenvalues of (D_mu^-1 - 1) / (1 - mu)."""
        return (1 - self.values / 2) / (mu + (1 - mu) * self.values / 2)

    def inverses(self, rho: float) -> Array:
        """The eigenvalues of D_u^-1. That of an unconverged mode is damped, to do no harm."""
        return 1 / (rho - 1 + self.values + self.residuals)


def placed_identity(sign: Sign) -> dict[str, object]:
    """The operator, and the way its vectors are shared among the ranks. Collective."""
    q = sign.kernel
    if isinstance(q.extent, Lattice):
        return q.identity() | {"lattice_ranks": q.extent.rank_grid}
    return q.identity() | {"kernel_rows_of_each_rank": q.comm.allgather(q.size)}


def owner(sign: Sign) -> tuple[Comm, Chirality, dict[str, object]]:
    """The first fields of the eigenpairs that belong to this sign function. Collective."""
    return sign.comm, sign.kernel.chirality, placed_identity(sign)
