"""Timings of the stencil and the sign function, beside SciPy's CSR product for comparison."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from petsc_overlap.costs.memory import STENCIL_TIMING_SPINORS, require_room
from petsc_overlap.operators.assembled import local_rows
from petsc_overlap.operators.wilson import Wilson
from petsc_overlap.overlap.operator import kernel_sign
from petsc_overlap.runtime.arguments import checked
from petsc_overlap.runtime.errors import InputError, require_between, require_count
from petsc_overlap.runtime.events import event
from petsc_overlap.runtime.progress import warn
from petsc_overlap.runtime.results import Result
from petsc_overlap.sign.function import Sign
from petsc_overlap.stencil.stencil import flops_per_site
from petsc_overlap.timing.stencil import PRECISIONS, median_seconds, stencil_task

LARGEST_CSR, LARGEST_SIGN = 16**4, 8**4  # sites
SIGN_TOLERANCE = 1e-9
DEFAULT_SECONDS, MOST_COLUMNS = 2.0, 48


@dataclass(frozen=True)
class Timings(Result):
    """The speed of the Wilson stencil and the sign function, as `time_kernel` returns it.

    What was not timed is None.

    Attributes
    ----------
    wilson_gflops_double : float
        The GFlop/s of all ranks together in double precision, at 1320 flop per site, or 1824 with
        a clover term.
    wilson_gflops_single : float
        The same in single precision.
    wilson_gflops_half : float
        The same with 16-bit storage, or in single precision where that is not used.
    settings : dict
        The choices that shaped the result, under the names of their options.
    csr_seconds : float or None
        The time of one product with the same operator as a SciPy CSR matrix.
    csr_ratio_double : float or None
        How many times faster than that the stencil is in double precision, per right-hand side.
    csr_ratio_single : float or None
        The same in single precision.
    csr_ratio_half : float or None
        The same with 16-bit storage.
    sign_seconds : float or None
        The time of one application of the sign function.
    sign_share_outside_stencil : float or None
        The fraction of that time that is spent outside the stencil.
    sign_wilson_applications : int or None
        The number of applications of Q that it takes.
    """

    wilson_gflops_double: float
    wilson_gflops_single: float
    wilson_gflops_half: float
    settings: dict[str, Any]
    csr_seconds: float | None = None
    csr_ratio_double: float | None = None
    csr_ratio_single: float | None = None
    csr_ratio_half: float | None = None
    sign_seconds: float | None = None
    sign_share_outside_stencil: float | None = None
    sign_wilson_applications: int | None = None


@checked
def time_kernel(
    sign: PETSc.Mat,
    *,
    seconds: float = DEFAULT_SECONDS,
    columns: int = 1,
    with_sign: bool | None = None,
) -> Timings:
    """Time the Wilson stencil and the sign function.

    On one rank and up to 16^4 sites, SciPy's CSR product is timed too, for comparison. The call is
    collective.

    Parameters
    ----------
    sign : PETSc.Mat
        The result of `sign_mat` for a `wilson_mat`.
    seconds : float, optional
        The time to spend on the stencil and the CSR product. Default: 2.
    columns : int, optional
        The number of right-hand sides to which the stencil is applied at once, from 1 to 48.
        Default: 1.
    with_sign : bool, optional
        Whether to time the sign function too. Default: True on up to 8^4 sites.

    Returns
    -------
    Timings
        The rates and times.
    """
    context = kernel_sign(sign)
    if not isinstance(q := context.kernel, Wilson):
        raise InputError("only the stencil of a wilson_mat can be timed")
    volume = q.lattice.volume
    require_between("the time to spend", seconds, 0, 3600)
    require_count("the number of columns (right-hand sides)", columns, 1, MOST_COLUMNS)
    require_room(q.lattice, STENCIL_TIMING_SPINORS, context.options.deflate)
    tasks = {name: stencil_task(q, name, columns) for name in PRECISIONS}
    if q.comm.size == 1 and volume <= LARGEST_CSR:
        matrix = local_rows(q.gauge, q.kappa, q.bc, True, q.csw, q.potential)
        vector = q.random("bench")[0]
        tasks["csr"] = lambda: matrix @ vector
    medians = median_seconds(q.comm, tasks, seconds)
    settings = q.settings() | {"bench_columns": columns}
    settings["wilson_simd"] = q.simd
    figures: dict[str, Any] = {"csr_seconds": medians.get("csr")}
    for name in PRECISIONS:
        each = medians[name] / columns
        figures[f"wilson_gflops_{name}"] = flops_per_site(bool(q.csw)) * volume / each / 1e9
        figures[f"csr_ratio_{name}"] = medians["csr"] / each if "csr" in medians else None
    if volume <= LARGEST_SIGN if with_sign is None else with_sign:
        names = "sign_seconds", "sign_share_outside_stencil", "sign_wilson_applications"
        figures |= zip(names, time_sign(context, context.tol or SIGN_TOLERANCE), strict=True)
        settings |= context.settings(SIGN_TOLERANCE)
    elif idle := context.options.names():
        warn(q.comm, f"{', '.join(idle)}: no effect on the timings without -bench_sign")
    return Timings(settings=settings, **figures)


def time_sign(sign: Sign, tolerance: float) -> tuple[float, float, int]:
    """Seconds of one sign application, the share outside the stencil, and its steps of Q."""
    x, stencil = sign.q.random("bench"), event("WilsonDouble")
    sign.set_up(signs=1)
    sign.apply(x, tolerance)
    PETSc.Log.begin()
    samples = []
    for _ in range(3):
        steps = sign.q.applications
        inside = stencil.getPerfInfo()["time"]
        start = time.perf_counter()
        sign.apply(x, tolerance)
        whole = time.perf_counter() - start
        samples.append((whole, 1 - (stencil.getPerfInfo()["time"] - inside) / whole))
    whole, share = np.median(samples, axis=0).tolist()
    return whole, share, round(sign.q.applications - steps)
