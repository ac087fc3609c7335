"""A rough count of Q's eigenvalues near zero, and the number of modes worth projecting."""

from dataclasses import dataclass

import numpy as np

from petsc_overlap.kernel.packed import aligned_zeros
from petsc_overlap.operators.hermitian import Hermitian
from petsc_overlap.runtime.vectors import Array, norm
from petsc_overlap.spectral.lanczos import lanczos

CHECKPOINTS = (30, 60, 100, 160, 250, 400, 600)
RESOLVED_COUNT = 5
# Costs in applications of Q: finding a mode, per unit of high / |lambda|, and projecting it.
SEARCH_COST = 25
SEARCH_OVERHEAD = 4  # modes' worth
PROJECTION_COST = 0.3
STEPS_PER_RATIO = 10  # a sign application takes this many, per unit of high / low


@dataclass(frozen=True)
class Density:
    """About counts[i] eigenvalues lie within levels[i] of zero."""

    levels: Array
    counts: Array

    def level(self, count: float | Array) -> Array:
        return np.asarray(np.interp(count, self.counts, self.levels))

    def cutoff(self, count: int) -> float:
        """A level with more than `count` eigenvalues below it, despite the noise."""
        enough = int(np.searchsorted(self.counts, 1.5 * count + 12))
        return 1.05 * float(self.levels[min(enough, len(self.levels) - 1)])

    def worthwhile_modes(self, lowest: float, high: float, signs_ahead: float, most: int) -> int:
        """The count that makes the search and `signs_ahead` sign applications cheapest."""
        counts = np.arange(most + 1)
        ratios = high / np.where(counts, self.level(counts), lowest)
        search = SEARCH_COST * (counts + SEARCH_OVERHEAD) * ratios * (counts > 0)
        signs = signs_ahead * (STEPS_PER_RATIO * ratios + PROJECTION_COST * counts)
        return int(np.argmin(search + signs))


def estimate_density(q: Hermitian) -> Density:
    """Gauss quadrature of one noise vector's spectral measure, by Lanczos on Q^2."""
    packing = q.packing(single=True)
    fields = [aligned_zeros(packing.shape(1), packing.dtype) for _ in range(4)]
    noise = q.random("density")
    packing.pack(fields[0], noise, 1 / norm(q.comm, noise))
    alphas, betas = [], []
    for alpha, beta in lanczos(q, fields):
        alphas.append(alpha)
        betas.append(beta)
        exhausted = beta <= 1e-6 * alphas[0] or len(alphas) == q.global_size
        if exhausted or len(alphas) in CHECKPOINTS:
            tridiagonal = np.diag(alphas) + np.diag(betas[:-1], -1)
            nodes, vectors = q.comm.bcast(np.linalg.eigh(tridiagonal))
            weights = q.global_size * vectors[0] ** 2
            resolved = weights[0] < RESOLVED_COUNT and len(alphas) > CHECKPOINTS[0]
            if exhausted or resolved or len(alphas) == CHECKPOINTS[-1]:
                break
    return Density(np.sqrt(np.maximum(nodes, 1e-16 * nodes[-1])), np.cumsum(weights) - weights / 2)
