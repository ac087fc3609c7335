"""What earlier runs left of a propagator, and the columns that this run leaves for later ones."""

import copy
import json
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from petsc_overlap.formats.stored import hdf5
from petsc_overlap.formats.stored.parts import Part, Parts
from petsc_overlap.formats.stored.propagator import (
    Column,
    ResidualTest,
    Solution,
    StoredPropagator,
    all_pass,
    read_claims,
    read_solution,
    write_columns,
    write_propagator,
)
from petsc_overlap.formats.stored.rivals import Contest, Verdict, read_result
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.progress import notice, warn
from petsc_overlap.runtime.results import plain
from petsc_overlap.runtime.vectors import Array

# In version 1 every mass of a column has met the tolerance. In version 2 each has its own bound.
KIND, VERSION = "petsc-overlap propagator column", 2
PART_NAMES = r"column-(0\d|1[01])"
ADVICE = "remove it, or name another -propagator_file"


class PropagatorFile:
    """Keeps each column in PATH.parts/ as it is solved, and writes PATH at the end.

    `identity` names the operator and the source. Whatever PATH or its parts hold for them and for
    one of `mus` is offered again, at its own accuracy. `finished` is the file that PATH was at the
    start, and after `join` the one that holds this run's result. `test` decides on a file
    whose links or sources may differ from ours by rounding.
    """

    def __init__(
        self,
        path: Path,
        lattice: Lattice,
        identity: Mapping[str, Any],
        mus: Sequence[float],
        test: ResidualTest | None = None,
    ) -> None:
        self.path, self._lattice, self._mus = path, lattice, list(mus)
        self._identity, self._test = dict(identity), test
        self._parts = Parts(lattice.comm, path, PART_NAMES, (KIND, VERSION), _bounds_by_mass)
        self.source_seed: int | None = None  # the parts state it, for a run that is given none
        self.finished = self._finished_file()
        self._columns = self._usable_parts()

    def on(self, lattice: Lattice) -> "PropagatorFile":
        """The same file for a group of the ranks, which saves columns of its own."""
        view = copy.copy(self)
        view._lattice = lattice
        return view

    def _finished_file(self) -> StoredPropagator | None:
        comm, path = self._lattice.comm, self.path
        stored = read_result(comm, path, lambda: StoredPropagator.open(path, comm), ADVICE)
        if stored and (difference := self._difference(stored)):
            raise InputError(f"{path}: holds a propagator for {difference}; {ADVICE}")
        return stored

    def _difference(self, file: Part | StoredPropagator) -> str | None:
        def verify() -> bool:
            if self._test is None:
                return False
            if isinstance(file, StoredPropagator):
                notice(self._lattice.comm, f"{file.path}: testing its solutions on this operator")
                return file.passes(self._lattice, self._test)
            bounds = {(mu, _number(file)): bound for mu, bound in file.claims.items()}
            return all_pass(self._test, bounds, partial(self._solution, file))

        return hdf5.difference(file.settings, self._identity, verify)

    def _usable_parts(self) -> list[Part]:
        """If all that is stored belongs to a run that has stopped, this one is likely a mistake."""
        usable, others, stopped = [], None, None
        resumes = bool(self.finished and set(self._mus) <= set(self.finished.mus))
        for part in self._parts.look():
            difference = self._difference(part)
            if not difference:
                usable.append(part)
            if difference or part.claims.keys() - set(self._mus):
                run = difference or "another overlap_mu"
                others = f"{self._parts.folder}: holds checkpoints of a run with {run}"
                stopped = others if part.running is False else stopped
                continue
            resumes = True
            if not part.running:
                self._parts.release(part)
        if stopped and not resumes:
            raise InputError(f"{stopped}; {ADVICE}")
        if others:
            warn(self._lattice.comm, f"{others}, which are left there for it")
        return usable

    def _offers(self, column: int, mu: float) -> list[tuple[float, Part | StoredPropagator]]:
        """The stated bound and the file of each stored solution, the best first."""
        offers: list[tuple[float, Part | StoredPropagator]] = []
        if self.finished:
            offers.append((self.finished.bounds_of(mu)[column], self.finished))
        for part in self._columns:
            if _number(part) == column:
                offers.append((part.claims.get(mu, np.inf), part))
        return sorted((offer for offer in offers if offer[0] < np.inf), key=lambda offer: offer[0])

    def bounds(self) -> Array:
        """Those that the files state, indexed [mass, column]. Only `load` checks the spinors."""
        offers = [[self._offers(column, mu) for column in range(12)] for mu in self._mus]
        return np.array([[each[0][0] if each else np.inf for each in row] for row in offers])

    def finished_with(self, bounds: Array) -> StoredPropagator | None:
        """The finished file, if its report holds for the solutions with these bounds.

        Residuals vouch for the solutions alone, and not for the errors of their far slices.
        """
        whole = self._whole_with(bounds)
        tested = whole and hdf5.difference(whole.settings, self._identity, lambda: False)
        return None if tested else whole

    def _whole_with(self, bounds: Array) -> StoredPropagator | None:
        """The finished file, if all solutions with these bounds are its own and none a part's."""
        whole = self.finished
        own = whole and np.array_equal([whole.bounds_of(mu) for mu in self._mus], bounds)
        return whole if own else None

    def load(self, number: int) -> Column:
        """The best that can be read. What has vanished or is damaged has an infinite bound."""
        column, failures = Column.empty(len(self._mus), 12 * self._lattice.local_volume), {}
        for mass, mu in enumerate(self._mus):
            for _, file in self._offers(number, mu):
                try:
                    solution = self._solution(file, mu, number)
                except InputError as error:
                    failures[file.path] = str(error)
                    continue
                column.spinors[mass], column.residuals[mass], column.bounds[mass] = solution
                break
        for failure in failures.values():
            warn(self._lattice.comm, f"{failure}; right-hand side {number} is not taken from it")
        for part in self._columns:
            if part.path in failures:
                self._parts.condemn(part)
        return column

    def _solution(self, file: Part | StoredPropagator, mu: float, number: int) -> Solution:
        if isinstance(file, StoredPropagator):
            return file.solution(self._lattice, mu, number)
        with self._parts.open(file) as reader:
            return read_solution(reader, self._lattice, (file.settings["overlap_mu"].index(mu),))

    def save(self, number: int, column: Column) -> None:
        lattice, masses = self._lattice, (len(self._mus),)
        self._parts.save(
            lattice,
            f"column-{number:02d}",
            {"source_seed": self.source_seed, **self._identity, "overlap_mu": self._mus},
            lambda writer: write_columns(writer, lattice, masses, lambda: column),
        )

    def join(
        self,
        source: Array,
        smeared: Array | None,
        report: Mapping[str, Any],
        claims: tuple[Array, Array],
        column_of: Callable[[int], Column],
    ) -> None:
        """Write PATH unless it has everything, and only then remove the parts.

        `claims` are the residuals and the bounds of the columns, indexed [mass, column].
        """
        lattice, settings = self._lattice, {**report, **self._identity}
        if unknown := np.flatnonzero(~np.isfinite(claims[1]).all(axis=0)).tolist():
            raise InputError(
                f"{self.path}: is not written, as its column {unknown[0]} is not solved"
            )
        if smeared is not None:
            settings["smeared_source_fingerprints"] = hdf5.fingerprints(lattice, smeared)
        # Rank 0's, as in the file: the times in a report differ among the ranks.
        settings = json.loads(lattice.comm.bcast(json.dumps(plain(settings))))
        ours = StoredPropagator(self.path, lattice.dims, tuple(self._mus), *claims, settings)
        if not self._had_everything(ours):
            succession = _Succession(lattice, ours, self.finished)
            contest = Contest(lattice.comm, self.path, succession.judge)
            write_propagator(ours, lattice, source, smeared, column_of, contest)
            contest.tell(succession.theirs)
            if succession.rival and contest.verdict is Verdict.REPLACE:
                better = "a more accurate or complete one"
                notice(lattice.comm, f"{self.path} is replaced by {better}")
            self.finished = ours if contest.won else succession.rival
        self._parts.remove(lambda part: self._is_needless(part, ours))

    def _had_everything(self, ours: StoredPropagator) -> bool:
        old = self._whole_with(ours.bounds)
        return bool(old and old.is_sound(self._lattice, ours.mus))

    def _is_needless(self, part: Part, ours: StoredPropagator) -> bool:
        """Our file has all that the parts gave. Another job's may be less accurate than one."""
        whole = self.finished
        assert whole is not None
        if whole is ours or part.settings.get("job") == self._parts.job:
            return True
        return all(whole.bounds_of(mu)[_number(part)] <= bound for mu, bound in part.claims.items())


class _Succession:
    """Judges the file that has the name when ours is ready. `start` is the one we began from."""

    def __init__(
        self, lattice: Lattice, ours: StoredPropagator, start: StoredPropagator | None
    ) -> None:
        self._lattice, self._ours, self._start = lattice, ours, start
        self.rival: StoredPropagator | None = None
        self.theirs = "another result"

    def judge(self) -> Verdict:
        ours = self._ours
        self.rival = rival = StoredPropagator.open(ours.path, self._lattice.comm)
        more_masses = set(rival.mus) - set(ours.mus)
        self.theirs = "other masses" if more_masses else "another result"
        if self._start and rival.settings == self._start.settings:
            return Verdict.of(has_ours=False, has_more=bool(more_masses))
        has_ours = rival.covers(ours) and rival.is_sound(self._lattice, ours.mus)
        return Verdict.of(has_ours, has_more=not ours.covers(rival))


def _bounds_by_mass(file: Any, settings: Mapping[str, Any]) -> dict[float, float]:
    bounds = read_claims(file, settings)[1].tolist()
    return dict(zip(settings["overlap_mu"], bounds, strict=True))


def _number(part: Part) -> int:
    return int(part.name.removeprefix("column-"))
