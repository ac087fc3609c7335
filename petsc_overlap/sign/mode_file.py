"""Low modes of a kernel Q kept in a file, and believed only after they are checked on Q."""

from pathlib import Path
from typing import Any

import numpy as np

from petsc_overlap.formats.output import require_writable
from petsc_overlap.formats.stored.eigenpairs import read_eigenpairs, write_eigenpairs
from petsc_overlap.formats.stored.hdf5 import LATER_TERMS
from petsc_overlap.formats.stored.rivals import Contest, Verdict, read_if_there
from petsc_overlap.kernel_spectrum.eigenpairs import KernelEigenpairs, rayleigh_ritz
from petsc_overlap.operators.kernel import Kernel
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.progress import notice
from petsc_overlap.runtime.ranks import on_root
from petsc_overlap.runtime.vectors import row_norms

RESIDUAL_LIMIT = 1e-11


class ModeFile:
    def __init__(self, q: Kernel, path: Path) -> None:
        self._q, self._path, self._was_read = q, path, False
        if not on_root(q.comm, path.exists):
            require_writable(q.comm, path)

    def load(self, most: int | None) -> KernelEigenpairs | None:
        """The file's modes, or None if there is no file yet."""
        modes = read_if_there(self._q.comm, self._path, lambda: self._checked_modes(most)[0])
        self._was_read = modes is not None
        if modes is None:
            return None
        notice(self._q.comm, f"{len(modes)} low modes read from {self._path}")
        return modes

    def _checked_modes(self, most: int | None) -> tuple[KernelEigenpairs, dict[str, Any]]:
        q, path = self._q, self._path
        most = q.global_size // 4 if most is None else most
        _, vectors, saved = read_eigenpairs(path, q.lattice, "Q", most, q.unit * RESIDUAL_LIMIT)
        # The residuals judge the links, whose last bits may differ between CPUs.
        parameters = {
            k: v for k, v in q.identity().items() if k.startswith(("wilson_", "lattice_"))
        }
        for name, ours in parameters.items():
            theirs = saved.get(name, 0.0 if name in LATER_TERMS else None)
            if name != "lattice_dims" and theirs != ours:
                raise InputError(f"{path}: these modes are for {name} {theirs}, not {ours}")
        modes = KernelEigenpairs.none(q)
        if len(vectors) and (np.abs(row_norms(q.comm, vectors) - 1) <= RESIDUAL_LIMIT).all():
            modes = rayleigh_ritz(q, vectors, most, RESIDUAL_LIMIT)  # which makes them orthonormal
        if len(modes) < len(vectors):
            raise InputError(
                f"{path}: these modes are for another gauge field or smearing, or are damaged"
            )
        return modes, saved

    def save(self, modes: KernelEigenpairs) -> None:
        """A file that `load` found is never changed. Of two new ones, that of more modes stays."""
        q, path = self._q, self._path
        if self._was_read:
            return
        settings = q.identity() | {"smearing": q.settings()["smearing"]}

        def judge() -> Verdict:
            theirs, saved = self._checked_modes(len(modes))
            # The file of a spectrum holds more than the modes of Q.
            return Verdict.of(len(theirs) >= len(modes), has_more="command" in saved)

        pairs = {"Q": modes.stored(q.unit)}
        contest = Contest(q.comm, path, judge, gives_way=True)
        write_eigenpairs(path, q.lattice, settings, pairs, contest)
        contest.tell()
        if contest.won:
            notice(q.comm, f"{len(modes)} low modes saved in {path}")
