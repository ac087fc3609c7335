"""Two extra Wilson quarks and their twisted ghosts, which keep Q from zero (hep-lat/0607020).

The weight det Q^2 / det(Q^2 + t^2) has the action phi^+ (1 + t^2 Q^-2) phi, with
phi = (Q + i t)^-1 Q xi. With x = Q^-2 phi, it changes by -2 t^2 Re x^+ dQ (Q x).
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from petsc_overlap.actions.action import Action
from petsc_overlap.actions.kernel import DiracKernel, KernelOnField, WilsonKernel
from petsc_overlap.lattice.gauge import GaugeField
from petsc_overlap.runtime.arguments import checked
from petsc_overlap.runtime.errors import ConvergenceError, InputError, require_between
from petsc_overlap.runtime.vectors import Array, inner, norm
from petsc_overlap.sign.multishift import shifted_solutions

DEFAULT_TWIST = 0.2
EXACT_TOLERANCE = 1e-11  # of the solves for the pseudofermion and for the value
STAGE_REDUCTION = 1e-4  # what one solve in single precision gains
ROUNDING = 1e-13  # of a residual, relative to the solution
FORCE_RESIDUAL_SHARE = 0.1


@checked
class TopologyFixing(Action):
    """Extra Wilson quarks whose determinant repels the eigenvalues of Q from zero.

    The weight is det Q^2 / det(Q^2 + t^2). The exact dynamics then keeps the index, and a
    trajectory whose finite steps have changed it is rejected. The sign function also gets cheaper.

    Parameters
    ----------
    kernel : DiracKernel
        The kernel Q, which should be the same object as that of the overlap quarks.
    twist : float, optional
        The twisted mass of the ghosts, in lattice units, with t = 2 kappa `twist`. For a kernel of
        your own it is t itself. Default: 0.2.
    tol : float, optional
        About the relative error of the force. Default: 1e-5.
    """

    name = "topology fixing"

    @checked
    def __init__(
        self, kernel: DiracKernel, twist: float = DEFAULT_TWIST, *, tol: float = 1e-5
    ) -> None:
        require_between("the twisted mass", twist, 0)
        require_between("the tolerance of the force", tol, 0, 1)
        self.kernel, self.twist, self.tol = kernel, float(twist), tol
        self._t = twist * (2 * kernel.kappa if isinstance(kernel, WilsonKernel) else 1)
        self._phi: Array | None = None
        kernel.keeps_index = True

    def refresh(self, gauge: GaugeField, noise: Callable[[], Array]) -> None:
        on = self.kernel.on(gauge)
        q, xi = on.sign.q, noise().reshape(1, -1)
        t = self._t / q.unit
        x = self._solve(on, q.apply(xi), t**2, EXACT_TOLERANCE)[0]
        self._phi, self._index = q.apply(x) - 1j * t * x, on.index

    @property
    def _pseudofermion(self) -> Array:
        if self._phi is None:
            raise InputError("the action has no pseudofermion yet; call its refresh first")
        return self._phi

    def value(self, gauge: GaugeField) -> tuple[float, float]:
        """With x + e for Q^-2 phi, the form 2 Re phi^+ x - |Q x|^2 is too low by |Q e|^2."""
        on, phi = self.kernel.on(gauge), self._pseudofermion
        q, comm = on.sign.q, on.sign.comm
        x, residual = self._solve(on, phi, 0.0, EXACT_TOLERANCE)
        form = 2 * inner(comm, phi, x).real - norm(comm, q.apply(x)) ** 2
        error = (self._t * residual / (0.9 * on.least_modulus())) ** 2
        return norm(comm, phi) ** 2 + (self._t / q.unit) ** 2 * form, error

    def force(self, gauge: GaugeField) -> Array:
        on = self.kernel.on(gauge)
        q, x = (
            on.sign.q,
            self._solve(on, self._pseudofermion, 0, FORCE_RESIDUAL_SHARE * self.tol)[0],
        )
        return on.pull_back(2 * self._t**2 / q.unit**3 * on.derivative(x, q.apply(x)))

    def allows(self, gauge: GaugeField) -> bool:
        return self.kernel.on(gauge).index == self._index

    def physics(self) -> dict[str, Any]:
        return self.kernel.physics() | {"hmc_twist": self.twist}

    def _solve(self, on: KernelOnField, b: Array, shift: float, rtol: float) -> tuple[Array, float]:
        """(Q^2 + shift)^-1 b by defect correction, in single precision while that gains."""
        q, shifts, single = on.sign.q, np.array([shift], float), True
        single &= q.packing(single).dtype != float
        x, r = np.zeros_like(b), b
        target = rtol * (size := norm(q.comm, b))
        while size > max(target, ROUNDING * norm(q.comm, x)):
            aim = max(target / size / 2, STAGE_REDUCTION * single)
            x += shifted_solutions(q, shifts, np.ones(1), r, aim, single, self.kernel.max_it)[0]
            r = b - q.apply(q.apply(x)) - shift * x
            before, size = size, norm(q.comm, r)
            if not (size < 0.7 * before or single):
                raise ConvergenceError("the solve with Q^2 for the topology fixing has stalled")
            single &= size < 0.1 * before
        return x, size
