"""A KSP's options: those that PETSc accepts and then crashes on, and those without effect."""

from collections.abc import Collection

from petsc4py import PETSc

from petsc_overlap.krylov.sumr import SUMR
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.options import TRUE, names_under, overriding, was_read, whole_text
from petsc_overlap.runtime.progress import warn
from petsc_overlap.runtime.ranks import as_comm, root_cause
from petsc_overlap.runtime.refusals import blaming_options, given_options
from petsc_overlap.runtime.vectors import COMPLEX_PETSC

DRAWN = ("", "_true_residual", "_error", "_solution")
PRINTED = (*DRAWN, "_short", "_range", "_max", "_singular_value")
PYTHON_OPTIONS = ("pc_python_type", "ksp_python_type", "ksp_monitor_python")
DEFAULT_MAX_IT, FEW_ITERATIONS = 10_000, 100


def set_from_options(ksp: PETSc.KSP) -> None:
    """KSPSetFromOptions, which also writes -ksp_monitor_solution binary:PATH."""
    prefix, ours = ksp.getOptionsPrefix() or "", {}
    if PETSc.Options().hasName(name := f"{prefix}ksp_view_diagonal_scale"):
        raise InputError(f"-{name} has nothing to show: the operator has no stored diagonal")
    if PETSc.Options().hasName(name := f"{prefix}ksp_monitor_python") and not whole_text(name):
        raise InputError(f"-{name} needs the name of a function, as file.py:function")
    for suffix in PRINTED:
        if not PETSc.Options().hasName(name := f"{prefix}ksp_monitor{suffix}"):
            continue
        text = whole_text(name)
        kind, path, style, *_ = (f"{text}:" if ":" in text else f"ascii:{text}:").split(":")
        kind, style = "draw" if text == "draw" else kind.lower() or "ascii", style or "default"
        if suffix == "_solution" and "binary" in (kind, text):
            ours[name] = path if kind == "binary" and path else "binaryoutput"
        elif (kind, style) != ("ascii", "default") and not (
            kind == "draw" and suffix in DRAWN and style in ("default", "draw_lg")
        ):
            raise InputError(f"-{name} cannot be shown as '{text}'; give nothing, or ascii:PATH")
    try:
        with overriding(dict.fromkeys(ours)):
            ksp.setFromOptions()
    except (ImportError, AttributeError, FileNotFoundError, PETSc.Error) as error:
        if isinstance(ours_inside := root_cause(error), InputError):  # of an inner KSP
            raise ours_inside from None
        for name in (prefix + option for option in PYTHON_OPTIONS):
            if cause := _missing_part(whole_text(name), root_cause(error)):
                raise InputError(f"-{name} {whole_text(name)}: {cause}") from None
        raise
    _require_fitting(ksp, prefix)
    _require_stopping(ksp, prefix)
    if (part := python_part(ksp.getPC())) is not None and not hasattr(part, "apply"):
        raise InputError(
            f"-{prefix}pc_python_type must name a preconditioner as module.Class: a subclass of "
            "OverlapPC, or a class with a method apply(pc, x, y)"
        )
    for name, path in ours.items():
        PETSc.Options().hasName(name)  # marks it as read
        ksp.setMonitor(_write_iterate, args=(path, []))


def _require_fitting(ksp: PETSc.KSP, prefix: str) -> None:
    """PETSc would object only in the first solve, or not at all."""
    if _value(prefix, "ksp_diagonal_scale") in TRUE:
        raise InputError(f"-{prefix}ksp_diagonal_scale needs a stored diagonal, and there is none")
    if COMPLEX_PETSC and _value(prefix, "ksp_cg_type") == "symmetric":
        raise InputError(f"-{prefix}ksp_cg_type symmetric does not fit a Hermitian operator")
    if given_options(prefix, pattern := "ksp_(norm_type|pc_side)$"):
        with blaming_options(prefix, pattern, f"the KSP {ksp.getType()}"):
            ksp.getNormType()  # which compares the two with what the method supports


def _require_stopping(ksp: PETSc.KSP, prefix: str) -> None:
    """A KSP that never tests its residual goes on until that underflows, and then breaks down."""
    first_check = _value(prefix, "ksp_check_norm_iteration") or ""
    is_blind = {
        "ksp_norm_type": _value(prefix, "ksp_norm_type") == "none",
        "ksp_convergence_test": _value(prefix, "ksp_convergence_test") == "skip",
        "ksp_check_norm_iteration": first_check.isdecimal() and int(first_check) >= ksp.max_it,
    }
    names = "|".join(name for name in is_blind if is_blind[name])
    if not names or ksp.getType() == PETSc.KSP.Type.PREONLY or ksp.max_it <= FEW_ITERATIONS:
        return
    message = (
        f"with {given_options(prefix, names)} the KSP cannot stop at its tolerance, and may break "
        f"down within its {ksp.max_it} iterations; leave it out, or lower -{prefix}ksp_max_it"
    )
    if ksp.max_it >= DEFAULT_MAX_IT:
        raise InputError(message)
    warn(as_comm(ksp.getComm()), message)


def _value(prefix: str, name: str) -> str | None:
    """Of an option that the KSP has read. One that it ignores stays unread, and is named later."""
    is_used = name in names_under(prefix) and was_read(prefix + name)
    return whole_text(prefix + name).lower() if is_used else None


def _missing_part(target: str, error: BaseException) -> str | None:
    """What is missing, if `error` arose because `module.Class` or `file.py:Class` is not there."""
    place, _, member = target.rpartition(":" if ":" in target else ".")
    if isinstance(error, ModuleNotFoundError) and f"{target}.".startswith(f"{error.name}."):
        if place and error.name == target:  # petsc4py takes a missing class for a submodule
            return f"the module {place} has no {member}"
        return (
            f"there is no module {error.name} on Python's path; add its folder to PYTHONPATH, or "
            "name its file, as in folder/file.py:Class"
        )
    if isinstance(error, FileNotFoundError) and error.filename in (place, target):
        return f"there is no file {error.filename}"
    if isinstance(error, AttributeError) and place and str(error).endswith(f" '{member}'"):
        return f"{place} has no {member}"
    return None


def python_part(owner: PETSc.KSP | PETSc.PC) -> object:
    """The Python object behind a KSP or PC, or None."""
    return owner.getPythonContext() if owner.getType() == "python" else None


def idle_options(ksp: PETSc.KSP, given: Collection[str]) -> dict[str, str]:
    """Those of the `given` names that cannot affect this KSP of ours, each with the cause.

    PETSc counts them as read, since we look at them to choose the defaults.
    """
    kind, pc = ksp.getType(), ksp.getPC().getType()
    is_sumr = isinstance(python_part(ksp), SUMR)
    causes = {
        "ksp_gmres_restart": "gmres" not in kind and f"the KSP is {'SUMR' if is_sumr else kind}",
        "ksp_python_type": kind != "python" and f"the KSP is {kind}",
        "ksp_sumr_verify": not is_sumr and "the KSP is not SUMR",
        "ksp_sumr_unitary_tol": is_sumr and "D_u is known to be shifted unitary",
        "ksp_initial_guess_nonzero": "each KSP solve finds a correction, and starts from zero",
        "pc_python_type": pc != "python" and f"the PC is {pc}",
    }
    return {name: cause for name, cause in causes.items() if cause and name in given}


def _write_iterate(
    ksp: PETSc.KSP, iteration: int, residual: float, path: str, opened: list[PETSc.Viewer]
) -> None:
    if not opened:
        opened.append(PETSc.Viewer().createBinary(path, "w", ksp.getComm()))
    iterate = ksp.getSolution().duplicate()
    ksp.buildSolution(iterate).view(opened[0])
    iterate.destroy()
