"""The true residual, with a sign function more accurate than any that the solve used."""

from dataclasses import dataclass, replace

import numpy as np

from petsc_overlap.overlap.operator import Overlap
from petsc_overlap.overlap.sign import Sign
from petsc_overlap.runtime.vectors import Array, norm, row_norms

CHECK_SHARE = 0.02  # of the target residual, for the error of the check itself


@dataclass(frozen=True)
class Residual:
    """b - A x. Each row's exact norm lies within `uncertainty` of its entry in `norms`."""

    vectors: Array
    norms: Array
    uncertainty: float

    @property
    def size(self) -> float:
        return float(np.linalg.norm(self.norms))

    def meets(self, target: float) -> bool:
        return bool(self.norms.max() + self.uncertainty <= target)


def sign_weight(form: str, rho: float) -> float:
    """The factor by which an error of sign(Q) enters the operator."""
    return 2 * rho if form == "normal" else 1.0


def updated_residual(
    sign: Sign, rho: float, form: str, before: Residual, step: Array, x: Array, target: float
) -> Residual:
    """The residual of x = x_before + step, by linearity: a short step needs fewer digits."""
    after = true_residual(sign, rho, form, before.vectors, step, target)
    rounding = np.finfo(float).eps * (rho + 1) ** 2 * norm(sign.comm, x)
    return replace(after, uncertainty=before.uncertainty + after.uncertainty + float(rounding))


def true_residual(sign: Sign, rho: float, form: str, b: Array, x: Array, target: float) -> Residual:
    """The residual, accurate enough to tell whether it is below `target`."""
    amplified = sign_weight(form, rho) * norm(sign.comm, x)
    if amplified == 0:
        return Residual(b, row_norms(sign.comm, b), 0.0)
    tolerance = min(CHECK_SHARE * target / amplified, (sign.tol or 1e-3) / 10)
    errors = []

    def accurate_sign(vectors: Array) -> Array:
        result = sign.apply(vectors, tolerance, checking=True)
        errors.append(sign.error)
        return result

    vectors = b - Overlap(sign, rho, form, accurate_sign).apply(x)
    return Residual(vectors, row_norms(sign.comm, vectors), amplified * max(errors))
