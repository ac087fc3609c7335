"""The entry points. Nothing here imports PETSc or NumPy before the options are known."""

import importlib
import os
import sys
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from petsc_overlap import __version__
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.options_file import parse_options

if TYPE_CHECKING:
    from petsc_overlap.cli.command import Command
    from petsc_overlap.cli.problem import Problem
    from petsc_overlap.solvers.solver import Solution

COMMANDS = {
    "solve": "solve one system with the overlap operator, and check the answer",
    "compare": "run the Krylov methods on one problem, against their bounds",
    "spectrum": "eigenvalues, zero modes, and the verdict on the spectral bounds",
    "gauge": "inspect, convert or generate a gauge field",
    "propagator": "quark propagators for a list of masses, and meson correlators",
    "bench": "time the stencil and the sign function",
}
LAUNCHER_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMIX_RANK", "PMI_RANK", "SLURM_PROCID")
HELP = ("help", "h")


def usage() -> str:
    rows = "".join(f"  {name:<12}{purpose}\n" for name, purpose in COMMANDS.items())
    return (
        f"usage: petsc-overlap COMMAND [PETSc options]\n\n{rows}\nCOMMAND -help lists the options."
    )


def load_command(name: str) -> "Command":
    return importlib.import_module(f"petsc_overlap.cli.{name}").COMMAND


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


def run_solve(
    solve: Callable[["Problem"], "Solution"], arguments: Sequence[str] | None = None
) -> int:
    """Run `solve` as `petsc-overlap solve` runs its own, and return the exit status.

    This reads the options, builds the Problem, prints the summary and writes the files.
    """

    def command() -> "Command":
        from petsc_overlap.cli.solve import solve_command

        return solve_command(solve)

    return _launch(command, sys.argv[1:] if arguments is None else arguments)


def _launch(command: Callable[[], "Command"], arguments: Sequence[str]) -> int:
    options: dict[str, str] = {}
    mistake = None
    try:
        options = parse_options(arguments)
    except InputError as error:
        mistake = error
    except OSError as error:
        mistake = InputError(f"{error.filename}: {error.strerror}")
    wants_help = any(name in options for name in HELP)
    options = {name: value for name, value in options.items() if name not in HELP}
    is_running = "petsc4py.PETSc" in sys.modules
    _start_petsc(options)
    from petsc_overlap.cli.command import execute

    return execute(command, options, is_running, wants_help, mistake)


def _start_petsc(options: dict[str, str]) -> None:
    for variable in "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS":
        os.environ.setdefault(variable, "1")  # the ranks own the cores
    if not any(variable in os.environ for variable in LAUNCHER_VARIABLES):
        # A lone process needs neither Open MPI's daemon nor its search for networks.
        os.environ.setdefault("OMPI_MCA_ess_singleton_isolated", "1")
        os.environ.setdefault("OMPI_MCA_pml", "ob1")
        os.environ.setdefault("OMPI_MCA_btl", "self")
    import petsc4py

    words = [word for name, value in options.items() for word in (f"-{name}", value) if word]
    petsc4py.init(["petsc-overlap", *words])
