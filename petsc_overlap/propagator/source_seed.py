"""The seed of a propagator's noise source, where the user gives none."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from petsc_overlap.formats.output import is_stream
from petsc_overlap.formats.source import PathLike, as_path
from petsc_overlap.formats.stored.parts import Parts
from petsc_overlap.formats.stored.propagator import StoredPropagator
from petsc_overlap.formats.stored.resuming import KIND, PART_NAMES, VERSION
from petsc_overlap.formats.stored.rivals import stamp
from petsc_overlap.lattice.sources import DEFAULT_SEED, NOISY_KINDS
from petsc_overlap.operators.field_seed import field_seed
from petsc_overlap.operators.kernel import Kernel
from petsc_overlap.propagator.specifications import SourceChoice
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.ranks import Comm, on_root


def seeded(q: Kernel, source: SourceChoice, path: PathLike | None) -> SourceChoice:
    """With the seed of the run that is stored at `path`, or else the field's. Collective."""
    if source.seed is not None or source.kind not in NOISY_KINDS:
        return source
    stored = None if path is None else _stored_seed(q.comm, Path(as_path(path)))
    return replace(source, seed=field_seed(q) if stored is None else stored)


def _stored_seed(comm: Comm, path: Path) -> int | None:
    with suppress(InputError):  # PropagatorFile says what is wrong with a file
        if on_root(comm, lambda: not is_stream(path) and stamp(path)):
            return _seed_in(StoredPropagator.open(path, comm).settings)
    parts = Parts(comm, path, PART_NAMES, (KIND, VERSION), lambda *_: None).look(quietly=True)
    return _seed_in(parts[0].settings) if parts else None


def _seed_in(settings: Mapping[str, Any]) -> int:
    """A file that states none is of a release whose default was the same for all fields."""
    seed = settings.get("source_seed")
    return DEFAULT_SEED if seed is None else seed
