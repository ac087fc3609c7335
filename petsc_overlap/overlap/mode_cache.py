"""Low modes of a Wilson Q kept in a file, and believed only after they are checked on Q."""

from pathlib import Path

import numpy as np

from petsc_overlap.formats.output import require_writable
from petsc_overlap.formats.stored.eigenpairs import read_eigenpairs, write_eigenpairs
from petsc_overlap.lattice.boundary import boundary_identity
from petsc_overlap.operators.hermitian import Hermitian
from petsc_overlap.operators.wilson import Wilson
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.progress import notice
from petsc_overlap.runtime.ranks import on_root
from petsc_overlap.runtime.vectors import row_norms
from petsc_overlap.spectral.modes import Modes, residual_norms

RESIDUAL_LIMIT = 1e-11


class ModeCache:
    def __init__(self, q: Hermitian, path: Path) -> None:
        if not isinstance(q, Wilson):
            raise InputError("only the low modes of a wilson_mat can be kept in a file")
        self._q, self._path = q, path
        if not on_root(q.comm, path.exists):
            require_writable(q.comm, path)

    def load(self, most: int | None) -> Modes | None:
        """The file's modes, or None if there is no file yet."""
        q, path = self._q, self._path
        if not on_root(q.comm, path.exists):
            return None
        values, vectors, saved = read_eigenpairs(
            path, q.lattice, "Q", q.global_size // 4 if most is None else most, RESIDUAL_LIMIT
        )
        for name, ours in self._identity().items():
            if saved.get(name) != ours:
                raise InputError(
                    f"{path}: these modes are for {name} {saved.get(name)}, not {ours}"
                )
        residuals = residual_norms(q, values, vectors)
        defects = np.concatenate([residuals, np.abs(row_norms(q.comm, vectors) - 1)])
        if not (defects <= RESIDUAL_LIMIT).all():
            raise InputError(
                f"{path}: these modes are for another gauge field or smearing, or are damaged"
            )
        notice(q.comm, f"note: {len(values)} low modes read from {path}")
        return Modes(q.comm, values, vectors, residuals)

    def save(self, modes: Modes) -> None:
        """An existing file is never changed."""
        q = self._q
        if on_root(q.comm, self._path.exists):
            return
        settings = self._identity() | {
            "gauge_fingerprint": q.gauge.fingerprint(),
            "smearing": q.gauge.smearing,
        }
        pairs = {"Q": (modes.values, modes.vectors, modes.residuals)}
        write_eigenpairs(self._path, q.lattice, settings, pairs)
        notice(q.comm, f"note: {len(modes)} low modes saved in {self._path}")

    def _identity(self) -> dict[str, object]:
        return {"wilson_kappa": self._q.kappa, **boundary_identity(self._q.bc)}
