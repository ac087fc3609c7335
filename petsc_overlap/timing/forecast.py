"""The memory and time that a lattice will need, from the stencil's speed on a stand-in for it."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from petsc_overlap.costs.memory import (
    PROCESS_BYTES,
    SPINOR_BYTES,
    Job,
    mode_search_spinors,
    recycling_spinors,
    usable_spinors,
    with_kernel_modes,
)
from petsc_overlap.costs.work import (
    MASSES_POWER,
    OVERLAP_SEARCH_TIME,
    UNSMEARED_FACTOR,
    best_recycled_count,
    mode_search_signs,
    preconditioned_signs,
    run_seconds,
)
from petsc_overlap.kernel_spectrum.density import Density, Survey
from petsc_overlap.kernel_spectrum.eigenpairs import KernelEigenpairs
from petsc_overlap.kernel_spectrum.interval import automatic_limit
from petsc_overlap.lattice.gauge import GaugeField
from petsc_overlap.lattice.geometry import Lattice, choose_rank_grid
from petsc_overlap.operators.masses import mass_list, rho_from_mu
from petsc_overlap.operators.wilson import Wilson
from petsc_overlap.overlap.operator import kernel_sign
from petsc_overlap.overlap_eigenpairs.finding import DEFAULT_COUNT, DEFAULT_TOLERANCE
from petsc_overlap.overlap_eigenpairs.room import block_size
from petsc_overlap.overlap_eigenpairs.subspace import BLOCK
from petsc_overlap.propagator.specifications import Plan
from petsc_overlap.runtime.arguments import checked
from petsc_overlap.runtime.errors import require_between, require_count
from petsc_overlap.runtime.memory import memory_per_rank
from petsc_overlap.runtime.ranks import MPI, as_comm
from petsc_overlap.runtime.results import Result
from petsc_overlap.sign.function import Sign
from petsc_overlap.stencil.clover import CLOVER_BYTES
from petsc_overlap.timing.stencil import PRECISIONS, median_seconds, stencil_task

STAND_IN_SITES = 2**16  # a rank; the speed of a larger block is that of memory too
USUAL_STEP = {"double": 2.4, "single": 1.0, "half": 0.8}  # estimated from `bench`
# The eigenvalues of Q for each site below these fractions of the largest, as counted on the light
# fields and on that of tests/cluster/test_production.py.
SMEARED_LEVELS = np.array([0, 0.016, 0.036, 0.065, 0.085, 0.1, 0.11, 0.12, 1])
SMEARED_COUNTS = np.array([0, 0.95e-4, 2.6e-4, 5e-4, 1e-3, 2.5e-3, 8e-3, 2e-2, 12])


@dataclass(frozen=True)
class Forecast(Result):
    """The estimated memory and time of a job, as `forecast_job` returns them.

    They are for the default method, and include the search for the modes of Q.

    Attributes
    ----------
    lattice_dims : tuple of four int
        The extents (x, y, z, t) of the job's lattice.
    ranks : int
        The number of ranks of the job.
    overlap_mu : float
        The lightest quark mass mu, which is that of the single solve.
    solve_bytes : float
        The memory that each rank needs for one solve.
    propagator_bytes : float
        The memory that each rank needs for a propagator of all the masses.
    available_bytes : float
        The memory that each rank has on this machine.
    solve_seconds : float
        The time of one solve.
    propagator_seconds : float
        The time of a propagator.
    rough_factor : float
        An unsmeared field, on which Q has near-zero modes, takes up to this many times as long.
        It is 1 if the forecast is for a given field.
    mass_count : int
        The number of masses of the propagator.
    overlap_modes : int
        The number of overlap modes in the search for them.
    modes_bytes : float
        The memory that each rank needs for that search.
    modes_seconds : float
        Its time.
    settings : dict
        The keys that name the operator of `sign`, if that was given.
    """

    lattice_dims: tuple[int, ...]
    ranks: int
    overlap_mu: float
    solve_bytes: float
    propagator_bytes: float
    available_bytes: float
    solve_seconds: float
    propagator_seconds: float
    rough_factor: float
    mass_count: int
    overlap_modes: int
    modes_bytes: float
    modes_seconds: float
    settings: dict[str, Any]


@checked
def forecast_job(
    dims: Sequence[int],
    *,
    mu: float | Iterable[float] = 0.03,
    csw: float = 0.0,
    ranks: int | None = None,
    seconds: float = 2.0,
    comm: Any = None,
    modes: int = DEFAULT_COUNT,
    sign: PETSc.Mat | None = None,
) -> Forecast:
    """Estimate the memory and time of a job from a short benchmark, without allocating its lattice.

    Start as many ranks as one node of the job will have, since they share its memory. The network
    is not in the forecast. The call is collective.

    Parameters
    ----------
    dims : sequence of four int
        The extents (x, y, z, t) of the job's lattice.
    mu : float or iterable of float, optional
        The quark masses mu of the propagator. Default: 0.03.
    csw : float, optional
        The coefficient of the kernel's clover term, as `wilson_mat` takes it. Default: 0.
    ranks : int, optional
        The number of ranks of the job. Default: that of `comm`.
    seconds : float, optional
        The time to spend on the benchmark. Default: 2.
    comm : PETSc.Comm or mpi4py.MPI.Comm, optional
        The ranks that are timed. Default: all.
    modes : int, optional
        The number of overlap modes for which a search is forecast. Default: 12.
    sign : PETSc.Mat, optional
        The result of `sign_mat` on a field like the job's, whose kernel then gives the density of
        near-zero modes. Default: the density of a smeared quenched field at beta 5.85.

    Returns
    -------
    Forecast
        The estimates for one solve, for a propagator and for a search for overlap modes.
    """
    comm = as_comm(comm)
    ranks = comm.size if ranks is None else ranks
    require_count("the number of ranks", ranks, 1)
    mus = mass_list(mu)
    require_count("the number of overlap modes", modes, 1)
    given = None if sign is None else kernel_sign(sign, "the forecast", "whose costs it models")
    require_between("the time to spend", seconds, 0, 3600)
    whole = Lattice(dims, MPI.COMM_SELF)
    block = [
        extent // n for extent, n in zip(dims, choose_rank_grid(whole.dims, ranks), strict=True)
    ]
    while math.prod(block) > STAND_IN_SITES:
        longest = block.index(max(block))
        block[longest] = (block[longest] - 1) // 4 * 4
    grid = choose_rank_grid((2 * comm.size,) * 4, comm.size)
    lattice = Lattice(
        [max(extent, 2) * n for extent, n in zip(block, grid, strict=True)], comm, grid
    )
    q = Wilson(GaugeField(lattice), 0.2, csw=csw)
    medians = median_seconds(comm, {name: stencil_task(q, name, 1) for name in PRECISIONS}, seconds)
    sites = whole.volume / ranks
    step = {name: median * sites / lattice.local_volume for name, median in medians.items()}
    run = _Run(whole.volume, sites, memory_per_rank(comm), step, given, CLOVER_BYTES * bool(csw))
    solve = run.solves(Job(rho_from_mu(min(mus))), 1)
    propagator = run.solves(Plan(keep=False).job(mus), 12)
    search = run.mode_search(modes)
    return Forecast(
        whole.dims,
        ranks,
        min(mus),
        *(solve[0], propagator[0], run.memory, solve[1], propagator[1]),
        1 if given else UNSMEARED_FACTOR,
        len(mus),
        modes,
        *search,
        given.kernel.settings() if given else {},
    )


class _Run:
    """Makes the choices that the run will make. `step` is a rank's time in each precision."""

    def __init__(
        self,
        volume: int,
        sites: float,
        memory: float,
        step: dict[str, float],
        sign: Sign | None,
        clover_bytes: int,
    ) -> None:
        self._volume, self._sites, self.memory, self._step = volume, sites, memory, step
        self._usable, self._clover_bytes = usable_spinors(memory, sites), clover_bytes
        self._deflate, self._is_surveyed = sign.options.deflate if sign else None, bool(sign)
        levels, counts = SMEARED_LEVELS, SMEARED_COUNTS
        if sign:
            q = sign.kernel
            survey = Survey(q, KernelEigenpairs.none(q), q.random("density"))
            found = survey.density()
            levels, counts = found.levels / survey.largest(), found.counts / q.lattice.volume
        self._density = Density(levels, counts * volume)

    def solves(self, job: Job, sources: int) -> tuple[float, float]:
        rho, masses, work = job.rho, job.masses or 1, job.spinors(self._sites)
        recycled = best_recycled_count(job, sources, self._volume, self._sites, self.memory)
        planned = preconditioned_signs(rho, sources * masses**0.5, learns=bool(recycled))
        signs = (
            preconditioned_signs(rho, sources, bool(recycled), self._volume) * masses**MASSES_POWER
        )
        reserved, held = (work + recycling_spinors(recycled, n) for n in (math.inf, sources))
        return self._run(planned, signs, reserved, held)

    def mode_search(self, count: int) -> tuple[float, float]:
        signs = mode_search_signs(block_size(count), DEFAULT_TOLERANCE)
        spinors = mode_search_spinors(block_size(count), BLOCK)
        return self._run(signs, OVERLAP_SEARCH_TIME * signs, spinors, spinors)

    def _run(
        self, planned: float, signs: float, reserved: float, held: float
    ) -> tuple[float, float]:
        """The bytes and the seconds, with the modes of Q that suit the work that is `planned`."""
        density, most = self._density, automatic_limit(12 * self._volume, self._usable, reserved)
        lowest, modes = max(float(density.level(1)), 1e-7), self._deflate

        def condition(count: int) -> float:
            return 1 / max(float(density.level(count)), lowest)

        if modes is None and self._is_surveyed:
            modes = density.optimal_mode_count(lowest, 1, planned, most)
        elif modes is None:  # the run's own choice rests on its survey, and lies near the best
            modes = min(
                range(most + 1), key=lambda n: run_seconds(USUAL_STEP, planned, n, condition(n))
            )
        site_bytes = SPINOR_BYTES * with_kernel_modes(held, modes) + self._clover_bytes
        seconds = run_seconds(self._step, signs, modes, condition(modes))
        return PROCESS_BYTES + self._sites * site_bytes, seconds
