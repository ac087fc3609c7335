"""The options of one solver: where they come from, and which of them have no effect."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace

from petsc4py import PETSc

from petsc_overlap.preconditioners.petsc_pcs import OF_PETSC_PCS
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.options import defaults, names_under, was_read
from petsc_overlap.runtime.options_file import shipped_options
from petsc_overlap.runtime.progress import in_command, warn
from petsc_overlap.runtime.ranks import Comm
from petsc_overlap.runtime.spelling import warn_of_slips
from petsc_overlap.solvers.method import (
    METHOD_OPTIONS,
    MIXED,
    PIECE_OPTIONS,
    RELAX,
    Method,
    configure,
    warn_of_idle_options,
)

FALLBACK = "fallback_"
OF_PIECES = re.compile("nested_|pc_(nested|wilson)_|ksp_sumr_")
READ_LATE = re.compile("ksp_(view|converged_reason)")  # by some versions, only in a solve
SHAPES_KSP = re.compile("ksp_(?!(rtol|atol|max_it|error_if_not_converged)$)")
WATCHING = re.compile("ksp_(.*_)?(monitor|view|converged_reason)")


@dataclass(frozen=True)
class SolverOptions:
    """PETSc's database under `prefix` decides, and then `chosen`.

    `own` are the names in the program's mapping, `given` all that the user has set, and `idle`
    those that have been warned of. `pmat` is the user's preconditioning matrix.
    """

    prefix: str
    chosen: dict[str, str]
    own: tuple[str, ...] = ()
    given: tuple[str, ...] = ()
    pmat: PETSc.Mat | None = None
    idle: frozenset[str] = frozenset()
    hermitian: bool = True  # the kernel

    @classmethod
    def of(
        cls,
        prefix: str,
        method: str | None,
        options: Mapping[str, object] | None,
        pmat: PETSc.Mat | None,
    ) -> "SolverOptions":
        # None and True stand for an option without a value, such as ksp_monitor.
        own = {
            name.lstrip("-").lower(): "" if value is None or value is True else str(value)
            for name, value in (options or {}).items()
        }
        chosen = (shipped_options(method) if method else {}) | own
        return cls(prefix, chosen, tuple(own), tuple(sorted({*own, *names_under(prefix)})), pmat)

    def configure(self, comm: Comm) -> tuple[PETSc.KSP, Method]:
        present = names_under(self.prefix)  # asking for each name would mark it as read
        with defaults({k: v for k, v in self.chosen.items() if k not in present}, self.prefix):
            return configure(comm, self.prefix, self.pmat is not None, self.hermitian)

    @property
    def watch_a_ksp(self) -> bool:
        """Whether a monitor or a view prints lines, which those of several groups would mix."""
        return any(map(WATCHING.search, (*self.chosen, *names_under(""))))

    def fallback(self, method: Method) -> "SolverOptions":
        """Relaxed SUMR, but for the user's choices under fallback_ and of the sign's accuracy."""
        accuracy = {RELAX.name: method.relax, MIXED.name: method.mixed_precision}
        own = {
            k.removeprefix(FALLBACK): v for k, v in self.chosen.items() if k.startswith(FALLBACK)
        }
        given = tuple(k.removeprefix(FALLBACK) for k in self.given if k.startswith(FALLBACK))
        pc_type = "python" if "pc_python_type" in given else "none"
        chosen = {"pc_type": pc_type, "overlap_system": method.system}
        chosen |= {name: str(value) for name, value in accuracy.items() if name in self.given}
        return SolverOptions(
            self.prefix + FALLBACK, chosen | own, given=given, hermitian=self.hermitian
        )

    def reviewed(self, comm: Comm, ksp: PETSc.KSP, method: Method) -> "SolverOptions":
        """Refuse or warn of what has no effect. `chosen` must still be in the database."""
        idle = warn_of_idle_options(comm, ksp, method, self.given)
        self._review_fallback(comm, method)
        late = OF_PETSC_PCS.match if method.needs_entries else lambda name: False
        if unread := [n for n in self.own if not (was_read(self.prefix + n) or late(n))]:
            raise InputError(f"this solver reads no option '{unread[0]}'")
        return replace(self, idle=frozenset(idle))

    def warn_of_unread(self, comm: Comm, method: Method) -> None:
        """Others may yet read PETSc's options, but only our own pieces read these."""
        if in_command():  # which has reviewed its options already
            return
        late = OF_PETSC_PCS.match if method.needs_entries else lambda name: False
        names = [self.prefix + n for n in self.given if OF_PIECES.match(n) and not late(n)]
        unread = [name for name in names if not was_read(name) and not READ_LATE.search(name)]
        for name in unread:
            warn(comm, f"nothing in this solver reads -{name}; its method is {method}")
        known = [self.prefix + option.name for option in (*METHOD_OPTIONS, *PIECE_OPTIONS)]
        warn_of_slips(comm, known + unread + [self.prefix + n for n in self.given if late(n)])

    def _review_fallback(self, comm: Comm, main: Method) -> None:
        """Let its KSP read its options now, so that a mistake shows before the work."""
        fallback = self.fallback(main)
        if not fallback.given:
            return
        prefix, (ksp, method) = fallback.prefix, fallback.configure(comm)
        if method.system != main.system:
            raise InputError(f"-{prefix}overlap_system must be that of the solve itself")
        warn_of_idle_options(comm, ksp, method, fallback.given)
        ksp.destroy()
        for name in fallback.given:
            if not main.preconditioner:
                warn(comm, f"-{prefix}{name} has no effect: only a preconditioned solve falls back")
            elif name.startswith("ksp_") and not SHAPES_KSP.match(name):
                warn(comm, f"-{prefix}{name} has no effect: -{self.prefix}{name} holds throughout")
            elif not was_read(prefix + name) and not READ_LATE.search(name):
                warn(comm, f"nothing in this solver reads -{prefix}{name}")

    def warn_of_bypassed_ksp(self, comm: Comm, method: Method, multimass: Method) -> None:
        """For a propagator, whose method for many masses takes the place of the KSP."""
        names = set(filter(SHAPES_KSP.match, (*self.given, *self.chosen)))
        if method.form != multimass.form and "overlap_form" in self.given:
            names.add("overlap_form")
        if method.chiral == "off":
            names.add("overlap_chiral")
        if names := names - self.idle:
            warn(
                comm,
                f"{', '.join(f'-{self.prefix}{name}' for name in sorted(names))}: no effect on "
                f"the solve of all masses together ({multimass.krylov}), only on any corrections "
                "after it; in a propagator, -propagator_method separate uses the KSP throughout",
            )
