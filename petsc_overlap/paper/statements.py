"""The paper's statements about the overlap's spectra, each with the amount by which it fails."""

import numpy as np

from petsc_overlap.overlap.operator import Overlap
from petsc_overlap.paper.chiral_blocks import BlockPairs
from petsc_overlap.paper.lemmas import LemmaPairs
from petsc_overlap.runtime.vectors import Array, norm
from petsc_overlap.sign.function import Sign


def _outside(values: Array, low: float, high: float) -> float:
    """How far the values stray beyond the interval; negative if all lie inside."""
    return float(np.maximum(low - values, values - high).max())


def _block_mismatch(blocks: list[BlockPairs], whole: bool) -> float:
    """The two blocks were solved apart. At the ends, only the lowest shared value is sure."""
    upper, lower = (block.paired_phis[: None if whole else 1] for block in blocks)
    return float(np.abs(upper - lower).max(initial=0)) if len(upper) == len(lower) else np.inf


def violations(
    sign: Sign, rho: float, blocks: list[BlockPairs], spectrum: LemmaPairs, whole: bool
) -> dict[str, float]:
    """A statement holds if its number is below the tolerance."""
    comm, sharp = sign.comm, ~spectrum.unconverged
    unitary, hermitian, normal = (spectrum.pairs[name].values for name in ("D_u", "D_h", "D_n"))
    d_u, x = Overlap(sign, rho), sign.q.random("statements")
    x /= norm(comm, x)
    chiral_part = sign.kernel.chirality.part
    upper, lower = (d_u.apply_adjoint(d_u.apply(chiral_part(x, c))) for c in (1, -1))
    leaks = chiral_part(upper, -1) + chiral_part(lower, 1)
    moduli = [np.abs(unitary) ** 2 - normal, hermitian**2 - normal]
    return {
        "spec(D_u) lies on the circle |z - rho| = 1": np.abs(
            np.abs(unitary[sharp] - rho) - 1
        ).max(),
        "spec(D_u) is symmetric about the real axis": max(
            np.abs(unitary - value.conjugate()).min() for value in unitary[sharp]
        ),
        "|spec(D_h)| lies in [rho - 1, rho + 1]": _outside(np.abs(hermitian), rho - 1, rho + 1),
        "spec(D_n) lies in [(rho - 1)^2, (rho + 1)^2]": _outside(
            normal, (rho - 1) ** 2, (rho + 1) ** 2
        ),
        "|lambda_u|^2 = lambda_h^2 = lambda_n": np.abs(moduli)[:, sharp].max(),
        "S_11 and -S_22 share their eigenvalues inside (-1, 1)": _block_mismatch(blocks, whole),
        **{
            f"the blocks' eigenpairs give those of {name}": pairs.residuals[sharp].max()
            for name, pairs in spectrum.pairs.items()
        },
        "D_n is block diagonal": norm(comm, leaks),
        "D_u is normal": norm(comm, upper + lower - d_u.apply(d_u.apply_adjoint(x))),
    }
