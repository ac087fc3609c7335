"""sign(Q) for a Hermitian Q: low modes exactly, and the rest by Zolotarev and multishift CG."""

import copy
from dataclasses import replace

import numpy as np

from petsc_overlap.costs.error_budget import RATIONAL_SHARE
from petsc_overlap.kernel_spectrum.interval import SpectralInterval
from petsc_overlap.lattice.regrouping import Regrouping
from petsc_overlap.operators.square import SquareOperator
from petsc_overlap.runtime.errors import ConvergenceError, InputError
from petsc_overlap.runtime.events import event
from petsc_overlap.runtime.progress import notice
from petsc_overlap.runtime.vectors import Array, norm
from petsc_overlap.sign.error_bound import ErrorTerms
from petsc_overlap.sign.multishift import Multishift
from petsc_overlap.sign.options import DEFAULT_TOLERANCE, FINEST_TOLERANCE, SignOptions
from petsc_overlap.sign.zolotarev import Zolotarev, poles_needed, zolotarev

MARGIN = 0.85  # below the lowest |eigenvalue| that SLEPc found
CHECK_MARGINS = (0.5, 1.1)  # a checking application covers more, in case SLEPc missed an end
SINGLE_PROJECTION_TOLERANCE = 2e-5  # above it, the rounding of modes in single precision is lost
NOTABLE_ERROR = 1e-11  # of rounding or of a mode, for which a property of Q is to blame


class RationalSign:
    """A `SignMethod` whose error has a bound."""

    def __init__(self, q: SquareOperator, options: SignOptions, spectrum: SpectralInterval) -> None:
        self._q, self._options, self.spectrum = q, options, spectrum
        self.modes, self.projected = spectrum.modes, len(spectrum.modes)
        self._check_choices()
        self._errors = ErrorTerms.of(q, spectrum)
        self._solvers: dict[bool, tuple[int, Multishift]] = {}

    def on(self, q: SquareOperator, groups: Regrouping) -> "RationalSign":
        twin, vectors = copy.copy(self), groups.spread_spinors(self.modes.vectors)
        twin._q, twin._solvers = q, {}
        twin.modes = replace(self.modes, comm=q.comm, vectors=vectors)
        twin.spectrum = replace(self.spectrum, modes=twin.modes)
        return twin

    def polynomial_range(self) -> tuple[float, float]:
        return self.spectrum.low, self.spectrum.high

    def approximation(self, tolerance: float, checking: bool = False) -> Zolotarev:
        """The one for `tolerance`. A checking one ignores the user's poles and interval."""
        spectrum = self.spectrum
        if checking and spectrum.safe:
            low, high = spectrum.low, spectrum.high
        elif checking:
            low, high = CHECK_MARGINS[0] * spectrum.low, CHECK_MARGINS[1] * spectrum.high
        else:
            low, high = self._ends()
        needed = poles_needed(low, high, RATIONAL_SHARE * tolerance)
        return self._zolotarev(low, high, needed if checking else self._options.poles or needed)

    def covering(self, error: float) -> Zolotarev:
        """The one with the fewest poles for that error, whatever the user's options are."""
        return self.approximation(error / RATIONAL_SHARE, checking=True)

    def suits_single(self, tolerance: float) -> bool:
        has_single = self._q.packing(single=True).dtype != float
        return has_single and self._errors.rounding(single=True) < tolerance

    def _zolotarev(self, low: float, high: float, poles: int) -> Zolotarev:
        """Rank 0's: the coefficients decide when to stop, and their last bits depend on the CPU."""
        rational, comm = zolotarev(low, high, poles), self._q.comm
        return comm.bcast(rational) if comm.size > 1 else rational

    def _ends(self) -> tuple[float, float]:
        spectrum, unit = self.spectrum, self._q.unit
        if (given := self._options.interval) is not None:
            return given[0] / unit, given[1] / unit
        return (1 if spectrum.safe else MARGIN) * spectrum.low, spectrum.high

    def apply(
        self, x: Array, x_norm: float, tolerance: float, checking: bool, allow_single: bool
    ) -> tuple[Array, float]:
        comm, spectrum, errors = self._q.comm, self.spectrum, self._errors
        rational = self.approximation(tolerance, checking)
        with event("SignApply"):
            single = allow_single and errors.rounding(single=True) < tolerance / 4
            is_loose = single and not checking and tolerance > SINGLE_PROJECTION_TOLERANCE
            amplitudes, rest = self.modes.split(x, is_loose and x.dtype == complex)
            rest_norm = norm(comm, rest) if self.projected else x_norm
            if rest_norm <= tolerance * x_norm:
                result, error, inverse_norm = np.zeros_like(x), rest_norm, 0.0
            else:
                aim = max(tolerance - rational.error, tolerance / 4) * x_norm / rest_norm
                size, tail = (len(x), len(rational.shifts)), None
                if allow_single and not single:  # what remains is rich in low modes
                    enrichment = max(spectrum.high / spectrum.low / 4, 1)
                    tail = self._solver(True, *size), enrichment * errors.rounding(single=True)
                result, bound, inverse_norm = self._solver(single, *size).apply(
                    rational, rest, rest_norm, aim, self._options.max_it, tail
                )
                error = rest_norm * (rational.error + bound)
            self.modes.add_signs(result, amplitudes)
            error += errors.from_modes(amplitudes, rest_norm)
            error += errors.rounding(single, x_norm, spectrum.high * inverse_norm)
            _check_unitary(x_norm, norm(comm, result), error / x_norm)
        return result, error / x_norm

    def apply_adjoint(self, x: Array, x_norm: float, tolerance: float) -> tuple[Array, float]:
        return self.apply(x, x_norm, tolerance, False, False)

    def apply_locally(self, x: Array, tolerance: float, widening: float = 1.0) -> Array:
        """sign(Q) x with errors that fall off away from x, and may lie far below its rounding.

        Projection would spread rounding over the lattice, so no mode is projected. The stencil's
        own rounding, and the error of the rational function, are as local as sign(Q) itself.
        A `widening` of the interval gives other such errors, and so shows their size.
        """
        low = CHECK_MARGINS[0] * np.abs(self.modes.values).min(initial=self.spectrum.low) / widening
        high = CHECK_MARGINS[1] * self.spectrum.high * widening
        rational = self._zolotarev(low, high, poles_needed(low, high, FINEST_TOLERANCE))
        solver = self._solver(False, len(x), len(rational.shifts))
        return solver.apply(rational, x, norm(self._q.comm, x), tolerance, self._options.max_it)[0]

    def require_reached(self, tolerance: float, error: float, excused: float) -> None:
        """Refuse a product whose rounding exceeds both its tolerance and what is `excused`."""
        chosen = self.approximation(tolerance).error if self._options.poles else 0.0
        if error > 2 * tolerance + chosen + excused:
            raise ConvergenceError(
                f"rounding may leave an error of {error:.0e} in sign(Q): {self.limitation()}"
            )

    def limitation(self) -> str:
        errors, values = self._errors, self._q.unit * self.modes.values
        if errors.of_modes.max(initial=0) > max(errors.rounding(single=False), NOTABLE_ERROR):
            worst = values[errors.of_modes.argmax()]
            if len(others := values[values * np.sign(worst) < 0]):
                return (
                    f"Q has the eigenvalues {worst:.1e} and {others[0]:.1e}, which rounding mixes"
                )
        if errors.rounding(single=False) > NOTABLE_ERROR:
            low = self._q.unit * self.spectrum.low
            return f"Q has an eigenvalue of about {low:.0e} that is not projected (-sign_deflate)"
        return ""

    def _solver(self, single: bool, columns: int, poles: int) -> Multishift:
        held_columns, solver = self._solvers.pop(single, (0, None))
        if solver is None or held_columns != columns or solver.poles < poles:
            del solver  # before its successor is allocated
            solver = Multishift(self._q, single, columns, poles)
        self._solvers[single] = columns, solver
        return solver

    def release_memory(self) -> None:
        self._solvers = {}

    def _check_choices(self) -> None:
        (low, high), spectrum, unit = self._ends(), self.spectrum, self._q.unit
        if low > spectrum.reach[0] or high < spectrum.reach[1]:
            raise InputError(
                f"the interval [{unit * low:g}, {unit * high:g}] misses part of the spectrum of "
                f"|Q|, which reaches from about {unit * spectrum.low:.3g} to "
                f"{unit * spectrum.high:.3g}"
            )
        if poles := self._options.poles:
            reached, wanted = zolotarev(low, high, poles).error, self._options.tol
            message = (
                f"{poles} poles reach only {reached:.1e} on [{unit * low:.3g}, {unit * high:.3g}]"
            )
            if wanted and reached > wanted:
                needed = poles_needed(low, high, wanted)
                raise InputError(f"{message}; a tolerance of {wanted:g} needs {needed}")
            if reached > (wanted or DEFAULT_TOLERANCE):
                notice(self._q.comm, message)

    def settings(self, tolerance: float) -> dict[str, object]:
        rational = self.approximation(tolerance)
        return {
            "sign_poles": len(rational.shifts),
            "sign_rational_error": rational.error,
            "sign_interval": [self._q.unit * rational.low, self._q.unit * rational.high],
        }

    def describe(self, tolerance: float) -> list[str]:
        rational, unit = self.approximation(tolerance), self._q.unit
        return [
            f"interval [{unit * rational.low:.4g}, {unit * rational.high:.4g}], "
            f"{self.projected} low modes projected",
            f"at tolerance {tolerance:g}: {len(rational.shifts)} poles, error {rational.error:.1e}",
        ]


def _check_unitary(before: float, after: float, error: float) -> None:
    if not abs(after - before) <= (2 * error + 1e-13) * before:
        raise ConvergenceError(
            f"sign(Q) changed a vector's norm by {abs(after / before - 1):.1e}, beyond its "
            f"error bound {error:.1e}: Q has an eigenvalue outside the interval"
        )
