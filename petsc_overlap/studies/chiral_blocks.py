"""Eigenpairs of the Hermitian blocks S_11 and -S_22 of sign(Q), which give the overlap's.

Both have eigenvalues phi in [-1, 1]. Where |phi| < 1 they share them, and sign(Q) carries an
eigenvector into sigma = sqrt(1 - phi^2) times its partner. A zero mode has phi = -1.
"""

from dataclasses import dataclass

import numpy as np

from petsc_overlap.lattice.spin import halves
from petsc_overlap.operators.shell import Shell
from petsc_overlap.overlap.sign import DEFAULT_TOLERANCE, Sign
from petsc_overlap.runtime.progress import Progress
from petsc_overlap.runtime.vectors import Array
from petsc_overlap.spectral.eigensolver import Which, all_eigenpairs, eigenpairs
from petsc_overlap.spectral.modes import Modes

LOW_TOLERANCE = 1e-11  # a partner vector magnifies it by 1 / sigma
TOP_TOLERANCE = 1e-3  # the eigenvalues crowd towards phi = 1
# 1 - |phi| counts as zero below ten times the sign function's error, kept within these limits.
UNPAIRED = (1e-8, 1e-4)


class ChiralBlock(Shell):
    """S_11 for chirality +1 and -S_22 for -1, on half spinors. `locked` modes move to phi = 0."""

    def __init__(self, sign: Sign, chirality: int, locked: Modes | None = None) -> None:
        self._sign, self._chirality, self._half = sign, chirality, int(chirality < 0)
        self.comm, self.size = sign.comm, sign.size // 2
        self._locked = locked or Modes.none(self)

    def embed(self, x: Array) -> Array:
        whole = np.zeros((len(x), 2 * self.size), complex)
        halves(whole)[:, :, self._half] = x.reshape(len(x), self.size // 6, 6)
        return whole

    def restrict(self, whole: Array) -> Array:
        return halves(whole)[:, :, self._half].reshape(len(whole), -1)

    def apply(self, x: Array) -> Array:
        image = self._sign.apply(self.embed(self._locked.complement(x)))
        return self._chirality * self._locked.complement(self.restrict(image))

    def describe(self) -> list[str]:
        return [f"the chiral block {'S_11' if self._chirality > 0 else '-S_22'} of sign(Q)"]


@dataclass(frozen=True)
class BlockPairs:
    """Rising phi, with whole spinors as rows. A `rough` pair only marks the top of the spectrum."""

    chirality: int
    phis: Array
    vectors: Array
    rough: Array
    resolution: float

    @property
    def unpaired(self) -> Array:
        return 1 - np.abs(self.phis) < self.resolution

    @property
    def zero_modes(self) -> int:
        return int((self.unpaired & (self.phis < 0)).sum())

    @property
    def paired_phis(self) -> Array:
        return self.phis[~self.unpaired & ~self.rough]


def block_pairs(sign: Sign, chirality: int, count: int | None) -> BlockPairs:
    """All pairs (`count` None), or every zero mode, the `count` lowest, and the top."""
    block, tolerance = ChiralBlock(sign, chirality), sign.tol or DEFAULT_TOLERANCE
    resolution = float(np.clip(10 * max(tolerance, sign.rational(tolerance).error), *UNPAIRED))
    if count is None:
        phis, vectors = all_eigenpairs(block, "")
        order = np.argsort(phis)
        return BlockPairs(
            chirality, phis[order], block.embed(vectors[order]), order < 0, resolution
        )
    zero, rounds = Modes.none(block), 0
    # A Krylov space holds one vector of each eigenspace: lock zero modes until no new one shows.
    while True:
        rounds += 1
        start = zero.complement(block.restrict(sign.q.random("block", chirality, rounds)))
        with Progress(sign.comm, f"low end of chirality {chirality:+d}") as progress:
            phis, vectors, _ = eigenpairs(
                ChiralBlock(sign, chirality, zero), Which.SMALLEST_REAL, count, LOW_TOLERANCE,
                start, "", basis=2 * count + 32, absolute=True, progress=progress,
            )  # fmt: skip
        new = 1 + phis < resolution
        if not new.any():
            break
        values = np.concatenate([zero.values, phis[new]])
        zero = Modes(sign.comm, values, np.vstack([zero.vectors, vectors[new]]), 0 * values)
    top, top_vectors, _ = eigenpairs(
        block, Which.LARGEST_REAL, 1, TOP_TOLERANCE, start, "top_", basis=24, absolute=True
    )
    phis = np.concatenate([zero.values, phis, top])
    vectors = block.embed(np.vstack([zero.vectors, vectors, top_vectors]))
    return BlockPairs(
        chirality, phis, vectors, np.arange(len(phis)) >= len(phis) - len(top), resolution
    )
