"""An approximate inverse of D_u from the Wilson operator.

Near its small eigenvalues, D_u is a multiple of a Wilson operator M' with a kappa of its own.
Elsewhere the real part of D_u^-1 is close to 1/2. So  D_u^-1 ~ W = a + b M'^-1,  and a, b and the
kappa are fitted on one noise vector.

M'^-1 is a fixed number of even-odd Gauss-Seidel sweeps in low precision.
Where the sub-lattices have odd extents, the sweeps are Jacobi's.
A kernel's clover term is part of M', and acts on the values of the sweep before.
"""

from typing import NamedTuple

import numpy as np

from petsc_overlap.operators.kernel import Hopping, Kernel
from petsc_overlap.runtime.events import event
from petsc_overlap.runtime.progress import warn
from petsc_overlap.runtime.vectors import Array, overlaps
from petsc_overlap.sign.polynomial import PolynomialSign

TRIAL_KAPPAS = np.arange(0.104, 0.25, 0.007).tolist()  # upward, until the fit gets worse
SWEEPS = 12


class Fit(NamedTuple):
    kappa: float
    a: float
    b: float


class WilsonInverse:
    """A `low_precision` one is linear to three digits only, which suits a flexible method."""

    relaxation = 1.0  # omega of the even-odd sweeps

    def __init__(self, q: Kernel, sweeps: int = SWEEPS, low_precision: bool = False) -> None:
        self._q, self.sweeps, self._low_precision = q, sweeps, low_precision
        self._is_even_odd = q.is_even_odd

    def apply(self, x: Array, fit: Fit) -> Array:
        """W x."""
        stencil, out = self._stencil(), np.empty_like(x)
        with event("WilsonPC"):
            source, scale = stencil.work_fields(len(x))[0], stencil.range_factor(x)
            stencil.pack(source, x, scale)
            scale *= self._invert(stencil, len(x), fit)
            stencil.unpack(out, source, 1 / scale)
        return out

    def squared_block(self, x: Array, half: int, fit: Fit) -> Array:
        """W W^H = W gamma5 W gamma5 on half spinors of the upper (0) or lower (1) spins."""
        stencil, result, chirality = self._stencil(), np.empty_like(x), 1 - 2 * half
        with event("WilsonPC"):
            for rows, images in zip(self._q.batches(x), self._q.batches(result), strict=True):
                source, scale = stencil.work_fields(len(rows))[0], stencil.range_factor(rows) / 4
                stencil.pack_half(source, rows, half, scale)
                scale *= self._invert(stencil, len(rows), fit)
                stencil.mix(source, (chirality, -chirality), source)
                scale *= self._invert(stencil, len(rows), fit)
                stencil.unpack_half(images, source, half, 1 / scale)
        return result

    def fit(self, sign: PolynomialSign, rho: float, given_kappa: float | None = None) -> Fit:
        """The kappa, a and b that best recover noise from D_u times that noise.

        If the sweeps or the polynomial diverge, W is a multiple of 1.
        """
        comm, noise = self._q.comm, self._q.random("wilson pc")
        basis = np.vstack([sign.unitary(noise, rho)] * 2)
        best, fitted = -np.inf, Fit(given_kappa or TRIAL_KAPPAS[0], 1 / rho, 0.0)
        for kappa in [given_kappa] if given_kappa else TRIAL_KAPPAS:
            with np.errstate(all="ignore"):
                basis[1:] = self.apply(basis[:1], Fit(kappa, 0.0, 1.0))
                gram, target = overlaps(comm, basis, basis).real, overlaps(comm, basis, noise).real
            if not np.isfinite(gram).all():
                if given_kappa:
                    warn(comm, f"the Wilson sweeps diverge at kappa {kappa:g}, and are left out")
                break
            a, b = comm.bcast(np.linalg.lstsq(gram, target[0], rcond=None)[0]).tolist()
            explained = a * target[0, 0] + b * target[0, 1]
            if explained <= best:
                break
            best, fitted = explained, Fit(kappa, a, b)
        return fitted

    def _stencil(self) -> Hopping:
        return self._q.fastest_packing() if self._low_precision else self._q.packing(single=True)

    def _invert(self, stencil: Hopping, columns: int, fit: Fit) -> float:
        """Replace the first work field by W times it, times the factor that is returned."""
        if not fit.b:
            return 1 / fit.a
        source, current, spare = stencil.work_fields(columns)
        omega = self.relaxation if stencil.has_parity else 1.0
        latest, update = source, ((1 - omega,) * 2, (omega * fit.kappa,) * 2, (omega, source))
        if not self._is_even_odd:  # a site's update then reads its own old value
            stencil.mix(current, (1, 1), source)
        for _ in range(self.sweeps):
            if stencil.has_parity:
                stencil.hop(current, latest, *update, parity=0)
                stencil.hop(current, current, *update, parity=1)
            else:
                current, spare = spare, current
                stencil.hop(current, latest, *update)
            latest = current
        factor = 1 / (abs(fit.a) + abs(fit.b))  # keeps the result within the stored type's range
        stencil.mix(source, (factor * fit.b,) * 2, current, (factor * fit.a, source))
        self._q.applications += self.sweeps * columns
        return factor
