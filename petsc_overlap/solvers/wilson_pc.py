"""Preconditioning D_u with the Wilson operator.

Near its small eigenvalues, D_u is a multiple of a Wilson operator M' with a kappa of its own.
Elsewhere the real part of D_u^-1 is close to 1/2. So  D_u^-1 ~ a + b M'^-1,  and a, b and the
kappa are fitted on one noise vector.
"""

from collections.abc import Hashable

import numpy as np
from petsc4py import PETSc

from petsc_overlap.kernel.packed import aligned_zeros
from petsc_overlap.operators.shell import context_of, view_lines
from petsc_overlap.operators.wilson import Wilson
from petsc_overlap.overlap.operator import Overlap, wilson_of
from petsc_overlap.overlap.polynomial_sign import PolynomialSign
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.events import event
from petsc_overlap.runtime.options import Option, count, number, or_automatic
from petsc_overlap.runtime.vectors import Array, overlaps

TRIAL_KAPPAS = np.arange(0.104, 0.25, 0.007).tolist()  # upward, until the fit gets worse

KAPPA = Option(
    "pc_wilson_kappa",
    or_automatic(number(0, 1)),
    "the kappa of WilsonPC's operator; inside NestedPC, prefix nested_",
    default_text="fitted",
)
SWEEPS = Option("pc_wilson_sweeps", count(1), "WilsonPC's even-odd sweeps", 12)


def unitary_overlap(pc: PETSc.PC, name: str) -> Overlap:
    need = f"{name} needs the unitary overlap_mat D_u"
    overlap = context_of(pc.getOperators()[1], Overlap, need)
    if overlap.form != "unitary":
        raise InputError(f"{need}, and was given its {overlap.form} form")
    return overlap


class WilsonPC:
    """A Python PC for D_u: -pc_type python -pc_python_type petsc_overlap.WilsonPC.

    M'^-1 is a fixed number of even-odd Gauss-Seidel sweeps in single precision, with no
    reductions. Where the sub-lattices have odd extents, the sweeps are Jacobi's.

    Options, under the PC's prefix:
      -pc_wilson_kappa K   the kappa of M' (automatic)
      -pc_wilson_sweeps N  each costs one application of the stencil (12)
    """

    def __init__(self) -> None:
        self.kappa: float | None = None
        self.sweeps = SWEEPS.default
        self.fitted = (np.nan, np.nan, np.nan)
        self._fits: dict[Hashable, tuple[float, float, float]] = {}
        self._fields: list[Array] = []

    def setFromOptions(self, pc: PETSc.PC) -> None:
        self.kappa = KAPPA.get(pc.getOptionsPrefix(), self.kappa)
        self.sweeps = SWEEPS.get(pc.getOptionsPrefix(), self.sweeps)

    def setUp(self, pc: PETSc.PC) -> None:
        unitary_overlap(pc, "WilsonPC")
        self._fits = {}

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        overlap = unitary_overlap(pc, "WilsonPC")
        q = wilson_of(overlap.sign)
        if (q.state, overlap.rho) not in self._fits:
            self._fits[q.state, overlap.rho] = self._fit(overlap)
        self.fitted = self._fits[q.state, overlap.rho]
        self._approximate(q, overlap.rows(x), overlap.rows(y, write=True), *self.fitted)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        kappa, a, b = self.fitted
        view_lines(viewer, [f"{a:.3f} + {b:.3f} / M at kappa {kappa:.4f}, {self.sweeps} sweeps"])

    def _approximate(
        self, q: Wilson, x: Array, out: Array, kappa: float, a: float, b: float
    ) -> None:
        """out = (a + b M'^-1) x. The last sweep adds the first term."""
        stencil = q.packing(single=True)
        if not self._fields or self._fields[0].shape != stencil.shape(len(x)):
            self._fields = [aligned_zeros(stencil.shape(len(x)), stencil.dtype) for _ in range(3)]
        source, current, spare = self._fields
        with event("WilsonPC"):
            stencil.pack(source, x)
            latest = source
            for _ in range(self.sweeps):
                update = ((0, 0), (kappa, kappa), (1.0, source))
                if stencil.layout.has_parity:
                    stencil.hop(current, latest, *update, parity=0)
                    stencil.hop(current, current, *update, parity=1)
                else:
                    current, spare = spare, current
                    stencil.hop(current, latest, *update)
                latest = current
            source *= a / b
            source += current
            stencil.unpack(out, source, b)
        q.applications += self.sweeps * len(x)

    def _fit(self, overlap: Overlap) -> tuple[float, float, float]:
        """The kappa, a and b that best recover noise from D_u times that noise."""
        q = wilson_of(overlap.sign)
        cheap = Overlap(overlap.sign, overlap.rho, "unitary", PolynomialSign(overlap.sign))
        noise = q.random("wilson pc")
        basis = np.vstack([cheap.apply(noise)] * 2)
        best, fitted = -np.inf, (np.nan, np.nan, np.nan)
        for kappa in [self.kappa] if self.kappa else TRIAL_KAPPAS:
            self._approximate(q, basis[:1], basis[1:], kappa, 0.0, 1.0)
            gram, target = overlaps(q.comm, basis, basis).real, overlaps(q.comm, basis, noise).real
            if not np.isfinite(gram).all():
                raise InputError(f"the Wilson sweeps diverge at kappa {kappa:g}; lower it")
            a, b = q.comm.bcast(np.linalg.lstsq(gram, target[0], rcond=None)[0]).tolist()
            explained = a * target[0, 0] + b * target[0, 1]
            if explained <= best:
                break
            best, fitted = explained, (kappa, a, b)
        return fitted
