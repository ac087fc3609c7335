"""A propagator as a result: just solved, or read from a file."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from petsc_overlap.formats.source import PathLike, as_path
from petsc_overlap.formats.stored.propagator import StoredPropagator
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.lattice.sources import diluted
from petsc_overlap.measure.correlators import BY_COLOUR, Correlators, MassCorrelators
from petsc_overlap.overlap.problem import SPINOR_BYTES
from petsc_overlap.runtime.errors import InputError, require_instance
from petsc_overlap.runtime.memory import require_memory
from petsc_overlap.runtime.ranks import as_comm, on_root
from petsc_overlap.runtime.results import Result
from petsc_overlap.runtime.vectors import Array

ColumnSource = Callable[[int, int], Array]  # the spinor of a mass and a column, by their numbers
RUN_KEYS = (
    "method",
    "resumed_columns",
    "iterations",
    "sign_applications",
    "wilson_applications",
    "setup_seconds",
    "solve_seconds",
)


@dataclass(frozen=True)
class Propagator(Result):
    """D_mu^-1 on 12 sources for each of `mus`, with the keys of the `propagator` report.

    `true_residuals` is indexed [mass, 3 spin + colour of the source]. For a propagator that was
    read, the counts and times are those of the run that wrote the file.
    """

    unreported = ("lattice", "mus", "true_residuals")

    lattice: Lattice
    mus: tuple[float, ...]
    true_residuals: Array
    converged: bool
    reason: str
    method: str
    resumed_columns: int
    iterations: int
    sign_applications: int
    wilson_applications: int
    setup_seconds: float
    solve_seconds: float
    masses: list[MassCorrelators]
    settings: dict[str, Any]
    _column: ColumnSource | None = field(repr=False)

    def array(self, mu: float) -> Array:
        """This rank's block of D_mu^-1 b, as (T, Z, Y, X, 4, 3, 4, 3) with the sink first.

        It is a new array. Collective if it comes from a file, as after `keep=False`.
        """
        mass = place_of(mu, self.mus)
        if self._column is None:
            raise InputError("with keep=False and no finished file, only the correlators remain")
        block = np.empty((12 * self.lattice.local_volume, 12), complex)
        for column in range(12):
            block[:, column] = self._column(mass, column)
        return block.reshape(*self.lattice.local_dims[::-1], 4, 3, 4, 3)


def place_of(mu: float, mus: Sequence[float]) -> int:
    """Where `mu` stands among `mus`, up to rounding."""
    if isinstance(mu, Real):
        place = int(np.argmin(np.abs(np.array(mus) - float(mu))))
        if math.isclose(mus[place], mu, rel_tol=1e-9):
            return place
    raise InputError(f"the propagator has no mu {mu}, only {', '.join(f'{m:.12g}' for m in mus)}")


def meson_correlators(propagator: Propagator, mu: float) -> dict[str, Array]:
    """The channels of the report's `mesons`, each over time from the source's slice."""
    require_instance("the propagator", propagator, Propagator)
    mesons = propagator.masses[place_of(mu, propagator.mus)].mesons
    return {name: values.copy() for name, values in mesons.items()}


def read_propagator(
    path: PathLike,
    *,
    mu: float | None = None,
    keep: bool = True,
    comm: Any = None,
    rank_grid: Sequence[int] | None = None,
) -> Propagator:
    """The propagator in a file of any release, on any number of ranks. Collective.

    `mu` reads that mass alone. With `keep=False` no mass stays in memory, and each `array(mu)`
    reads its own. The correlators are contracted afresh from the stored spinors.
    """
    comm, path = as_comm(comm), Path(as_path(path))
    stored = on_root(comm, lambda: StoredPropagator.describe(path))
    lattice, saved = Lattice(stored.dims, comm, rank_grid), stored.settings
    if missing := [key for key in (*RUN_KEYS, "source_position") if key not in saved]:
        raise InputError(f"{path}: its settings lack '{missing[0]}'")
    places = list(range(len(stored.mus))) if mu is None else [place_of(mu, stored.mus)]
    spinors = 12 * (2 + keep * len(places))
    require_memory(comm, spinors * SPINOR_BYTES * lattice.local_volume, f"reading {path}")

    def column(mass: int, number: int) -> Array:
        return stored.column(lattice, places[mass], number)

    if keep:
        held = [[column(mass, number) for number in range(12)] for mass in range(len(places))]
    source = partial(held_column, held) if keep else column
    pattern, masses = stored.source(lattice), []
    for mass, place in enumerate(places):
        sums = Correlators(lattice, stored.mus[place], saved["source_position"][3])
        for spins in BY_COLOUR:
            sums.add_colour(np.array([source(mass, c) for c in spins]), diluted(pattern, spins))
        masses.append(_with_averages(sums.result(stored.residuals[place]), saved, place))
    own = (*RUN_KEYS, "masses", "converged", "reason")
    settings = {key: value for key, value in saved.items() if key not in own}
    for key in settings.keys() & {"overlap_mu", "overlap_rho", "quark_mass"}:
        settings[key] = [settings[key][place] for place in places]
    return Propagator(
        lattice=lattice,
        mus=tuple(stored.mus[place] for place in places),
        true_residuals=stored.residuals[places],
        converged=saved.get("converged", False),
        reason=f"read from {path}",
        masses=masses,
        settings=settings,
        _column=source,
        **{key: saved[key] for key in RUN_KEYS},
    )


def _with_averages(mass: MassCorrelators, saved: dict[str, Any], place: int) -> MassCorrelators:
    """Low-mode averages need the modes, so they come from the stored report."""
    if not saved.get("low_mode_average"):
        return mass
    mesons = {n: np.array(v, float) for n, v in saved["masses"][place]["mesons_averaged"].items()}
    return replace(mass, pion_averaged=mesons["pseudoscalar"], mesons_averaged=mesons)


def held_column(held: Any, mass: int, column: int) -> Array:
    return held[mass][column]
