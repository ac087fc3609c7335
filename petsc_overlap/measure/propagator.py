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
from petsc_overlap.measure.sources import column_norms, occupied_slices
from petsc_overlap.overlap.problem import SPINOR_BYTES
from petsc_overlap.runtime.errors import InputError, require_instance
from petsc_overlap.runtime.memory import require_memory
from petsc_overlap.runtime.ranks import as_comm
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
    stored = StoredPropagator.open(path, comm)
    lattice, saved = Lattice(stored.dims, comm, rank_grid), stored.settings
    if missing := [key for key in (*RUN_KEYS, "source_position", "masses") if key not in saved]:
        raise InputError(f"{path}: its settings lack '{missing[0]}'")
    places = list(range(len(stored.mus))) if mu is None else [place_of(mu, stored.mus)]
    mus = tuple(stored.mus[place] for place in places)
    spinors = 12 * (2 + keep * len(places))
    require_memory(comm, spinors * SPINOR_BYTES * lattice.local_volume, f"reading {path}")
    source: ColumnSource = partial(stored_column, stored, lattice, mus)
    if keep:
        source = partial(held_column, [[source(m, c) for c in range(12)] for m in range(len(mus))])
    pattern, time, masses = stored.source(lattice), saved["source_position"][3], []
    # Release c602bcb counted from slice 0 for a source from a file, wherever that lay.
    if "source_position" not in saved.get("options", ["source_position"]):
        time = slices[0] if len(slices := occupied_slices(lattice, pattern)) == 1 else time
    for mass, place in enumerate(places):
        sums = Correlators(lattice, mus[mass], time)
        for spins in BY_COLOUR:
            sums.add_colour(np.array([source(mass, c) for c in spins]), diluted(pattern, spins))
        error = np.linalg.norm(stored.bounds[place] * column_norms(lattice, pattern))
        errors = np.full(lattice.dims[3], error / (mus[mass] or math.nan))
        result = sums.result(stored.residuals[place], errors, saved.get("open_slice"))
        masses.append(_with_reported(result, saved["masses"][place]))
    own = (*RUN_KEYS, "masses", "converged", "reason")
    settings = {key: value for key, value in saved.items() if key not in own}
    for key in settings.keys() & {"overlap_mu", "overlap_rho", "quark_mass"}:
        settings[key] = [settings[key][place] for place in places]
    return Propagator(
        lattice=lattice,
        mus=mus,
        true_residuals=stored.residuals[places],
        converged=saved.get("converged", False),
        reason=f"read from {path}",
        masses=masses,
        settings=settings,
        _column=source,
        **{key: saved[key] for key in RUN_KEYS},
    )


def _with_reported(mass: MassCorrelators, reported: dict[str, Any]) -> MassCorrelators:
    """Low-mode averages and the finer error bounds need the operator, so they are taken over."""
    if reported.get("mesons_averaged"):
        mesons = {name: np.array(v, float) for name, v in reported["mesons_averaged"].items()}
        mass = replace(mass, pion_averaged=mesons["pseudoscalar"], mesons_averaged=mesons)
    if "pion_error" in reported:
        error = np.array(reported["pion_error"], float)
        mass = replace(mass, pion_error=error, undecided_slices=reported["undecided_slices"])
    return mass


def stored_column(
    stored: StoredPropagator, lattice: Lattice, mus: Sequence[float], mass: int, column: int
) -> Array:
    return stored.column(lattice, stored.mus.index(mus[mass]), column)


def held_column(held: Any, mass: int, column: int) -> Array:
    return held[mass][column]
