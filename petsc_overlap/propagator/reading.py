"""A stored propagator of any release, contracted again without solving."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from petsc_overlap.contractions.contraction import ColumnSource, Contraction
from petsc_overlap.contractions.reported import (
    AVERAGE_KEYS,
    ERROR_KEYS,
    has_same_sinks,
    reported_mass,
    reported_pairs,
    with_reported,
)
from petsc_overlap.contractions.sources import Sources, grid_twist, occupied_slices
from petsc_overlap.formats.source import PathLike, as_path
from petsc_overlap.formats.stored.propagator import StoredPropagator
from petsc_overlap.lattice.boundary import phases_of
from petsc_overlap.lattice.gaussian import GaussianSmearing
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.lattice.provenance import Provenance
from petsc_overlap.overlap.problem import SPINOR_BYTES
from petsc_overlap.propagator.result import Propagator, place_of, stored_column
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.memory import require_memory
from petsc_overlap.runtime.progress import warn
from petsc_overlap.runtime.ranks import as_comm
from petsc_overlap.runtime.vectors import Array

RUN_KEYS = (
    "method",
    "resumed_columns",
    "iterations",
    "sign_applications",
    "wilson_applications",
    "setup_seconds",
    "solve_seconds",
)
NEEDED_KEYS = (*RUN_KEYS, "source_position", "lattice_bc", "ksp_rtol", "masses")
RESULT_KEYS = (*RUN_KEYS, "masses", "mixed_masses", "converged", "reason")
MODE_USES = {"low_mode_substitution": "substitution", "low_mode_average": "averaging"}


def read_propagator(
    path: PathLike,
    *,
    mu: float | None = None,
    keep: bool = True,
    comm: Any = None,
    rank_grid: Sequence[int] | None = None,
    sink_smearing: GaussianSmearing | None = None,
    sink_momenta: Iterable[Sequence[int]] = (),
    mixed_masses: bool = False,
) -> Propagator:
    """The propagator in a file of any release, on any number of ranks. Collective.

    `mu` reads that mass alone. With `keep=False` no mass stays in memory, and each `array(mu)`
    reads its own. The correlators are contracted afresh, with the sinks that the last three
    keywords choose as in `solve_propagator`. A `sink_smearing` must have its links.
    """
    comm, path = as_comm(comm), Path(as_path(path))
    stored = StoredPropagator.open(path, comm)
    lattice, saved = Lattice(stored.dims, comm, rank_grid), stored.settings
    if missing := [key for key in NEEDED_KEYS if key not in saved]:
        raise InputError(f"{path}: its settings lack '{missing[0]}'")
    places = list(range(len(stored.mus))) if mu is None else [place_of(mu, stored.mus)]
    mus = tuple(stored.mus[place] for place in places)
    spinors = 12 * (2 + mixed_masses + keep * len(places))
    require_memory(comm, spinors * SPINOR_BYTES * lattice.local_volume, f"reading {path}")
    contraction = _contraction(stored, lattice).with_sinks(sink_smearing, sink_momenta)
    columns: ColumnSource = partial(stored_column, stored, lattice, mus)
    if keep:
        columns = partial(_held, [[columns(m, c) for c in range(12)] for m in range(len(mus))])

    # What needs the operator is taken over from the run, if its sinks were the same.
    same_sinks = has_same_sinks(saved, contraction)
    with_modes = {key: bool(same_sinks and saved.get(key)) for key in MODE_USES}
    for key in (key for key in MODE_USES if saved.get(key) and not same_sinks):
        warn(
            comm,
            f"{path}: these sinks differ from the run's, so the correlators lack its low-mode "
            f"{MODE_USES[key]}; for that, pass the modes and the file to solve_propagator",
        )
    contraction = replace(contraction, lacks_modes=with_modes["low_mode_substitution"])
    norms, masses = contraction.sources.norms(), []
    for mass, place in enumerate(places):
        if contraction.lacks_modes:
            masses.append(reported_mass(saved["masses"][place], contraction))
            continue
        error = np.linalg.norm(stored.bounds[place] * norms) / (mus[mass] or math.nan)
        result = contraction.one_mass(
            *contraction.quark(columns, mass, mus[mass]),
            mus[mass],
            float(stored.residuals[place].max()),
            np.full(lattice.dims[3], error),
        )
        taken = (ERROR_KEYS + AVERAGE_KEYS) * same_sinks
        masses.append(with_reported(result, saved["masses"][place], taken))
    if mixed_masses and contraction.lacks_modes and len(mus) > 1:
        pairs = reported_pairs(saved, contraction)
    else:
        pairs = contraction.all_pairs(columns, mus) if mixed_masses else []
    targets = np.maximum(saved["ksp_rtol"], saved.get("ksp_atol", 0) / np.where(norms, norms, 1))
    reason = f"read from {path}"
    if misses := int((~(stored.bounds[places] <= targets)).sum()):
        reason = f"{misses} solution(s) in {path} miss the tolerance; run the propagator again"
        warn(comm, reason)
    settings = {
        k: v for k, v in saved.items() if k not in RESULT_KEYS and not k.startswith("sink_")
    }
    for key in settings.keys() & {"overlap_mu", "overlap_rho", "quark_mass"}:
        settings[key] = [settings[key][place] for place in places]
    return Propagator(
        lattice=lattice,
        mus=mus,
        true_residuals=stored.residuals[places],
        converged=not misses,
        reason=reason,
        masses=masses,
        mixed_masses=pairs,
        settings=settings
        | contraction.settings()
        | with_modes
        | {"propagator_mixed_masses": mixed_masses},
        _column=columns,
        _contraction=contraction,
        **{key: saved[key] for key in RUN_KEYS},
    )


def _contraction(stored: StoredPropagator, lattice: Lattice) -> Contraction:
    sources = Sources(lattice, stored.source(lattice), stored.smeared_source(lattice))
    saved, (*place, time) = stored.settings, stored.settings["source_position"]
    # Release c602bcb counted from slice 0 for a source from a file, wherever that lay.
    if "source_position" not in saved.get("options", ["source_position"]):
        time = slices[0] if len(slices := occupied_slices(lattice, sources.pattern)) == 1 else time
    bc, grid = saved.get("lattice_phases", saved["lattice_bc"]), saved.get("source_grid")
    cuts = [] if saved.get("open_slice") is None else [saved["open_slice"]]
    untwisted = any(grid_twist(grid, phases_of(bc))) and "source_twist" not in saved
    if untwisted:
        warn(
            lattice.comm,
            f"{stored.path}: its grid source lacks the boundary's phases, so its nucleon is "
            "undefined; the mesons are right, and a new file gives both",
        )
    return Contraction(
        sources,
        (*place, time),
        bc,
        saved.get("open_slices", [(), (), (), cuts]),
        grid and tuple(grid),
        Provenance.stored(saved),
        has_nucleon=not untwisted,
    )


def _held(held: list[list[Array]], mass: int, column: int) -> Array:
    return held[mass][column]
