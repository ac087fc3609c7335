"""A propagator before its contractions: what solving and reading both give."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from petsc_overlap.contractions.contraction import ColumnSource, Contraction
from petsc_overlap.formats.stored.propagator import StoredPropagator
from petsc_overlap.lattice.gaussian import Smearer
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.overlap_eigenpairs.eigenpairs import OverlapEigenpairs
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.vectors import Array

# Where a file's settings keep `Solutions.slice_errors`.
SLICE_ERRORS_KEY = "solution_slice_errors"
MODE_USES = {"low_mode_substitution": "substitution", "low_mode_average": "averaging"}


@dataclass(frozen=True)
class StoredColumns:
    """The solutions of those masses, each read from the file when it is asked for."""

    stored: StoredPropagator
    lattice: Lattice
    mus: Sequence[float]

    def __call__(self, mass: int, column: int) -> Array:
        return self.stored.solution(self.lattice, self.mus[mass], column)[0]


def residual_targets(rtol: float, atol: float, source_norms: Array) -> Array:
    """The relative residual that each column must reach."""
    return np.maximum(rtol, atol / np.where(source_norms, source_norms, 1))


def uniform_errors(
    bounds: Array, source_norms: Array, floors: Sequence[float], extent: int
) -> Array:
    """|error| <= |residual| / floor on every slice, for a floor under each mass's |D_mu|."""
    errors = np.linalg.norm(bounds * source_norms, axis=1) / [floor or np.nan for floor in floors]
    return np.repeat(errors[:, None], extent, axis=1)


def stored_errors(saved: Mapping[str, Any], mus: Sequence[float], otherwise: Array) -> Array:
    """The errors that the run found, which may be smaller. Older files lack them."""
    if SLICE_ERRORS_KEY not in saved:
        return otherwise
    return np.array([saved[SLICE_ERRORS_KEY][saved["overlap_mu"].index(mu)] for mu in mus], float)


@dataclass(frozen=True)
class Work:
    """The report's account of the solves."""

    method: str
    resumed_columns: int
    iterations: int
    sign_applications: int
    wilson_applications: int
    setup_seconds: float
    solve_seconds: float


@dataclass(frozen=True)
class Solutions:
    """D_mu^-1 b for twelve sources and several masses, with their evidence.

    `residuals` is indexed [mass, column], and `slice_errors`, which bounds the error of all columns
    on each time slice from the source's, [mass, t]. `identity` names the operator and the source.
    `modes` are whole eigenspaces for averaging or substitution, and `source_smearer` is what they
    need of the source; a file holds neither. `reported` is the report in the file, if the solutions
    are that file's own.
    """

    mus: tuple[float, ...]
    held: ColumnSource | None
    residuals: Array
    slice_errors: Array
    converged: bool
    reason: str
    work: Work
    settings: dict[str, Any]
    identity: dict[str, Any]
    contraction: Contraction
    substitutes: bool = False
    modes: OverlapEigenpairs | None = None
    source_smearer: Smearer | None = None
    reported: dict[str, Any] | None = None

    @property
    def is_refined(self) -> bool:
        """Whether the solves were to make every time slice accurate."""
        return bool(self.settings.get("propagator_every_slice"))

    @property
    def column(self) -> ColumnSource:
        if self.held is None:
            raise InputError("with keep=False and no finished file, only the correlators remain")
        return self.held
