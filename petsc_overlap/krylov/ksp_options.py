"""A KSP's options: those that PETSc accepts and then crashes on, and those without effect."""

from collections.abc import Collection

from petsc4py import PETSc

from petsc_overlap.krylov.sumr import SUMR
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.options import overriding, whole_text
from petsc_overlap.runtime.ranks import root_cause

DRAWN = ("", "_true_residual", "_error", "_solution")
PRINTED = (*DRAWN, "_short", "_range", "_max", "_singular_value")
PYTHON_OPTIONS = ("pc_python_type", "ksp_python_type", "ksp_monitor_python")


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
    if (part := python_part(ksp.getPC())) is not None and not hasattr(part, "apply"):
        raise InputError(
            f"-{prefix}pc_python_type must name a preconditioner as module.Class: a subclass of "
            "OverlapPC, or a class with a method apply(pc, x, y)"
        )
    for name, path in ours.items():
        PETSc.Options().hasName(name)  # marks it as read
        ksp.setMonitor(_write_iterate, args=(path, []))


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
