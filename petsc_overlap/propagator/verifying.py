"""Tests stored solutions on an operator, where no hash or signature shows that they are its own."""

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from petsc_overlap.contractions.sources import Sources
from petsc_overlap.formats.stored.identity import LATER_TERMS, difference
from petsc_overlap.formats.stored.propagator import StoredPropagator
from petsc_overlap.gluonic.smearing import recipe_of, smear_links
from petsc_overlap.lattice.gauge import GaugeField
from petsc_overlap.operators.masses import rho_as_given
from petsc_overlap.operators.wilson import wilson_mat
from petsc_overlap.overlap.operator import kernel_sign
from petsc_overlap.overlap_eigenpairs.eigenpairs import placed_identity
from petsc_overlap.propagator.solutions import Solutions, residual_targets
from petsc_overlap.runtime.errors import ConvergenceError
from petsc_overlap.runtime.vectors import Array, norm
from petsc_overlap.sign.function import Sign
from petsc_overlap.sign.sign_mat import sign_mat
from petsc_overlap.solvers.check import true_residual

CHECK_SHARE = 0.01  # of the stored bound, as the accuracy of its test


def solves(
    sign: Sign, sources: Sources, mu: float, column: int, spinor: Array, bound: float
) -> bool:
    """Whether the residual of D_mu x = b, for that column's source, keeps its stored bound."""
    b, rho = sources.rows([column]), rho_as_given(mu)
    allowed, x = bound * norm(sign.comm, b), spinor[None] / (rho + 1)  # D_mu = D_u / (rho + 1)
    residual = true_residual(sign, rho, "unitary", b, x, CHECK_SHARE * allowed)
    return residual.size - residual.uncertainty <= allowed


def difference_from(sign: Sign, solutions: Solutions) -> str | None:
    """How the operator and the ranks of these solutions differ from those of `sign`."""
    sources, mass = solutions.contraction.sources, int(np.argmin(solutions.mus))

    def verify() -> bool:
        rtol, atol = (solutions.settings.get(key, 0) for key in ("ksp_rtol", "ksp_atol"))
        return solutions.converged and all(
            solves(
                sign, sources, solutions.mus[mass], number, solutions.column(mass, number), bound
            )
            for number, bound in enumerate(residual_targets(rtol, atol, sources.norms()))
        )

    theirs = solutions.identity | {"lattice_ranks": sources.lattice.rank_grid}
    return difference(theirs, placed_identity(sign), verify)


class LinksTest:
    """Whether unsmeared links, smeared as a file says, give the operator of its solutions."""

    def __init__(self, stored: StoredPropagator, sources: Sources) -> None:
        self._stored, self._sources = stored, sources
        self._passed: str | None = None

    def __call__(self, unsmeared: GaugeField) -> bool:
        with suppress(ConvergenceError):  # the file's own operator had a sign function
            if self._passed != unsmeared.fingerprint() and self._passes(unsmeared):
                self._passed = unsmeared.fingerprint()
        return self._passed == unsmeared.fingerprint()

    def _passes(self, gauge: GaugeField) -> bool:
        saved, sources = self._stored.settings, self._sources
        recipe = recipe_of(saved["smearing"]) if saved.get("smearing") else []
        if recipe is None or saved.get("kernel_signature"):
            return False
        for arguments in recipe:
            gauge = smear_links(gauge, **arguments).gauge
        terms: dict[str, Any] = {k.removeprefix("wilson_"): saved.get(k, 0) for k in LATER_TERMS}
        bc = saved.get("lattice_phases") or saved["lattice_bc"]
        sign = kernel_sign(sign_mat(wilson_mat(gauge, saved["wilson_kappa"], bc=bc, **terms)))
        return self._stored.passes(sources.lattice, partial(solves, sign, sources))
