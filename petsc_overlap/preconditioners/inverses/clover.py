"""An approximate inverse of D_u from the clover operator.

The overlap operator is O(a) improved, so its low modes are much closer to those of a clover
operator than to those of Wilson's. For a light quark, the kappa of M' = 1 - kappa H in
W = a + b M'^-1 must lie just below the critical one, which white noise cannot tell. On a smooth
vector v, the condition W D_u v = v reads

    (a + b) D_u v - v = kappa H (a D_u v - v),

and its component along v gives kappa.
"""

from typing import NamedTuple

import numpy as np

from petsc_overlap.lattice.clover import blocks_in_temporal_gauge
from petsc_overlap.operators.wilson import Wilson
from petsc_overlap.preconditioners.inverses.wilson import SWEEPS, Fit, WilsonInverse
from petsc_overlap.runtime.vectors import Array, inner, norm
from petsc_overlap.sign.polynomial import PolynomialSign
from petsc_overlap.stencil.stencil import Stencil

# All of these are tuned with benchmarks/light.py, and decide the speed alone.
RELAXATION = 1.22  # on unit links the sweeps diverge from 4/3 on
INVERSE_ITERATIONS = 4  # that make noise smooth
SMOOTH_LIMIT = 0.12  # of Re <v, 1 + gamma5 sign(Q)> v, which is 1 on average over the spectrum
KAPPA_MARGIN = 0.992  # since the lowest modes lie below the smooth vector
RESIDUAL_LIMIT = 2.0  # the sweeps move a critical mode's residual to one parity, which gives 1.4
# The sweeps times 1 - kappa <H>; and their limit, beyond which they cost more than sign(Q) saves.
SWEEPS_TIMES_GAP, LEAST_SWEEPS, SWEEPS_PER_DEGREE, MOST_SWEEPS = 0.4, 10, 0.35, 60


class _Probe(NamedTuple):
    """A smooth unit vector, and the expectation values of H, U = gamma5 sign(Q) and H U in it."""

    vector: Array
    hopping: float
    unitary: float
    product: float


class CloverInverse(WilsonInverse):
    """Its M' has the coefficient `csw`, whatever that of the kernel is, and over-relaxed sweeps."""

    relaxation = RELAXATION

    def __init__(self, q: Wilson, csw: float, low_precision: bool) -> None:
        super().__init__(q, LEAST_SWEEPS, low_precision)
        self.csw, self._is_even_odd = csw, False
        own = q.fastest_packing() if low_precision else q.packing(single=True)
        self._own = own if csw == q.csw else own.with_clover(blocks_in_temporal_gauge(q.gauge, csw))
        self._probe: _Probe | None = None

    def _stencil(self) -> Stencil:
        return self._own

    def tuned(self, sign: PolynomialSign, rho: float) -> tuple[Fit, int]:
        """The fit and the number of sweeps. They are those for noise if there are no slow modes."""
        self.sweeps = LEAST_SWEEPS
        _, a, b = on_noise = self.fit(sign, rho)
        self._probe = self._probe or self._probed(sign, on_noise.kappa)
        v, h, u, hu = self._probe
        if not 1 + u < SMOOTH_LIMIT:
            return on_noise, LEAST_SWEEPS
        kappa = KAPPA_MARGIN * ((a + b) * (rho + u) - 1) / (a * (rho * h + hu) - h)
        if not (kappa > 0 and kappa * h < 1):
            return on_noise, LEAST_SWEEPS
        most = min(LEAST_SWEEPS + SWEEPS_PER_DEGREE * sign.degree, MOST_SWEEPS)
        self.sweeps = round(min(max(SWEEPS_TIMES_GAP / (1 - kappa * h), LEAST_SWEEPS), most))
        # An exceptional mode beyond the critical kappa, or a rough field, shows in the residual.
        x = self.apply(v, Fit(kappa, 0.0, 1.0))
        converges = norm(self._q.comm, v - x + kappa * self._hopping(x)) < RESIDUAL_LIMIT
        return (Fit(kappa, a, b), self.sweeps) if converges else (on_noise, LEAST_SWEEPS)

    def _probed(self, sign: PolynomialSign, kappa: float) -> _Probe:
        comm, v = self._q.comm, self._q.random("smooth vector").astype(np.complex64)
        self.sweeps = SWEEPS
        for _ in range(INVERSE_ITERATIONS):
            v = self.apply(v, Fit(kappa, 0.0, 1.0))
            with np.errstate(invalid="ignore"):  # a NaN fails the caller's tests
                v /= norm(comm, v)
        unitary = sign.unitary(v, 0.0)
        images = self._hopping(v), unitary, self._hopping(unitary)
        return _Probe(v, *(inner(comm, v, image).real for image in images))

    def _hopping(self, x: Array) -> Array:
        """H x."""
        stencil, out = self._own, np.empty_like(x)
        (field, image, _), scale = stencil.work_fields(len(x)), stencil.range_factor(x)
        stencil.pack(field, x, scale)
        stencil.hop(image, field, (0, 0), (1, 1))
        stencil.unpack(out, image, 1 / scale)
        self._q.applications += len(x)
        return out
