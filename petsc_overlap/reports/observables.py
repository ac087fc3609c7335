"""The summaries and the pictures of spectral densities and quark loops."""

from typing import Any

import numpy as np

from petsc_overlap.observables.loops import TOTALS
from petsc_overlap.reports.plots import COLOURS, GUIDE, caption, draw_map, label_axes, line_style
from petsc_overlap.reports.text import number_text, rows, sign_row, table, verdict, work_text
from petsc_overlap.runtime.results import Report

STEREOGRAPHIC_MODULUS = 0.8  # up to which that plot goes; the variable has its pole at 2


def _estimate(entry: Report, key: str, place: int | None = None) -> str:
    value, error = (entry[k] if place is None else entry[k][place] for k in (key, f"{key}_error"))
    return f"{number_text(value, '.6g')} +- {number_text(error, '.2g')}"


def density_text(report: Report) -> str:
    texts = {
        "noise": f"{report['noise_vectors']} Z4 vectors of the seed {report['noise_seed']}",
        "resolution": f"{report['resolution']:.3g}, as an angle on the Ginsparg-Wilson circle",
        "work": f"{work_text(report)}, {report['seconds']:.2f} s",
    }
    if count := report["overlap_modes"]:
        texts["low modes"] = f"{count}, counted exactly"
    body = [
        [f"{threshold:g}", _estimate(report, "mode_number", i)]
        for i, threshold in enumerate(report["thresholds"])
    ]
    return rows(sign_row(report) | texts) + table(["modulus below", "mode number"], body)


def loops_text(report: Report) -> str:
    texts = {
        "method": report["method"],
        "noise": f"{report['noise_vectors']} Z4 vectors, {report['resumed_vectors']} of them "
        f"resumed; seed {report['noise_seed']}; diluted in "
        f"{report['loops_dilution'].replace('_', ' and ')}, probing distance "
        f"{report['loops_probing']}",
        "work": f"{work_text(report)}, {report['seconds']:.2f} s",
        "solves": verdict(report),
    }
    if report["index"] is not None:
        texts["index"] = f"{report['index']}, from the zero modes"
    if density := report.get("index_density"):
        texts["index density"] = (
            f"sums to {_estimate(density, 'index')}; the gluonic one at flow time "
            f"{density['index_flow_time']:g} to {density['gluonic_index']:.3f}"
        )
    body = []
    for mass in report["masses"]:
        body.append([f"{mass['mu']:.6g}", *(_estimate(mass, key) for key in TOTALS)])
        if share := mass["zero_mode_share"]:
            body.append(["  of it, zero modes", *(f"{share[key] + 0:.6g}" for key in TOTALS)])
    return rows(sign_row(report) | texts) + table(["mu", *TOTALS], body)


def _band(axes: Any, x: Any, report: Report, key: str) -> None:
    mean, error = (np.array(report[k], float)[: len(x)] for k in (key, f"{key}_error"))
    axes.plot(x, mean, color=COLOURS[0], lw=1.2)
    axes.fill_between(x, mean - error, mean + error, color=COLOURS[0], alpha=0.3, lw=0)
    axes.set(xlim=(0, x[-1]), ylim=(0, None))


def _with_errors(axes: Any, x: Any, y: Any, errors: Any, **style: Any) -> None:
    """Too few noise vectors leave the errors undefined."""
    axes.errorbar(x, y, errors if np.isfinite(errors).all() else None, **style)


def density_figure(figure: Any, report: Report) -> None:
    figure.set_size_inches(11, 4.2)
    left, right = figure.subplots(1, 2)
    moduli = np.array(report["moduli"])
    _band(left, moduli, report, "density")
    label_axes(left, r"$|\lambda|$", r"eigenvalues for each site and unit of $|\lambda|$")
    density = np.array(report["density"])
    left.set(yscale="log", ylim=(max(density.min() / 2, 1e-7 * density.max()), 2 * density.max()))
    left.set_title("the whole spectrum", fontsize="medium")
    shown = np.array(report["stereographic_eigenvalues"])[moduli < STEREOGRAPHIC_MODULUS]
    _band(right, shown, report, "stereographic_density")
    label_axes(right, r"stereographic eigenvalue $\hat\lambda$", r"$\rho(\hat\lambda)$")
    right.set_title("its low end, with any zero modes", fontsize="medium")
    figure.suptitle(
        f"{caption(report)}: {report['noise_vectors']} noise vectors, "
        f"resolution {report['resolution']:.3g}"
    )


def loops_figure(figure: Any, report: Report) -> None:
    density = report.get("index_density")
    figure.set_size_inches(13, 8 if density else 4.2)
    top, *below = figure.subfigures(2, 1) if density else [figure]
    first, *others = top.subplots(1, 3)
    masses = sorted(report["masses"], key=lambda mass: mass["mu"])
    mus, values, errors = (
        np.array([mass[key] for mass in masses], float)
        for key in ("mu", "condensate", "condensate_error")
    )
    _with_errors(first, mus, values, errors, label="all modes", capsize=3, **line_style(0))
    if report["zero_modes"] and any(report["zero_modes"].values()):
        rest = values - [mass["zero_mode_share"]["condensate"] for mass in masses]
        _with_errors(
            first, mus, rest, errors, label="without zero modes", capsize=3, **line_style(1)
        )
    label_axes(first, r"$\mu$", r"condensate, Tr $S$ / $V$")
    for axes, name in zip(others, ("scalar", "pseudoscalar"), strict=True):
        for index, mass in enumerate(masses):
            loop, error = (np.array(mass[key][name], float) for key in ("loops", "loops_error"))
            label, real = rf"$\mu = {mass['mu']:.4g}$", loop.reshape(len(loop), -1)[:, 0]
            _with_errors(
                axes, range(len(real)), real, error, label=label, lw=0.8, **line_style(index)
            )
        label_axes(axes, "$t$", f"{name} loop")
        axes.xaxis.get_major_locator().set_params(integer=True)
    for axes in first, *others:
        axes.legend(fontsize="small")
    if density:
        _draw_index_density(below[0], density)
    figure.suptitle(f"{caption(report)}: {report['noise_vectors']} noise vectors")


def _draw_index_density(figure: Any, density: Report) -> None:
    maps = {
        f"index density, sum {_estimate(density, 'index')}": density["density_map"],
        f"gluonic, at flow time {density['index_flow_time']:g}, "
        f"sum {density['gluonic_index']:.3g}": density["gluonic_map"],
    }
    *panels, last = figure.subplots(1, 3)
    limit = np.abs(list(maps.values())).max() or 1
    for axes, (title, values) in zip(panels, maps.items(), strict=True):
        colours = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
        image = draw_map(axes, values, title.replace("+-", r"$\pm$"), **colours)
    figure.colorbar(image, ax=panels, label="summed over $y$ and $z$")
    ours, gluonic = map(np.ravel, maps.values())
    errors = np.array(density["density_map_error"], float).ravel()
    _with_errors(last, gluonic, ours, errors, ls="", lw=0.6, **line_style(0) | {"markersize": 2.5})
    last.axline((0, 0), slope=1, color=GUIDE, lw=0.8, ls="--")
    label_axes(last, "gluonic density", "index density")
