"""The summary, the picture and the files of an analysis."""

import math
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from petsc_overlap.analysis import exports
from petsc_overlap.analysis.result import OF_A_MASS, OF_THE_ENSEMBLE, Analysis
from petsc_overlap.formats.source import PathLike, as_path
from petsc_overlap.gluonic.flow import SCALE_LEVEL
from petsc_overlap.lattice.geometry import format_dims
from petsc_overlap.reports.files import PLOT_SUFFIXES, write_plot
from petsc_overlap.reports.plots import GUIDE, caption, label_axes, line_style
from petsc_overlap.reports.text import rows, table
from petsc_overlap.runtime.arguments import checked
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.ranks import MPI
from petsc_overlap.runtime.results import Report

NAMES = {
    "pion_mass": "pion mass",
    "pion_decay_constant": "f_pi",
    "pcac_mass": "PCAC mass",
    "nucleon_mass": "nucleon mass",
    "condensate_gmor": "condensate, GMOR",
    "condensate_mode_number": "condensate, mode number",
    "topological_susceptibility": "topological susceptibility",
    "lattice_spacing_fm": "lattice spacing in fm",
    "isovector": "u - d",
    "z_v": "Z_V",
}
ROOTS = {"condensate_gmor": 3, "condensate_mode_number": 3, "topological_susceptibility": 4}
FLAVOURS = ("u", "d", "isovector", "z_v")
COLUMNS = 3  # of panels


def _with_error(entry: Report, name: str) -> str:
    """With two digits of the error."""
    value, error = entry[name], entry[f"{name}_error"]
    if not error:
        return f"{value:.6g}"
    digits = max(1 - math.floor(math.log10(error)), 0)
    return f"{value:.{digits}f} +- {error:.{digits}f}"


def _row(entry: Report, name: str, label: str = "") -> list[str]:
    fit, time = entry["fits"].get(name), entry["autocorrelation_times"].get(name)
    mev = _with_error(entry["mev"], name) if name in entry["mev"] else ""
    is_tested = fit and fit["p_value"] is not None
    return [
        label + NAMES.get(name, name) + " (?)" * (name in entry["doubts"]),
        _with_error(entry, name),
        f"({mev})^{ROOTS[name]}" if mev and name in ROOTS else mev,
        f"{time:.1f}" if time else "",
        "{:g} to {:g}".format(*fit["range"]) if fit else "",
        f"{fit['chi_squared']:.3g} / {fit['expected_chi_squared']:.3g}" if is_tested else "",
        f"{fit['p_value']:.2f}" if is_tested else "",
    ]


def _table(title: str, body: list[list[str]]) -> str:
    header = [title, "lattice units", "MeV", "tau_int", "range", "chi^2 / expected", "p"]
    kept = [i for i in range(len(header)) if any(row[i] for row in body)]
    text = table([header[i] for i in kept], [[row[i] for i in kept] for row in body])
    return "\n".join(map(str.rstrip, text.split("\n")))


def _process(entry: Report) -> str:
    mus = [entry[key] for key in ("mu", "sink_mu", "spectator_mu")]
    shown = ",".join(f"{mu:g}" for mu in (mus if len(set(mus)) > 1 else mus[:1]))
    return f"mu {shown}, sink at {entry['sink_time']}"


def analysis_text(report: Report) -> str:
    counts = [f"{len(numbers)} of {name}" for name, numbers in report["configurations"].items()]
    head = {
        "ensemble": f"{report['ensemble_folder']}, {format_dims(report['lattice_dims'])}",
        "fields": ", ".join(counts),
    }
    if report["t0"]:
        head["scale"] = f"from sqrt(t0) = {report['analyse_sqrt_t0']:g} fm, which is assumed"
    tables: dict[str, list[list[str]]] = defaultdict(list)
    for entry in report["masses"]:
        title = f"{entry['measurement']}, mu {entry['mu']:g}, bare mass {entry['bare_mass']:.6g}"
        title += ", low modes averaged" * entry["low_mode_average"]
        tables[title] += [_row(entry, name) for name in OF_A_MASS if entry[name] is not None]
    for entry in report["three_point"]:
        tables[f"{entry['measurement']}, {entry['hadron']}, {_process(entry)}"] += [
            _row(entry, name, f"{entry['channel']}, ") for name in FLAVOURS if name in entry
        ]
    tables["the whole ensemble"] = [
        _row(report, name, f"{report['taken_from'][name]}: ")
        for name in OF_THE_ENSEMBLE
        if report[name] is not None
    ]
    text = rows(head) + "".join(_table(title, body) for title, body in tables.items() if body)
    return text + "\n\n(?) Do not trust this number: the warnings say why." * ("(?)" in text)


def _draw_fits(name: str, curves: list[tuple[str, Report]], axes: Any) -> None:
    """Each curve's points, and over its range the fitted value with its error."""
    seen = []
    for number, (label, entry) in enumerate(curves):
        fit, style = entry["fits"][name], line_style(number)
        x, values, errors = (np.array(fit[key], float) for key in ("x", "values", "errors"))
        (first, last), value, error = fit["range"], entry[name], entry[f"{name}_error"] or 0
        label += " (?)" * (name in entry["doubts"])
        axes.errorbar(x + 0.05 * number, values, errors, ls="", capsize=2, label=label, **style)
        ends = [first - 0.2, last + 0.2]
        axes.plot(ends, [value] * 2, c=style["color"], lw=1)
        axes.fill_between(ends, value - error, value + error, color=style["color"], alpha=0.25)
        near = (first - 1.5 <= x) & (x <= last + 1) & ((x >= 2) | (x >= first))
        seen += [value - error, value + error, *(values - errors)[near], *(values + errors)[near]]
    margin = 0.3 * np.ptp(seen) or 0.1 * abs(seen[0]) or 1
    label_axes(axes, "$t$", NAMES.get(name, name), ylim=(min(seen) - margin, max(seen) + margin))
    axes.locator_params(axis="x", integer=True)
    axes.legend(fontsize="small")


def _draw_limit(report: Report, axes: Any) -> None:
    fit, name = report["fits"]["condensate_gmor"], "condensate_gmor"
    axes.errorbar(fit["x"], fit["values"], fit["errors"], ls="", capsize=2, **line_style(0))
    ends = np.array([0, fit["range"][1]])
    axes.plot(ends, np.polyval(fit["parameters"][::-1], ends), c=GUIDE, lw=1)
    axes.errorbar(0, report[name], report[f"{name}_error"], capsize=2, **line_style(1))
    label_axes(axes, r"$\mu$", NAMES[name])


def _draw_counts(entries: list[Report], axes: Any) -> None:
    keys = "eigenvalue", "mode_number", "mode_number_error"
    columns = [[entry[key] or 0 for entry in entries] for key in keys]
    axes.errorbar(*columns, capsize=2, lw=1, **line_style(0))
    label_axes(axes, "stereographic eigenvalue", "mode number", xlim=(0, None), ylim=(0, None))


def _draw_index(report: Report, axes: Any) -> None:
    values = report["index"]["values"]
    axes.plot(report["index"]["numbers"], values, ".-", c=line_style(0)["color"], ms=3, lw=0.8)
    label_axes(axes, "configuration", "index", ylim=(min(values) - 1.2, max(values) + 1.2))
    axes.locator_params(integer=True)


def _draw_flow(report: Report, axes: Any) -> None:
    time, values, errors = (np.array(report["flow"][key]) for key in ("time", "values", "errors"))
    axes.plot(time, values, c=(colour := line_style(0)["color"]), lw=1)
    axes.fill_between(time, values - errors, values + errors, color=colour, alpha=0.25)
    axes.axhline(SCALE_LEVEL, c=GUIDE, lw=0.8)
    if report["t0"]:
        axes.errorbar(report["t0"], SCALE_LEVEL, xerr=report["t0_error"], **line_style(1))
    label_axes(axes, "flow time $t$", r"$t^2 \langle E \rangle$")


def _panels(report: Report) -> list[tuple[str, Callable[[Any], None]]]:
    curves: dict[tuple[str, str], list[tuple[str, Report]]] = defaultdict(list)
    for entry in report["masses"]:
        for name in entry["fits"]:
            curves[entry["measurement"], name].append((f"mu {entry['mu']:g}", entry))
    for entry in report["three_point"]:
        title = f"{entry['measurement']}: {entry['hadron']}, {entry['channel']}"
        for name in entry["fits"]:
            curves[title, name].append((_process(entry), entry))
    counts = defaultdict(list)
    for entry in report["mode_numbers"]:
        counts[entry["measurement"]].append(entry)
    panels: list[tuple[str, Callable[[Any], None]]] = [
        *((title, partial(_draw_fits, name, each)) for (title, name), each in curves.items()),
        *((title, partial(_draw_counts, each)) for title, each in counts.items()),
    ]
    others = [
        (report["fits"].get("condensate_gmor"), "the chiral limit", _draw_limit),
        (report["index"], "topology", _draw_index),
        (report["flow"], "the Wilson flow", _draw_flow),
    ]
    return panels + [(title, partial(draw, report)) for data, title, draw in others if data]


def analysis_figure(figure: Any, report: Report) -> None:
    panels = _panels(report)
    columns = 2 if len(panels) == 4 else min(len(panels), COLUMNS) or 1
    lines = math.ceil(len(panels) / columns)
    figure.set_size_inches(4.2 * columns, 0.4 + 3.1 * lines)
    for place, (title, draw) in enumerate(panels, 1):
        draw(axes := figure.add_subplot(lines, columns, place))
        axes.set_title(title, fontsize="medium")
    figure.suptitle(f"{caption(report)}, in lattice units")


@checked
def write_analysis(
    analysis: Analysis,
    *,
    plot: PathLike | None = None,
    pyerrors: PathLike | None = None,
    gvar: PathLike | None = None,
) -> None:
    """Write the plots of an analysis, and its data for other statistical tools.

    The call is not collective, so only one rank should make it.

    Parameters
    ----------
    analysis : Analysis
        The result of `analyse`.
    plot : str or os.PathLike, optional
        A PNG, PDF or SVG file, with a panel for each kind of fit. Default: none.
    pyerrors : str or os.PathLike, optional
        A file for ``analysis.observables``, which ``pyerrors.input.json.load_json_dict`` reads. Its
        name ends in .json or .json.gz. Default: none.
    gvar : str or os.PathLike, optional
        A text file with each field's correlators, which ``gvar.dataset.Dataset`` reads.
        Default: none.
    """
    if plot is None and pyerrors is None and gvar is None:
        raise InputError("write_analysis needs a file, as plot=, pyerrors= or gvar=")
    if plot is not None:
        if Path(as_path(plot)).suffix.lower() not in PLOT_SUFFIXES:
            raise InputError(f"the plot's name must end in one of {', '.join(PLOT_SUFFIXES)}")
        write_plot(MPI.COMM_SELF, plot, analysis.report(), analysis_figure)
    if gvar is not None:
        exports.write_gvar(analysis, gvar)
    if pyerrors is not None:
        exports.write_pyerrors(analysis, pyerrors)
