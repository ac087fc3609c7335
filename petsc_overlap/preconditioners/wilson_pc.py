"""Preconditioning D_u with the Wilson operator."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from petsc_overlap.costs.work import clover_saves_time
from petsc_overlap.operators.kernel import Kernel
from petsc_overlap.operators.shell import view_lines
from petsc_overlap.operators.wilson import Wilson
from petsc_overlap.overlap_eigenpairs.result import OverlapModes
from petsc_overlap.preconditioners.inverses.clover import CloverInverse
from petsc_overlap.preconditioners.inverses.wilson import SWEEPS as USUAL_SWEEPS
from petsc_overlap.preconditioners.inverses.wilson import Fit, WilsonInverse
from petsc_overlap.preconditioners.overlap_pc import OverlapPC
from petsc_overlap.preconditioners.petsc_pcs import KAPPA
from petsc_overlap.runtime.arguments import checked
from petsc_overlap.runtime.errors import InputError, require_between
from petsc_overlap.runtime.options import Option, count, number, or_automatic
from petsc_overlap.runtime.vectors import Array
from petsc_overlap.sign.polynomial import PolynomialSign

SWEEPS = Option(
    "pc_wilson_sweeps",
    count(1),
    "The number of even-odd sweeps with which WilsonPC inverts the Wilson operator.",
    USUAL_SWEEPS,
    f"{USUAL_SWEEPS}, or a tuned number with a clover term",
)
TREE_LEVEL_CSW, LARGEST_CSW = 1.0, 4.0
CSW = Option(
    "pc_wilson_csw",
    or_automatic(number(0, LARGEST_CSW, or_equal=True)),
    "The clover coefficient of the Wilson operator in WilsonPC.",
    default_text="1, but the kernel's own for a heavy quark or a tiny lattice",
)


class _Choice(NamedTuple):
    inverse: WilsonInverse
    fit: Fit
    sweeps: int | None = None  # if they are tuned


class WilsonPC(OverlapPC):
    """A preconditioner for D_u from the inverse of a Wilson operator.

    Select it with ``-pc_type python -pc_python_type petsc_overlap.WilsonPC``. It applies a + b
    M^-1, where a and b are fitted, and a few even-odd sweeps approximate the inverse of the Wilson
    operator M. Its options stand under the prefix of the PC. The methods are those of `OverlapPC`.

    Unless the quark is heavy or the lattice tiny, M has a clover term, with which its low modes are
    closer to those of the overlap operator. Its kappa and the number of sweeps are then tuned on a
    smooth vector.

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
    csw : float or None
        The clover coefficient of M, from 0 to below 4. The option is ``-pc_wilson_csw``. Default:
        None, which is 1 where that is faster and `kappa` is not given, and else the kernel's own.
    """

    takes_blocks = True
    uses_pmat = False

    @checked
    def __init__(self, modes: OverlapModes | None = None) -> None:
        super().__init__(modes)
        self.kappa: float | None = None
        self.csw: float | None = None
        self._sweeps: int | None = None
        self.default_sweeps: int = SWEEPS.default
        self.fitted = Fit(np.nan, np.nan, np.nan)
        self._choices: dict[Hashable, _Choice] = {}
        self._latest: _Choice | None = None

    @property
    def sweeps(self) -> int:
        """The number of sweeps, which may be set, also by ``-pc_wilson_sweeps``.

        Each costs one application of the stencil. The default is 12, which a solver may change,
        or with a clover term the number that was tuned for the latest mass.
        """
        if self._sweeps is not None:
            return self._sweeps
        return (self._latest and self._latest.sweeps) or self.default_sweeps

    @sweeps.setter
    @checked
    def sweeps(self, count: int | None) -> None:
        self._sweeps = count

    def setFromOptions(self, pc: PETSc.PC) -> None:
        self.kappa = KAPPA.get(pc.getOptionsPrefix(), self.kappa)
        self.csw = CSW.get(pc.getOptionsPrefix(), self.csw)
        if SWEEPS.given(pc.getOptionsPrefix()):
            self.sweeps = SWEEPS.get(pc.getOptionsPrefix())

    def build(self, pc: PETSc.PC) -> None:
        self._is_nested = isinstance(self._overlap.sign_function, PolynomialSign)
        self._choices, self._latest = {}, None
        self._clover: CloverInverse | None = None

    def precondition(self, r: PETSc.Vec, z: PETSc.Vec) -> None:
        self._overlap.rows(z, write=True)[:] = self._on_rows(self._overlap.rows(r))

    def _on_rows(self, r: Array) -> Array:
        """`precondition` for the rows of an array, in their own precision."""
        key = self.rho, self.kappa, self.csw, self._sweeps
        if key not in self._choices:
            self._latest = None
            self._choices[key] = self._choose()
        inverse, self.fitted, _ = self._latest = self._choices[key]
        inverse.sweeps = self.sweeps
        return inverse.apply(r, self.fitted)

    def _choose(self) -> _Choice:
        q, polynomial = self._overlap.sign.kernel, PolynomialSign(self._overlap.sign)
        inverse = self._clover_inverse(q) or WilsonInverse(q, low_precision=self._is_nested)
        if isinstance(inverse, CloverInverse) and not self.kappa:
            return _Choice(inverse, *inverse.tuned(polynomial, self.rho))
        inverse.sweeps = self.sweeps
        return _Choice(inverse, inverse.fit(polynomial, self.rho, self.kappa))

    def _clover_inverse(self, q: Kernel) -> CloverInverse | None:
        """None for the kernel's own operator, with sweeps that are not over-relaxed."""
        if not isinstance(q, Wilson):
            if self.csw is not None:
                raise InputError(f"-{CSW.name} needs a wilson_mat as the kernel")
            return None
        if (csw := self.csw) is None:
            # A kappa that the user has chosen is that of the kernel's own operator.
            saves_time = clover_saves_time(q.lattice, self.rho, is_built=bool(self._clover))
            csw = TREE_LEVEL_CSW if saves_time and not self.kappa else None
        if csw is None or csw == q.csw == 0:
            return None
        require_between("WilsonPC's clover coefficient", csw, 0, LARGEST_CSW, or_equal=True)
        if not self._clover or self._clover.csw != csw:
            self._clover = CloverInverse(q, csw, self._is_nested)
        return self._clover

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        kappa, a, b = self.fitted
        line = f"{a:.3f} + {b:.3f} / M at kappa {kappa:.4f}, {self.sweeps} sweeps"
        if self._latest and isinstance(inverse := self._latest.inverse, CloverInverse):
            line += f", with a clover term of c_sw {inverse.csw:g}"
        view_lines(viewer, [line])
