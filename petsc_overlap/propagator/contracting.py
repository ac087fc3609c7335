"""From solutions to correlators: one step for propagators that were solved and that were read."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, replace
from typing import Any

from petsc_overlap.contractions.averaging import averaged
from petsc_overlap.contractions.contraction import Contraction
from petsc_overlap.contractions.correlators import MassCorrelators, MixedMesons
from petsc_overlap.contractions.low_part import LowPart
from petsc_overlap.contractions.reported import (
    has_same_pion,
    reported_mass,
    reported_pairs,
    with_reported,
)
from petsc_overlap.lattice.gaussian import GaussianSmearing, smearer_for
from petsc_overlap.overlap_eigenpairs.planning import whole_eigenspaces
from petsc_overlap.overlap_eigenpairs.result import OverlapModes
from petsc_overlap.propagator.judging import propagator_failure
from petsc_overlap.propagator.origin import smears_alike
from petsc_overlap.propagator.result import Propagator
from petsc_overlap.propagator.solutions import MODE_USES, Solutions
from petsc_overlap.propagator.specifications import SinkChoice
from petsc_overlap.runtime.arguments import checked
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.progress import Progress, warn


@checked
def contract_propagator(
    propagator: Propagator,
    *,
    sink: str = "point",
    sink_smearing: GaussianSmearing | None = None,
    sink_momenta: Iterable[Sequence[int]] = (),
    gammas: str | Iterable[str] = (),
    mixed_masses: bool = False,
    low_mode_average: bool = False,
    modes: OverlapModes | None = None,
    source_smearing: GaussianSmearing | None = None,
) -> Propagator:
    """Contract a propagator into meson and nucleon correlators, without solving.

    The call is collective.

    Parameters
    ----------
    propagator : Propagator
        The result of `solve_propagator` or `read_propagator`, usually with ``contract=False``.
        It is not changed.
    sink : {"point", "wall"}, optional
        A wall sums each quark over the time slice, after any smearing. Like a wall source it needs
        a fixed gauge, and it has no momentum. Default: "point".
    sink_smearing : GaussianSmearing, optional
        The smearing of the sink. For a propagator that was read, it must name its links.
        Default: none.
    sink_momenta : iterable of (int, int, int), optional
        Momenta at which to contract as well, in units of 2 pi / L. Default: none.
    gammas : str or iterable of str, optional
        Further mesons, each named "SINK:SOURCE" by the gamma matrices at its ends, such as
        "tensor_xt:vector_x". Default: only the usual channels.
    mixed_masses : bool, optional
        Whether to contract the mesons of each two different masses too. Default: False.
    low_mode_average : bool, optional
        Whether to average the low modes' part of the mesons over all source positions. This
        needs a point source and `modes`. Default: False.
    modes : OverlapModes, optional
        Low modes of the same operator, for averaging, or for low-mode substitution on a
        ``z3grid`` source. Default: those that the solve used for either purpose, if any.
    source_smearing : GaussianSmearing, optional
        The smearing that the source had, with its links. It is needed only together with `modes`,
        for a propagator that was read from a file. Default: None.

    Returns
    -------
    Propagator
        The same solutions, with the correlators in ``masses`` and ``mixed_masses``. A time slice
        whose error bound exceeds 1 % of the pion gives a warning. If the propagator was solved with
        ``every_slice``, it makes ``converged`` False instead.
    """
    solutions = propagator._solutions
    sinks = SinkChoice(sink_smearing, sink_momenta, mixed_masses, low_mode_average, sink, gammas)
    if modes is not None and (low_mode_average or solutions.contraction.grid):
        solutions = _with_modes(solutions, modes, source_smearing)
    elif modes is not None or source_smearing is not None:
        message = "modes and source_smearing have no effect without averaging or substitution"
        warn(propagator.lattice.comm, message)
    if low_mode_average:
        require_averageable(solutions.contraction, solutions.settings.get("source_type"), sink)
        if not solutions.modes:
            raise InputError("low-mode averaging needs the modes: pass modes=overlap_modes(...)")
    return contracted(solutions, sinks)


def require_averageable(contraction: Contraction, kind: str | None, sink: str) -> None:
    if kind != "point":
        raise InputError("low-mode averaging needs a point source, which may be smeared")
    if axes := [axis for axis, cuts in zip("xyzt", contraction.open_slices, strict=True) if cuts]:
        raise InputError(
            f"low-mode averaging needs a field with no open boundary; this one is open in "
            f"{' and '.join(axes)}, so its source positions are not equivalent"
        )
    if sink == "wall" and contraction.is_twisted:
        raise InputError(
            "with a wall sink, low-mode averaging needs periodic boundaries in space; a phase "
            "there makes the source positions differ"
        )


def _with_modes(
    solutions: Solutions, modes: OverlapModes, smearing: GaussianSmearing | None
) -> Solutions:
    contraction, smearer = solutions.contraction, solutions.source_smearer
    lattice = contraction.sources.lattice
    basis = whole_eigenspaces(modes, solutions.identity | {"lattice_ranks": lattice.rank_grid})
    if smearing is not None:
        smearer = smearer_for(smearing, lattice, contraction.provenance, contraction.bc)
    if not smears_alike(smearer, contraction.sources, solutions.identity):
        raise InputError(
            "the modes must be smeared as the source was; pass that very smearing, with its "
            "links, as source_smearing"
        )
    return replace(
        solutions,
        modes=basis,
        source_smearer=smearer,
        substitutes=contraction.grid is not None,
        settings=solutions.settings | {"overlap_modes": len(basis)},
    )


def contracted(
    solutions: Solutions,
    sinks: SinkChoice | None,
    prepared: Contraction | None = None,
    judged: bool = True,
) -> Propagator:
    """With no `sinks`, there are no correlators. `prepared` has them applied already.

    Only a caller that judges the time slices of its own result may turn `judged` off.
    """
    choice, comm = sinks or SinkChoice(), solutions.contraction.sources.lattice.comm
    contraction = prepared or choice.applied_to(solutions.contraction)
    # A file holds no modes. What needed them is taken from its report, if the sinks are the same.
    reported = solutions.reported
    if solutions.modes or not (reported and has_same_pion(reported, contraction)):
        lost = [] if solutions.modes else filter((reported or {}).get, MODE_USES)
        for key in lost if sinks else []:
            warn(
                comm,
                f"the file holds no correlators for these sinks, so they lack the run's low-mode "
                f"{MODE_USES[key]}; pass the modes to contract_propagator for that",
            )
        reported = None
    low = solutions.modes and LowPart(solutions.modes, solutions.source_smearer, contraction.sink)
    if solutions.substitutes and low:
        contraction = replace(contraction, substituted=low)
    elif solutions.substitutes:
        contraction = replace(contraction, lacks_modes=bool(reported or not sinks))

    masses: list[MassCorrelators] = _each_mass(solutions, contraction, reported) if sinks else []
    if low and choice.low_mode_average:
        masses = averaged(
            low, contraction.sources, contraction.position, contraction.gammas, masses
        )
    pairs: list[MixedMesons] = []
    if choice.mixed_masses and reported and contraction.lacks_modes and len(solutions.mus) > 1:
        pairs = reported_pairs(reported, contraction)
    elif choice.mixed_masses:
        pairs = contraction.all_pairs(solutions.column, solutions.mus)
    settings = solutions.settings | contraction.settings()
    settings["propagator_mixed_masses"] = choice.mixed_masses
    settings["low_mode_average"] = any(mass.pion_averaged is not None for mass in masses)
    failure = None
    if judged and solutions.converged:
        failure = propagator_failure(solutions, [mass.undecided_slices for mass in masses])
    return Propagator(
        lattice=contraction.sources.lattice,
        mus=solutions.mus,
        true_residuals=solutions.residuals,
        converged=solutions.converged and not failure,
        reason=failure or solutions.reason,
        masses=masses,
        mixed_masses=pairs,
        settings=settings,
        _solutions=solutions,
        _contraction=contraction,
        **asdict(solutions.work),
    )


def _each_mass(
    solutions: Solutions, contraction: Contraction, reported: dict[str, Any] | None
) -> list[MassCorrelators]:
    masses: list[MassCorrelators] = []
    with Progress(contraction.sources.lattice.comm, "contractions") as progress:
        for place, mu in enumerate(solutions.mus):
            saved = reported["masses"][reported["overlap_mu"].index(mu)] if reported else {}
            if contraction.lacks_modes:
                masses.append(reported_mass(saved, contraction))
                continue
            evidence = float(solutions.residuals[place].max()), solutions.slice_errors[place]
            mass = contraction.one_mass(
                *contraction.quark(solutions.column, place, mu), mu, *evidence
            )
            masses.append(with_reported(mass, saved, contraction))
            progress.update(len(masses) / len(solutions.mus))
    return masses
