"""A matrix with stored entries for PETSc's own preconditioners (Brannick et al., arXiv:1410.7170).

Near its small eigenvalues, D_u is a multiple of a Wilson operator close to the critical mass.
"""

import re

from petsc4py import PETSc

from petsc_overlap.preconditioners.inverses.wilson import WilsonInverse
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.options import Option, number, or_automatic, whole_text
from petsc_overlap.sign.function import Sign
from petsc_overlap.sign.polynomial import PolynomialSign

MATRIX_FREE = ("none", "python")
ONE_RANK = ("ilu", "icc")
UNFIT = ("redistribute",)  # PETSc's other types that do not fit say so themselves; this one crashes
# The options of a PC's inner solvers, which PETSc reads only once it has the matrix.
OF_PETSC_PCS = re.compile(
    "(.*_)?(sub|mg|redundant|telescope|fieldsplit|mat)_|(.*_)?(pc_(gamg|mg|factor)|ksp_(ksp|pc))_"
)

KAPPA = Option(
    "pc_wilson_kappa",
    or_automatic(number(0, 1)),
    "The hopping parameter of the Wilson operator in WilsonPC, or in the matrix that one of "
    "PETSc's preconditioners gets.",
    default_text="fitted",
)


def needs_entries(pc: PETSc.PC) -> bool:
    """A PC that is made of others needs them if one of those does."""
    kinds, prefix = [pc.getType()], pc.getOptionsPrefix() or ""
    if kinds == ["ksp"]:
        kinds = [whole_text(prefix + "ksp_pc_type") or "ilu"]
    elif kinds == ["composite"]:
        kinds = whole_text(prefix + "pc_composite_pcs").replace("ksp", "none").split(",")
    return any(kind not in MATRIX_FREE for kind in kinds)


def require_usable(pc: PETSc.PC) -> None:
    kind, option = pc.getType(), f"-{pc.getOptionsPrefix() or ''}pc_type"
    if kind in UNFIT:
        raise InputError(f"{option} {kind} cannot serve the Wilson matrix; try ilu, bjacobi or asm")
    if kind in ONE_RANK and pc.getComm().size > 1:
        raise InputError(
            f"{option} {kind} works on one rank only; bjacobi applies ILU to each rank's block"
        )


def near_critical_matrix(sign: Sign, rho: float, kappa: float | None) -> PETSc.Mat:
    """The kernel's M, with any clover term, by default at a kappa that is fitted on noise."""
    q = sign.kernel
    return q.assembled(kappa or WilsonInverse(q).fit(PolynomialSign(sign), rho).kappa)
