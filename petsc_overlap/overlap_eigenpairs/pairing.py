"""From chiral eigenvectors to modes of the overlap operator, and their true residuals.

If u has chirality +1, and sign(Q) u = phi u + sigma w, then (u + i w) / sqrt(2) is an eigenvector
of gamma5 sign(Q) with the eigenvalue phi + i sigma. Dividing by a small sigma would magnify every
error. So such vectors are found in each chirality apart, and the singular values of the sign
function between the two sets tell pairs from modes without a partner.
"""

from dataclasses import dataclass

import numpy as np

from petsc_overlap.costs.error_budget import MODE_CHECK_SHARE
from petsc_overlap.kernel_spectrum.blocks import gram
from petsc_overlap.overlap_eigenpairs.eigenpairs import OverlapEigenpairs, owner
from petsc_overlap.runtime.progress import Progress
from petsc_overlap.runtime.ranks import broadcast
from petsc_overlap.runtime.vectors import Array, row_norms
from petsc_overlap.sign.function import Sign

SMALL_SIGMA = 1e-3
ZERO_RESIDUAL = 1e-8  # a zero mode reaches this, even if it cannot reach a finer tolerance


@dataclass(frozen=True)
class Mode:
    """Its vector is upper + i lower, normalised. A mode without a partner has only one half."""

    value: complex
    upper: Array | None
    lower: Array | None


def plain_pair(s: float, sigma: float, upper: Array, crossed: Array) -> Mode:
    """`crossed` is divided by sigma where it lies."""
    crossed /= sigma
    return Mode(
        _eigenvalue(sigma, s > 0.5) if sigma < 0.5 else complex(2 * s, sigma), upper, crossed
    )


def _eigenvalue(sigma: float, at_top: bool) -> complex:
    near = sigma**2 / (1 + np.sqrt(1 - sigma**2))
    return complex(2 - near if at_top else near, sigma)


def matched(
    sign: Sign, upper: Array, crossed: Array, lower: Array, resolution: float, at_top: bool = False
) -> list[Mode]:
    """The modes in the spans of vectors with a small sigma, which is zero below `resolution`."""
    count, comm = 0, sign.comm
    if len(upper) and len(lower):
        left, sigmas, right = broadcast(comm, tuple(np.linalg.svd(gram(comm, lower, crossed))))
        upper, lower = right.conj() @ upper, left.T @ lower
        count = int((sigmas > resolution).sum())
    modes = [Mode(_eigenvalue(sigmas[i], at_top), upper[i], lower[i]) for i in range(count)]
    modes += [Mode(2.0 * at_top, vector, None) for vector in upper[count:]]
    return modes + [Mode(2.0 * at_top, None, vector) for vector in lower[count:]]


def checked_basis(
    sign: Sign, modes: list[Mode], count: int, tolerance: float, doubt: str | None
) -> OverlapEigenpairs:
    """The `count` lowest and all zero modes. Each residual includes the bound on its own error."""
    modes = sorted(modes, key=lambda mode: abs(mode.value))
    modes = modes[: max(count, sum(mode.value == 0 for mode in modes))]
    vectors, halves = np.zeros((len(modes), sign.size), complex), sign.kernel.chirality
    for row, mode in zip(vectors, modes, strict=True):
        for half, part in enumerate((mode.upper, mode.lower)):
            if part is not None:
                halves.add_to_half(row[None], half, 1j**half * part)
    vectors /= row_norms(sign.comm, vectors)[:, None]
    values = np.array([mode.value for mode in modes], complex)
    residuals = np.empty(len(modes))
    with Progress(sign.comm, "checking the modes") as progress:
        for batch in sign.kernel.batches(np.arange(len(modes))):
            rows, spread = vectors[batch], len(batch) ** 0.5
            signs, error = sign.apply_with_bound(
                rows, MODE_CHECK_SHARE * tolerance / spread, checking=True, allow_single=True
            )
            defects = (1 - values[batch, None]) * rows + halves.flip(signs)
            residuals[batch] = row_norms(sign.comm, defects) + spread * error
            progress.update(batch[-1] / len(modes))
    chiralities = np.array([(m.lower is None) - (m.upper is None) for m in modes], int)
    worst = residuals[values == 0].max(initial=0)
    if not doubt and worst > max(10 * tolerance, ZERO_RESIDUAL):
        doubt = f"a mode without a partner keeps the residual {worst:.1e}, so it may not be zero"
    return OverlapEigenpairs(*owner(sign), values, chiralities, vectors, residuals, doubt)
