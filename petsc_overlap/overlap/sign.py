"""sign(Q): low modes exactly, and the rest by Zolotarev's approximation and multishift CG."""

import copy
import math
import re
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from petsc_overlap.costs.error_budget import RATIONAL_SHARE
from petsc_overlap.costs.memory import HEAVY_SOLVE_SPINORS
from petsc_overlap.kernel_spectrum.eigenpairs import KernelEigenpairs, rayleigh_ritz
from petsc_overlap.kernel_spectrum.interval import SpectralInterval, find_interval
from petsc_overlap.lattice.regrouping import Regrouping
from petsc_overlap.operators.kernel import Kernel
from petsc_overlap.operators.shell import Shell
from petsc_overlap.operators.square import SquareOperator
from petsc_overlap.overlap.mode_cache import RESIDUAL_LIMIT, ModeCache
from petsc_overlap.overlap.multishift import Multishift
from petsc_overlap.overlap.zolotarev import MOST_POLES, Zolotarev, poles_needed, zolotarev
from petsc_overlap.runtime.errors import (
    ConvergenceError,
    InputError,
    require_between,
    require_count,
)
from petsc_overlap.runtime.events import event
from petsc_overlap.runtime.options import names_under
from petsc_overlap.runtime.progress import notice, warn
from petsc_overlap.runtime.vectors import Array, common_norm, norm

DEFAULT_TOLERANCE = 1e-10
FINEST_TOLERANCE = 1e-15
MAX_IT = 100_000
SIGNS_IF_SAVED = 300  # the least work ahead of modes that are kept for later runs
# A monitor or a view is not idle: that it prints nothing shows that no search took place.
SHAPES_SEARCH = re.compile("(eps|st|bv|ds|rg)_(?!monitor|view|converged_reason)")
MARGIN = 0.85  # below the lowest |eigenvalue| that SLEPc found
CHECK_MARGINS = (0.5, 1.1)  # a checking application covers more, in case SLEPc missed an end

SINGLE_PROJECTION_TOLERANCE = 2e-5  # above it, the rounding of modes in single precision is lost

Observer = Callable[[Array, Array, float], None]


def _check_unitary(before: float, after: float, error: float) -> None:
    if not abs(after - before) <= (2 * error + 1e-13) * before:
        raise ConvergenceError(
            f"sign(Q) changed a vector's norm by {abs(after / before - 1):.1e}, beyond its "
            f"error bound {error:.1e}: Q has an eigenvalue outside the interval"
        )


class Sign(Shell):
    """The context of `sign_mat` for a Hermitian Q."""

    def __init__(
        self,
        q: SquareOperator,
        tol: float | None = None,
        poles: int | None = None,
        deflate: int | None = None,
        interval: tuple[float, float] | None = None,
        max_it: int = MAX_IT,
        modes_file: str | Path | None = None,
        prefix: str = "",
    ) -> None:
        if tol is not None:
            require_between("the sign function's tolerance", tol, FINEST_TOLERANCE / 2, 1)
        if poles is not None:
            require_count("the number of poles", poles, 1, MOST_POLES)
        if deflate is not None:
            require_count("the number of projected modes", deflate, 0, q.global_size // 4)
        if interval is not None:
            require_between("the lower end of the interval", interval[0], 0)
            require_between("the upper end of the interval", interval[1], interval[0])
        require_count("the sign function's iteration limit", max_it, 1)
        self.q, self.comm, self.size, self.dtype = q, q.comm, q.size, q.dtype
        self.tol, self.poles, self.deflate, self.interval = tol, poles, deflate, interval
        self.max_it, self.prefix = max_it, prefix
        self._modes_file = modes_file
        self._cache = None if modes_file is None else ModeCache(self.kernel, Path(modes_file))
        self.applications = 0
        self._reserved: float = HEAVY_SOLVE_SPINORS
        self._observer: Observer | None = None
        self._offered: tuple[Hashable, int, Callable[[int], Array]] | None = None
        self._spectrum: SpectralInterval | None = None
        self._state: Hashable = None
        self._solvers: dict[bool, tuple[int, Multishift]] = {}

    @property
    def kernel(self) -> Kernel:
        if not isinstance(self.q, Kernel):
            raise InputError(
                "this needs the sign function of a kernel on a lattice: that of a wilson_mat, or "
                "sign_mat(q, lattice=...) for a Mat of your own"
            )
        return self.q

    @property
    def projected(self) -> int:
        """The number of modes of Q that are treated exactly."""
        return len(self.set_up().modes)

    def reserve(self, spinors: float) -> None:
        """An automatic number of modes will leave room for so many other fields."""
        self._reserved = max(self._reserved, spinors)

    def set_up(self, signs_ahead: float = 100) -> SpectralInterval:
        """Find the interval, unless Q still has one. The work ahead sets the number of modes."""
        if self._spectrum is None or self._state != self.q.state:
            self._spectrum, self._solvers = None, {}
            known = self._known_modes()
            signs_ahead = max(signs_ahead, SIGNS_IF_SAVED) if self._cache else signs_ahead
            spectrum = find_interval(
                self.q, self.deflate, signs_ahead, self.prefix + "sign_", known, self._reserved
            )
            if self._cache and len(spectrum.modes):
                self._cache.save(spectrum.modes)
            self._check_choices(spectrum)
            self._warn_of_idle_choices(len(spectrum.modes), known)
            self._spectrum, self._state = spectrum, self.q.state
        return self._spectrum

    def on(self, groups: Regrouping) -> "Sign":
        """The same function, with its spectral interval and its modes, on this rank's group."""
        spectrum, q = self.set_up(), self.kernel.on(groups)
        twin = Sign(q, self.tol, self.poles, self.deflate, self.interval, self.max_it)
        vectors = groups.spread_spinors(spectrum.modes.vectors)
        twin._spectrum = replace(
            spectrum, modes=replace(spectrum.modes, comm=q.comm, vectors=vectors)
        )
        twin._state = q.state
        return twin

    def offer(self, count: int, read: Callable[[int], Array]) -> None:
        """`count` stored modes of Q for the next set-up, of which `read` gives the lowest."""
        self._offered = self.q.state, count, read

    def _known_modes(self) -> KernelEigenpairs | None:
        known = self._cache.load(self.deflate) if self._cache else None
        if known is None and self._offered and self._offered[0] == self.q.state:
            _, count, read = self._offered
            if count := min(count, count if self.deflate is None else self.deflate):
                return rayleigh_ritz(self.q, read(count), count, RESIDUAL_LIMIT)
        return known

    def with_default_tolerance(self, tolerance: float) -> "Sign":
        """A view of this function in which `tolerance` stands in where the user chose none."""
        view = copy.copy(self)
        view.tol = self.tol or tolerance
        return view

    @contextmanager
    def observed_by(self, observer: Observer | None) -> Iterator[None]:
        """Within the block, `observer` sees the input, the result and the error of each product."""
        before, self._observer = self._observer, observer
        try:
            yield
        finally:
            self._observer = before

    def rational(self, tolerance: float, checking: bool = False) -> Zolotarev:
        """The approximation for `tolerance`. A checking one ignores the user's poles."""
        spectrum = self.set_up()
        if checking and spectrum.safe:
            low, high = spectrum.low, spectrum.high
        elif checking:
            low, high = CHECK_MARGINS[0] * spectrum.low, CHECK_MARGINS[1] * spectrum.high
        else:
            low, high = self._ends(spectrum)
        needed = poles_needed(low, high, RATIONAL_SHARE * tolerance)
        return self._zolotarev(low, high, needed if checking else self.poles or needed)

    def _zolotarev(self, low: float, high: float, poles: int) -> Zolotarev:
        """Rank 0's: the coefficients decide when to stop, and their last bits depend on the CPU."""
        rational = zolotarev(low, high, poles)
        return self.comm.bcast(rational) if self.comm.size > 1 else rational

    def apply(
        self,
        x: Array,
        tolerance: float | None = None,
        *,
        checking: bool = False,
        allow_single: bool = False,
    ) -> Array:
        return self.apply_with_bound(x, tolerance, checking=checking, allow_single=allow_single)[0]

    def apply_with_bound(
        self,
        x: Array,
        tolerance: float | None = None,
        *,
        checking: bool = False,
        allow_single: bool = False,
    ) -> tuple[Array, float]:
        """sign(Q) x, and a bound on its error relative to |x|."""
        tolerance = max(tolerance or self.tol or DEFAULT_TOLERANCE, FINEST_TOLERANCE)
        spectrum, rational = self.set_up(), self.rational(tolerance, checking)
        self.applications += len(x)
        with event("SignApply"):
            x_norm = norm(self.comm, x)
            if not math.isfinite(x_norm):
                raise ConvergenceError("the sign function was applied to a vector with a NaN")
            single = allow_single and self._rounding(spectrum, np.float32) < tolerance / 4
            is_loose = single and not checking and tolerance > SINGLE_PROJECTION_TOLERANCE
            amplitudes, rest = spectrum.modes.split(x, is_loose and x.dtype == complex)
            rest_norm = norm(self.comm, rest) if len(spectrum.modes) else x_norm
            if rest_norm <= tolerance * x_norm:
                result, error = np.zeros_like(x), rest_norm
            else:
                inner_tolerance = max(tolerance - rational.error, tolerance / 4)
                size, tail = (len(x), len(rational.shifts)), None
                if allow_single and not single:  # what remains is rich in low modes
                    enrichment = max(spectrum.high / spectrum.low / 4, 1)
                    tail = (
                        self._solver(True, *size),
                        enrichment * self._rounding(spectrum, np.float32),
                    )
                result, bound = self._solver(single, *size).apply(
                    rational,
                    rest,
                    rest_norm,
                    inner_tolerance * x_norm / rest_norm,
                    self.max_it,
                    tail,
                )
                rounding = self._rounding(spectrum, np.float32 if single else np.float64)
                error = rest_norm * (rational.error + bound + rounding)
            spectrum.modes.add_signs(result, amplitudes)
            error += common_norm(amplitudes * spectrum.modes.residuals) / spectrum.low
            error = error / x_norm if x_norm else 0.0
            _check_unitary(x_norm, norm(self.comm, result), error)
        if self._observer:
            self._observer(x, result, error)
        return result, error

    def apply_locally(self, x: Array, tolerance: float, widening: float = 1.0) -> Array:
        """sign(Q) x with errors that fall off away from x, and may lie far below its rounding.

        Projection would spread rounding over the lattice, so no mode is projected. The stencil's
        own rounding, and the error of the rational function, are as local as sign(Q) itself.
        A `widening` of the interval gives other such errors, and so shows their size.
        """
        spectrum, x_norm = self.set_up(), norm(self.comm, x)
        low = CHECK_MARGINS[0] * np.abs(spectrum.modes.values).min(initial=spectrum.low) / widening
        high = CHECK_MARGINS[1] * spectrum.high * widening
        rational = self._zolotarev(low, high, poles_needed(low, high, FINEST_TOLERANCE))
        self.applications += len(x)
        solver = self._solver(False, len(x), len(rational.shifts))
        return solver.apply(rational, x, x_norm, tolerance, self.max_it)[0]

    def settings(self, automatic_tolerance: float = DEFAULT_TOLERANCE) -> dict[str, object]:
        """The values in use, by their options' names."""
        tolerance = self.tol or automatic_tolerance
        rational = self.rational(tolerance)
        return {
            "sign_tol": tolerance,
            "sign_poles": len(rational.shifts),
            "sign_rational_error": rational.error,
            "sign_deflate": self.projected,
            "sign_interval": [rational.low, rational.high],
        }

    def _ends(self, spectrum: SpectralInterval) -> tuple[float, float]:
        return self.interval or ((1 if spectrum.safe else MARGIN) * spectrum.low, spectrum.high)

    def _rounding(self, spectrum: SpectralInterval, dtype: type) -> float:
        """An estimate: the stencil's own rounding, and its growth in the lowest mode."""
        ratio = spectrum.high / spectrum.low
        return float(np.finfo(dtype).eps) * (8 + 4 * ratio**2 / self.q.global_size)

    def _solver(self, single: bool, columns: int, poles: int) -> Multishift:
        held_columns, solver = self._solvers.pop(single, (0, None))
        if solver is None or held_columns != columns or solver.poles < poles:
            del solver  # before its successor is allocated
            solver = Multishift(self.q, single, columns, poles)
        self._solvers[single] = columns, solver
        return solver

    def release_memory(self) -> None:
        """Drop the work spaces. A check's is several times as large as the next product needs."""
        self._solvers = {}

    def _check_choices(self, spectrum: SpectralInterval) -> None:
        low, high = self._ends(spectrum)
        if low > spectrum.reach[0] or high < spectrum.reach[1]:
            raise InputError(
                f"the interval [{low:g}, {high:g}] misses part of the spectrum of |Q|, which "
                f"reaches from about {spectrum.low:.3g} to {spectrum.high:.3g}"
            )
        if self.poles is not None:
            reached, wanted = zolotarev(low, high, self.poles).error, self.tol or DEFAULT_TOLERANCE
            message = f"{self.poles} poles reach only {reached:.1e} on [{low:.3g}, {high:.3g}]"
            if reached > wanted and self.tol:
                needed = poles_needed(low, high, wanted)
                raise InputError(f"{message}; a tolerance of {wanted:g} needs {needed}")
            if reached > wanted:
                notice(self.comm, f"{message}")

    def choices(self) -> list[str]:
        """The options that the user has set for this sign function."""
        values = {
            "tol": self.tol,
            "poles": self.poles,
            "deflate": self.deflate,
            "interval": self.interval,
            "max_it": None if self.max_it == MAX_IT else self.max_it,
            "modes_file": self._modes_file,
        }
        own = [f"-sign_{name}" for name, value in values.items() if value is not None]
        return own + self._slepc_options("") + self._slepc_options("interval_")

    def _slepc_options(self, part: str) -> list[str]:
        prefix = f"{self.prefix}sign_{part}"
        return [f"-{prefix}{name}" for name in names_under(prefix) if SHAPES_SEARCH.match(name)]

    def _warn_of_idle_choices(self, count: int, known: KernelEigenpairs | None) -> None:
        if count == len(known or ()) and (idle := self._slepc_options("")):
            cause = "takes its modes from a file" if count else "projects no mode (-sign_deflate)"
            warn(self.comm, f"{', '.join(idle)}: no effect on the sign function, which {cause}")
        if self._cache and not count:
            warn(
                self.comm,
                f"-sign_modes_file has no effect: the sign function projects no mode, so none is "
                f"read from or saved in {self._modes_file}; -sign_deflate N asks for N modes",
            )

    def describe(self) -> list[str]:
        lines = ["sign(Q), by Zolotarev's approximation and multishift CG"]
        if self._spectrum is None or self._state != self.q.state:
            return [*lines, "not set up yet"]
        tolerance = self.tol or DEFAULT_TOLERANCE
        rational = self.rational(tolerance)
        return [
            *lines,
            f"interval [{rational.low:.4g}, {rational.high:.4g}], "
            f"{len(self._spectrum.modes)} low modes projected",
            f"at tolerance {tolerance:g}: {len(rational.shifts)} poles, error {rational.error:.1e}",
        ]
