"""A measurement on each field of an ensemble, done once however many jobs take part."""

import filecmp
import gc
import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from petsc_overlap.ensembles.claims import Claims, fixed_share
from petsc_overlap.ensembles.files import numbered_files
from petsc_overlap.formats.gauge.files import read_gauge
from petsc_overlap.formats.source import PathLike, as_path
from petsc_overlap.formats.stored import ensemble as stored
from petsc_overlap.lattice.gauge import GaugeField
from petsc_overlap.lattice.noise import seed_of, uniform
from petsc_overlap.lattice.regrouping import group_of
from petsc_overlap.lattice.signature import ROUNDING, are_close
from petsc_overlap.runtime.arguments import checked
from petsc_overlap.runtime.errors import ConvergenceError, InputError, described, require_count
from petsc_overlap.runtime.lifetime import free_dropped_objects
from petsc_overlap.runtime.progress import speaking, warn
from petsc_overlap.runtime.ranks import Comm, as_comm, on_root, root_cause
from petsc_overlap.runtime.results import Result, plain

MEASURED, STORED, ELSEWHERE = "measured", "stored", "elsewhere"


@dataclass(frozen=True)
class Configuration:
    """One field of an ensemble, as `measure_ensemble` hands it to a measurement.

    Attributes
    ----------
    gauge : GaugeField
        The links, on the ranks of the group that measures them.
    number : int
        The number in its file's name.
    path : str
        Its file.
    seed : int
        A seed for noise, which differs from field to field and stays the same for each.
    position : tuple of four int
        A random site for a source, likewise. In a direction with an open boundary it lies
        farthest from that.
    """

    gauge: GaugeField
    number: int
    path: str
    seed: int
    position: tuple[int, ...]


@dataclass(frozen=True)
class EnsembleRun(Result):
    """What one call of `measure_ensemble` has done, by the numbers of the configurations.

    Attributes
    ----------
    measured : list of int
        Those that it has measured.
    stored : list of int
        Those whose field had its result already.
    elsewhere : list of int
        Those that another job had in hand, or has as its share. If that job is killed, the next
        run measures them.
    left_out : dict of int to str
        Those whose file is damaged or whose measurement has not converged, with the cause.
    settings : dict
        The folder and the name of the measurement, under the names of their options.
    """

    measured: list[int]
    stored: list[int]
    elsewhere: list[int]
    left_out: dict[int, str]
    settings: dict[str, Any]


Measure = Callable[[Configuration], Result | Mapping[str, Any]]


@checked
def measure_ensemble(
    measure: Measure,
    files: PathLike | Iterable[PathLike],
    folder: PathLike,
    *,
    name: str | None = None,
    options: Mapping[str, Any] | None = None,
    groups: int = 1,
    comm: Any = None,
    reading: Mapping[str, Any] | None = None,
) -> EnsembleRun:
    """Run a measurement on each gauge field that does not have its result in the folder yet.

    A result is known by its field and its options, so a killed run resumes, new files extend the
    ensemble, and a file that was replaced is measured again. Any number of jobs may run at once on
    one folder, and share the fields. The call is collective.

    Parameters
    ----------
    measure : callable
        A function of a `Configuration` that returns one of our results, or a dict of numbers and
        arrays; that of the group's first rank is stored. If it raises `ConvergenceError`, or its
        "converged" is false, the field is left out with a warning, and a later run tries it again.
    files : str, os.PathLike or iterable of them
        Gauge files, patterns such as "conf.*", or the folder of a chain. The number of a
        configuration is the last number in the files' names that varies.
    folder : str or os.PathLike
        The folder of the results, which `read_ensemble` reads.
    name : str, optional
        The name of this measurement in the folder. Default: that of the function.
    options : mapping, optional
        Every parameter that the results depend on. A measurement that is stored with other ones
        is refused. Default: none.
    groups : int, optional
        The number of groups of ranks, which work on different fields. Default: 1.
    comm : PETSc.Comm or mpi4py.MPI.Comm, optional
        The ranks that take part. Default: all.
    reading : mapping, optional
        Keyword arguments for `read_gauge`, such as its `dims`. Default: none.

    Returns
    -------
    EnsembleRun
        Which configurations were measured, and which are left out.
    """
    comm, path = as_comm(comm), Path(as_path(folder))
    require_count("the number of groups of ranks", groups, 1)
    if comm.size % groups:
        raise InputError(f"{groups} groups do not divide the {comm.size} ranks")
    name = name or getattr(measure, "__name__", "").strip("<_>") or "measurement"
    group, own = comm.rank * groups // comm.size, group_of(comm, groups) if groups > 1 else comm
    work = _Work(own, measure, path, name, dict(options or {}), dict(reading or {}))
    paths, work.to_retry = on_root(comm, lambda: work.prepare(files))
    states, mistake = dict.fromkeys(paths, ELSEWHERE), None
    try:
        with closing(Claims(own, work.store.path)) as claims, speaking(group == 0):
            share = list(paths)[
                slice(None) if claims.has_locks else fixed_share(path, group, groups)
            ]
            for number in share * 2:  # again for the busy ones, since their job may have ended
                if states[number] == ELSEWHERE:
                    with claims.claimed(f"number {number}") as is_ours:
                        states[number] = (
                            work.on(number, paths[number], claims) if is_ours else ELSEWHERE
                        )
    except Exception as error:
        if groups == 1 or not isinstance(mistake := root_cause(error), InputError):
            raise
    for others, message in comm.allgather((states, mistake and str(mistake))):
        if message:
            raise InputError(message)
        states |= {n: s for n, s in others.items() if s == MEASURED or states[n] == ELSEWHERE}
    on_root(comm, lambda: work.drop_renamed(paths))
    done = {
        state: [n for n in paths if states[n] == state] for state in (MEASURED, STORED, ELSEWHERE)
    }
    failed = {number: state for number, state in states.items() if state not in done}
    settings = {"ensemble_folder": str(folder), "ensemble_name": name}
    return EnsembleRun(done[MEASURED], done[STORED], done[ELSEWHERE], failed, settings)


class _Work:
    """That of one group of ranks. A configuration's state is a constant above, or a failure."""

    def __init__(
        self,
        comm: Comm,
        measure: Measure,
        folder: Path,
        name: str,
        options: dict[str, Any],
        reading: dict[str, Any],
    ) -> None:
        self._comm, self._measure, self._folder = comm, measure, folder
        self._options, self._reading = options, reading
        self.store = stored.StoredMeasurement(folder, name)
        self._new: set[int] = set()
        self.to_retry: set[str] = set()  # the fields that had failed before this run began

    def prepare(self, files: PathLike | Iterable[PathLike]) -> tuple[dict[int, str], set[str]]:
        paths = numbered_files(files)
        self.store.require_options(self._options)
        ours, before = set(map(os.path.abspath, paths.values())), stored.members(self._folder)
        self._new = paths.keys() - before.keys()
        for number, old in before.items():
            is_foreign = number in paths and old["file"] not in ours and "stamp" in old
            if is_foreign and old["stamp"] == self._stamp(old["file"]):
                self._require_same_field(number, paths[number], old)
        return paths, self.store.failed_fields()

    def _require_same_field(self, number: int, path: str, old: stored.Record) -> None:
        """A copy of a file may stand for it, but a second chain would replace the first."""
        if not filecmp.cmp(path, old["file"], shallow=False):
            raise InputError(
                f"configuration {number} in {self._folder} is {old['file']}, not {path}; measure "
                "each chain in its own folder"
            )

    def _stamp(self, path: str) -> list[Any] | None:
        """While it stays the same, the file need not be read to know its field."""
        with suppress(OSError):
            status, how = os.stat(path), [self._reading.get(key) for key in ("format", "order")]
            return [status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns, *how]
        return None

    def on(self, number: int, path: str, claims: Claims) -> str:
        comm = self._comm
        old, stamp = on_root(comm, lambda: (stored.member(self._folder, number), self._stamp(path)))
        # The results of a file that was deleted to save space stay in the ensemble.
        field = old.get("gauge_fingerprint") if old and stamp in (old.get("stamp"), None) else None
        if field and (state := on_root(comm, lambda: self._state(field))):
            return state
        entry: dict[str, Any] = {"file": os.path.abspath(path)}
        try:
            gauge = read_gauge(path, comm=comm, **self._reading)[0]
            entry |= self._identity(gauge, number, path, old) | {"stamp": stamp}
        except InputError as error:
            if field:  # it was read before, so the fault may lie in this run's options
                return self._left_out(number, str(error))
            entry["failure"] = str(error)
        on_root(comm, lambda: stored.set_member(self._folder, number, entry))
        if "failure" in entry:
            return self._left_out(number, entry["failure"])
        own = entry["gauge_fingerprint"]
        with claims.claimed(own) as is_ours:
            if state := on_root(comm, lambda: self._state(own)) if is_ours else ELSEWHERE:
                return state
            failure = self._measured(_configuration(gauge, number, path, own), own, claims)
        del gauge
        gc.collect()
        free_dropped_objects(comm)
        return self._left_out(number, failure) if failure else MEASURED

    def _state(self, field: str) -> str | None:
        if self.store.report(field) is not None:
            return STORED
        return None if field in self.to_retry else self.store.failure(field)

    def _identity(
        self, gauge: GaugeField, number: int, path: str, old: stored.Record | None
    ) -> dict[str, Any]:
        dims, signature = list(gauge.lattice.dims), gauge.signatures()[0]
        usual = on_root(self._comm, lambda: stored.usual_dims(self._folder, number))
        if usual not in (None, dims):
            raise InputError(f"{path} has the extents {dims}, and the ensemble has {usual}")
        field = gauge.fingerprint()
        if old and are_close(signature, old.get("gauge_signature"), ROUNDING):
            field = old["gauge_fingerprint"]  # another CPU may rebuild a third row differently
        elif old and "failure" not in old:
            warn(self._comm, f"{path} is another field than configuration {number} was before")
        return {"gauge_fingerprint": field, "gauge_signature": signature, "lattice_dims": dims}

    def _measured(self, configuration: Configuration, field: str, claims: Claims) -> str | None:
        """The failure, if there is one."""
        self.to_retry.discard(field)
        try:
            result = self._measure(configuration)
        except Exception as error:
            if not isinstance(cause := root_cause(error), ConvergenceError):
                raise
            result = {"converged": False, "reason": str(cause)}

        def store() -> str | None:
            if not isinstance(report := plain(result), dict):
                raise InputError(f"a measurement must return a dict, not {described(result)}")
            if report.get("converged", True):
                self.store.fix_options(self._options)
                self.store.store(field, report)
                return None
            failure = f"{configuration.path}: {report.get('reason') or 'it has not converged'}"
            self.store.store_failure(field, failure)
            return failure

        with claims.claimed("the options", wait=True):
            return on_root(self._comm, store)

    def _left_out(self, number: int, failure: str) -> str:
        warn(self._comm, f"configuration {number} is left out: {failure}")
        return failure

    def drop_renamed(self, paths: dict[int, str]) -> None:
        """A file that has got another number must not count under its old one too."""
        members = stored.members(self._folder)
        files = {members[number]["file"] for number in paths.keys() & members.keys()}
        arrivals = [_travelling(members[number]) for number in self._new & members.keys()]
        for number in members.keys() - paths.keys():
            old = members[number]
            is_moved = "stamp" in old and _travelling(old) in arrivals
            if old["file"] in files or (is_moved and not os.path.lexists(old["file"])):
                stored.drop_member(self._folder, number)


def _travelling(member: stored.Record) -> list[Any]:
    """What a file keeps when it is moved: its field, its size and the time of its writing."""
    return [member.get("gauge_fingerprint"), *member.get("stamp", ())[1:3]]


def _configuration(gauge: GaugeField, number: int, path: str, field: str) -> Configuration:
    draws, sites = uniform(("source position", field), np.zeros(1, int), 4)[:, 0], []
    for draw, extent, cuts in zip(draws, gauge.lattice.dims, gauge.open_slices(), strict=True):
        sites.append((cuts[0] + 1 + extent // 2) % extent if cuts else int(draw * extent))
    return Configuration(gauge, number, path, seed_of(field), tuple(sites))
