"""The chiral condensate, the susceptibilities and the disconnected quark loops."""

import math
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from petsc4py import PETSc

from petsc_overlap.costs.memory import Job
from petsc_overlap.formats.source import PathLike, as_path
from petsc_overlap.formats.stored.loops import LoopsFile, LoopSums
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.lattice.spin import SIXTEEN
from petsc_overlap.observables import traces
from petsc_overlap.observables.loop_samples import (
    LOOSEST_RTOL,
    LoopSampler,
    rests_on_few_corrections,
    samples_of,
)
from petsc_overlap.observables.noise import (
    DEFAULT_NOISE,
    Noise,
    tell_if_systematic,
    with_systematic,
)
from petsc_overlap.operators.field_seed import field_seed
from petsc_overlap.operators.masses import mass_list, rho_as_given
from petsc_overlap.overlap.operator import kernel_sign
from petsc_overlap.overlap_eigenpairs.planning import averaging_choice
from petsc_overlap.overlap_eigenpairs.result import OverlapModes
from petsc_overlap.runtime.arguments import checked
from petsc_overlap.runtime.errors import (
    GAMMA5_HERMITIAN,
    ConvergenceError,
    require_between,
    require_count,
)
from petsc_overlap.runtime.progress import notice, warn
from petsc_overlap.runtime.results import Result
from petsc_overlap.runtime.vectors import Array
from petsc_overlap.solvers.row_solver import MET, RowSolver
from petsc_overlap.solvers.solver import OverlapSolver

DEFAULT_MODES, MODES_TOLERANCE = 6, 1e-4  # the cheapest condensate to 1 %: observables.py
TOTALS = ("condensate", "chi_pi", "chi_delta")


@dataclass(frozen=True)
class MassLoops(Result):
    """The traces of S = (D_mu^-1 - 1) / (1 - mu) at one mass, as an entry of ``QuarkLoops.masses``.

    They include the zero modes. An error is the standard error over the noise vectors, with a bound
    on the solves' error added in quadrature. V is the number of sites.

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


@checked
def quark_loops(
    sign: PETSc.Mat,
    mus: float | Iterable[float],
    *,
    noise: int = DEFAULT_NOISE,
    seed: int | None = None,
    dilution: str = "chirality",
    probing: int = 0,
    cheap_rtol: float | None = None,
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
        The seed of the noise, which ``settings`` reports as "noise_seed". Default: that with which
        a stored run began, or else one that is derived from the gauge field, so that different
        fields get independent noise.
    dilution : {"chirality", "spin", "spin_colour"}, optional
        How a site's components are split, into 2, 4 or 12 solves for each vector and probing
        colour. Default: "chirality", which `chi_delta` needs at least.
    probing : int, optional
        The sites of one probing colour are more than this many hops apart. Default: 0, for one
        colour.
    cheap_rtol : float, optional
        The true residual of the cheap solves. Some, drawn by lot, go on to ``ksp_rtol`` and correct
        the bias of all; the larger these corrections are beside the noise, the more do. With 0
        every solve is a full one. Default: 1e-4, or less where the measured corrections call for
        it, as they do for a light quark.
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
    context = kernel_sign(sign, "the loops' one-end trick", GAMMA5_HERMITIAN)
    started = time.perf_counter()
    q, masses = context.kernel, mass_list(mus)
    require_between("the mass mu of a loop", min(masses), 0, 1)
    if cheap_rtol is not None:
        require_between("the tolerance of the cheap solves", cheap_rtol, 0, 1, or_equal=True)
    if seed is not None:
        require_count("the seed of the noise", seed, 0)
    solving: dict[str, Any] = {"method": method, "options": options, "prefix": prefix}
    solver: RowSolver = OverlapSolver(
        sign, rho_as_given(min(masses)), modes=modes, modes_file=modes_file, **solving
    )
    if cheap_rtol and cheap_rtol <= solver.method.rtol:
        warn(q.comm, "-loops_cheap_rtol has no effect, since it is not above -ksp_rtol")
    asked, choice = solver.choice.count, solver.choice
    if asked != 0:
        choice = averaging_choice(choice, q.comm, DEFAULT_MODES, MODES_TOLERANCE)
    solver = solver.for_job(Job(solver.rho, len(masses)), choice)
    choices = {
        "overlap_mu": list(masses),
        "loops_dilution": dilution,
        "loops_probing": probing,
        "loops_cheap_rtol": LOOSEST_RTOL if cheap_rtol is None else cheap_rtol,
        "ksp_rtol": solver.method.rtol,
        "ksp_atol": solver.method.atol,
    }
    identity = q.identity() | choices | {"uses_low_modes": solver.choice.count != 0}
    identity |= {} if seed is None else {"noise_seed": seed}

    def repeats(earlier: LoopSums) -> bool:
        its_noise = Noise(q.lattice, 1, earlier.seed, dilution, probing)
        return LoopSampler(solver, masses, its_noise, 0, earlier).repeats()

    stored = None if file is None else LoopsFile(Path(as_path(file)), q.lattice, identity, repeats)
    state = (stored and stored.load()) or LoopSums.none(
        field_seed(q) if seed is None else seed, len(masses), q.lattice.dims[3], traces.ENTRIES
    )
    source = Noise(q.lattice, noise, state.seed, dilution, probing)
    source.warn_if_errors_are_unknown()
    resumed = min(state.pieces // source.pieces, noise)
    if state.pieces:
        notice(q.comm, f"{file}: {resumed} of {noise} noise vectors are done")
    if rests_on_few_corrections(state, source):
        warn(
            q.comm,
            f"{file}: an earlier release corrected too few of its cheap solves, so the results may "
            "be biased beyond their errors; remove the file to measure them again",
        )

    signs, products = context.applications, q.applications
    sampler = LoopSampler(solver, masses, source, cheap_rtol, state)
    if resumed < noise:
        sampler.extend(stored)
    elif asked and asked > state.settings["overlap_modes"]:
        warn(q.comm, f"the number of overlap modes has no effect: {file} has all noise vectors")
    if (failure := sampler.columns.failure) and solver.method.raises:
        raise ConvergenceError(f"not converged: {failure}")
    samples, sources = samples_of(state, source), 12 * q.lattice.volume
    residual = math.hypot(
        solver.method.rtol * sources**0.5, solver.method.atol * source.pieces**0.5
    )
    choices |= {"noise_seed": state.seed, "loops_cheap_rtol": sampler.cheap_rtol()}
    settings = dict(state.settings)
    counts, share = settings.pop("zero_mode_counts", None), state.zero_mode_share
    return QuarkLoops(
        masses=[
            _one_mass(source, mu, q.lattice, samples[:, m], residual, counts and share[m])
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


def _one_mass(
    source: Noise,
    mu: float,
    lattice: Lattice,
    samples: Array,
    residual: float,
    zero_modes: Array | None,
) -> MassLoops:
    """`residual` bounds the joint norm of those of the full solves for one vector."""

    def nested(values: Mapping[str, Array], ending: str = "") -> dict[str, Any]:
        totals = {name + ending: float(values[name]) for name in TOTALS}
        return totals | {"loops" + ending: {name: values[name] for name in SIXTEEN}}

    volume, means, errors = lattice.volume, {}, {}
    for name, values in traces.quantities(samples, mu, volume).items():
        means[name], errors[name] = source.mean_and_error(values)
    bounds = traces.bias_bounds(means["scalar"], mu, volume, residual)
    sizes = {"condensate": means["condensate"]} | dict.fromkeys(TOTALS[1:], means["chi_pi"])
    for name, bound in bounds.items():
        size = sizes.get(name, volume * means["condensate"])
        errors[name] = with_systematic(errors[name], bound, size)
    name, remedy = f"the condensate at mu {mu:g}", "lower the tolerance of the solves"
    tell_if_systematic(lattice.comm, errors["condensate"], bounds["condensate"], name, remedy)
    return MassLoops(
        mu=mu,
        **nested(means),
        **nested(errors, "_error"),
        zero_mode_share=None
        if zero_modes is None
        else nested(traces.quantities(zero_modes, mu, volume)),
    )
