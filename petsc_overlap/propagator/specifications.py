"""What a propagator is asked to be: its source, its sinks, and the plan of its solves."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from petsc_overlap.contractions.channels import checked_gammas
from petsc_overlap.contractions.contraction import Contraction
from petsc_overlap.contractions.sink_shape import require_sink_kind
from petsc_overlap.contractions.sources import Source
from petsc_overlap.costs.memory import Job
from petsc_overlap.formats.source import PathLike
from petsc_overlap.lattice.gaussian import GaussianSmearing
from petsc_overlap.lattice.sources import checked_momentum
from petsc_overlap.operators.masses import rho_as_given
from petsc_overlap.runtime.errors import InputError, require_choice, require_count

STRATEGIES = ("auto", "multimass", "separate")


@dataclass(frozen=True)
class SourceChoice:
    """The arguments of `solve_propagator` that describe the twelve sources."""

    shape: Source = "point"
    file: PathLike | None = None
    position: Sequence[int] | None = None
    seed: int | None = None
    grid: Sequence[int] | None = None
    momentum: Sequence[int] | None = None
    smearing: GaussianSmearing | None = None

    @property
    def kind(self) -> str | None:
        """The name of a generated source, and None for the user's own."""
        return self.shape if self.file is None and isinstance(self.shape, str) else None


@dataclass(frozen=True)
class SinkChoice:
    """The correlators to contract, beyond those of each mass at rest."""

    smearing: GaussianSmearing | None = None
    momenta: Iterable[Sequence[int]] = ()
    mixed_masses: bool = False
    low_mode_average: bool = False
    kind: str = "point"
    gammas: str | Iterable[str] = ()

    def __post_init__(self) -> None:
        if not isinstance(self.momenta, Iterable):
            raise InputError(f"the sink's momenta are a list of X,Y,Z, not {self.momenta}")
        object.__setattr__(self, "momenta", tuple(map(checked_momentum, self.momenta)))
        object.__setattr__(self, "gammas", checked_gammas(self.gammas))
        require_sink_kind(self.kind, self.momenta)

    def applied_to(self, contraction: Contraction) -> Contraction:
        return contraction.with_sinks(self.smearing, self.momenta, self.kind, self.gammas)

    def if_wanted(self, contract: bool) -> "SinkChoice | None":
        if not contract and self != SinkChoice():
            raise InputError(
                "with contract=False, the sinks and the averaging have no effect; pass them to "
                "contract_propagator"
            )
        return self if contract else None


@dataclass(frozen=True)
class Plan:
    """How the solves are organised. None leaves a number to be chosen."""

    strategy: str = "auto"
    columns: int | None = None
    groups: int | None = None
    every_slice: bool = False
    keep: bool = True

    def __post_init__(self) -> None:
        require_choice("the propagator's strategy", self.strategy, STRATEGIES)
        for name, count in ("columns", self.columns), ("groups", self.groups):
            if count is not None:
                require_count(f"the number of {name}", count, 1, 12)

    def job(self, mus: Sequence[float]) -> Job:
        held = len(mus) if self.keep else 1
        return Job(rho_as_given(min(mus)), len(mus), self.columns or 1, 12 * held)

    def settings(self) -> dict[str, Any]:
        return {
            "propagator_method": self.strategy,
            "propagator_columns": self.columns,
            "propagator_groups": self.groups,
            "propagator_every_slice": self.every_slice,
        }
