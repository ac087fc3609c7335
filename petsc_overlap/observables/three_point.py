"""Three-point functions of the pion and the nucleon, by sequential sources through the sink.

Let A be the derivative of the two-point function by one flavour's propagator at the sink, W the
sink's smearing, and X the propagator with a point sink. With Y = S gamma5 W conj(A),
    C3(tau) = sum over y in slice tau of exp(i q y) tr[Y(y)^H gamma5 G X(y)].
G and the phase are unitary, so errors dX and dY change every channel on that slice by at most
    |Y| |dX| + |dY| |X| + |dY| |dX|.
As the pion stands for all mesons, so |Y| |X| stands for all channels when this bound is judged. On
an interacting field a nucleon's sums cancel far below it, and their errors do too.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from petsc4py import PETSc

from petsc_overlap.contractions.contraction import AT_REST, Contraction
from petsc_overlap.contractions.correlators import meson_sums
from petsc_overlap.contractions.nucleon import nucleon_derivatives, polarised_projector
from petsc_overlap.contractions.slice_errors import inaccurate_slices
from petsc_overlap.contractions.sources import occupied_slices
from petsc_overlap.costs.memory import SEQUENTIAL_SPINORS, Job
from petsc_overlap.formats.output import require_writable, writing_to
from petsc_overlap.formats.source import PathLike, as_path
from petsc_overlap.lattice.boundary import phases_of
from petsc_overlap.lattice.gaussian import GaussianSmearing
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.lattice.provenance import Provenance
from petsc_overlap.lattice.sources import checked_momentum, plane_wave
from petsc_overlap.lattice.spin import GAMMA5, SIXTEEN
from petsc_overlap.operators.masses import rho_as_given
from petsc_overlap.overlap.operator import kernel_sign
from petsc_overlap.propagator.judging import slice_failure
from petsc_overlap.propagator.result import Propagator, place_of
from petsc_overlap.propagator.run import solver_settings
from petsc_overlap.propagator.sequential import (
    PLAN_KEYWORDS,
    SOLVER_KEYWORDS,
    Quark,
    SequentialSolver,
)
from petsc_overlap.propagator.verifying import difference_from
from petsc_overlap.runtime.arguments import checked
from petsc_overlap.runtime.errors import GAMMA5_HERMITIAN, InputError, require_choice, require_count
from petsc_overlap.runtime.progress import warn
from petsc_overlap.runtime.ranks import on_root, total
from petsc_overlap.runtime.results import Result
from petsc_overlap.runtime.vectors import Array, norm

HADRONS, POLARISATIONS = ("nucleon", "pion"), ("x", "y", "z")


@dataclass(frozen=True)
class ThreePoint(Result):
    """A hadron's connected three-point functions, as `three_point_correlators` returns them.

    Each is a complex array over the time of the insertion, counted from the source's slice. The
    channels are the 16 gamma matrices, such as "scalar", "vector_t" and "axial_z".

    Attributes
    ----------
    mu : float
        The quark mass mu.
    u : dict of str to numpy.ndarray
        The insertions on both u quarks of the nucleon, or on the quark of the pion, without
        momentum transfer.
    d : dict of str to numpy.ndarray
        The same on the d quark of the nucleon, or on the antiquark of the pion.
    momenta : list of dict
        For each momentum transfer that was asked for, its "momentum", "u" and "d".
    two_point : complex
        The two-point function at the sink, with the same momentum and smearing. For the nucleon it
        is always the unpolarised one, by which ratios are divided.
    converged : bool
        Whether the propagator and the sequential solves all met their tolerance. With
        ``every_slice``, there must be no `undecided_slices` either.
    reason : str
        Why the solves ended, in words.
    true_residual : float
        The largest true relative residual of the sequential solutions.
    wilson_applications : int
        The number of applications of Q in the sequential solves.
    settings : dict
        The gauge field, the operator, the source and the other choices that shaped the result,
        under the names of their options.
    u_error : numpy.ndarray
        A bound on the error that the solver's residuals leave in `u`, for every channel and
        momentum transfer. It is no statistical error. The part that passes from the propagator
        through the sequential source is an estimate.
    d_error : numpy.ndarray
        The same for `d`.
    two_point_error : float
        The same for `two_point`.
    undecided_slices : list of int
        The times at which a flavour's bound exceeds 1 % of the product of the two propagators'
        norms on that slice, which is the most that a channel can be. So are the times at which it
        exceeds every channel, at a momentum transfer that was asked for or else without one.
    """

    mu: float
    u: dict[str, Array]
    d: dict[str, Array]
    momenta: list[dict[str, Any]]
    two_point: complex
    converged: bool
    reason: str
    true_residual: float
    wilson_applications: int
    settings: dict[str, Any]
    u_error: Array
    d_error: Array
    two_point_error: float
    undecided_slices: list[int]


def require_sink(lattice: Lattice, sink_time: int, hadron: str, polarisation: str | None) -> None:
    require_count("the sink time", sink_time, 0, lattice.dims[3] - 1)
    require_choice("the hadron", hadron, HADRONS)
    if polarisation is not None:
        require_choice("the polarisation", polarisation, POLARISATIONS)
        if hadron == "pion":
            raise InputError("the pion has no spin, and so no polarisation")


@checked
def three_point_correlators(
    sign: PETSc.Mat,
    propagator: Propagator,
    mu: float,
    *,
    sink_time: int,
    hadron: str = "nucleon",
    polarisation: str | None = None,
    momenta: Iterable[Sequence[int]] = (),
    sink_momentum: Sequence[int] = AT_REST,
    sink_smearing: GaussianSmearing | None = None,
    folder: PathLike | None = None,
    **solving: Any,
) -> ThreePoint:
    """Compute the connected three-point functions of the nucleon or the pion.

    The nucleon takes two sequential propagators. The pion takes one, or two if its sink moves. All
    insertions and momentum transfers come from those. The call is collective.

    Parameters
    ----------
    sign : PETSc.Mat
        The result of `sign_mat` for the kernel of the propagator.
    propagator : Propagator
        The propagator from the hadron's source, which may be smeared.
    mu : float
        The mass of all quarks, one of ``propagator.mus``.
    sink_time : int
        The time of the sink, counted from the source's slice.
    hadron : {"nucleon", "pion"}, optional
        The nucleon is that of positive parity. Default: "nucleon".
    polarisation : {"x", "y", "z"}, optional
        The axis along which the difference of the nucleon's two spin states is taken.
        Default: their sum, for an unpolarised nucleon.
    momenta : iterable of (int, int, int), optional
        Momentum transfers q at which to contract as well, in units of 2 pi / L. The insertion gets
        the phase exp(i q (y - position)). Default: none.
    sink_momentum : sequence of three int, optional
        The hadron's momentum at the sink, in units of 2 pi / L. Default: (0, 0, 0).
    sink_smearing : GaussianSmearing, optional
        The smearing of the sink. Default: that of the propagator.
    folder : str or os.PathLike, optional
        A folder in which the sequential propagators and their sources are stored. A killed run
        resumes from it on any number of ranks, and other `momenta` need no new solves.
        Default: None.
    **solving
        Keywords of `solve_propagator` for the sequential solves: ``method``, ``options``,
        ``prefix``, ``modes``, ``modes_file``, ``pmat``, ``columns``, ``groups`` and
        ``every_slice``, whose default is that of the propagator.

    Returns
    -------
    ThreePoint
        ``converged`` is False if a solve has not reached its tolerance; no exception is raised.
        Any ``undecided_slices`` give a warning. With ``every_slice`` they make ``converged`` False
        instead.
    """
    context = kernel_sign(sign, "a sequential source", GAMMA5_HERMITIAN)
    lattice, solutions = propagator.lattice, propagator._solutions
    if difference := difference_from(context, solutions):
        raise InputError(f"the propagator is for {difference} than this sign function")
    require_sink(lattice, sink_time, hadron, polarisation)
    for name in solving.keys() - {*PLAN_KEYWORDS, *SOLVER_KEYWORDS}:
        raise InputError(f"three_point_correlators takes no argument '{name}'")
    mu = propagator.mus[place := place_of(mu, propagator.mus)]
    ends = propagator._contraction
    if sink_smearing is not None and context.kernel.gauge:
        ends = replace(ends, provenance=Provenance.of(context.kernel.gauge))
    ends = ends.with_sinks(sink_smearing, momenta)
    sink_momentum = checked_momentum(sink_momentum)
    _review(ends, hadron)
    folder = prepared_folder(lattice, mu, context.options.deflate, folder)

    solver = SequentialSolver(sign, propagator, mu, sink_time, folder, solving)

    rows = replace(ends, smearer=None).quark(solutions.column, place, mu)[0]
    forward = Quark(rows, ends.slice_sizes(rows), solutions.slice_errors[place] / (1 - mu))
    gains = forward.sizes / (np.linalg.norm(ends.sources.norms()) or 1)
    if occupied_slices(lattice, ends.sources.pattern) != [ends.position[3]]:
        gains[:] = 0  # such a source does not show how S falls off
    sink = _sink(ends, forward, sink_time, hadron, polarisation, sink_momentum)
    insertions, errors, undecided = {}, {}, set[int]()
    for flavour, derivative in sink.derivatives.items():
        if flavour == "u" or hadron == "nucleon" or any(sink_momentum):
            error = ends.stretch * sink.derivative_error * norm(lattice.comm, derivative)
            source = context.kernel.chirality.flip(_smeared_conjugate(ends, derivative, sink_time))
            sequential = solver.solve(source, error, gains)
            del source  # twelve spinors
        is_antiquark = (flavour, hadron) == ("d", "pion")
        pair = (forward.rows, sequential.rows)[:: -1 if is_antiquark else 1]
        insertions[flavour] = found = _inserted(ends, *pair)
        errors[flavour] = (
            sequential.errors * (forward.sizes + forward.errors) + sequential.sizes * forward.errors
        )
        undecided.update(inaccurate_slices(forward.sizes * sequential.sizes, errors[flavour]))
        for channels in found[1:] or found:
            largest = np.abs(list(channels.values())).max(axis=0)
            undecided.update(np.flatnonzero(errors[flavour] > largest).tolist())

    runs, slices, is_refined = solver.runs, sorted(undecided), solver.plan.every_slice
    failure = next((run["reason"] for run in runs if not run["converged"]), None)
    failure = failure if propagator.converged else f"of the propagator, {propagator.reason}"
    what = f"the {hadron}'s three-point functions"
    failure = failure or slice_failure(lattice.comm, what, mu, slices, is_refined)
    at_rest, *moving = ({"u": u, "d": d} for u, d in zip(*insertions.values(), strict=True))
    return ThreePoint(
        mu=mu,
        **at_rest,
        momenta=[{"momentum": p} | each for p, each in zip(ends.momenta, moving, strict=True)],
        two_point=sink.two_point,
        converged=failure is None,
        reason=failure or runs[-1]["reason"],
        true_residual=max(run["true_residual"] for run in runs),
        wilson_applications=sum(run["wilson_applications"] for run in runs),
        settings=solver_settings(runs[-1])
        | context.kernel.settings()
        | context.kernel.mass_settings(rho_as_given(mu), mu)
        | {key: value for key, value in propagator.settings.items() if key.startswith("source_")}
        | (ends.smearer.settings("sink") if ends.smearer else {})
        | {
            "propagator_every_slice": is_refined,
            "three_point_sink_time": sink_time,
            "three_point_hadron": hadron,
            "three_point_polarisation": polarisation,
            "three_point_sink_momentum": sink_momentum,
        },
        u_error=errors["u"],
        d_error=errors["d"],
        two_point_error=sink.two_point_error,
        undecided_slices=slices,
    )


def _review(ends: Contraction, hadron: str) -> None:
    if hadron == "nucleon" and not ends.has_nucleon:
        raise InputError("this propagator's grid source lacks the phases that a nucleon needs")
    if ends.substitutes:
        warn(ends.sources.lattice.comm, "three-point functions go without low-mode substitution")


def prepared_folder(
    lattice: Lattice, mu: float, kernel_modes: int | None, folder: PathLike | None
) -> Path | None:
    """Refuse sequential solves that do not fit into the memory, or cannot be stored."""
    Job(rho_as_given(mu), 1, held=12 + SEQUENTIAL_SPINORS).require_room(lattice, kernel_modes)
    if folder is None:
        return None

    def make() -> None:
        with writing_to(path):
            path.mkdir(exist_ok=True)

    path = Path(as_path(folder))
    on_root(lattice.comm, make)
    require_writable(lattice.comm, path / "sequential.h5")
    return path


def _on_sink(ends: Contraction, sink_time: int) -> Array:
    lattice = ends.sources.lattice
    return (lattice.coordinates()[3] - ends.position[3]) % lattice.dims[3] == sink_time


@dataclass(frozen=True)
class _Sink:
    """Each flavour's A on the sink's slice, as [source, site, 12], with its relative error."""

    derivatives: dict[str, Array]
    derivative_error: float
    two_point: complex
    two_point_error: float


def _sink(
    ends: Contraction,
    forward: Quark,
    sink_time: int,
    hadron: str,
    polarisation: str | None,
    momentum: Sequence[int],
) -> _Sink:
    lattice, sites, phases = ends.sources.lattice, _on_sink(ends, sink_time), phases_of(ends.bc)
    smeared = (ends.smearer(row[None]) if ends.smearer else row for row in forward.rows)
    quark = np.array([row.reshape(-1, 12)[sites] for row in smeared])
    quarks = 3 * (hadron == "nucleon")  # whose boundary phases remain, as in `nucleon_sums`
    shifted = np.add(momentum, quarks / 2 * np.array(phases[:3])).tolist()
    weights = plane_wave(lattice, ends.position, shifted)[sites, None].conj() / ends.points
    if ends.position[3] + sink_time >= lattice.dims[3]:
        weights *= np.exp(1j * np.pi * quarks * phases[3])
    if hadron == "pion":  # the antiquark enters conjugated, and `_inserted` undoes that
        found = {"u": weights * quark.conj(), "d": weights.conj() * quark.conj()}
        u, d = found["u"], found["u"]
    else:
        u, d = weights * nucleon_derivatives(quark, polarised_projector(None))
        found = {"u": u, "d": d}
        if polarisation:
            polarised = weights * nucleon_derivatives(quark, polarised_projector(polarisation))
            found = dict(zip("ud", polarised, strict=True))
    # The two-point function is a product of `degree` quarks, and A of one less.
    comm, degree, size = lattice.comm, quarks or 2, norm(lattice.comm, quark)
    relative = ends.stretch * forward.errors[sink_time] / size if size else 0.0
    growth = [relative * (1 + relative) ** power for power in range(degree)]
    return _Sink(
        found,
        sum(growth[:-1]),
        complex(total(comm, (d * quark).sum())),
        float(sum(growth) / degree * size * (norm(comm, u) + norm(comm, d))),
    )


def _smeared_conjugate(ends: Contraction, derivative: Array, sink_time: int) -> Array:
    """The twelve rows W conj(A)."""
    rows = np.zeros((12, ends.sources.lattice.local_volume, 12), complex)
    rows[:, _on_sink(ends, sink_time)] = derivative.conj()
    return ends.smearer(rows.reshape(12, -1)) if ends.smearer else rows.reshape(12, -1)


def _inserted(ends: Contraction, right: Array, left: Array) -> list[dict[str, Array]]:
    """The sums of exp(i q y) tr[left^H gamma5 G right] for no transfer q, and then for each."""
    opposite = [np.negative(q).tolist() for q in (AT_REST, *ends.momenta)]
    sums = meson_sums(ends.sources.lattice, ends.position, opposite, right, left)
    return [
        {name: np.einsum("ca,tabcb->t", GAMMA5 @ gamma, each) for name, gamma in SIXTEEN.items()}
        for each in sums
    ]
