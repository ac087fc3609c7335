"""The entry points. Nothing here imports PETSc or NumPy before the options are known."""

import os
import sys
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from petsc_overlap._version import __version__
from petsc_overlap.cli.commands import COMMANDS, load_command
from petsc_overlap.runtime.arguments import checked
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.options_file import GivenOptions, is_name, parse_options

if TYPE_CHECKING:
    from petsc_overlap.cli.common.command import Command
    from petsc_overlap.cli.common.problem import Problem
    from petsc_overlap.solvers.solver import Solution

LAUNCHER_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMIX_RANK", "PMI_RANK", "SLURM_PROCID")
HELP = ("help", "h")


def usage() -> str:
    rows = "".join(f"  {name:<12}{purpose}\n" for name, purpose in COMMANDS.items())
    return (
        f"usage: petsc-overlap COMMAND [PETSc options]\n\n{rows}\nCOMMAND -help lists the options."
    )


def main(arguments: Sequence[str] | None = None) -> int:
    """The `petsc-overlap` program."""
    first, *rest = (sys.argv[1:] if arguments is None else arguments) or [""]
    if first in COMMANDS:
        return _launch(lambda: load_command(first), rest)
    if first.lstrip("-") in (*HELP, "version"):
        print(f"petsc-overlap {__version__}" if first.endswith("version") else usage())
        return 0
    if all(os.environ.get(name, "0") == "0" for name in ("PMIX_RANK", "PMI_RANK")):
        unknown = f"error: '{first}' is no command; there are {', '.join(COMMANDS)}"
        print(unknown if first else usage(), file=sys.stderr)
    return 2


@checked
def run_solve(
    solve: Callable[["Problem"], "Solution"], arguments: Sequence[str] | None = None
) -> int:
    """Run your own solver inside the ``solve`` command.

    This reads the options, builds the `Problem`, calls `solve`, prints the summary and writes the
    files that the options ask for. The call is collective.

    Parameters
    ----------
    solve : callable
        A function that takes a `Problem` and returns a `Solution`. If ``-wilson_csw`` or
        ``-wilson_chemical_potential`` is given and the function does not pass it on to
        `wilson_mat`, the run is refused.
    arguments : sequence of str, optional
        The options, as the words of a command line. Default: ``sys.argv[1:]``.

    Returns
    -------
    int
        The exit status: 0 for success, 1 if the solve did not converge, and 2 for bad input.
    """

    def command() -> "Command":
        from petsc_overlap.cli.commands.solve import solve_command
        from petsc_overlap.cli.common.ensemble import over_ensembles

        return over_ensembles(solve_command(solve))

    return _launch(command, sys.argv[1:] if arguments is None else arguments)


def _launch(command: Callable[[], "Command"], arguments: Sequence[str]) -> int:
    given, mistake = GivenOptions(), None
    try:
        given = parse_options(arguments)
    except InputError as error:
        mistake = error
    wants_help = any(name in given.values for name in HELP)
    given.values = {name: value for name, value in given.values.items() if name not in HELP}
    is_running = "petsc4py.PETSc" in sys.modules
    _start_petsc(given.values)
    from petsc_overlap.cli.execute import execute

    return execute(command, given, is_running, wants_help, mistake)


def _start_petsc(options: dict[str, str]) -> None:
    for variable in "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS":
        os.environ.setdefault(variable, "1")  # the ranks own the cores
    if not any(variable in os.environ for variable in LAUNCHER_VARIABLES):
        # A lone process needs neither Open MPI's daemon nor its search for networks.
        os.environ.setdefault("OMPI_MCA_ess_singleton_isolated", "1")
        os.environ.setdefault("OMPI_MCA_pml", "ob1")
        os.environ.setdefault("OMPI_MCA_btl", "self")
    import petsc4py

    plain = {name: value for name, value in options.items() if not is_name(value)}
    words = [word for name, value in plain.items() for word in (f"-{name}", value) if word]
    petsc4py.init(["petsc-overlap", *words])
