"""Eigenpairs of the Hermitian blocks S_11 and -S_22 of sign(Q), which give the overlap's.

Both have eigenvalues phi in [-1, 1]. Where |phi| < 1 they share them, and sign(Q) carries an
eigenvector into sigma = sqrt(1 - phi^2) times its partner. A zero mode has phi = -1.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from petsc_overlap.kernel_spectrum.eigensolver import Which, all_eigenpairs, eigenpairs
from petsc_overlap.operators.shell import Product
from petsc_overlap.overlap_eigenpairs.eigenpairs import OverlapEigenpairs
from petsc_overlap.runtime.vectors import Array, inner, row_norms
from petsc_overlap.sign.function import Sign
from petsc_overlap.sign.options import DEFAULT_TOLERANCE

TOP_TOLERANCE = 1e-3  # the eigenvalues crowd towards phi = 1
# 1 - |phi| counts as zero below ten times the sign function's error, kept within these limits.
UNPAIRED = (1e-8, 1e-4)


@dataclass(frozen=True)
class BlockPairs:
    """Rising phi, with whole spinors as rows. An `unconverged` pair only marks the upper end."""

    chirality: int
    phis: Array
    vectors: Array
    unconverged: Array
    resolution: float

    @property
    def unpaired(self) -> Array:
        return 1 - np.abs(self.phis) < self.resolution

    @property
    def paired_phis(self) -> Array:
        return self.phis[~self.unpaired & ~self.unconverged]


def block_pairs(sign: Sign, chirality: int, low: OverlapEigenpairs | None) -> BlockPairs:
    """All pairs, or those that the `low` modes have in this chirality, and the top."""
    halves, half = sign.kernel.chirality, int(chirality < 0)
    embed, restrict = partial(halves.embedded, half=half), partial(halves.half_of, half=half)
    name = f"the chiral block {'S_11' if chirality > 0 else '-S_22'} of sign(Q)"
    block = Product(
        sign.comm, halves.sizes[half], lambda x: chirality * restrict(sign.apply(embed(x))), name
    )
    tolerance = sign.tol or DEFAULT_TOLERANCE
    resolution = float(
        np.clip(10 * max(tolerance, sign.rational().approximation(tolerance).error), *UNPAIRED)
    )
    if low is None:
        phis, vectors = all_eigenpairs(block, "")
        order = np.argsort(phis)
        return BlockPairs(chirality, phis[order], embed(vectors[order]), order < 0, resolution)
    vectors = restrict(low.vectors)[low.chiralities != -chirality]
    vectors /= row_norms(sign.comm, vectors)[:, None]
    phis = np.array([inner(sign.comm, row, block.apply(row[None])).real for row in vectors])
    start = restrict(sign.q.random("block", chirality))
    top, top_vectors, _ = eigenpairs(
        block, Which.LARGEST_REAL, 1, TOP_TOLERANCE, start, "top_", basis=24, absolute=True
    )
    unconverged = np.arange(len(phis) + len(top)) >= len(phis)
    vectors = embed(np.vstack([vectors, top_vectors]))
    return BlockPairs(chirality, np.concatenate([phis, top]), vectors, unconverged, resolution)
