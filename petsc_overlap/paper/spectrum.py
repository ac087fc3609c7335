"""The spectra of the Wilson and overlap operators, and the verdict on the paper's statements."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from petsc4py import PETSc

from petsc_overlap.costs.memory import require_room, spectrum_spinors
from petsc_overlap.formats.output import require_writable
from petsc_overlap.formats.source import PathLike
from petsc_overlap.formats.stored.eigenpairs import write_eigenpairs
from petsc_overlap.kernel_spectrum.eigensolver import OF_SLEPC
from petsc_overlap.lattice.geometry import Extent
from petsc_overlap.overlap.operator import LARGEST_RHO, kernel_sign
from petsc_overlap.overlap_eigenpairs.convergence import Aim, Request
from petsc_overlap.overlap_eigenpairs.finding import provide_modes
from petsc_overlap.overlap_eigenpairs.result import index_fields
from petsc_overlap.overlap_eigenpairs.room import require_room_for_modes
from petsc_overlap.overlap_eigenpairs.slepc_start import is_configured
from petsc_overlap.paper.chiral_blocks import block_pairs
from petsc_overlap.paper.lemmas import lemma_pairs
from petsc_overlap.paper.statements import violations
from petsc_overlap.paper.wilson_spectrum import m_spectrum, q_spectrum
from petsc_overlap.runtime.arguments import checked
from petsc_overlap.runtime.errors import InputError, require_between, require_choice, require_count
from petsc_overlap.runtime.progress import warn
from petsc_overlap.runtime.ranks import Comm
from petsc_overlap.runtime.refusals import given_options
from petsc_overlap.runtime.results import Result, full_report
from petsc_overlap.runtime.vectors import Array

RANGES = ("ends", "all")
MOST_SITES, MOST_EIGENVALUES = 512, 1000
DEFAULT_COUNT, DEFAULT_VIOLATION = 4, 1e-6
SIGNS_FOR_ENDS = 400
SIGN_TOLERANCE, LOW_TOLERANCE = 1e-12, 1e-9


@dataclass(frozen=True)
class Statement(Result):
    """One statement of Arnold et al. on the spectra, as tested in a `Spectrum`.

    Attributes
    ----------
    statement : str
        The statement, as text.
    violation : float
        The largest amount by which the computed eigenpairs violate it.
    margin : float
        The tolerance minus the violation.
    holds : bool
        Whether the violation is within the tolerance.
    """

    statement: str
    violation: float
    margin: float
    holds: bool


@dataclass(frozen=True)
class Spectrum(Result):
    """Eigenvalues of the Wilson and overlap operators, as `overlap_spectrum` returns them.

    Attributes
    ----------
    abs_q_min : float
        The smallest modulus of an eigenvalue of Q.
    abs_q_max : float
        The largest modulus of an eigenvalue of Q.
    zero_modes : dict of str to int
        The numbers of zero modes, under "positive_chirality" and "negative_chirality".
    index : int or None
        The number of zero modes of positive chirality minus that of negative chirality, or None if
        it is undetermined.
    bounds_hold : bool
        Whether all `statements` hold.
    statements : list of Statement
        The statements of Arnold et al., each with its verdict.
    eigenvalues : dict of str to numpy.ndarray
        The eigenvalues of "Q", "D_u", "D_h", "D_n" and, if it was asked for, "M".
    residuals : dict of str to numpy.ndarray
        The residuals of those eigenpairs, under the same keys.
    rough : numpy.ndarray
        True for the low-precision eigenvalues of D_u, D_h and D_n, which only locate the top of the
        spectrum.
    settings : dict
        The choices that shaped the result, under the names of their options.
    converged : bool
        Whether the index is determined.
    index_doubt : str or None
        Why the index is undetermined, or None if it is determined.
    """

    abs_q_min: float
    abs_q_max: float
    zero_modes: dict[str, int]
    index: int | None
    bounds_hold: bool
    statements: list[Statement]
    eigenvalues: dict[str, Array]
    residuals: dict[str, Array]
    rough: Array
    settings: dict[str, Any]
    converged: bool
    index_doubt: str | None


def require_feasible_spectrum(extent: Extent, range: str, count: int, deflate: int | None) -> None:
    """Refuse what cannot be done, before any long work."""
    require_choice("the range of the spectrum", range, RANGES)
    require_count("the number of eigenvalues", count, 1, MOST_EIGENVALUES)
    if range == "all" and extent.volume > MOST_SITES:
        raise InputError(
            f"-spectrum_range all takes dense matrices, and at most {MOST_SITES} sites "
            f"(4x4x4x8) or {12 * MOST_SITES} rows; {extent.title} has more"
        )
    if range == "ends":
        if count > max(extent.dimensions):
            raise InputError(f"-eps_nev asks for {count} of {max(extent.dimensions)} eigenvalues")
        require_room_for_modes(extent, count)
    require_room(extent, spectrum_spinors(count), deflate)


def _review_options(comm: Comm, whole: bool, count: int, wilson_m: bool) -> None:
    if whole and count != DEFAULT_COUNT:
        warn(comm, "the number of eigenvalues has no effect: the range 'all' finds every one")
    shaping = OF_SLEPC + "(?!nev$|view)"
    given = [given_options(prefix, shaping) for prefix in ("", "top_", "m_", "q_")]
    if whole and (names := " ".join(filter(None, given))):
        warn(comm, f"{names} will have no effect on the eigenvalues: the range 'all' takes LAPACK")
    if not wilson_m and is_configured("m_"):
        warn(comm, "the options -m_eps_* have no effect: the spectrum of M is turned off")


@checked
def overlap_spectrum(
    sign: PETSc.Mat,
    rho: float,
    *,
    range: str = "ends",
    count: int = DEFAULT_COUNT,
    wilson_m: bool = True,
    tol: float = DEFAULT_VIOLATION,
    vectors_file: PathLike | None = None,
    record: Mapping[str, Any] | None = None,
) -> Spectrum:
    """Compute spectra of the Wilson and overlap operators, and test what Arnold et al. prove.

    The operators are Wilson's M, Q = gamma5 M, D_u = rho + gamma5 sign(Q), D_h = gamma5 D_u and
    D_n = D_u^H D_u. The call is collective.

    Parameters
    ----------
    sign : PETSc.Mat
        The result of `sign_mat` for a kernel, with a lattice or a chirality.
    rho : float
        The mass parameter rho = (1 + mu) / (1 - mu) >= 1 of D_u = rho + gamma5 sign(Q).
    range : {"ends", "all"}, optional
        The ends are every zero mode, the next `count` modes of each chirality, and the top of the
        spectrum. "all" diagonalises dense matrices, on at most 512 sites. Default: "ends".
    count : int, optional
        The number of low eigenvalues of each chirality, beyond the zero modes. Default: 4.
    wilson_m : bool, optional
        Whether to compute eigenvalues of M too, which no statement needs. Default: True.
    tol : float, optional
        The largest violation with which a statement still holds. Default: 1e-6.
    vectors_file : str or os.PathLike, optional
        The HDF5 file for the eigenpairs. Default: nothing is stored.
    record : mapping, optional
        Further entries for the settings in `vectors_file`. Default: none.

    Returns
    -------
    Spectrum
        Look at ``converged`` and ``bounds_hold``; no exception is raised if one is False.
    """
    context = kernel_sign(sign, "overlap_spectrum", "which the paper's statements assume")
    q, whole = context.kernel, range == "all"
    require_between("rho", rho, 1, LARGEST_RHO, or_equal=True)
    require_between("the tolerance of the statements", tol, 0, 1)
    require_feasible_spectrum(q.extent, range, count, context.options.deflate)
    if vectors_file is not None:
        require_writable(q.lattice.comm, vectors_file)
    _review_options(q.comm, whole, count, wilson_m)
    context.set_up(3 * q.global_size if whole else SIGNS_FOR_ENDS)
    context = context.with_default_tolerance(SIGN_TOLERANCE)
    pairs = {"M": m_spectrum(q, whole)} if wilson_m else {}
    pairs["Q"] = q_spectrum(context, whole)
    pairs = {
        name: replace(found, values=q.unit * found.values, residuals=q.unit * found.residuals)
        for name, found in pairs.items()
    }
    # Dense blocks are only as good as the user's sign function, and cannot count zero modes.
    request = Request(count, LOW_TOLERANCE, Aim.INDEX, beyond_zero=True, eps_prefix="")
    low = provide_modes(context, Request(1, LOW_TOLERANCE, Aim.INDEX) if whole else request, None)
    blocks = [block_pairs(context, c, None if whole else low) for c in (1, -1)]
    lemmas = lemma_pairs(context, rho, blocks, vectors_file is not None)
    statements = [
        Statement(text, float(value), float(tol - value), bool(value <= tol))
        for text, value in violations(context, rho, blocks, lemmas, whole).items()
    ]
    settings = q.settings() | context.settings()
    pairs |= lemmas.pairs
    settings |= q.mass_settings(rho)
    spectrum = Spectrum(
        abs_q_min=float(np.abs(pairs["Q"].values).min()),
        abs_q_max=float(np.abs(pairs["Q"].values).max()),
        converged=not low.doubt,
        **index_fields(low),
        bounds_hold=all(statement.holds for statement in statements),
        statements=statements,
        eigenvalues={name: found.values for name, found in pairs.items()},
        residuals={name: found.residuals for name, found in pairs.items()},
        rough=lemmas.unconverged,
        settings=settings | {"spectrum_range": range, "eps_nev": count, "spectrum_tol": tol},
    )
    if vectors_file is not None:
        kept = {
            n: (p.values, p.vectors, p.residuals) for n, p in pairs.items() if p.vectors is not None
        }
        report = full_report(q.comm, "spectrum", spectrum.report(), record or {})
        write_eigenpairs(Path(vectors_file), q.lattice, report, kept)
    return spectrum
