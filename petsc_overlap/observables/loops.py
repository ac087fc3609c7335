"""The chiral condensate, the susceptibilities and the disconnected quark loops."""

import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from petsc4py import PETSc

from petsc_overlap.costs.memory import propagator_spinors, require_room
from petsc_overlap.formats.source import PathLike, as_path
from petsc_overlap.formats.stored.loops import LoopsFile, LoopSums
from petsc_overlap.lattice.sources import DEFAULT_SEED
from petsc_overlap.lattice.spin import SIXTEEN
from petsc_overlap.observables import traces
from petsc_overlap.observables.loop_samples import LoopSampler, corrected_samples
from petsc_overlap.observables.noise import DEFAULT_NOISE, Noise
from petsc_overlap.operators.masses import mass_list, rho_as_given
from petsc_overlap.overlap.operator import kernel_sign
from petsc_overlap.overlap_eigenpairs.planning import averaging_choice
from petsc_overlap.overlap_eigenpairs.result import OverlapModes
from petsc_overlap.runtime.errors import (
    GAMMA5_HERMITIAN,
    ConvergenceError,
    InputError,
    require_between,
)
from petsc_overlap.runtime.progress import notice, warn
from petsc_overlap.runtime.results import Result
from petsc_overlap.runtime.vectors import Array
from petsc_overlap.solvers.row_solver import MET, RowSolver
from petsc_overlap.solvers.solver import OverlapSolver

DEFAULT_MODES, MODES_TOLERANCE = 6, 1e-4  # the cheapest condensate to 1 %: observables.py
CHEAP_RTOL = 1e-4
TOTALS = ("condensate", "chi_pi", "chi_delta")


@dataclass(frozen=True)
class MassLoops(Result):
    """The traces of S = (D_mu^-1 - 1) / (1 - mu) at one mass, as an entry of ``QuarkLoops.masses``.

    They include the zero modes. Errors are standard errors over the noise vectors, and V is the
    number of sites.

    Attributes
    ----------
    mu : float
        The quark mass mu.
    condensate : float
        The chiral condensate Tr S / V, as the derivative by mu. That by the bare mass 2 M0 mu is
        smaller by the factor 2 M0.
    condensate_error : float
        Its error.
    chi_pi : float
        The pion's susceptibility Tr S^H S / V, which equals the condensate divided by mu.
    chi_pi_error : float
        Its error.
    chi_delta : float
        The susceptibility -Tr S^2 / V of the scalar isovector meson.
    chi_delta_error : float
        Its error.
    loops : dict of str to numpy.ndarray
        For each of the 16 gamma matrices G, such as "scalar" or "vector_t", the complex sum of
        tr G S(x, x) over each time slice.
    loops_error : dict of str to numpy.ndarray
        Their errors. Each loop is either real or imaginary, so one real number is enough.
    zero_mode_share : dict or None
        The zero modes' part of "condensate", "chi_pi", "chi_delta" and "loops", which has no noise.
        It is None if the low modes were turned off.
    """

    mu: float
    condensate: float
    condensate_error: float
    chi_pi: float
    chi_pi_error: float
    chi_delta: float
    chi_delta_error: float
    loops: dict[str, Array]
    loops_error: dict[str, Array]
    zero_mode_share: dict[str, Any] | None


@dataclass(frozen=True)
class QuarkLoops(Result):
    """The traces of the quark propagator at each mass, as `quark_loops` returns them.

    Attributes
    ----------
    masses : list of MassLoops
        The results of each mass.
    converged : bool
        Whether every solve met its tolerance. If not, the results come from the noise vectors
        before the first that did not, and are NaN if there are none.
    reason : str
        Why the solves ended, in words.
    method : str
        A description of the Krylov method and its preconditioner.
    index : int or None
        The index of the overlap operator, or None if the low modes were turned off.
    zero_modes : dict of str to int, or None
        The numbers of zero modes, under "positive_chirality" and "negative_chirality".
    noise_vectors : int
        The number of noise vectors in the results.
    resumed_vectors : int
        The number of them that an earlier run had finished.
    sign_applications : int
        The number of applications of sign(Q), including the search for low modes.
    wilson_applications : int
        The number of applications of Q, including the set-up.
    seconds : float
        The wall-clock time of the call.
    settings : dict
        The choices that shaped the result, under the names of their options.
    """

    masses: list[MassLoops]
    converged: bool
    reason: str
    method: str
    index: int | None
    zero_modes: dict[str, int] | None
    noise_vectors: int
    resumed_vectors: int
    sign_applications: int
    wilson_applications: int
    seconds: float
    settings: dict[str, Any]


def quark_loops(
    sign: PETSc.Mat,
    mus: float | Iterable[float],
    *,
    noise: int = DEFAULT_NOISE,
    seed: int = DEFAULT_SEED,
    dilution: str = "chirality",
    probing: int = 0,
    cheap_rtol: float = CHEAP_RTOL,
    modes: OverlapModes | int | None = None,
    modes_file: PathLike | None = None,
    file: PathLike | None = None,
    method: str | None = None,
    options: Mapping[str, object] | None = None,
    prefix: str = "",
) -> QuarkLoops:
    """Estimate the condensate, the susceptibilities and the disconnected loops at each mass.

    The low modes are treated exactly, and the rest with Z4 noise and the one-end trick. The
    estimates are unbiased with any modes and any `cheap_rtol`. The call is collective.

    Parameters
    ----------
    sign : PETSc.Mat
        The result of `sign_mat` for a Hermitian kernel on a lattice.
    mus : float or iterable of float
        The masses mu, each with 0 < mu < 1.
    noise : int, optional
        The number of noise vectors. Default: 8.
    seed : int, optional
        The seed of the noise. Default: 1.
    dilution : {"chirality", "spin", "spin_colour"}, optional
        How a site's components are split, into 2, 4 or 12 solves for each vector and probing
        colour. Default: "chirality", which `chi_delta` needs at least.
    probing : int, optional
        The sites of one probing colour are more than this many hops apart. Default: 0, for one
        colour.
    cheap_rtol : float, optional
        The true residual of the cheap solves. The first two vectors and every eighth go on to
        ``ksp_rtol``, and correct the bias of all. With 0 every solve is a full one. Default: 1e-4.
    modes : OverlapModes or int, optional
        The low modes of the overlap operator, or the number to find, which is extended to the end
        of an eigenspace. Default: all in `modes_file`, or else 6.
    modes_file : str or os.PathLike, optional
        The HDF5 file from which those modes are read, or in which they are saved. Default: None.
    file : str or os.PathLike, optional
        The HDF5 file for the samples. A killed run resumes from it, and a larger `noise` extends
        it. Default: nothing is stored.
    method : str, optional
        The name of a shipped options file, such as "sumr". Default: the fastest method.
    options : mapping, optional
        PETSc options for the solver, such as ``{"ksp_rtol": 1e-10}``. Default: none.
    prefix : str, optional
        The prefix under which the solver reads PETSc's options database. Default: none.

    Returns
    -------
    QuarkLoops
        ``converged`` is False if a solve has not reached its tolerance; no exception is raised.
    """
    context, started = (
        kernel_sign(sign, "the loops' one-end trick", GAMMA5_HERMITIAN),
        time.perf_counter(),
    )
    q, masses = context.kernel, mass_list(mus)
    require_between("the mass mu of a loop", min(masses), 0, 1)
    require_between("the tolerance of the cheap solves", cheap_rtol, 0, 1, or_equal=True)
    source = Noise(q.lattice, noise, seed, dilution, probing)
    solving: dict[str, Any] = {"method": method, "options": options, "prefix": prefix}
    solver = OverlapSolver(
        sign, rho_as_given(min(masses)), modes=modes, modes_file=modes_file, **solving
    )
    asked = solver.choice.count
    _prepare(solver, len(masses), cheap_rtol)
    source.warn_if_errors_are_unknown()
    choices = {
        "overlap_mu": list(masses),
        "noise_seed": seed,
        "loops_dilution": dilution,
        "loops_probing": probing,
        "loops_cheap_rtol": cheap_rtol,
        "ksp_rtol": solver.method.rtol,
        "ksp_atol": solver.method.atol,
    }
    identity = q.identity() | choices | {"uses_low_modes": solver.choice.count != 0}
    stored = None if file is None else LoopsFile(Path(as_path(file)), q.lattice, identity)
    state = (stored and stored.load()) or LoopSums.none(
        len(masses), q.lattice.dims[3], traces.ENTRIES
    )
    resumed = min(state.pieces // source.pieces, noise)
    if state.pieces:
        notice(q.comm, f"{file}: {resumed} of {noise} noise vectors are done")

    signs, products = context.applications, q.applications
    sampler = LoopSampler(solver, masses, source, cheap_rtol)
    if resumed < noise:
        sampler.extend(state, stored)
    elif asked and asked > state.settings["overlap_modes"]:
        warn(q.comm, f"the number of overlap modes has no effect: {file} has all noise vectors")
    if (failure := sampler.columns.failure) and solver.method.raises:
        raise ConvergenceError(f"not converged: {failure}")
    samples = corrected_samples(state.sums[: min(state.pieces // source.pieces, noise)])
    settings = dict(state.settings)
    counts, share = settings.pop("zero_mode_counts", None), state.zero_mode_share
    return QuarkLoops(
        masses=[
            _one_mass(source, mu, q.lattice.volume, samples[:, m], counts and share[m])
            for m, mu in enumerate(masses)
        ],
        converged=failure is None,
        reason=failure or MET,
        method=settings.pop("method"),
        index=counts and counts[0] - counts[1],
        zero_modes=counts and {"positive_chirality": counts[0], "negative_chirality": counts[1]},
        noise_vectors=len(samples),
        resumed_vectors=resumed,
        sign_applications=context.applications - signs,
        wilson_applications=round(q.applications - products),
        seconds=time.perf_counter() - started,
        settings=settings | q.settings() | choices | q.mass_list_settings(masses),
    )


def _prepare(solver: RowSolver, masses: int, cheap_rtol: float) -> None:
    """Refuse what does not suit the loops, and choose their modes."""
    sign, lattice = solver.sign, solver.sign.kernel.lattice
    if solver.method.system != "propagator":
        raise InputError("the loops solve D_u x = b; -overlap_system squared is for solve")
    if cheap_rtol != CHEAP_RTOL and 0 < cheap_rtol <= solver.method.rtol:
        warn(sign.comm, "-loops_cheap_rtol has no effect, since it is not above -ksp_rtol")
    solver.work_spinors = propagator_spinors(lattice.local_volume, solver.rho, masses, held=0)
    require_room(lattice, solver.work_spinors, sign.options.deflate)
    if solver.choice.count != 0:
        solver.choice = averaging_choice(solver.choice, sign.comm, DEFAULT_MODES, MODES_TOLERANCE)


def _one_mass(
    source: Noise, mu: float, volume: int, samples: Array, zero_modes: Array | None
) -> MassLoops:
    def nested(values: Mapping[str, Array], ending: str = "") -> dict[str, Any]:
        totals = {name + ending: float(values[name]) for name in TOTALS}
        return totals | {"loops" + ending: {name: values[name] for name in SIXTEEN}}

    found = {k: source.mean_and_error(v) for k, v in traces.quantities(samples, mu, volume).items()}
    return MassLoops(
        mu=mu,
        **nested({name: mean for name, (mean, _) in found.items()}),
        **nested({name: error for name, (_, error) in found.items()}, "_error"),
        zero_mode_share=None
        if zero_modes is None
        else nested(traces.quantities(zero_modes, mu, volume)),
    )
