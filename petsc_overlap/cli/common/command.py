"""What a command is, and what it is called with."""

from collections.abc import Callable
from dataclasses import dataclass, field

from petsc_overlap.runtime.options import Option
from petsc_overlap.runtime.options_file import GivenOptions
from petsc_overlap.runtime.ranks import Comm
from petsc_overlap.runtime.results import Report


@dataclass(frozen=True)
class Call:
    """One run of a command, and the `reports` that it has published."""

    command: str
    comm: Comm
    given: GivenOptions
    is_quiet: bool = False
    reports: list[Report] = field(default_factory=list)

    def print(self, text: str) -> None:
        if self.comm.rank == 0 and not self.is_quiet:
            print(text, flush=True)


@dataclass(frozen=True)
class Command:
    """`rehearse` makes the PETSc objects that read options; `run` returns a failure, or None.

    `prefixed` options are read by a KSP or PC, if one is there, and are only shown in the help.
    """

    name: str
    options: tuple[Option, ...]
    rehearse: Callable[[Comm], None]
    run: Callable[[Call], str | None]
    prefixed: tuple[Option, ...] = ()
