"""The samples of a measurement of quark loops in HDF5, from which it resumes and is extended."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from petsc_overlap.formats.output import is_stream, require_writable
from petsc_overlap.formats.stored import hdf5
from petsc_overlap.formats.stored.rivals import Contest, Verdict, read_result
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.ranks import on_root
from petsc_overlap.runtime.vectors import Array

KIND, VERSION = "petsc-overlap loops", 2
ADVICE = "remove it, or name another -loops_file"
ARRAYS = ("sums", "zero_mode_share", "low_mean", "sensitivity")  # version 1 has the first two
COUNTS = ("pieces", "fixed_pieces", "corrected_pieces")


@dataclass
class LoopSums:
    """`sums` is indexed [noise vector, cheap estimate or its correction, mass, t, entry].

    It holds so many `pieces`, so its last vector may be unfinished. That one was begun with modes
    whose part is `low_mean`. The first `fixed_pieces` come from a file of version 1.
    `sensitivity` is the largest correction for each unit of the residual, among `corrected_pieces`,
    and is indexed [mass, quantity]. `settings` are those of the solver.
    """

    seed: int
    sums: Array
    zero_mode_share: Array
    low_mean: Array
    sensitivity: Array
    pieces: int = 0
    fixed_pieces: int = 0
    corrected_pieces: int = 0
    settings: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def none(cls, seed: int, *shape: int) -> "LoopSums":
        share, low_mean = np.zeros((2, *shape), complex)
        return cls(seed, np.zeros((0, 2, *shape), complex), share, low_mean, np.zeros((1, 1)))

    def prepare(self, vectors: int, pieces: int, keep_unfinished: bool) -> None:
        """Make room for so many vectors of so many pieces."""
        if not keep_unfinished:
            self.pieces -= self.pieces % pieces
            self.fixed_pieces = min(self.fixed_pieces, self.pieces)
        begun = self.sums[: -(-self.pieces // pieces)]
        self.sums = np.concatenate([begun, np.zeros((vectors - len(begun), *begun.shape[1:]))])


def _state_in(file: Any, saved: Mapping[str, Any]) -> LoopSums:
    is_first_version = "fixed_pieces" not in saved
    arrays = {name: file[name][()] for name in ARRAYS[: 2 if is_first_version else None]}
    if hdf5.checksum_of(arrays.values()) != saved["checksum"]:
        raise InputError("the file is damaged: checksum mismatch")
    state = LoopSums.none(saved["noise_seed"], *arrays["zero_mode_share"].shape)
    if is_first_version:  # which knows only the number of its modes
        state.low_mean += np.nan if saved["modes"] else 0
        saved = {**saved, "fixed_pieces": saved["pieces"], "corrected_pieces": 0}
    counts = {name: saved[name] for name in COUNTS}
    return replace(state, **arrays, **counts, settings=saved["solver"])


class LoopsFile:
    """`identity` names the operator, the masses, the noise and the accuracy. Collective.

    If it names no `noise_seed`, a file with any seed is loaded. `test` decides on sums whose links
    may differ from ours by rounding.
    """

    def __init__(
        self,
        path: Path,
        lattice: Lattice,
        identity: Mapping[str, Any],
        test: Callable[[LoopSums], bool] | None = None,
    ) -> None:
        self._path, self._lattice, self._identity = path, lattice, dict(identity)
        self._test, self._loaded_pieces = test, 0
        self._passed: Mapping[str, Any] | None = None
        if on_root(lattice.comm, lambda: is_stream(path)):
            raise InputError(f"{path}: the loops' file is read again, so it must be a regular file")
        require_writable(lattice.comm, path)

    def load(self) -> LoopSums | None:
        state = read_result(self._lattice.comm, self._path, self._read, ADVICE)
        self._loaded_pieces = state.pieces if state else 0
        return state

    def _read(self) -> LoopSums:
        with hdf5.Reader(self._lattice.comm, self._path, KIND, VERSION) as reader:
            saved = reader.settings

            def state() -> LoopSums:
                return reader.ask(lambda file: _state_in(file, saved))

            def verify() -> bool:
                if self._test and saved != self._passed and self._test(state()):
                    self._passed = saved
                return saved == self._passed

            if difference := hdf5.difference(saved, self._identity, verify):
                raise InputError(f"{self._path}: holds loops for {difference}")
            return state()

    def save(self, state: LoopSums) -> None:
        """Another job's file stays if it has come further. One for other loops is moved aside."""
        self._identity["noise_seed"] = state.seed
        self._test = None  # no test interrupts the run's solves
        known = max(state.pieces, self._loaded_pieces)  # a vector may have begun again

        def judge() -> Verdict:
            return Verdict.of(has_ours=self._read().pieces > known, has_more=False)

        arrays = {name: getattr(state, name) for name in ARRAYS}
        settings = self._identity | {name: getattr(state, name) for name in COUNTS}
        settings |= {"solver": state.settings, "checksum": hdf5.checksum_of(arrays.values())}
        contest = Contest(self._lattice.comm, self._path, judge)
        with hdf5.writing(self._path, self._lattice, KIND, VERSION, settings, contest) as writer:
            for name, array in arrays.items():
                writer.array(name, array)
        contest.tell()
