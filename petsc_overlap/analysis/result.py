"""The result of an analysis, and how the findings become its entries."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from petsc_overlap.analysis.estimates import Findings, autocorrelation_time
from petsc_overlap.analysis.scale import Scale
from petsc_overlap.runtime.results import Report, Result, plain

OF_THE_ENSEMBLE = (
    *("topological_susceptibility", "condensate_gmor", "condensate_mode_number"),
    *("t0", "lattice_spacing_fm"),
)
OF_A_MASS = ("pion_mass", "pion_decay_constant", "pcac_mass", "nucleon_mass", "condensate_gmor")
DETAILS = ("mev", "fits", "doubts", "autocorrelation_times")


@dataclass(frozen=True)
class Analysis(Result):
    """The physical quantities of an ensemble, as `analyse` returns them.

    They are bare and in lattice units, and None if the folder does not allow them. Each has its
    statistical error under its name with the ending ``_error``. Every entry of the three lists
    names its "measurement", and has its own "mev", "fits", "doubts" and "autocorrelation_times".

    Attributes
    ----------
    masses : list of dict
        For each quark mass "mu" of each propagator: "bare_mass", "pion_mass",
        "pion_decay_constant", "pcac_mass", "nucleon_mass" and "condensate_gmor".
    three_point : list of dict
        For each "hadron", "mu", "sink_time" and "channel": the matrix element "u", for the nucleon
        also "d" and "isovector", and for the vector charge "z_v".
    mode_numbers : list of dict
        For each "threshold" and its stereographic "eigenvalue": the "mode_number", and the
        "condensate_mode_number" from its rise since the threshold before.
    topological_susceptibility : float or None
        The mean squared index, divided by the volume.
    topological_susceptibility_error : float or None
        Its error.
    condensate_gmor : float or None
        The condensate from the Gell-Mann-Oakes-Renner relation, extrapolated to zero mass.
    condensate_gmor_error : float or None
        Its error.
    condensate_mode_number : float or None
        The condensate from the rise of the mode number between its two lowest thresholds.
    condensate_mode_number_error : float or None
        Its error.
    t0 : float or None
        The flow time at which the mean of t^2 E is 0.3.
    t0_error : float or None
        Its error.
    lattice_spacing_fm : float or None
        The lattice spacing in fm, from `t0` and its assumed physical value.
    lattice_spacing_fm_error : float or None
        Its error, without that of the assumed value.
    mev : dict
        The quantities above and their errors in MeV, if the scale is set. A condensate is given by
        its cube root, and the susceptibility by its fourth root.
    fits : dict
        For each fitted quantity: the "range", "chi_squared", "expected_chi_squared",
        "degrees_of_freedom", "p_value" and "parameters", and the points "x", "values" and "errors".
    doubts : dict
        For each quantity that should not be trusted, a list of the reasons.
    autocorrelation_times : dict
        The integrated autocorrelation time of each quantity, which is 1/2 for independent fields.
    taken_from : dict
        The name of the measurement that each of those quantities comes from.
    index : dict or None
        The "numbers" of the configurations and the "values" of their index.
    flow : dict or None
        The flow's "time", and the "values" and "errors" of the mean t^2 E.
    configurations : dict
        The numbers of the configurations that each measurement has.
    warnings : list of str
        All doubts, and what could not be analysed.
    observables : dict
        The quantities as ``pyerrors.Obs``, under the same keys and in the same lists, and beside
        them the correlators as ``pyerrors.Corr``. They are not in the report.
    settings : dict
        The choices that shaped the result, under the names of their options.
    """

    unreported = ("observables",)

    masses: list[Report]
    three_point: list[Report]
    mode_numbers: list[Report]
    topological_susceptibility: float | None
    topological_susceptibility_error: float | None
    condensate_gmor: float | None
    condensate_gmor_error: float | None
    condensate_mode_number: float | None
    condensate_mode_number_error: float | None
    t0: float | None
    t0_error: float | None
    lattice_spacing_fm: float | None
    lattice_spacing_fm_error: float | None
    mev: dict[str, float | None]
    fits: dict[str, Report]
    doubts: dict[str, list[str]]
    autocorrelation_times: dict[str, float]
    taken_from: dict[str, str]
    index: Report | None
    flow: Report | None
    configurations: dict[str, list[int]]
    warnings: list[str]
    observables: dict[str, Any] = field(repr=False)
    settings: dict[str, Any]
    _findings: list[Findings] = field(repr=False)


def entries_of(
    group: Iterable[Findings], scale: Scale | None, expected: Iterable[str] = ()
) -> Report:
    """The keys of these findings together. The `expected` ones are None if they are missing."""
    entries: Report = {f"{name}{end}": None for name in expected for end in ("", "_error")}
    details: Report = {name: {} for name in DETAILS}
    for findings in group:
        details["mev"] |= scale.in_mev(findings) if scale else {}
        for name, estimate in findings.estimates.items():
            entries |= {name: estimate.mean.value, f"{name}_error": estimate.error}
            time = estimate.error and autocorrelation_time(estimate.mean)
            for key, value in zip(
                DETAILS[1:], (estimate.fit, findings.doubts(name), time), strict=True
            ):
                details[key] |= {name: value} if value else {}
    return plain(entries | details)


def labels_of(findings: Findings) -> Report:
    return plain({"measurement": findings.measurement.name} | findings.labels)


def warnings_of(group: Iterable[Findings]) -> list[str]:
    """One line for each doubt of a measurement, with the quantities that it concerns."""
    lines: dict[tuple[str, str], dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for findings in group:
        labels = findings.labels
        for name in findings.estimates:
            what = f"the {labels['hadron']}'s three-point ratios" if "hadron" in labels else name
            for doubt in findings.doubts(name):
                mus = [f"{labels['mu']:g}"] if "mu" in labels else []
                lines[findings.measurement.name, doubt][what] += mus
    texts = []
    for (measurement, doubt), concerned in lines.items():
        by_masses: dict[str, list[str]] = defaultdict(list)
        for what, mus in concerned.items():
            by_masses[" at mu " * bool(mus) + ",".join(dict.fromkeys(mus))].append(what)
        which = "; ".join(", ".join(names) + where for where, names in by_masses.items())
        texts.append(f"{measurement}: {doubt} ({which})")
    return texts
