"""One run of a propagator: the solves that are left to do, and then the contractions."""

import math
import time
from dataclasses import replace
from typing import Any

import numpy as np

from petsc_overlap.contractions.averaging import averaged
from petsc_overlap.contractions.contraction import Contraction
from petsc_overlap.contractions.low_part import LowPart
from petsc_overlap.contractions.reported import ERROR_KEYS, has_same_sinks, with_reported
from petsc_overlap.contractions.slice_errors import local_errors
from petsc_overlap.contractions.sources import Sources, occupied_slices
from petsc_overlap.formats.stored.resuming import PropagatorFile
from petsc_overlap.lattice.gaussian import Smearer
from petsc_overlap.overlap.sign import Sign
from petsc_overlap.propagator.column_store import ORDER, ColumnStore
from petsc_overlap.propagator.columns import ColumnSolver
from petsc_overlap.propagator.groups import (
    MODE_SPINORS,
    admit_groups,
    groups_that_pay,
    solve_in_groups,
)
from petsc_overlap.propagator.result import Propagator
from petsc_overlap.runtime.progress import Progress, notice
from petsc_overlap.runtime.vectors import Array
from petsc_overlap.solvers.every_slice import slice_norms
from petsc_overlap.solvers.row_solver import MET
from petsc_overlap.solvers.solver import OverlapSolver

SOLVER_KEYS = ("sign_", "ksp_", "overlap_", "preconditioner")


def _same_pion(saved: dict[str, Any], contraction: Contraction) -> bool:
    same_time = saved["source_position"][3] == contraction.position[3]
    plain = not saved.get("low_mode_substitution")
    return same_time and plain and has_same_sinks(saved, contraction)


class Run:
    def __init__(
        self,
        sign: Sign,
        checked: OverlapSolver,
        mus: tuple[float, ...],
        settings: dict[str, Any],
        store: ColumnStore,
        spinors: float,
    ) -> None:
        """`spinors` is the memory that the solves need, without modes."""
        self._spinors = spinors
        self._sign, self._checked, self._mus = sign, checked, mus
        self._settings, self._store, self._lattice = settings, store, sign.kernel.lattice
        together = settings["propagator_method"] == "multimass"
        self._solver = ColumnSolver(checked, mus, together, settings["propagator_every_slice"])
        self._needs_modes = settings["low_mode_average"] or settings["low_mode_substitution"]

    def solve(self, sources: Sources, stored: PropagatorFile | None) -> None:
        sign, solver, method = self._sign, self._solver, self._checked.method
        self._norms = sources.norms()
        targets = np.maximum(method.rtol, method.atol / np.where(self._norms, self._norms, 1))
        bounds = self._store.resume(stored)
        open_solves = (bounds > targets) | solver.every_slice
        done = ~open_solves.any(axis=0)
        if stored and np.isfinite(bounds).any():
            used = f"{(bounds <= targets).sum()} of {bounds.size} stored solutions"
            notice(
                sign.comm, f"note: {stored.path}: using {used}; {done.sum()} of 12 columns are done"
            )
        nothing_to_do = done.all() and not self._needs_modes
        finished = stored.finished_with(bounds) if stored and nothing_to_do else None
        self._finished = finished
        started, signs = time.perf_counter(), sign.applications
        if not finished:
            solver.set_up(open_solves)
        ready, products = time.perf_counter(), sign.q.applications
        self._solve_columns([c for c in ORDER if not done[c]], targets, stored)
        self._counts: dict[str, Any] = {
            "method": finished.settings["method"] if finished else str(solver.method),
            "resumed_columns": int(done.sum()),
            "iterations": solver.iterations,
            "sign_applications": sign.applications - signs,
            "wilson_applications": round(sign.q.applications - products),
            "setup_seconds": ready - started,
            "solve_seconds": time.perf_counter() - ready,
        }
        if finished:  # the choices of the run that solved it, at no cost
            saved = finished.settings
            earlier = {
                k: saved[k] for k in saved if k.startswith(SOLVER_KEYS) and k not in self._counts
            }
            self._settings = (
                earlier | self._settings | {"ksp_rtol": method.rtol, "ksp_atol": method.atol}
            )
        else:
            self._settings = self._settings | self._checked.settings(solver.method, targets.min())

    def _solve_columns(
        self, missing: list[int], targets: Array, stored: PropagatorFile | None
    ) -> None:
        solver, settings, lattice = self._solver, self._settings, self._lattice
        count, width = settings["propagator_groups"], settings["propagator_columns"]
        if missing:
            modes = len(self._sign.set_up().modes) + len(self._checked.basis or ())
            spinors = self._spinors + MODE_SPINORS * modes
            admit_groups(lattice, count, spinors)
            count = count or groups_that_pay(
                lattice, len(missing), spinors, self._checked.options.watch_a_ksp
            )
        if missing and count > 1:
            width = solve_in_groups(count, solver, self._store, missing, targets, width, stored)
        else:
            width = width or self._sign.kernel.block_width
            self._store.solve(solver, missing, targets, width, stored)
        settings.update(propagator_groups=count or 1, propagator_columns=width)

    def contract(self, contraction: Contraction, at_source: Smearer | None) -> Propagator:
        store, basis, failure = self._store, self._checked.basis, self._solver.failure
        low = (
            LowPart(basis, at_source, contraction.smearer) if basis and self._needs_modes else None
        )
        if self._settings["low_mode_substitution"]:
            contraction = replace(contraction, substituted=low)
        masses = []
        with Progress(self._lattice.comm, "contractions") as progress:
            for mass, mu in enumerate(self._mus):
                claims = float(store.residuals[mass].max()), self._errors(contraction, mass)
                masses.append(
                    contraction.one_mass(*contraction.quark(store.column, mass, mu), mu, *claims)
                )
                progress.update(len(masses) / len(self._mus))
        if (old := self._finished) and _same_pion(old.settings, contraction):
            reported = [old.settings["masses"][old.mus.index(mu)] for mu in self._mus]
            masses = [
                with_reported(*pair, ERROR_KEYS) for pair in zip(masses, reported, strict=True)
            ]
        if self._solver.every_slice and any(mass.undecided_slices for mass in masses):
            failure = failure or "rounding or the tolerance leaves time slices undecided"
        if low and self._settings["low_mode_average"]:
            masses = averaged(low, contraction.sources, contraction.position, masses)
        mixed = self._settings["propagator_mixed_masses"]
        return Propagator(
            lattice=self._lattice,
            mus=self._mus,
            true_residuals=store.residuals,
            converged=failure is None,
            reason=failure or MET,
            masses=masses,
            mixed_masses=contraction.all_pairs(store.column, self._mus) if mixed else [],
            settings=self._settings | contraction.settings(),
            _column=store.column,
            _contraction=contraction,
            **self._counts,
        )

    def _errors(self, contraction: Contraction, mass: int) -> Array:
        """Bounds on the error of all columns on each slice, from the source's."""
        lattice, solver, basis = self._lattice, self._solver, self._checked.basis
        floor = self._mus[mass] or (abs(basis.values[0]) / 2 if basis else math.nan)  # of |D_mu|
        errors = np.full(
            lattice.dims[3], np.linalg.norm(self._store.bounds[mass] * self._norms) / floor
        )
        time = contraction.position[3]
        if (
            not solver.every_slice
            or solver.failure
            or occupied_slices(lattice, contraction.sources.pattern) != [time]
        ):
            return errors
        columns = (self._store.column(mass, number)[None] for number in range(12))
        squares = sum(slice_norms(lattice, column)[0] ** 2 for column in columns)
        residuals = np.roll(solver.slice_squares[mass] ** 0.5, -time)
        sizes = floor, lattice.volume // lattice.dims[3], float(np.linalg.norm(self._norms))
        return np.fmin(errors, local_errors(np.roll(squares, -time), residuals, *sizes))
