"""What every command does around its own work: help, option checks, and ending all ranks."""

import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable
from types import FrameType
from typing import Any

from petsc4py import PETSc

from petsc_overlap.cli.common.command import Call, Command
from petsc_overlap.cli.help import help_text
from petsc_overlap.cli.spelling import refuse_foreign_options, review_unused_options
from petsc_overlap.runtime.errors import ConvergenceError, InputError
from petsc_overlap.runtime.launcher import warn_of_copies
from petsc_overlap.runtime.options import overriding
from petsc_overlap.runtime.options_file import GivenOptions, is_name
from petsc_overlap.runtime.progress import as_command, warn
from petsc_overlap.runtime.ranks import Comm, as_comm, root_cause
from petsc_overlap.runtime.refusals import petsc_cause

SUCCESS, FAILURE, BAD_INPUT = 0, 1, 2
PATIENCE_SECONDS = 5.0  # for the other ranks to meet the same error
PETSC_CONVERGENCE_CODES = (82, 91)  # PETSC_ERR_CONV_FAILED, PETSC_ERR_NOT_CONVERGED


class Stopped(BaseException):
    """A signal asked the run to end."""


def _stop(number: int, frame: FrameType | None) -> None:
    raise Stopped(number)


def _repeat_lost_signal(report: Any) -> None:
    """Python drops an exception from inside a finaliser, so the signal must come again."""
    if isinstance(report.exc_value, Stopped):
        threading.Timer(0.01, signal.raise_signal, report.exc_value.args).start()
    else:
        sys.__unraisablehook__(report)


def execute(
    load: Callable[[], Command],
    given: GivenOptions,
    was_running: bool,
    wants_help: bool,
    mistake: InputError | None,
) -> int:
    """Run a command. A PETSc that `was_running` gets the options now, over any that it has."""
    comm = as_comm()
    emergency = comm.Dup()  # stays usable while other ranks wait inside a collective of `comm`
    PETSc.Sys.popSignalHandler()
    handlers = {number: signal.signal(number, _stop) for number in (signal.SIGINT, signal.SIGTERM)}
    handlers[signal.SIGPIPE] = signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    hook, sys.unraisablehook = sys.unraisablehook, _repeat_lost_signal
    # PETSc's command line would take a value such as -x.npy for a name.
    late = {name: value for name, value in given.values.items() if was_running or is_name(value)}
    try:
        if mistake:
            raise mistake
        with as_command(), overriding(late):
            if wants_help:
                _help(load(), comm)
            elif failure := _run(load(), comm, given):
                raise ConvergenceError(failure)
        return SUCCESS
    except (Exception, Stopped) as error:
        return _end_all_ranks(emergency, *_verdict(root_cause(error)))
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler or signal.SIG_DFL)
        sys.unraisablehook = hook
        emergency.Free()


def _run(command: Command, comm: Comm, given: GivenOptions) -> str | None:
    warn_of_copies(comm)
    refuse_foreign_options(command.name, command.options, given.values)
    for path in given.empty:
        warn(comm, f"{path} holds no options")
    for option in command.options:
        option.get()
    try:
        command.rehearse(comm)
    except (ImportError, PETSc.Error) as error:
        if not isinstance(cause := root_cause(error), ImportError):
            raise
        raise InputError(f"the code that an option names cannot be imported: {cause}") from None
    review_unused_options(comm, command.options, given)
    return command.run(Call(command.name, comm, given))


def _help(command: Command, comm: Comm) -> None:
    if comm.rank == 0:
        print(help_text(command), flush=True)
    PETSc.Options().setValue("-help", None)
    command.rehearse(comm)
    PETSc.Options().delValue("-help")


def _verdict(error: BaseException) -> tuple[int, str]:
    if isinstance(error, Stopped):
        return 128 + error.args[0], f"stopped by {signal.Signals(error.args[0]).name}"
    if isinstance(error, InputError):
        return BAD_INPUT, str(error)
    if isinstance(error, ConvergenceError):
        return FAILURE, str(error)
    if isinstance(error, MemoryError):
        return BAD_INPUT, "out of memory; use more nodes, a smaller lattice or fewer low modes"
    if isinstance(error, PETSc.Error):
        status = FAILURE if error.ierr in PETSC_CONVERGENCE_CODES else BAD_INPUT
        return status, f"PETSc: {petsc_cause(error)}"
    return FAILURE, "".join(traceback.format_exception(error)).rstrip()


def _end_all_ranks(comm: Comm, status: int, message: str) -> int:
    """Speak once if every rank fails; if some go on, end them too."""
    for number in signal.SIGINT, signal.SIGTERM:
        signal.signal(number, signal.SIG_IGN)
    sys.stdout.flush()
    everyone, deadline = comm.Ibarrier(), time.monotonic() + PATIENCE_SECONDS
    while not everyone.Test():
        if time.monotonic() > deadline:
            print(f"error on rank {comm.rank}: {message}", file=sys.stderr, flush=True)
            comm.Abort(status)
        time.sleep(0.005)
    if comm.rank == 0:
        print(f"error: {message}", file=sys.stderr, flush=True)
    return comm.bcast(status)
