"""A propagator's sources on its lattice, and all that contractions must know of their place."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from petsc_overlap.contractions.contraction import TWISTED_WALL, Contraction
from petsc_overlap.contractions.sources import (
    Sources,
    grid_twist,
    propagator_pattern,
    source_position,
)
from petsc_overlap.lattice.boundary import phases_of
from petsc_overlap.lattice.gaussian import Smearer, smearer_for
from petsc_overlap.lattice.noise import fingerprint
from petsc_overlap.lattice.provenance import Provenance
from petsc_overlap.lattice.signature import NEAR, Signature, are_close, signature
from petsc_overlap.lattice.sources import (
    DEFAULT_GRID,
    DEFAULT_SEED,
    WALLS,
    checked_momentum,
    review_position,
    with_momentum,
    with_phases,
)
from petsc_overlap.operators.kernel import Kernel
from petsc_overlap.propagator.specifications import SinkChoice, SourceChoice
from petsc_overlap.runtime.progress import warn


@dataclass(frozen=True)
class Origin:
    """`contraction` has point sinks. A stored solution must share the `identity`."""

    contraction: Contraction
    smearer: Smearer | None
    identity: dict[str, Any]
    settings: dict[str, Any]


def origin_of(q: Kernel, source: SourceChoice, sinks: SinkChoice | None) -> Origin:
    """With no `sinks`, nothing is contracted for now."""
    lattice, kind, bc, grid = q.lattice, source.kind, q.bc or "periodic", None
    pattern = propagator_pattern(
        lattice, source.shape, source.file, source.position, source.seed, source.grid
    )
    position = source_position(lattice, pattern, source.position, kind is not None, bool(sinks))
    if kind == "z3grid":
        grid = tuple(map(int, DEFAULT_GRID if source.grid is None else source.grid))
    twist, provenance = grid_twist(grid, phases_of(bc)), Provenance.of(q.gauge)
    pattern = with_momentum(lattice, pattern, position, source.momentum)
    pattern = with_phases(lattice, pattern, position, twist)
    smearer = smearer_for(source.smearing, lattice, provenance, bc)
    sources, cuts = Sources.of(lattice, pattern).smeared_by(smearer), q.open_slices()
    contraction = Contraction(sources, position, bc, cuts, grid, provenance, has_mesons=q.hermitian)
    _review(contraction, source, has_sink_momenta=not sinks or bool(sinks.momenta))
    if q.bc is None and (position[3] or smearer):
        warn(
            lattice.comm,
            "the nucleon's sign across the boundary, and any smearing, assume that the kernel is "
            "periodic; state its boundary condition as sign_mat(q, lattice=..., bc=...)",
        )

    seed = DEFAULT_SEED if source.seed is None else source.seed
    settings: dict[str, Any] = {"source_type": kind, "source_seed": seed} if kind else {}
    settings |= {"source_twist": twist} if grid else {}
    settings |= {"general_source": True} if sources.is_general else {}
    settings |= smearer.settings("source") if smearer else {}
    settings |= {
        "source_position": position,
        "source_grid": grid,
        "source_momentum": None if source.momentum is None else checked_momentum(source.momentum),
        "open_slice": next(iter(cuts[3]), None),
        "open_slices": cuts,
    }
    identity = {
        "source_fingerprint": fingerprint(lattice, pattern),
        "source_smearing": smearer and smearer.identity(),
        "source_signature": _signatures(sources),
    }
    return Origin(contraction, smearer, identity, settings)


def _signatures(sources: Sources) -> list[Signature]:
    """One for each right-hand side after its smearing, since their sizes may differ widely."""
    return [signature(sources.lattice, sources.rows([column])) for column in range(12)]


def smears_alike(smearer: Smearer | None, sources: Sources, identity: Mapping[str, Any]) -> bool:
    """Whether this is the smearing that the sources of that `identity` had, up to rounding."""
    theirs = identity.get("source_smearing")
    if not (smearer and theirs):
        return not (smearer or theirs)
    if smearer.identity() == theirs or sources.is_general:  # those are stored only smeared
        return smearer.identity() == theirs
    again = Sources(sources.lattice, sources.pattern).smeared_by(smearer)
    return are_close(_signatures(again), _signatures(sources), NEAR)


def _review(contraction: Contraction, source: SourceChoice, has_sink_momenta: bool) -> None:
    """Warn where the source does not do what its options suggest."""
    lattice, twisted = contraction.sources.lattice, contraction.is_twisted
    kind, moves = source.kind, source.momentum is not None and any(source.momentum)
    if not (moves or twisted or has_sink_momenta):
        review_position(lattice, kind, contraction.position, counts_time=True)
    if moves and kind in ("z2", "z4", "random"):
        warn(lattice.comm, "the source's momentum only changes the noise: mesons do not see it")
    if twisted and kind == "wall":
        warn(lattice.comm, TWISTED_WALL)
    counts = lattice.dims if kind in WALLS else contraction.grid or ()
    for axis, cuts, count in zip("xyz", contraction.open_slices, counts, strict=False):
        if cuts and count > 1:
            warn(
                lattice.comm,
                f"the boundary in {axis} is open, so the source's points are not equivalent",
            )
