"""The samples of a measurement of quark loops in HDF5, from which it resumes and is extended."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from petsc_overlap.formats.output import is_stream, require_writable
from petsc_overlap.formats.rivals import Contest, Verdict, read_if_there, stamp
from petsc_overlap.formats.stored import hdf5
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.ranks import on_root
from petsc_overlap.runtime.vectors import Array

KIND, VERSION = "petsc-overlap loops", 1
ADVICE = "remove it, or name another -loops_file"


@dataclass
class LoopSums:
    """`sums` is indexed [noise vector, cheap estimate or its correction, mass, t, entry].

    It holds so many `pieces`, so its last vector may be unfinished. That one has had the part of
    so many `modes` taken out. `settings` are those of the solver.
    """

    sums: Array
    zero_mode_share: Array
    pieces: int = 0
    modes: int = 0
    settings: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def none(cls, *shape: int) -> "LoopSums":
        return cls(np.zeros((0, 2, *shape), complex), np.zeros(shape, complex))

    def prepare(self, vectors: int, pieces: int, modes: int) -> None:
        """Make room for more vectors. An unfinished one starts again if the modes are others."""
        if modes != self.modes:
            self.pieces, self.modes = self.pieces - self.pieces % pieces, modes
        begun = self.sums[: -(-self.pieces // pieces)]
        self.sums = np.concatenate([begun, np.zeros((vectors - len(begun), *begun.shape[1:]))])

    def checksum(self) -> int:
        return zlib.crc32(
            self.sums.astype("<c16").tobytes() + self.zero_mode_share.astype("<c16").tobytes()
        )


class LoopsFile:
    """`identity` names the operator, the masses, the noise and the accuracy. Collective."""

    def __init__(self, path: Path, lattice: Lattice, identity: Mapping[str, Any]) -> None:
        self._path, self._lattice, self._identity = path, lattice, identity
        if on_root(lattice.comm, lambda: is_stream(path)):
            raise InputError(f"{path}: the loops' file is read again, so it must be a regular file")
        require_writable(lattice.comm, path)

    def load(self) -> LoopSums | None:
        comm, path = self._lattice.comm, self._path
        try:
            return (
                read_if_there(comm, path, self._read)
                if on_root(comm, lambda: stamp(path))
                else None
            )
        except InputError as error:
            raise InputError(f"{error}; {ADVICE}") from None

    def _read(self) -> LoopSums:
        with hdf5.Reader(self._lattice.comm, self._path, KIND, VERSION) as reader:
            saved = reader.settings
            if difference := hdf5.difference(saved, self._identity):
                raise InputError(f"{self._path}: holds loops for {difference}")

            def contents(file: Any) -> LoopSums:
                arrays = file["sums"][()], file["zero_mode_share"][()]
                state = LoopSums(*arrays, saved["pieces"], saved["modes"], saved["solver"])
                if state.checksum() != saved["checksum"]:
                    raise InputError("the file is damaged: checksum mismatch")
                return state

            return reader.ask(contents)

    def save(self, state: LoopSums) -> None:
        """Another job's file stays if it has come further. One for other loops is moved aside."""

        def judge() -> Verdict:
            try:
                return Verdict.REPLACE if self._read().pieces <= state.pieces else Verdict.DISCARD
            except InputError:
                return Verdict.THEIRS_ASIDE

        own = {"pieces": state.pieces, "modes": state.modes, "solver": state.settings}
        settings = {**self._identity, **own, "checksum": state.checksum()}
        contest = Contest(self._lattice.comm, self._path, judge)
        with hdf5.writing(self._path, self._lattice, KIND, VERSION, settings, contest) as writer:
            writer.array("sums", state.sums)
            writer.array("zero_mode_share", state.zero_mode_share)
        contest.tell()
