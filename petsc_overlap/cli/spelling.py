"""Names misspelt, misplaced and unused options before the work starts."""

import re
from collections.abc import Iterable, Mapping

from petsc_overlap.cli.commands import COMMANDS, load_command
from petsc_overlap.preconditioners.petsc_pcs import MATRIX_FREE, OF_PETSC_PCS
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.options import Option, names_under, unread_names, was_read, whole_text
from petsc_overlap.runtime.options_file import GivenOptions
from petsc_overlap.runtime.progress import warn
from petsc_overlap.runtime.ranks import Comm
from petsc_overlap.runtime.spelling import OURS, likely_meant

# PETSc reads these at its end, or when it makes an object that the rehearsal does not.
READ_LATER = re.compile(
    "(log_(view|trace|sync|exclude)|options_(left|view)|(memory|malloc)_view|malloc_dump|citations|"
    "objects_dump)$|(fallback|mat|sf|vec|viewer)_|"
    "(.*_)?((bv|ds)_|eps_(view|error)|(eps|ksp)_converged_reason$)"
)
COMMON_KSP = (
    *(f"ksp_{name}" for name in ("type", "rtol", "atol", "max_it", "monitor", "view")),
    *(f"ksp_{name}" for name in ("monitor_true_residual", "converged_reason", "gmres_restart")),
    *(f"ksp_{name}" for name in ("error_if_not_converged", "python_type", "sumr_verify")),
    *(f"pc_{name}" for name in ("type", "python_type")),
    *(f"pc_wilson_{name}" for name in ("kappa", "sweeps", "csw")),
    *(f"pc_nested_{name}" for name in ("degree", "relax")),
)
COMMON_EPS = tuple(f"eps_{name}" for name in ("type", "nev", "ncv", "tol", "max_it", "monitor"))
KSP_PREFIXES = ("", "nested_", "fallback_")
EPS_PREFIXES = ("", "sign_", "sign_interval_", "top_", "m_", "q_")
COMMON = [
    "options_file",
    "options_left",
    "log_view",
    *(prefix + name for prefix in KSP_PREFIXES for name in COMMON_KSP),
    *(prefix + name for prefix in EPS_PREFIXES for name in COMMON_EPS),
]


def refuse_foreign_options(command: str, own: Iterable[Option], given: Mapping[str, str]) -> None:
    """Refuse an option of another command, which would silently do nothing here."""
    for name in given.keys() - {option.name for option in own}:
        if OURS.match(name) or name == "ksp_type":
            homes = [c for c in COMMANDS if name in [o.name for o in load_command(c).options]]
            if homes:
                raise InputError(f"-{name} is an option of {' and '.join(homes)}, not of {command}")


def review_unused_options(comm: Comm, own: Iterable[Option], given: GivenOptions) -> None:
    """After the rehearsal: refuse what looks misspelt, and warn of the rest.

    Options from PETSC_OPTIONS or from the program that started PETSc may be meant for others. So
    they are never refused, and get a warning only if they look like ours.
    """
    known = [option.name for option in own] + COMMON
    pc_types = [
        whole_text(name)
        for name in names_under("")
        if re.fullmatch("(.*_)?pc_type", name) and was_read(name)
    ]
    assembles = any(kind not in MATRIX_FREE for kind in pc_types)
    for name in unread_names():
        if (
            READ_LATER.match(name)
            or (assembles and OF_PETSC_PCS.match(name))
            or name in given.headings
        ):
            continue
        meant = likely_meant(name, known)
        if meant and name in given.values:
            raise InputError(f"there is no option -{name}; did you mean -{meant}?")
        if meant or name in given.values or name in known:
            hint = f"; did you mean -{meant}?" if meant else ""
            warn(comm, f"nothing in this run reads -{name}{hint}")
