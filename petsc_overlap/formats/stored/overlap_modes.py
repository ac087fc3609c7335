"""The overlap operator's low modes in HDF5."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from petsc_overlap.formats.stored import hdf5
from petsc_overlap.formats.stored.eigenpairs import Pairs, write_group
from petsc_overlap.formats.stored.mode_search import SearchCheckpoints
from petsc_overlap.formats.stored.rivals import Contest, Verdict, read_if_there
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.vectors import Array

KIND, VERSION = "petsc-overlap overlap modes", 1
# Whether a value and a vector of the group `overlap` or `Q` keep their residual on our operator.
ModesTest = Callable[[str, complex, Array, float], bool]


@dataclass(frozen=True)
class Contents:
    values: Array
    residuals: Array
    chiralities: Array
    kernel_modes: int
    settings: dict[str, Any]

    def covers(self, other: "Contents") -> bool:
        """Whether these are all of the other's modes, as accurate as it has them or asked for."""
        count, ours, theirs = len(other.values), self.settings, other.settings
        tolerance = max(other.residuals.max(initial=0), theirs.get("overlap_modes_tol") or 0)
        return bool(
            len(self.values) >= count
            and (self.residuals[:count] <= tolerance).all()
            and all(ours.get(k) or not theirs.get(k) for k in ("complete", "whole_eigenspaces"))
        )


class ModesFile:
    """The modes stand in the group `overlap`, and the kernel's own in `Q`.

    The file is only ever replaced whole. `contents` and `vectors` are those of the file that was
    there at the start or after `save`, whatever other jobs do. A search is kept in PATH.parts/.
    `test` decides on a file whose links may differ from ours by rounding.
    """

    def __init__(
        self,
        path: Path,
        lattice: Lattice,
        identity: Mapping[str, Any],
        test: ModesTest | None = None,
    ) -> None:
        self.path, self._lattice, self._identity = path, lattice, dict(identity)
        self.search = SearchCheckpoints(path, lattice, identity)
        self._test = test
        self._tested: Mapping[str, Any] | None = None
        self.contents: Contents | None = None
        if opened := read_if_there(lattice.comm, path, self._open):
            self._reader, self.contents = opened

    def _open(self) -> tuple[hdf5.Reader, Contents]:
        reader = hdf5.Reader(self._lattice.comm, self.path, KIND, VERSION)
        settings = reader.settings
        if difference := hdf5.difference(settings, self._identity, lambda: self._passes(reader)):
            raise InputError(f"{self.path}: these modes are for {difference}")

        def describe(file: Any) -> Contents:
            columns = [file["overlap"][name][:] for name in ("values", "residuals", "chiralities")]
            if hdf5.checksum_of(columns) != settings["table_digest"]:
                raise InputError("the table of eigenvalues is damaged")
            return Contents(columns[0], columns[1], columns[2], len(file["Q/values"]), settings)

        return reader, reader.ask(describe)

    def _passes(self, reader: hdf5.Reader) -> bool:
        """The modes of Q are cheaper to test than the others, and far more accurate.

        If they fail, only a signature that nearly fits makes the others worth their test.
        """

        def group_passes(group: str) -> bool:
            values, residuals = reader.ask(
                lambda file: (file[group]["values"][:], file[group]["residuals"][:])
            )
            read = partial(reader.spinor, f"{group}/vectors", lattice=self._lattice)
            return len(values) > 0 and all(
                self._test and self._test(group, value, read((row,)), residuals[row])
                for row, value in enumerate(values)
            )

        if reader.settings != self._tested:
            has_q = reader.ask(lambda file: len(file["Q/values"]) > 0)
            is_worth_more = "gauge_signature" in reader.settings or not has_q
            if group_passes("Q") or (is_worth_more and group_passes("overlap")):
                self._tested = reader.settings
        return reader.settings == self._tested

    def vectors(self, group: str, count: int) -> Array:
        """The lowest of the group. On NFS `contents` may become that of a better file."""
        assert self.contents is not None
        try:
            return self._read(self._reader, group, count)
        except InputError:
            # NFS does not keep a replaced file for the nodes that still have it open.
            with suppress(InputError):
                reader, newer = self._open()
                held = self.contents
                alike = np.array_equal(newer.chiralities[:count], held.chiralities[:count])
                fits = newer.kernel_modes if group == "Q" else alike and newer.covers(held)
                if fits and newer.settings != held.settings:
                    self._reader, self.contents = reader, newer
                    return self._read(reader, group, count)
            raise

    def _read(self, reader: hdf5.Reader, group: str, count: int) -> Array:
        stated = reader.ask(lambda _: reader.settings["fingerprints"][group][:count])
        vectors = reader.spinors(f"{group}/vectors", len(stated), self._lattice)
        if hdf5.fingerprints(self._lattice, vectors) != stated:
            raise InputError(f"{self.path}: the vectors are damaged")
        return vectors

    def _is_sound(self, reader: hdf5.Reader) -> bool:
        lattice = self._lattice
        with suppress(InputError):
            return all(
                hdf5.fingerprints(lattice, [reader.spinor(f"{group}/vectors", (row,), lattice)])
                == [stated]
                for group, rows in reader.ask(lambda _: reader.settings["fingerprints"]).items()
                for row, stated in enumerate(rows)
            )
        return False

    def save(
        self, modes: Pairs, chiralities: Array, kernel: Pairs, settings: Mapping[str, Any]
    ) -> bool:
        """Whether these modes got the name, which a better file of another job would keep."""
        lattice, groups = self._lattice, {"overlap": modes, "Q": kernel}
        checks = {
            "table_digest": hdf5.checksum_of([modes[0], modes[2], chiralities]),
            "fingerprints": {name: hdf5.fingerprints(lattice, groups[name][1]) for name in groups},
        }
        settings = {**settings, **self._identity, **checks}
        ours = Contents(modes[0], modes[2], chiralities, len(kernel[0]), dict(settings))
        contest = Contest(lattice.comm, self.path, lambda: self._judge(ours), gives_way=True)
        with hdf5.writing(self.path, lattice, KIND, VERSION, settings, contest) as writer:
            for name, pairs in groups.items():
                write_group(writer, name, pairs)
            writer.array("overlap/chiralities", chiralities)
        contest.tell()
        with suppress(InputError):  # the name may have gone to the modes of another operator
            self._reader, self.contents = self._open()
        self.search.forget()
        return contest.won

    def _judge(self, ours: Contents) -> Verdict:
        reader, theirs = self._open()
        fewer = len(ours.values) < len(theirs.values)
        with reader:
            if self.contents and theirs.settings == self.contents.settings and not fewer:
                return Verdict.of(has_ours=False, has_more=False)  # ours was made from it
            covered = theirs.covers(ours)
            has_ours = covered and self._is_sound(reader)
        return Verdict.of(has_ours, not ours.covers(theirs), keeps_name=fewer and not covered)
