"""The one verdict on time slices whose error bound exceeds 1 % of their value.

It is a warning, or a failure if the solves were asked to make every slice accurate.
"""

from collections.abc import Sequence

from petsc_overlap.contractions.contraction import Contraction
from petsc_overlap.contractions.slice_errors import inaccurate_slices, pion_error
from petsc_overlap.contractions.sources import occupied_slices
from petsc_overlap.propagator.solutions import SLICE_ERRORS_KEY, Solutions, StoredColumns
from petsc_overlap.runtime.progress import warn
from petsc_overlap.runtime.ranks import Comm
from petsc_overlap.runtime.vectors import Array

UNDECIDED = "rounding or the tolerance leaves an error bound above 1 % on some time slices"


def slice_failure(
    comm: Comm, what: str, mu: float, slices: Sequence[int], is_refined: bool
) -> str | None:
    """The reason for a failure, if the undecided `slices` are one."""
    if slices and is_refined:
        return UNDECIDED
    if slices:
        warn(
            comm,
            f"at mu {mu:g} the error bound of {what} exceeds 1 % on {len(slices)} time slices from "
            f"t = {slices[0]} to {slices[-1]}; -propagator_every_slice (in Python, "
            "solve_propagator's every_slice) or a smaller -ksp_rtol helps",
        )
    return None


def propagator_failure(solutions: Solutions, of_pions: Sequence[Sequence[int]]) -> str | None:
    """Judge each mass by the undecided slices of its pion, or if there is none by its spinors."""
    ends, saved = solutions.contraction, solutions.reported
    lattice, what, undecided = ends.sources.lattice, "the pion", of_pions
    # Older files do not hold the bounds that their refinement reached.
    is_refined = solutions.is_refined and (saved is None or SLICE_ERRORS_KEY in saved)
    # Columns that stay in their file are judged when they are contracted.
    if not of_pions and ends.has_mesons and not isinstance(solutions.held, StoredColumns):
        what, time = "the propagator", ends.position[3]
        undecided = [
            inaccurate_slices(ends.slice_sizes(solutions.column(m, c) for c in range(12)), errors)
            for m, errors in enumerate(solutions.slice_errors)
        ]
        is_refined &= occupied_slices(lattice, ends.sources.pattern) == [time]
    failures = [
        slice_failure(lattice.comm, what, mu, slices, is_refined)
        for mu, slices in zip(solutions.mus, undecided, strict=False)
    ]
    return next(filter(None, failures), None)


def checked_quark(solutions: Solutions, ends: Contraction, mass: int) -> tuple[Array, Array]:
    """As `Contraction.quark`, with warnings, for correlators that are returned without a status."""
    comm, mu = ends.sources.lattice.comm, solutions.mus[mass]
    quark, unsubtracted = ends.quark(solutions.column, mass, mu)
    if not solutions.converged:
        warn(comm, f"these correlators come from solves that did not converge: {solutions.reason}")
    elif ends.has_mesons:
        pion = ends.slice_sizes(quark) ** 2
        error = pion_error(pion, mu, ends.stretch * solutions.slice_errors[mass])
        slice_failure(comm, "the pion", mu, inaccurate_slices(pion, error), is_refined=False)
    return quark, unsubtracted
