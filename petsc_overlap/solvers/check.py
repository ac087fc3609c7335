"""The true residual, with a sign function more accurate than any that the solve used."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from petsc_overlap.costs.error_budget import CHECK_SHARE, MULTIMASS_CHECK_SHARE
from petsc_overlap.overlap.operator import Overlap
from petsc_overlap.runtime.ranks import total
from petsc_overlap.runtime.vectors import Array, common_norm, norm, row_norms
from petsc_overlap.sign.function import Sign

MOST_RANK = 8  # the steps of any number of masses span no more directions that count
ROW_MARGIN = 0.8


@dataclass(frozen=True)
class Residual:
    """b - A x. Each row's exact norm lies within `uncertainty` of its entry in `norms`."""

    vectors: Array
    norms: Array
    uncertainty: float

    @property
    def size(self) -> float:
        return common_norm(self.norms)

    def joint_target(self, target: float) -> float:
        """Rows converge nearly alike, so their joint norm may end above each one's `target`."""
        rows = max(1.0, ROW_MARGIN * self.size / (self.norms.max() or 1))
        return rows * max(target - self.uncertainty, target / 2)

    def meets(self, target: float) -> bool:
        return bool(self.norms.max() + self.uncertainty <= target)


def sign_weight(form: str, rho: float) -> float:
    """The factor by which an error of sign(Q) enters the operator."""
    return 2 * rho if form == "normal" else 1.0


def updated_residual(
    sign: Sign,
    rho: float,
    form: str,
    before: Residual,
    step: Array,
    x: Array,
    target: float,
    mixed: bool,
) -> Residual:
    """The residual of x = x_before + step, by linearity: a short step needs fewer digits."""
    after = true_residual(sign, rho, form, before.vectors, step, target, mixed)
    rounding = np.finfo(float).eps * (rho + 1) ** (1 + (form == "normal")) * norm(sign.comm, x)
    return replace(after, uncertainty=before.uncertainty + after.uncertainty + float(rounding))


def true_residual(
    sign: Sign, rho: float, form: str, b: Array, x: Array, target: float, mixed: bool = False
) -> Residual:
    """The residual, accurate enough to tell whether it is below `target`."""
    amplified = sign_weight(form, rho) * norm(sign.comm, x)
    if amplified == 0:
        return Residual(b, row_norms(sign.comm, b), 0.0)
    tolerance = min(CHECK_SHARE * target / amplified, (sign.tol or 1e-3) / 10)
    errors = []

    def accurate_sign(vectors: Array) -> Array:
        result, error = sign.apply_with_bound(vectors, tolerance, checking=True, allow_single=mixed)
        errors.append(error)
        return result

    vectors = b - Overlap(sign, rho, form, accurate_sign).apply(x)
    return Residual(vectors, row_norms(sign.comm, vectors), amplified * max(errors))


def shared_residuals(
    sign: Sign,
    rhos: Sequence[float],
    before: list[Residual],
    steps: Array,
    target: float,
    mixed: bool,
) -> list[Residual]:
    """The residuals under D_u after one step for each mass, by linearity.

    The steps are nearly dependent. So the sign function takes an orthogonal basis of them, longest
    first, and each shorter vector needs fewer digits.
    """
    comm, left = sign.comm, steps.reshape(len(steps), -1).copy()
    vectors = np.array([r.vectors - rho * s for r, rho, s in zip(before, rhos, steps, strict=True)])
    lengths = row_norms(comm, left)
    errors = 4 * np.finfo(float).eps * (np.array(rhos) + 1) * lengths
    allowed = MULTIMASS_CHECK_SHARE * target / min(len(steps), MOST_RANK)
    while (length := lengths.max()) > allowed:
        longest = left[lengths.argmax()] / length
        weights = total(comm, left @ longest.conj())
        tolerance = min(allowed / length, (sign.tol or 1e-2) / 10)
        rows = longest.reshape(steps.shape[1:])
        image, error = sign.apply_with_bound(rows, tolerance, checking=True, allow_single=mixed)
        image = sign.kernel.chirality.gamma5(image)
        for mass, weight in enumerate(weights):
            vectors[mass] -= weight * image
            left[mass] -= weight * longest
        errors += np.abs(weights) * error
        lengths = row_norms(comm, left)
    return [
        Residual(new, row_norms(comm, new), old.uncertainty + float(error))
        for old, new, error in zip(before, vectors, errors + lengths, strict=True)
    ]
