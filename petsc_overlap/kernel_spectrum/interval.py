"""The interval low <= |lambda| <= high on which sign(Q) is approximated, and modes below it."""

from dataclasses import dataclass

import numpy as np

from petsc_overlap.costs.memory import HEAVY_SOLVE_SPINORS, most_kernel_modes, usable_spinors
from petsc_overlap.kernel_spectrum.density import LOW_SLACK, Survey
from petsc_overlap.kernel_spectrum.eigenpairs import KernelEigenpairs, rayleigh_ritz
from petsc_overlap.kernel_spectrum.eigensolver import Which, eigenpairs, usual_basis
from petsc_overlap.kernel_spectrum.filters import LowPass, Square
from petsc_overlap.operators.square import HERMITIAN_TOLERANCE, SquareOperator
from petsc_overlap.runtime.errors import ConvergenceError, InputError
from petsc_overlap.runtime.memory import memory_per_rank, return_freed_memory
from petsc_overlap.runtime.options import names_under
from petsc_overlap.runtime.progress import Progress
from petsc_overlap.runtime.vectors import Array, norm

WIDEST_RATIO = 1e7
SINGULAR = 1e-11  # of the largest |eigenvalue|
MODE_TOLERANCE = HERMITIAN_TOLERANCE / 10
RESIDUAL_PER_TOLERANCE = 100  # relative to the largest |eigenvalue|
NOISE_IN_START = 1e-3  # for the modes that a nearby operator did not have
KEPT_SHARE = 0.8  # SLEPc tests for convergence only at a restart, so they should be frequent
MOST_MODES = 1000  # for an automatic count
DENSE_SPECTRUM = 2**15  # from this size on. Later rounds are for degenerate spectra, which are not
OFF_CENTRE = 0.0213  # of the cutoff


@dataclass(frozen=True)
class SpectralInterval:
    """Apart from `modes`, every |eigenvalue| of Q lies between `low` and `high`.

    The ends are `safe` if a Survey has proved them. Otherwise they are SLEPc's Ritz values, widened
    by their residuals.
    """

    low: float
    high: float
    modes: KernelEigenpairs
    safe: bool
    reach: tuple[float, float]  # about where the spectrum itself ends
    growth: float  # of white noise under high / |Q|, apart from the modes


def automatic_limit(size: int, usable: float, beside: float) -> int:
    """The most modes that are chosen for a Q of that size. A few may go beyond `usable`."""
    return int(min(MOST_MODES, max(most_kernel_modes(usable, beside), 4), size // 4))


class ModeFinder:
    """The low modes of Q from SLEPc, which reads its options under `prefix`.

    `known` modes are used as they are. The search begins from the row `start` in place of noise,
    and `tolerance` is that of the eigensolver.
    """

    def __init__(
        self,
        q: SquareOperator,
        prefix: str,
        known: KernelEigenpairs | None = None,
        start: Array | None = None,
        tolerance: float = MODE_TOLERANCE,
    ) -> None:
        self._q, self._prefix, self._start, self._tolerance = q, prefix, start, tolerance
        self._known = KernelEigenpairs.none(q) if known is None else known
        self._name = f"after {len(self._known)}"
        self._draws = 0
        self._survey: Survey | None = Survey(q, KernelEigenpairs.none(q), q.random("density"))
        self.density = self._survey.density()
        if not self.density.levels.any():
            raise InputError("Q is singular: it is the zero matrix, so sign(Q) is not defined")
        high = None if names_under(prefix + "interval_eps") else self._survey.high()
        self._surveys = self.safe = high is not None
        if high is None:
            square, noise = Square(q, single=True), self._noise()
            values, _, errors = eigenpairs(
                square, Which.LARGEST_REAL, 1, 3e-3, noise, prefix + "interval_"
            )
            high = 1.02 * float(np.sqrt(values[0] + errors[0]))
        self.high, self.top = high, self._survey.largest() if self._surveys else high / 1.025

    def interval(self, count: int) -> SpectralInterval:
        """With the known modes, and further ones up to `count`. One near the last may be missed."""
        if count > len(self._known):
            return self._interval(*self._project(self._known, count))
        return self._interval(self._known, self._lowest(self._known))

    def cheapest_interval(
        self, signs_ahead: float, beside: float = HEAVY_SOLVE_SPINORS
    ) -> SpectralInterval:
        """With the modes that minimise the cost, and leave room `beside` so many spinors."""
        return self._interval(*self._optimal_modes(signs_ahead, beside))

    def lowest_modes(self, count: int) -> KernelEigenpairs:
        """`count` modes, with none left out below the last."""
        self._name = "exact"
        return self._project(self._known, count, exact=True)[0]

    def _interval(self, modes: KernelEigenpairs, low: float) -> SpectralInterval:
        q, self._survey = self._q, None
        return_freed_memory()
        if low * WIDEST_RATIO < self.high:
            raise InputError(
                f"Q is singular or nearly so: beyond its {len(modes)} projected modes it has an "
                f"eigenvalue below {q.unit * self.high / WIDEST_RATIO:.0e}; raise -sign_deflate"
            )
        reach = low / (LOW_SLACK if self.safe else 0.99), self.top
        growth = q.comm.bcast(self.high * self.density.inverse_norm(low, q.global_size))
        return SpectralInterval(low, self.high, modes, self.safe, reach, growth)

    def _noise(self, purpose: str = "window") -> Array:
        """Noise that has found modes, in this run or an earlier one, lacks their other copies."""
        self._draws += 1
        return self._q.random(self._name, purpose, self._draws)

    def _first_vector(self) -> Array:
        comm, noise, start, self._start = self._q.comm, self._noise(), self._start, None
        if start is None:
            return noise
        return start + NOISE_IN_START * norm(comm, start) / norm(comm, noise) * noise

    def _cutoff(self, count: int) -> float:
        return float(np.clip(self.density.cutoff(count), 1e-3 * self.high, 0.99 * self.high))

    def _optimal_modes(self, signs_ahead: float, beside: float) -> tuple[KernelEigenpairs, float]:
        """The modes that minimise the cost within the memory, and a lower bound of the rest."""
        q, density, modes = self._q, self.density, KernelEigenpairs.none(self._q)
        usable = usable_spinors(memory_per_rank(q.comm), q.global_size / 12 / q.comm.size)
        most = automatic_limit(q.global_size, usable, beside)
        seen = float(density.level(0))

        def optimal_count(lowest: float) -> int:
            count = density.optimal_mode_count(lowest, self.high, signs_ahead, most, len(modes))
            return q.comm.bcast(count)

        if not optimal_count(seen):
            # An isolated small eigenvalue may have escaped the estimated count.
            floor = q.comm.bcast(density.narrowest_gap(self.high, signs_ahead, most))
            if self._surveys and self._survey and (safe := self._survey.low(self.high, floor)):
                return modes, safe
            seen = min(seen, 0.95 * self._survey.least()) if self._survey else seen
            if seen >= floor:
                seen = low = self._lowest(modes)
        seen = max(seen, self.high / WIDEST_RATIO / 10)
        count = optimal_count(seen)
        while count > len(modes):
            modes, low = self._project(modes, count)
            if low < density.level(count) / 3:  # the count was too low to clear a cluster
                count = min(count + count // 2 + 2, most)
            count = max(count, optimal_count(max(low, self.high / WIDEST_RATIO / 10)))
        return modes, low

    def _lowest(self, modes: KernelEigenpairs) -> float:
        """A lower bound of |lambda| outside `modes`, from noise that did not find them."""
        survey, self._survey = None if len(modes) else self._survey, None
        if self._surveys and (
            low := (survey or Survey(self._q, modes, self._noise("bound"))).low(self.high)
        ):
            self.safe = True
            return low
        self.safe = False
        cutoff, start = self._cutoff(len(modes)), modes.complement(self._noise("bound"))
        tolerance = 1e-2
        while True:
            low_pass = LowPass(self._q, modes, cutoff, self.high, single=tolerance > 1e-5)
            values, vectors, errors = eigenpairs(
                low_pass, Which.LARGEST_REAL, 1, tolerance, start, self._prefix + "interval_",
                basis=12,
            )  # fmt: skip
            if values[0] < 1.5 and cutoff < 0.99 * self.high:
                cutoff = min(1.5 * cutoff, 0.99 * self.high)  # the gap is wider than expected
                continue
            rounding = (1e-5 if tolerance > 1e-5 else 1e-14) * values[0]
            bound = low_pass.distance(values[0] + errors[0] + rounding)
            if bound > 0.9 * low_pass.distance(values[0]) or tolerance < 1e-13:
                return bound
            start, tolerance = vectors[:1], tolerance / 100

    def _next(self, modes: KernelEigenpairs, cutoff: float) -> float:
        """The least |lambda| outside `modes`, accurately."""
        low_pass = LowPass(self._q, modes, cutoff, self.high)
        start = modes.complement(self._noise("next"))
        values = eigenpairs(
            low_pass, Which.LARGEST_REAL, 1, 1e-7, start, self._prefix + "interval_"
        )[0]
        return low_pass.distance(values[0])

    def _project(
        self, modes: KernelEigenpairs, count: int, exact: bool = False
    ) -> tuple[KernelEigenpairs, float]:
        """The `count` lowest modes, and a lower bound of the rest.

        A Krylov space holds one vector of each eigenspace, so a degenerate spectrum takes
        several rounds, each from new noise. Unless `exact`, a mode near the last may be left out.
        """
        q, wanted, cutoff = self._q, max(count - len(modes), 1), self._cutoff(count)
        self._survey, wanted = None, wanted + exact * (count // 8 + 2)
        limit = RESIDUAL_PER_TOLERANCE * self._tolerance
        # A user's limit counts restarts, so then each does the most work.
        thrifty = not names_under(self._prefix + "eps_max_it")
        with Progress(q.comm, "low modes") as progress:
            for turn in range(2 * count + 8):
                centre = (-1) ** turn * OFF_CENTRE * cutoff  # which favours each sign in turn
                basis = usual_basis(wanted) if thrifty else np.inf
                low_pass = LowPass(q, modes, cutoff, self.high, centre=centre, basis=basis)
                found = eigenpairs(
                    low_pass, Which.LARGEST_REAL, wanted, self._tolerance,
                    modes.complement(self._first_vector()), self._prefix,
                    kept_share=KEPT_SHARE if thrifty else None, progress=progress,
                    one_pass=turn == 0 and q.global_size >= DENSE_SPECTRUM,
                )[1]  # fmt: skip
                found = np.concatenate([modes.vectors, found]) if len(modes) else found
                before = len(modes)
                modes = rayleigh_ritz(q, found, count, limit * self.high)
                if (smallest := np.abs(modes.values).min(initial=np.inf)) < SINGULAR * self.high:
                    raise InputError(
                        f"Q is singular (it has the eigenvalue {q.unit * smallest:.0e}), so "
                        "sign(Q) is not defined; change kappa or the boundary condition"
                    )
                low, top = self._lowest(modes), np.abs(modes.values).max(initial=0)
                cutoff = min(max(cutoff, 1.1 * top), 0.99 * self.high)
                whole = len(modes) == count and low > 0.85 * top
                if whole and (
                    not exact or low >= top or self._next(modes, cutoff) > top - 1e-9 * top
                ):
                    return modes, low
                if len(modes) < count and (len(modes) == before or low > 0.9 * cutoff):
                    cutoff = min(1.5 * cutoff, 0.99 * self.high)
                wanted = max(count - len(modes), 1, int((np.abs(modes.values) > low / 0.85).sum()))
        raise ConvergenceError(
            f"the eigensolver (-{self._prefix}eps_*) found only {len(modes)} of {count} low modes "
            f"with a relative residual below {limit:g}"
        )
