"""Three-point functions of mesons and the nucleon, by sequential sources through the sink.

Let A be the derivative of the two-point function by one flavour's propagator at the sink, W the
sink's smearing or wall, and X the propagator with a point sink. With Y = S gamma5 W^H conj(A),
    C3(tau) = sum over y in slice tau of exp(i q y) tr[Y(y)^H gamma5 G X(y)].
G and the phase are unitary, so errors dX and dY change every channel on that slice by at most
    |Y| |dX| + |dY| |X| + |dY| |dX|.
As the pion stands for all mesons, so |Y| |X| stands for all channels when this bound is judged. On
an interacting field a nucleon's sums cancel far below it, and their errors do too.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, overload

import numpy as np
from petsc4py import PETSc

from petsc_overlap.contractions.contraction import AT_REST, Contraction
from petsc_overlap.contractions.correlators import meson_sums
from petsc_overlap.contractions.slice_errors import inaccurate_slices
from petsc_overlap.contractions.sources import occupied_slices
from petsc_overlap.costs.memory import SEQUENTIAL_SPINORS, Job
from petsc_overlap.formats.output import require_writable, writing_to
from petsc_overlap.formats.source import PathLike, as_path
from petsc_overlap.lattice.gaussian import GaussianSmearing
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.lattice.provenance import Provenance
from petsc_overlap.lattice.sources import checked_momentum
from petsc_overlap.lattice.spin import GAMMA5, SIXTEEN
from petsc_overlap.observables.three_point_sink import Hadrons, Process, Sink
from petsc_overlap.operators.kernel import Kernel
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
from petsc_overlap.propagator.solutions import Solutions
from petsc_overlap.propagator.verifying import difference_from
from petsc_overlap.runtime.arguments import checked
from petsc_overlap.runtime.errors import GAMMA5_HERMITIAN, InputError
from petsc_overlap.runtime.progress import warn
from petsc_overlap.runtime.ranks import on_root
from petsc_overlap.runtime.results import Result
from petsc_overlap.runtime.vectors import Array, norm


@dataclass(frozen=True)
class ThreePoint(Result):
    """A hadron's connected three-point functions, as `three_point_correlators` returns them.

    Each is a complex array over the time of the insertion, counted from the source's slice. The
    channels are the 16 gamma matrices, such as "scalar", "vector_t" and "axial_z".

    Attributes
    ----------
    mu : float
        The quark mass mu. In a meson it is that of the line with the current, on the source's side.
    u : dict of str to numpy.ndarray
        The insertions on both u quarks of the nucleon, or on the quark of the pion, without
        momentum transfer.
    d : dict of str to numpy.ndarray
        The same on the d quark of the nucleon, or on the antiquark of the pion.
    momenta : list of dict
        For each momentum transfer that was asked for, its "momentum", "u", "d" and
        "source_two_point".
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
    sink_time : int
        The time of the sink, counted from the source's slice.
    sink_mu : float
        The mass of the line with the current, on the sink's side.
    spectator_mu : float
        The mass of the other line. All three masses are equal unless others were asked for.
    source_two_point : numpy.ndarray
        The complex two-point function over time of the hadron that leaves the source, with the
        same ends as the three-point function. A meson has the quark `mu` and the antiquark
        `spectator_mu`. Its momentum is that of the sink, less any transfer. With a wall sink it is
        NaN unless that is zero.
    sink_two_point : numpy.ndarray
        The same for the hadron that reaches the sink, with `sink_mu`. Its value at `sink_time` is
        `two_point`.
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
    sink_time: int
    sink_mu: float
    spectator_mu: float
    source_two_point: Array
    sink_two_point: Array


@overload
def three_point_correlators(
    sign: PETSc.Mat, propagator: Propagator, mu: float, *, sink_time: int, **keywords: Any
) -> ThreePoint: ...


@overload
def three_point_correlators(
    sign: PETSc.Mat, propagator: Propagator, mu: float, *, sink_time: Sequence[int], **keywords: Any
) -> list[ThreePoint]: ...


@checked
def three_point_correlators(
    sign: PETSc.Mat,
    propagator: Propagator,
    mu: float,
    *,
    sink_time: int | Sequence[int],
    sink_mu: float | None = None,
    spectator_mu: float | None = None,
    hadron: str = "nucleon",
    polarisation: str | None = None,
    momenta: Iterable[Sequence[int]] = (),
    sink_momentum: Sequence[int] = AT_REST,
    sink: str | None = None,
    sink_smearing: GaussianSmearing | None = None,
    folder: PathLike | None = None,
    **solving: Any,
) -> ThreePoint | list[ThreePoint]:
    """Compute the connected three-point functions of the nucleon or of pseudoscalar mesons.

    For each sink time the nucleon takes two sequential propagators. A meson takes one, or two if
    its sink moves. All insertions and momentum transfers come from those. The call is collective.

    Parameters
    ----------
    sign : PETSc.Mat
        The result of `sign_mat` for the kernel of the propagator.
    propagator : Propagator
        The propagator from the hadron's source, which may be smeared.
    mu : float
        The quark mass, one of ``propagator.mus``.
    sink_time : int or sequence of int
        The time of the sink, counted from the source's slice. Several share the solver's set-up.
    sink_mu : float, optional
        For a meson, the mass into which the current turns the quark of mass `mu`. For K to pi, `mu`
        is the strange mass, and this and `spectator_mu` are the light one. Both must be among
        ``propagator.mus``. Default: `mu`.
    spectator_mu : float, optional
        For a meson, the mass of the line without the current. Default: `mu`.
    hadron : {"nucleon", "pion"}, optional
        The nucleon is that of positive parity, and "pion" stands for any pseudoscalar meson.
        Default: "nucleon".
    polarisation : {"x", "y", "z"}, optional
        The axis along which the difference of the nucleon's two spin states is taken.
        Default: their sum, for an unpolarised nucleon.
    momenta : iterable of (int, int, int), optional
        Momentum transfers q at which to contract as well, in units of 2 pi / L. The insertion gets
        the phase exp(i q (y - position)). Default: none.
    sink_momentum : sequence of three int, optional
        The hadron's momentum at the sink, in units of 2 pi / L. Default: (0, 0, 0).
    sink : {"point", "wall"}, optional
        A wall sums each quark over the time slice. Default: that of the propagator.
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
    ThreePoint or list of ThreePoint
        A sequence of sink times gives a list, in their order.
        ``converged`` is False if a solve has not reached its tolerance; no exception is raised.
        Any ``undecided_slices`` give a warning. With ``every_slice`` they make ``converged`` False
        instead.
    """
    context = kernel_sign(sign, "a sequential source", GAMMA5_HERMITIAN)
    lattice, solutions = propagator.lattice, propagator._solutions
    if difference := difference_from(context, solutions):
        raise InputError(f"the propagator is for {difference} than this sign function")
    for name in solving.keys() - {*PLAN_KEYWORDS, *SOLVER_KEYWORDS}:
        raise InputError(f"three_point_correlators takes no argument '{name}'")
    is_one = not np.iterable(sink_time)
    times: Any = [sink_time] if is_one else sink_time
    mu, sink_mu, spectator_mu = (
        propagator.mus[place_of(mu if each is None else each, propagator.mus)]
        for each in (mu, sink_mu, spectator_mu)
    )
    momentum = checked_momentum(sink_momentum)
    process = Process(hadron, polarisation, momentum, tuple(times), mu, sink_mu, spectator_mu)
    ends = propagator._contraction
    if sink_smearing is not None and context.kernel.gauge:
        ends = replace(ends, provenance=Provenance.of(context.kernel.gauge))
    ends = ends.with_sinks(sink_smearing, (), sink).at_momenta(momenta)
    process.require_possible(lattice, ends.sink_kind)
    _review(ends, hadron)
    folder = prepared_folder(lattice, sink_mu, context.options.deflate, folder)
    if folder and sink_mu != spectator_mu:
        # Files are named after their source, which the spectator alone determines.
        folder = prepared_folder(
            lattice, sink_mu, context.options.deflate, folder / f"mu-{sink_mu}"
        )

    solver = SequentialSolver(sign, propagator, sink_mu, folder, solving)
    hadrons = Hadrons.of(process, ends, solutions)
    forward, gains = _forward(ends, solutions, mu, sink_mu)
    call = _Call(context.kernel, propagator, process, ends, hadrons, solver, forward, gains)
    results = [call.through(each) for each in hadrons.sinks]
    return results[0] if is_one else results


def _forward(
    ends: Contraction, solutions: Solutions, mu: float, sink_mu: float
) -> tuple[Quark, Array]:
    """X, and the factors by which S at `sink_mu` changes the source's norm over each distance."""

    def quark(mass: float) -> Quark:
        place = solutions.mus.index(mass)
        rows = replace(ends, sink=None).quark(solutions.column, place, mass)[0]
        return Quark(rows, ends.slice_sizes(rows), solutions.slice_errors[place] / (1 - mass))

    forward = quark(mu)
    sizes = (forward if sink_mu == mu else quark(sink_mu)).sizes
    gains = sizes / (np.linalg.norm(ends.sources.norms()) or 1)
    if occupied_slices(ends.sources.lattice, ends.sources.pattern) != [ends.position[3]]:
        gains[:] = 0  # such a source does not show how S falls off
    return forward, gains


@dataclass(frozen=True)
class _Call:
    """What the sink times of one call share. The momenta of `ends` are the transfers."""

    kernel: Kernel
    propagator: Propagator
    process: Process
    ends: Contraction
    hadrons: Hadrons
    solver: SequentialSolver
    forward: Quark
    gains: Array

    def through(self, sink: Sink) -> ThreePoint:
        ends, forward, process = self.ends, self.forward, self.process
        insertions, errors, undecided, before = {}, {}, set[int](), len(self.solver.runs)
        for flavour in sink.derivatives:
            if flavour == "u" or process.hadron == "nucleon" or any(process.sink_momentum):
                sequential = self._sequential(sink, flavour)
            is_antiquark = (flavour, process.hadron) == ("d", "pion")
            pair = (forward.rows, sequential.rows)[:: -1 if is_antiquark else 1]
            insertions[flavour] = found = _inserted(ends, *pair)
            errors[flavour] = (
                sequential.errors * (forward.sizes + forward.errors)
                + sequential.sizes * forward.errors
            )
            undecided.update(inaccurate_slices(forward.sizes * sequential.sizes, errors[flavour]))
            for channels in found[1:] or found:
                largest = np.abs(list(channels.values())).max(axis=0)
                undecided.update(np.flatnonzero(errors[flavour] > largest).tolist())

        runs, slices = self.solver.runs[before:], sorted(undecided)
        failure = self._failure(runs, slices, sink.time)
        at_rest, *moving = (
            {"u": u, "d": d, "source_two_point": two_point.copy()}
            for u, d, two_point in zip(*insertions.values(), self.hadrons.at_source, strict=True)
        )
        return ThreePoint(
            mu=process.mu,
            **at_rest,
            momenta=[{"momentum": p} | each for p, each in zip(ends.momenta, moving, strict=True)],
            two_point=sink.two_point,
            converged=failure is None,
            reason=failure or runs[-1]["reason"],
            true_residual=max(run["true_residual"] for run in runs),
            wilson_applications=sum(run["wilson_applications"] for run in runs),
            settings=solver_settings(runs[-1]) | self._settings(int(sink.time)),
            u_error=errors["u"],
            d_error=errors["d"],
            two_point_error=sink.two_point_error,
            undecided_slices=slices,
            sink_time=int(sink.time),
            sink_mu=process.sink_mu,
            spectator_mu=process.spectator_mu,
            sink_two_point=self.hadrons.at_sink.copy(),
        )

    def _sequential(self, sink: Sink, flavour: str) -> Quark:
        size = norm(self.kernel.comm, sink.derivatives[flavour])
        source = self.kernel.chirality.flip(sink.adjoint_rows(self.ends, flavour))
        error = self.ends.stretch * sink.derivative_error * size
        return self.solver.solve(source, sink.time, error, self.gains)

    def _failure(self, runs: list[dict[str, Any]], slices: list[int], time: int) -> str | None:
        if not self.propagator.converged:
            return f"of the propagator, {self.propagator.reason}"
        what = f"the {self.process.hadron}'s three-point functions"
        what += f" with the sink at {time}" * (len(self.process.sink_times) > 1)
        return next((run["reason"] for run in runs if not run["converged"]), None) or slice_failure(
            self.kernel.comm, what, self.process.mu, slices, self.solver.plan.every_slice
        )

    def _settings(self, time: int) -> dict[str, Any]:
        process, given = self.process, self.propagator.settings
        return (
            self.kernel.settings()
            | self.kernel.mass_settings(rho_as_given(process.mu), process.mu)
            | {key: value for key, value in given.items() if key.startswith("source_")}
            | self.ends.sink_settings()
            | {
                "propagator_every_slice": self.solver.plan.every_slice,
                "three_point_sink_time": time,
                "three_point_hadron": process.hadron,
                "three_point_polarisation": process.polarisation,
                "three_point_sink_momentum": process.sink_momentum,
            }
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


def _inserted(ends: Contraction, right: Array, left: Array) -> list[dict[str, Array]]:
    """The sums of exp(i q y) tr[left^H gamma5 G right] for no transfer q, and then for each."""
    opposite = [np.negative(q).tolist() for q in (AT_REST, *ends.momenta)]
    sums = meson_sums(ends.sources.lattice, ends.position, opposite, right, left)
    return [
        {name: np.einsum("ca,tabcb->t", GAMMA5 @ gamma, each) for name, gamma in SIXTEEN.items()}
        for each in sums
    ]
