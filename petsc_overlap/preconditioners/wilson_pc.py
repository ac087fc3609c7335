"""Preconditioning D_u with the Wilson operator."""

from collections.abc import Hashable

import numpy as np
from petsc4py import PETSc

from petsc_overlap.operators.shell import view_lines
from petsc_overlap.overlap.polynomial_sign import PolynomialSign
from petsc_overlap.overlap.wilson_inverse import SWEEPS as USUAL_SWEEPS
from petsc_overlap.overlap.wilson_inverse import Fit, WilsonInverse
from petsc_overlap.overlap_eigenpairs.result import OverlapModes
from petsc_overlap.preconditioners.overlap_pc import OverlapPC
from petsc_overlap.preconditioners.petsc_pcs import KAPPA
from petsc_overlap.runtime.options import Option, count

SWEEPS = Option(
    "pc_wilson_sweeps",
    count(1),
    "The number of even-odd sweeps with which WilsonPC inverts the Wilson operator.",
    USUAL_SWEEPS,
)


class WilsonPC(OverlapPC):
    """A preconditioner for D_u from the inverse of a Wilson operator.

    Select it with ``-pc_type python -pc_python_type petsc_overlap.WilsonPC``. It applies a + b
    M^-1, where a and b are fitted, and a few even-odd sweeps approximate the inverse of the Wilson
    operator M. Its options stand under the prefix of the PC. The methods are those of `OverlapPC`.

    Parameters
    ----------
    modes : OverlapModes, optional
        Low modes to deflate inside a KSP of your own. An `OverlapSolver` supplies its own.
        Default: none.

    Attributes
    ----------
    kappa : float or None
        The hopping parameter of M. The option is ``-pc_wilson_kappa``. Default: None, for a fitted
        one.
    """

    takes_blocks = True

    def __init__(self, modes: OverlapModes | None = None) -> None:
        super().__init__(modes)
        self.kappa: float | None = None
        self._sweeps: int | None = None
        self.default_sweeps: int = SWEEPS.default
        self.fitted = Fit(np.nan, np.nan, np.nan)
        self._fits: dict[Hashable, Fit] = {}

    @property
    def sweeps(self) -> int:
        """The number of sweeps, which may be set, also by ``-pc_wilson_sweeps``.

        Each costs one application of the stencil. The default is 12, which a solver may change.
        """
        return self.default_sweeps if self._sweeps is None else self._sweeps

    @sweeps.setter
    def sweeps(self, count: int | None) -> None:
        self._sweeps = count

    def setFromOptions(self, pc: PETSc.PC) -> None:
        self.kappa = KAPPA.get(pc.getOptionsPrefix(), self.kappa)
        if SWEEPS.given(pc.getOptionsPrefix()):
            self.sweeps = SWEEPS.get(pc.getOptionsPrefix())

    def build(self, pc: PETSc.PC) -> None:
        is_nested = isinstance(self._overlap.sign_function, PolynomialSign)
        self._fits, self._inverse = (
            {},
            WilsonInverse(self._overlap.sign.kernel, low_precision=is_nested),
        )

    def precondition(self, r: PETSc.Vec, z: PETSc.Vec) -> None:
        overlap, inverse = self._overlap, self._inverse
        inverse.sweeps, key = self.sweeps, (self.rho, self.kappa, self._sweeps)
        if key not in self._fits:
            self._fits[key] = inverse.fit(PolynomialSign(overlap.sign), self.rho, self.kappa)
        self.fitted = self._fits[key]
        overlap.rows(z, write=True)[:] = inverse.apply(overlap.rows(r), self.fitted)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        kappa, a, b = self.fitted
        view_lines(viewer, [f"{a:.3f} + {b:.3f} / M at kappa {kappa:.4f}, {self.sweeps} sweeps"])
