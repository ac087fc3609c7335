"""Every physical quantity that the measurements in a folder allow."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from petsc_overlap.analysis import hadrons, vacuum
from petsc_overlap.analysis.estimates import Findings
from petsc_overlap.analysis.fits import Range
from petsc_overlap.analysis.measurement import KERNEL_KEYS, Measurement
from petsc_overlap.analysis.result import (
    OF_A_MASS,
    OF_THE_ENSEMBLE,
    Analysis,
    entries_of,
    labels_of,
    warnings_of,
)
from petsc_overlap.analysis.scale import SQRT_T0_FM, Scale, flow_scale
from petsc_overlap.analysis.three_point import matrix_elements
from petsc_overlap.ensembles.results import listed, read_ensemble
from petsc_overlap.formats.source import PathLike, as_path
from petsc_overlap.formats.stored.ensemble import measurement_names
from petsc_overlap.runtime.arguments import checked
from petsc_overlap.runtime.averages import irregular, is_regular, pyerrors
from petsc_overlap.runtime.errors import InputError, require_between, require_count
from petsc_overlap.runtime.progress import warn
from petsc_overlap.runtime.ranks import MPI
from petsc_overlap.runtime.results import Report, plain


@checked
def analyse(
    folder: PathLike,
    measurement: str | Iterable[str] | None = None,
    *,
    first: int = 0,
    pion_range: Sequence[int] | None = None,
    pcac_range: Sequence[int] | None = None,
    nucleon_range: Sequence[int] | None = None,
    gmor_range: Sequence[float] | None = None,
    three_point_skip: int | None = None,
    sqrt_t0: float | None = None,
) -> Analysis:
    """Compute physical quantities from an ensemble, with errors that include autocorrelation.

    A measurement is recognised by what its reports hold. A poor plateau, too short a chain, and
    whatever a measurement does not allow each give a warning. The package pyerrors is needed. The
    call is not collective.

    Parameters
    ----------
    folder : str or os.PathLike
        The folder in which `measure_ensemble`, or commands with ``-gauge_files``, stored results.
    measurement : str or iterable of str, optional
        The names of the measurements to analyse. Default: all.
    first : int, optional
        The lowest number of a configuration to use, as after a thermalisation. Default: 0.
    pion_range : (int, int), optional
        The first and the last time slice of the fits of the pion's mass and decay constant, up to
        half the time extent. Default: chosen for each quark mass.
    pcac_range : (int, int), optional
        The same for the PCAC mass. Default: chosen likewise.
    nucleon_range : (int, int), optional
        The same for the nucleon's mass. Default: chosen likewise.
    gmor_range : (float, float), optional
        The least and the largest mu from which the condensate of the Gell-Mann-Oakes-Renner
        relation is extrapolated. Default: the three lightest.
    three_point_skip : int, optional
        The distance from the source and from the sink at which the plateaus of three-point
        functions begin and end. Default: chosen for each.
    sqrt_t0 : float, optional
        The physical value of the square root of t0 in fm, which sets the scale. For a quenched
        ensemble 0.1638 is usual. Default: 0.14474, for 2 + 1 flavours.

    Returns
    -------
    Analysis
        The quantities, their errors and fits, and the objects of pyerrors behind them.
    """
    ranges = hadrons.Ranges(
        _slices("the pion", pion_range, 1),
        _slices("the PCAC mass", pcac_range, 0),
        _slices("the nucleon", nucleon_range, 1),
        _pair("GMOR", gmor_range),
        three_point_skip,
    )
    require_count("the first configuration", first, 0)
    require_count("the slices that three-point functions skip", three_point_skip or 0, 0)
    require_between("sqrt(t0) in fm", physical := SQRT_T0_FM if sqrt_t0 is None else sqrt_t0, 0)
    pyerrors()
    measurements, remarks = _read(folder, measurement, first)

    def best(find: Callable[[Measurement], Findings | None], what: str) -> Findings | None:
        """That of the most configurations. The measurements may differ, so they are not mixed."""
        found = sorted(
            filter(None, map(find, measurements)),
            key=lambda each: (not each.estimates, -len(each.measurement.numbers)),
        )
        if len(found) > 1 and _kernel(found[0].measurement) != _kernel(found[1].measurement):
            remarks.append(f"{what} is that of {found[0].measurement.name} alone")
        return found[0] if found else None

    masses = {m: hadrons.of_each_mass(m, ranges) for m in measurements}
    counts = {m: vacuum.mode_numbers(m) for m in measurements}
    lists = {
        "masses": [found for each in masses.values() for found in each],
        "three_point": [found for m in measurements for found in matrix_elements(m, ranges)],
        "mode_numbers": [found for each in counts.values() for found in each],
    }
    topology = best(vacuum.susceptibility, "the susceptibility")
    limit = best(lambda m: hadrons.chiral_limit(masses[m], ranges.gmor), "GMOR's condensate")
    slope = best(lambda m: vacuum.lowest_slope(counts[m]), "the mode number's condensate")
    flow = best(lambda m: flow_scale(m, physical), "the scale")
    whole = [found for found in (topology, limit, slope, flow) if found]
    everything = [*(found for each in lists.values() for found in each), *whole]
    remarks += [remark for m in measurements for remark in m.remarks]
    if not (everything or remarks):
        raise InputError(
            f"{folder} has nothing to analyse: no propagator, index, mode number or flow is among "
            f"the results of {', '.join(m.name for m in measurements)}"
        )

    spacing = flow and flow.estimates.get("lattice_spacing_fm")
    scale = Scale(spacing, flow.measurement) if flow and spacing else None
    remarks += _idle_choices(ranges, lists, limit, sqrt_t0 is not None and not scale)
    remarks = list(dict.fromkeys([*remarks, *warnings_of(everything)]))
    for remark in remarks:
        warn(MPI.COMM_SELF, remark)
    entries: Report = {
        key: [labels_of(f) | entries_of([f], scale, OF_A_MASS * (key == "masses")) for f in each]
        for key, each in lists.items()
    }
    observables: Report = {
        key: [labels_of(found) | found.observables() for found in each]
        for key, each in lists.items()
    }
    choices: Report = {
        f"{k}_range": v for k, v in asdict(ranges).items() if k != "three_point_skip"
    }
    choices |= {"three_point_skip": three_point_skip, "first": first, "sqrt_t0": physical}
    return Analysis(
        **entries,
        **entries_of(whole, scale, OF_THE_ENSEMBLE),
        taken_from={name: found.measurement.name for found in whole for name in found.estimates},
        index=_history(topology) if topology else None,
        flow=_curve(flow) if flow else None,
        configurations={m.name: m.numbers.tolist() for m in measurements},
        warnings=[*filter(None, map(_left_out, measurements)), *remarks],
        observables=observables | {k: v for found in whole for k, v in found.observables().items()},
        settings={"ensemble_folder": str(folder), "lattice_dims": measurements[0].dims}
        | {f"analyse_{name}": value for name, value in choices.items()},
        _findings=everything,
    )


def _pair(name: str, limits: Sequence[Any] | None) -> Range | None:
    if limits is None:
        return None
    if len(limits) != 2 or not limits[0] <= limits[1]:
        raise InputError(f"the range of {name} must be two rising numbers, not {limits}")
    return limits[0], limits[1]


def _slices(name: str, limits: Sequence[int] | None, least_length: int) -> Range | None:
    if pair := _pair(name, limits):
        require_count(f"the first time slice of {name}", pair[0], 1)
        require_count(f"the last time slice of {name}", pair[1], int(pair[0]) + least_length)
    return pair


def _kernel(measurement: Measurement) -> list[Any] | None:
    report = measurement.first
    return [report.get(key) for key in KERNEL_KEYS] if "wilson_mass" in report else None


def _read(
    folder: PathLike, names: str | Iterable[str] | None, first: int
) -> tuple[list[Measurement], list[str]]:
    """Each by itself, since each has its own configurations."""
    wanted = [names] if isinstance(names, str) else list(dict.fromkeys(names or ()))
    measurements, remarks = [], []
    for name in wanted or measurement_names(Path(as_path(folder))):
        try:
            measurements.append(Measurement(read_ensemble(folder, name, first=first)))
        except InputError as error:
            if wanted:
                raise
            remarks.append(str(error))
    if not measurements:
        raise InputError(remarks[0] if remarks else f"{folder} holds no results of an ensemble")
    if any(m.has_open_boundary for m in measurements):
        raise InputError(
            f"the fields of {folder} have an open boundary, and the analysis assumes translation "
            "invariance; fit the means of Ensemble.observable yourself"
        )
    remarks += [irregular(str(folder)) for m in measurements if not is_regular(m.numbers)]
    with_kernel = [m for m in measurements if _kernel(m)]
    if other := next((m for m in with_kernel if _kernel(m) != _kernel(with_kernel[0])), None):
        remarks.append(
            f"{with_kernel[0].name} and {other.name} have different kernels, so their bare masses "
            "and condensates cannot be compared"
        )
    return measurements, remarks


def _left_out(measurement: Measurement) -> str | None:
    """`read_ensemble` has warned of it already."""
    if left_out := measurement.ensemble.left_out:
        return f"{measurement.name}: these configurations are left out: {listed(left_out)}"
    return None


def _idle_choices(
    ranges: hadrons.Ranges, lists: dict[str, list[Findings]], limit: Findings | None, t0: bool
) -> list[str]:
    fitted = {name for found in lists["masses"] for name in found.estimates}
    idle = {
        "the range of the pion": ranges.pion and "pion_mass" not in fitted,
        "the range of the PCAC mass": ranges.pcac and "pcac_mass" not in fitted,
        "the range of the nucleon": ranges.nucleon and "nucleon_mass" not in fitted,
        "the range of GMOR": ranges.gmor and not limit,
        "the skip of three-point functions": ranges.three_point_skip is not None
        and not lists["three_point"],
        "the physical t0": t0,
    }
    return [f"{what} has no effect: there is no such quantity" for what in idle if idle[what]]


def _history(topology: Findings) -> Report:
    values = topology.data["index"].astype(int)
    return plain({"numbers": topology.measurement.numbers, "values": values})


def _curve(flow: Findings) -> Report:
    means = list(map(flow.measurement.mean, flow.data["t_squared_energy"].T))
    values, errors = zip(*((mean.value, mean.dvalue) for mean in means), strict=True)
    return plain(flow.labels | {"values": values, "errors": errors})
