"""Guards a KSP against monitors and views that PETSc accepts, and then crashes on."""

from petsc4py import PETSc

from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.options import overriding, whole_text

DRAWN = ("", "_true_residual", "_error", "_solution")
PRINTED = (*DRAWN, "_short", "_range", "_max", "_singular_value")


def set_from_options(ksp: PETSc.KSP) -> None:
    """KSPSetFromOptions, which also writes -ksp_monitor_solution binary:PATH."""
    prefix, ours = ksp.getOptionsPrefix() or "", {}
    if PETSc.Options().hasName(name := f"{prefix}ksp_view_diagonal_scale"):
        raise InputError(f"-{name} has nothing to show: the operator has no stored diagonal")
    if PETSc.Options().hasName(name := f"{prefix}ksp_monitor_python") and not whole_text(name):
        raise InputError(f"-{name} needs the name of a function, as module.function")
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
    with overriding(dict.fromkeys(ours)):
        ksp.setFromOptions()
    for name, path in ours.items():
        PETSc.Options().hasName(name)  # marks it as read
        ksp.setMonitor(_write_iterate, args=(path, []))


def _write_iterate(
    ksp: PETSc.KSP, iteration: int, residual: float, path: str, opened: list[PETSc.Viewer]
) -> None:
    if not opened:
        opened.append(PETSc.Viewer().createBinary(path, "w", ksp.getComm()))
    iterate = ksp.getSolution().duplicate()
    ksp.buildSolution(iterate).view(opened[0])
    iterate.destroy()
