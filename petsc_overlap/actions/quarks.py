"""Overlap quarks, each flavour by one chirality (hep-lat/0604015), in Hasenbusch's ratios.

With the projector P on the chirality s, A(mu) = P D_mu^+ D_mu P is
(1 + mu^2) / 2 + s (1 - mu^2) / 2 P sign(Q) P, and det D_mu = mu^(-s index) det A. A flavour is the
product of ratios det A(mu) / det A(heavy) up to A(1) = 1. As A(heavy) = beta A(mu) + alpha, a ratio
has the action beta |phi|^2 + alpha phi^+ A(mu)^-1 phi, which with psi = A(mu)^-1 phi changes by
-s (heavy^2 - mu^2) / 2 psi^+ d sign(Q) psi.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from petsc_overlap.actions.action import Action
from petsc_overlap.actions.kernel import DiracKernel, KernelOnField
from petsc_overlap.lattice.gauge import GaugeField
from petsc_overlap.operators.masses import rho_from_mu
from petsc_overlap.runtime.arguments import checked
from petsc_overlap.runtime.errors import ConvergenceError, InputError, as_list, require_between
from petsc_overlap.runtime.vectors import Array, inner, norm
from petsc_overlap.sign.derivative import FINEST_TOLERANCE, Term, summed_derivative
from petsc_overlap.solvers.row_solver import Outcome
from petsc_overlap.solvers.solver import OverlapSolver

DEFAULT_TOLERANCE = 1e-5
AUTOMATIC_HASENBUSCH, HEAVIEST_SPLIT = 0.2, 0.05
RESIDUAL_SHARE = 0.4  # of the force's tolerance, for the error of psi
VALUE_ERROR = 1e-7  # that one ratio's solve may leave in H, and its sign function too
NOISE_TOLERANCE = 1e-11  # of the products and solves that make a pseudofermion


@dataclass
class _Ratio:
    """det A(mu) / det A(heavy), with its first solve on the last Q, and the state of that Q."""

    flavour: int
    mu: float
    heavy: float
    chirality: int = 0
    phi: Array | None = None
    solved: tuple[Hashable, Outcome] | None = None

    @property
    def beta(self) -> float:
        return (1 - self.heavy**2) / (1 - self.mu**2)


@checked
class OverlapQuarks(Action):
    """Any number of flavours of overlap quarks, each with the weight det D_mu.

    Here D_mu = (1 + mu) / 2 + (1 - mu) / 2 gamma5 sign(Q). The action holds the factor of the zero
    modes, so a chain is exact whether or not its index changes. The force does not see the jump of
    the action where an eigenvalue of Q changes its sign.

    Parameters
    ----------
    kernel : DiracKernel
        The kernel Q.
    mus : float or iterable of float
        The mass of each flavour, between 0 and 1.
    hasenbusch : float, iterable of float or "auto", optional
        Masses at which the determinant of each lighter flavour is split into ratios, or None for
        no split. This costs more solves, and allows longer steps. Default: "auto", which splits at
        0.2 each flavour up to 0.05.
    tol : float, optional
        About the relative error of the force. The value is always accurate. Default: 1e-5.
    method : str, optional
        The shipped options file of the solves, such as "cg_squared" for CG on the squared system.
        Default: the fastest method.
    options : mapping, optional
        PETSc options for the solves, but no tolerance. Default: none.
    prefix : str, optional
        The prefix under which the solver reads PETSc's options database. Default: none.
    """

    name = "overlap quarks"

    @checked
    def __init__(
        self,
        kernel: DiracKernel,
        mus: float | Iterable[float],
        hasenbusch: float | Iterable[float] | str | None = "auto",
        *,
        tol: float = DEFAULT_TOLERANCE,
        method: str | None = None,
        options: Mapping[str, object] | None = None,
        prefix: str = "",
    ) -> None:
        self.kernel, self.mus, self.tol = kernel, _masses("a flavour's mu", mus), tol
        if not self.mus:
            raise InputError("overlap quarks need at least one flavour")
        require_between("the tolerance of the force", tol, FINEST_TOLERANCE, 1, or_equal=True)
        self._ratios = [
            _Ratio(flavour, *pair)
            for flavour, mu in enumerate(self.mus)
            for pair in pairwise([mu, *_splits(hasenbusch, mu, min(self.mus)), 1.0])
        ]
        self._how: dict[str, Any] = {"method": method, "options": options, "prefix": prefix}
        self._solver: OverlapSolver | None = None

    @property
    def solves(self) -> int:
        """Their number in each force."""
        return len(self._ratios)

    def _ready(self, gauge: GaugeField) -> tuple[KernelOnField, OverlapSolver]:
        on = self.kernel.on(gauge)
        if self._solver is None or self._solver.sign is not on.sign:
            self._solver = OverlapSolver(on.sign_mat, rho_from_mu(min(self.mus)), **self._how)
            if given := {"ksp_rtol", "ksp_atol"}.intersection(self._solver.options.given):
                raise InputError(f"-{min(given)} does not apply to a chain; give -hmc_force_tol")
        self._solver.rho = rho_from_mu(min(self.mus))
        self._solver.set_up(self.solves)
        return on, self._solver

    def refresh(self, gauge: GaugeField, noise: Callable[[], Array]) -> None:
        self._solver = None
        on, solver = self._ready(gauge)
        # Zero modes would make the force large. If the index may change, no choice may rest on it.
        without_zero_modes = (
            on.index and -on.index // abs(on.index) if self.kernel.keeps_index else 0
        )
        for ratio in self._ratios:
            ratio.chirality, ratio.solved = without_zero_modes or (-1) ** ratio.flavour, None
            both = _heat_bath(solver, ratio, noise().reshape(1, -1))
            ratio.phi = on.sign.kernel.chirality.part(both, ratio.chirality)

    def value(self, gauge: GaugeField) -> tuple[float, float]:
        """With psi + e for A^-1 phi, 2 Re phi^+ psi - psi^+ A psi is too low by e^+ A e."""
        (on, solver), value, error = self._ready(gauge), 0.0, 0.0
        comm, zero_mode_weight = on.sign.comm, 0.0
        for ratio in self._ratios:
            mu, s = ratio.mu, ratio.chirality
            self._for_force(solver, ratio)  # first, so that no force depends on an earlier value
            phi, psi, energy = _inverse(solver, ratio, lambda length: math.sqrt(VALUE_ERROR))
            squared = norm(comm, psi) ** 2
            aim = min(VALUE_ERROR / squared, NOISE_TOLERANCE * 100)
            signs, bound = on.sign.apply_with_bound(psi, aim, checking=True, allow_single=True)
            form = 2 * inner(comm, phi, psi).real - (1 + mu**2) / 2 * squared
            form -= s * (1 - mu**2) / 2 * inner(comm, psi, signs).real
            alpha = ratio.heavy**2 - ratio.beta * mu**2
            value += ratio.beta * norm(comm, phi) ** 2 + alpha * form
            error += alpha * (energy**2 + bound * squared / 2)
            zero_mode_weight += s * math.log(mu / ratio.heavy)
        return value + (zero_mode_weight * on.index if abs(zero_mode_weight) > 1e-14 else 0), error

    def _for_force(self, solver: OverlapSolver, ratio: _Ratio) -> Array:
        return _inverse(solver, ratio, lambda length: RESIDUAL_SHARE * self.tol * length)[1]

    def force(self, gauge: GaugeField) -> Array:
        on, solver = self._ready(gauge)

        def terms() -> Iterator[Term]:
            for ratio in self._ratios:
                psi = self._for_force(solver, ratio)
                yield ratio.chirality * (ratio.heavy**2 - ratio.mu**2) / 2, psi, psi

        return on.pull_back(summed_derivative(on.sign, terms(), self.tol, on.derivative))

    def physics(self) -> dict[str, Any]:
        return self.kernel.physics() | {"hmc_mu": sorted(self.mus)}


def _masses(name: str, given: float | Iterable[float]) -> tuple[float, ...]:
    for mu in (masses := as_list(given)):
        require_between(name, mu, 0, 1)
    return tuple(map(float, masses))


def _splits(given: float | Iterable[float] | str | None, mu: float, lightest: float) -> list[float]:
    if isinstance(given, str):
        if given != "auto":
            raise InputError(f"hasenbusch must be masses, None or 'auto'; not '{given}'")
        return [AUTOMATIC_HASENBUSCH] * (mu <= HEAVIEST_SPLIT)
    masses = sorted(set(_masses("a Hasenbusch mass", () if given is None else given)))
    if masses and masses[0] <= lightest:
        raise InputError(f"the Hasenbusch mass {masses[0]:g} must lie above the lightest flavour's")
    return [mass for mass in masses if mass > mu]


def _verified(
    solver: OverlapSolver, mu: float, b: Array, target: float, earlier: Outcome | None
) -> Outcome:
    solver.rho = rho_from_mu(mu)
    outcome = solver.solve_rows(b, target, *((earlier.x, earlier.residual) if earlier else ()))
    if outcome.failure:
        raise ConvergenceError(f"the solve at mu {mu:g} has not converged: {outcome.failure}")
    return outcome


def _inverse(
    solver: OverlapSolver, ratio: _Ratio, allowed: Callable[[float], float]
) -> tuple[Array, Array, float]:
    """phi, psi, and a bound on sqrt(e^+ A e) for its error e, within what is `allowed` for |phi|.

    A^-1 = ((1 + mu) P D_mu^-1 P - 1) / mu and |D_mu P e| <= |D_mu e|, so a residual r of D_mu gives
    the bound (1 + mu) |r| / mu. One of A itself gives |r| / mu.
    """
    if (phi := ratio.phi) is None:
        raise InputError("the action has no pseudofermion yet; call its refresh first")
    sign, mu, is_squared = solver.sign, ratio.mu, solver.method.system == "squared"
    gain, state = (1 if is_squared else 1 + mu) / mu, (id(sign), sign.state)
    earlier = ratio.solved[1] if ratio.solved and ratio.solved[0] == state else None
    outcome = _verified(solver, mu, phi, allowed(norm(sign.comm, phi)) / gain, earlier)
    ratio.solved = state, earlier or outcome
    x = sign.kernel.chirality.part(outcome.x, ratio.chirality)
    scale = 2 / (1 - mu)  # D_u / D_mu
    psi = scale**2 * x if is_squared else (gain * scale) * x - phi / mu
    return phi, psi, gain * (outcome.residual.size + outcome.residual.uncertainty)


def _heat_bath(solver: OverlapSolver, ratio: _Ratio, xi: Array) -> Array:
    """D_mu^+ (D_heavy^+)^-1 xi, where D_mu = a + b D_heavy and D^+ = gamma5 D gamma5."""
    sign, mu, heavy = solver.sign, ratio.mu, ratio.heavy
    gamma5 = sign.kernel.chirality.gamma5

    def dirac(mass: float, x: Array) -> Array:
        signs = sign.apply(x, NOISE_TOLERANCE, checking=True, allow_single=True)
        return (1 + mass) / 2 * x + (1 - mass) / 2 * gamma5(signs)

    if heavy == 1:
        return gamma5(dirac(mu, gamma5(xi)))
    b, scale = (1 - mu) / (1 - heavy), 2 / (1 - heavy)
    target = 10 * NOISE_TOLERANCE * norm(sign.comm, xi)
    if solver.method.system == "squared":
        inverse = scale**2 * dirac(heavy, _verified(solver, heavy, xi, target, None).x)
    else:
        inverse = scale * gamma5(_verified(solver, heavy, gamma5(xi), target, None).x)
    return b * xi + (mu - b * heavy) * inverse
