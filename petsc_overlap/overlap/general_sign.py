"""sign(Q) for a Q that is not Hermitian. Its error is estimated, since no bound is known."""

import copy
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from petsc_overlap.kernel_spectrum.eigenpairs import KernelEigenpairs
from petsc_overlap.kernel_spectrum.interval import SpectralInterval
from petsc_overlap.lattice.regrouping import Regrouping
from petsc_overlap.operators.square import SquareOperator
from petsc_overlap.overlap.arnoldi import NEAREST, TOO_NEAR, InverseRoot
from petsc_overlap.overlap.half_planes import Polynomial, Rectangle
from petsc_overlap.overlap.mfn import sign_by_mfn
from petsc_overlap.overlap.oblique_modes import ObliqueModes, modes_near_axis
from petsc_overlap.overlap.polynomial_sign import DEGREE_PER_RATIO
from petsc_overlap.overlap.sign import DEFAULT_TOLERANCE, FINEST_TOLERANCE, Sign
from petsc_overlap.runtime.errors import ConvergenceError, InputError, require_count
from petsc_overlap.runtime.events import event
from petsc_overlap.runtime.options import names_under
from petsc_overlap.runtime.progress import warn
from petsc_overlap.runtime.vectors import Array, norm

# These are tuned with benchmarks/chemical_potential.py, and decide the speed alone.
DEGREE, SITES_PER_DEGREE = 47, 2  # a lattice of few sites has no eigenvalues that need more
PRECONDITIONING_DEGREES = 1.4  # NestedPC's polynomial, in units of that degree
CHECKING_DEGREES = 0.7
MOST_DEGREE = 1000
LOOSEST_ROUNDING = 1e-8  # its estimate is cautious, so this much passes whatever the tolerance
DISAGREEMENT = 100  # of sign(Q)^2 = 1 with the estimates, from which a result is refused
USUAL_GROWTH = 4  # of a vector's norm; a normal Q leaves it unchanged
PROBING_TOLERANCE = 1e-7  # at which noise meets any eigenvalue on the axis


@dataclass(frozen=True)
class _SetUp:
    box: Rectangle
    series: Array
    checking_series: Array
    modes: ObliqueModes | None


def automatic_series(q: SquareOperator, box: Rectangle) -> Array:
    if not box.high:
        raise InputError("Q is singular: all its eigenvalues are zero")
    most = min(DEGREE, max(q.global_size // (12 * SITES_PER_DEGREE), 3))
    return np.asarray(q.comm.bcast(box.safest(most)))


class GeneralSign(Sign):
    """The context of `sign_mat`. `degree` is that of the polynomial that preconditions Arnoldi."""

    hermitian = False

    def __init__(self, q: SquareOperator, degree: int | None, **arguments: Any) -> None:
        for name in "poles", "interval", "modes_file":
            if arguments[name] is not None:
                raise InputError(f"-sign_{name} needs a Hermitian Q, and this one is not")
        if degree is not None:
            require_count("the degree of the sign function's polynomial", degree, 1, MOST_DEGREE)
        super().__init__(q, **arguments)
        self.degree = degree
        self._uses_mfn = bool(names_under(self.prefix + "sign_mfn_"))
        if self._uses_mfn:
            self._review_mfn()
        self._found: _SetUp | None = None
        self._polynomials: dict[tuple[bool, bool], Polynomial] = {}

    def _review_mfn(self) -> None:
        if idle := sorted({"-sign_degree", "-sign_max_it"} & set(self.choices())):
            warn(
                self.comm, f"{', '.join(idle)}: no effect on MFN, only on the checks of its results"
            )
        if self.tol and "mfn_tol" in names_under(self.prefix + "sign_"):
            warn(
                self.comm, f"-sign_tol has no effect on MFN, which reads -{self.prefix}sign_mfn_tol"
            )

    def set_up(self, signs_ahead: float = 100) -> SpectralInterval:
        """The interval only gives a preconditioner's polynomial its scale and its degree."""
        found = self._ready()
        degree = len(found.series) - 1
        high = math.hypot(found.box.high, found.box.width or 0)
        low = high * DEGREE_PER_RATIO / (PRECONDITIONING_DEGREES * degree)
        return SpectralInterval(low, high, KernelEigenpairs.none(self.q), False, (low, high))

    def _ready(self) -> _SetUp:
        if self._found is None or self._state != self.q.state:
            self._found, self._polynomials = None, {}
            with event("SignSetUp"):
                self._found, self._state = self._prepared(), self.q.state
                if self._uses_mfn:
                    self._probe_the_axis()
        return self._found

    def _probe_the_axis(self) -> None:
        """MFN would give an eigenvalue on the axis some sign, without a word."""
        try:
            self._evaluated(self.q.random("axis"), PROBING_TOLERANCE, True, True, False)
        except ConvergenceError:
            self._found = None
            raise

    def _prepared(self) -> _SetUp:
        q, box, modes = self.q, Rectangle.around(self.q), None
        series = q.comm.bcast(box.chosen(self.degree)) if self.degree else automatic_series(q, box)
        degree = len(series) - 1
        other = q.comm.bcast(box.safest(int(CHECKING_DEGREES * degree) or 7))
        if self.deflate:
            modes = modes_near_axis(q, box, series, self.deflate, self.prefix + "sign_")
            if (np.abs(modes.values.real) < NEAREST / len(series) * box.high).any():
                raise ConvergenceError(TOO_NEAR)
        elif idle := self._slepc_options(""):
            warn(q.comm, f"{', '.join(idle)}: no effect without -sign_deflate")
        if idle := self._slepc_options("interval_"):
            warn(q.comm, f"{', '.join(idle)}: no effect, since Q is not Hermitian")
        return _SetUp(box, series, other, modes)

    @property
    def projected(self) -> int:
        return len(self._ready().modes or ())

    def on(self, groups: Regrouping) -> "GeneralSign":
        found, twin = self._ready(), copy.copy(self)
        twin.q = q = self.kernel.on(groups)
        if modes := found.modes:
            right, left = map(groups.spread_spinors, (modes.right, modes.left))
            found = replace(found, modes=replace(modes, comm=q.comm, right=right, left=left))
        twin.comm, twin.size, twin.applications = q.comm, q.size, 0
        twin._found, twin._state, twin._polynomials = found, q.state, {}
        return twin

    def apply_with_bound(
        self,
        x: Array,
        tolerance: float | None = None,
        *,
        checking: bool = False,
        allow_single: bool = False,
    ) -> tuple[Array, float]:
        """sign(Q) x, and an estimate of its error relative to |x|."""
        tolerance = max(tolerance or self.tol or DEFAULT_TOLERANCE, FINEST_TOLERANCE)
        return self._verified(x, tolerance, checking, allow_single, adjoint=False)

    def apply_adjoint(self, x: Array) -> Array:
        if not self.q.has_adjoint:
            raise InputError("the adjoint of sign(Q) needs the Mat's multHermitian")
        return self._verified(x, self.tol or DEFAULT_TOLERANCE, False, True, adjoint=True)[0]

    def _verified(
        self, x: Array, tolerance: float, checking: bool, mixed: bool, adjoint: bool
    ) -> tuple[Array, float]:
        """A check takes another polynomial, and also measures how far sign(Q)^2 is from 1.

        So does a product whose growth shows that Q is far from normal, where residuals say little.
        """
        result, error = self._evaluated(x, tolerance, checking, mixed, adjoint)
        x_norm = norm(self.comm, x)
        growth = norm(self.comm, result) / (x_norm or 1)
        if not x_norm or not (checking or growth > USUAL_GROWTH):
            return result, error
        aim, weight = tolerance, 1.0
        if growth > USUAL_GROWTH:
            aim, weight, mixed = max(tolerance / growth**2, FINEST_TOLERANCE), growth, False
            result, error = self._evaluated(x, aim, True, mixed, adjoint)
        again, second_error = self._evaluated(result, aim, True, mixed, adjoint)
        defect = norm(self.comm, again - x) / x_norm
        limit = DISAGREEMENT * max(growth, 1) * (error + second_error)
        if not defect <= (limit if weight == 1 else max(tolerance, LOOSEST_ROUNDING)):
            raise ConvergenceError(
                f"sign(Q)^2 differs from 1 by {defect:.1e}, far beyond the error estimate "
                f"{error:.1e}: Q is too far from a normal matrix for that accuracy"
            )
        return result, max(weight * error, defect)

    def mult(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.rows(y, write=True)[:] = self.apply(self.rows(x), allow_single=True)

    def _evaluated(
        self, x: Array, tolerance: float, checking: bool, mixed: bool, adjoint: bool
    ) -> tuple[Array, float]:
        found, comm = self._ready(), self.comm
        self.applications += len(x)
        with event("SignApply"):
            if not math.isfinite(x_norm := norm(comm, x)):
                raise ConvergenceError("the sign function was applied to a vector with a NaN")
            signed, rest, error = found.modes.split(x, adjoint) if found.modes else (0, x, 0.0)
            if not (rest_norm := norm(comm, rest)):
                return signed + rest, error / (x_norm or 1)
            unit, aim = rest / rest_norm, min(tolerance * x_norm / rest_norm, 0.5)
            if self._uses_mfn and not (checking or adjoint):
                result, estimate = sign_by_mfn(self.q, unit, aim, self.prefix + "sign_")
            else:
                result, estimate = self._by_arnoldi(unit, aim, checking, mixed, adjoint)
        return signed + rest_norm * result, (error + rest_norm * estimate) / x_norm

    def _by_arnoldi(
        self, unit: Array, tolerance: float, checking: bool, mixed: bool, adjoint: bool
    ) -> tuple[Array, float]:
        found, size = self._ready(), len(unit) * self.q.global_size
        if (key := (checking, adjoint)) not in self._polynomials:
            series = found.checking_series if checking else found.series
            self._polynomials[key] = Polynomial(self.q, found.box.high, series, adjoint)
        p = self._polynomials[key]
        has_single = self.q.packing(single=mixed).dtype != float
        for allow_single in has_single, False:
            method = InverseRoot(p, size, 0.75 * tolerance, allow_single)
            root, estimate, rounding = method.apply(unit, self.max_it)
            if estimate + rounding <= tolerance or not method.used_single:
                break
        if rounding > max(tolerance, LOOSEST_ROUNDING):
            raise ConvergenceError(
                f"{TOO_NEAR}; rounding alone may leave an error of {rounding:.0e}"
            )
        return p.power(root, 1, has_single and tolerance > 1e-4), estimate + rounding

    def settings(self, automatic_tolerance: float = DEFAULT_TOLERANCE) -> dict[str, object]:
        found = self._ready()
        return {
            "sign_tol": self.tol or automatic_tolerance,
            "sign_method": "mfn" if self._uses_mfn else "arnoldi",
            "sign_error_is_estimate": True,
            "sign_degree": len(found.series) - 1,
            "sign_deflate": self.projected,
        }

    def release_memory(self) -> None:
        self._polynomials = {}

    def choices(self) -> list[str]:
        return super().choices() + ["-sign_degree"] * bool(self.degree)

    def describe(self) -> list[str]:
        method = "SLEPc's MFN" if self._uses_mfn else "Arnoldi's method on a polynomial of Q"
        lines = [f"sign(Q) of a non-Hermitian Q, by {method}"]
        if self._found is None or self._state != self.q.state:
            return [*lines, "not set up yet"]
        degree = len(self._found.series) - 1
        return [*lines, f"degree {degree}, {self.projected} modes projected; errors are estimates"]
