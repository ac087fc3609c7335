"""Local meson correlators at zero momentum, from a propagator's columns.

With S = (D_mu^-1 - 1) b / (1 - mu), which obeys S(0, x) = gamma5 S(x, 0)^H gamma5,
    C(t) = -sum over x of tr[gamma5 G_sink S gamma4 G_source^H gamma4 gamma5 S^H].
"""

from dataclasses import dataclass

import numpy as np

from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.lattice.spin import GAMMA, GAMMA5
from petsc_overlap.measure.slice_errors import pion_error, undecided
from petsc_overlap.overlap.masses import rho_as_given
from petsc_overlap.runtime.ranks import total
from petsc_overlap.runtime.results import Result
from petsc_overlap.runtime.vectors import Array

SPACE, TIME = GAMMA[:3], GAMMA[3]
# Each channel is the mean over its matrices.
CHANNELS = {
    "pseudoscalar": [GAMMA5],
    "scalar": [np.eye(4)],
    "vector": list(SPACE),
    "vector_t": [TIME],
    "axial": [gamma @ GAMMA5 for gamma in SPACE],
    "axial_t": [TIME @ GAMMA5],
    "tensor": [SPACE[i] @ SPACE[i - 1] for i in range(3)],
    "tensor_t": [gamma @ TIME for gamma in SPACE],
}


# Column 3 spin + colour. A colour's four spins come together, since the mesons mix them.
BY_COLOUR = [[3 * spin + colour for spin in range(4)] for colour in range(3)]


@dataclass(frozen=True)
class MassCorrelators(Result):
    """One entry of the `propagator` report's `masses`. An undefined value is NaN."""

    mu: float
    rho: float
    true_residual: float
    pion: Array
    pion_error: Array
    undecided_slices: list[int]
    pion_unsubtracted: Array
    effective_mass: Array
    ward_identity_mass: Array
    mesons: dict[str, Array]
    pion_averaged: Array | None = None
    mesons_averaged: dict[str, Array] | None = None


def vertices(sink: Array, source: Array) -> tuple[Array, Array]:
    """The spin matrices L and R of C = -tr[L S R S^H]."""
    return GAMMA5 @ sink, TIME @ source.conj().T @ TIME @ GAMMA5


class Correlators:
    """Sums over source colours for one mass. Times count from `source_time`."""

    def __init__(self, lattice: Lattice, mu: float, source_time: int) -> None:
        self._lattice, self._mu, self._source_time = lattice, mu, source_time
        extent = lattice.dims[3]
        self._times = (lattice.origin[3] + np.arange(lattice.local_dims[3]) - source_time) % extent
        # [t, sink spin, source spin, and the same two of the conjugate]
        self._products = np.zeros((extent, 4, 4, 4, 4), complex)
        self.pion_unsubtracted = np.zeros(extent)

    def add_colour(self, columns: Array, sources: Array) -> None:
        """Add the four spins of one source colour: the rows D_mu^-1 b and b. Collective."""
        by_time = (4, len(self._times), -1, 4, 3)
        columns, sources = columns.reshape(by_time), sources.reshape(by_time)
        products, plain = np.zeros_like(self._products), np.zeros_like(self.pion_unsubtracted)
        for local, time in enumerate(self._times):
            plain[time] = np.linalg.norm(columns[:, local]) ** 2
            subtracted = (columns[:, local] - sources[:, local]) / (1 - self._mu)
            spins = subtracted.transpose(2, 0, 1, 3).reshape(16, -1)
            products[time] = (spins @ spins.conj().T).reshape(4, 4, 4, 4)
        self._products += total(self._lattice.comm, products)
        self.pion_unsubtracted += total(self._lattice.comm, plain)

    def between(self, sink: Array, source: Array) -> Array:
        left, right = vertices(sink, source)
        return -np.einsum("ca,tabcd,bd->t", left, self._products, right).real

    def channel(self, name: str) -> Array:
        return np.mean([self.between(gamma, gamma) for gamma in CHANNELS[name]], axis=0)

    def ward_identity_mass(self) -> Array:
        """d_t <A_t P> / (2 <P P>), with the symmetric difference."""
        mixed = self.between(TIME @ GAMMA5, GAMMA5)
        with np.errstate(divide="ignore", invalid="ignore"):
            return (np.roll(mixed, -1) - np.roll(mixed, 1)) / (4 * self.channel("pseudoscalar"))

    def result(
        self, residuals: Array, spinor_errors: Array, open_slice: int | None
    ) -> MassCorrelators:
        """`open_slice` is the one before an open boundary, across which no difference is taken."""
        pion = self.channel("pseudoscalar")
        error, masses = (
            pion_error(pion, self._mu, spinor_errors),
            np.array([effective_mass(pion), self.ward_identity_mass()]),
        )
        if open_slice is not None:
            masses[:, (open_slice - self._source_time + np.arange(2)) % len(pion)] = np.nan
        return MassCorrelators(
            mu=self._mu,
            rho=rho_as_given(self._mu),
            true_residual=float(residuals.max()),
            pion=pion,
            pion_error=error,
            undecided_slices=undecided(pion, error),
            pion_unsubtracted=self.pion_unsubtracted,
            effective_mass=masses[0],
            ward_identity_mass=masses[1],
            mesons={name: self.channel(name) for name in CHANNELS},
        )


def effective_mass(correlator: Array) -> Array:
    """arccosh((C(t - 1) + C(t + 1)) / (2 C(t))), exact for one cosh; NaN where it has none."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.arccosh((np.roll(correlator, 1) + np.roll(correlator, -1)) / (2 * correlator))
