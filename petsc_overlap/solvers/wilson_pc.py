"""Preconditioning D_u with the Wilson operator."""

from collections.abc import Hashable
from functools import partial

import numpy as np
from petsc4py import PETSc

from petsc_overlap.lowmodes.result import OverlapModes
from petsc_overlap.operators.shell import context_of, view_lines
from petsc_overlap.overlap.operator import Overlap
from petsc_overlap.overlap.polynomial_sign import PolynomialSign
from petsc_overlap.overlap.wilson_inverse import SWEEPS as USUAL_SWEEPS
from petsc_overlap.overlap.wilson_inverse import Fit, WilsonInverse
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.options import Option, count, number, or_automatic
from petsc_overlap.solvers.deflation import Deflating

KAPPA = Option(
    "pc_wilson_kappa",
    or_automatic(number(0, 1)),
    "the kappa of WilsonPC's operator; inside NestedPC, prefix nested_",
    default_text="fitted",
)
SWEEPS = Option("pc_wilson_sweeps", count(1), "WilsonPC's even-odd sweeps", USUAL_SWEEPS)


def unitary_overlap(pc: PETSc.PC, name: str) -> Overlap:
    need = f"{name} needs the unitary overlap_mat D_u"
    overlap = context_of(pc.getOperators()[1], Overlap, need)
    if overlap.form != "unitary":
        raise InputError(f"{need}, and was given its {overlap.form} form")
    return overlap


class WilsonPC(Deflating):
    """A Python PC for D_u: -pc_type python -pc_python_type petsc_overlap.WilsonPC.

    It applies a + b M'^-1, with M' a Wilson operator that a few sweeps invert. `modes` from
    `overlap_modes` are deflated.

    Options, under the PC's prefix:
      -pc_wilson_kappa K   the kappa of M' (automatic)
      -pc_wilson_sweeps N  each costs one application of the stencil (12)
    """

    def __init__(self, modes: OverlapModes | None = None) -> None:
        super().__init__(modes)
        self.kappa: float | None = None
        self._sweeps: int | None = None
        self.default_sweeps: int = SWEEPS.default
        self.fitted = Fit(np.nan, np.nan, np.nan)
        self._fits: dict[Hashable, Fit] = {}
        self._inverse: WilsonInverse | None = None

    @property
    def sweeps(self) -> int:
        """The user's number of sweeps, or else the default, which a solver may change."""
        return self.default_sweeps if self._sweeps is None else self._sweeps

    @sweeps.setter
    def sweeps(self, count: int | None) -> None:
        self._sweeps = count

    def setFromOptions(self, pc: PETSc.PC) -> None:
        self.kappa = KAPPA.get(pc.getOptionsPrefix(), self.kappa)
        if SWEEPS.given(pc.getOptionsPrefix()):
            self.sweeps = SWEEPS.get(pc.getOptionsPrefix())

    def setUp(self, pc: PETSc.PC) -> None:
        unitary_overlap(pc, "WilsonPC")
        self._fits, self._inverse = {}, None

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        overlap = unitary_overlap(pc, "WilsonPC")
        q = overlap.sign.kernel
        nested = isinstance(overlap.sign_function, PolynomialSign)
        self._inverse = self._inverse or WilsonInverse(q, rough=nested)
        self._inverse.sweeps, key = self.sweeps, (q.state, overlap.rho, self.kappa, self._sweeps)
        if key not in self._fits:
            cheap = PolynomialSign(overlap.sign)
            self._fits[key] = self._inverse.fit(cheap, overlap.rho, self.kappa)
        self.fitted = self._fits[key]
        inverse = partial(self._inverse.apply, fit=self.fitted)
        overlap.rows(y, write=True)[:] = self._deflated(overlap, overlap.rows(x), inverse)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        kappa, a, b = self.fitted
        view_lines(viewer, [f"{a:.3f} + {b:.3f} / M at kappa {kappa:.4f}, {self.sweeps} sweeps"])
