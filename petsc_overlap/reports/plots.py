"""Pictures of reports. They draw on Matplotlib axes that they are given, and need no display."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from petsc_overlap.runtime.arguments import checked
from petsc_overlap.runtime.errors import InputError, described, require_choice
from petsc_overlap.runtime.results import Result

Report = Mapping[str, Any]

# Okabe and Ito's colours, each with its own marker, so that neither hue nor colour is needed.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "os^Dv<>"
GUIDE = "0.45"
DRAWN_PAIRS = 3  # n masses have n (n - 1) / 2 pairs, which would hide the pions
SYMBOLS = {"M": "$M$", "Q": "$Q$", "D_u": "$D_u$", "D_h": "$D_h$", "D_n": "$D_n$"}


def _as_report(axes: Any, report: Report | Result, key: str, origin: str) -> Report:
    """The plain data to draw, which must have the `key` that a result of `origin` has."""
    if not hasattr(axes, "plot"):
        raise InputError(f"axes must be Matplotlib's Axes, not {described(axes)}")
    report = report.report() if isinstance(report, Result) else report
    if key not in report:
        raise InputError(f"report must be a result of {origin}, and this has no '{key}'")
    return report


def line_style(index: int) -> dict[str, Any]:
    return {"color": COLOURS[index % 7], "marker": MARKERS[index % 7], "markersize": 4.5}


def caption(report: Report) -> str:
    if not (extents := report.get("lattice_dims")):
        return f"$Q$ of order {report['kernel_order']}"
    dims = f"{extents[0]}^4" if len(set(extents)) == 1 else r" \times ".join(map(str, extents))
    kappa = report.get("wilson_kappa")
    return f"${dims}$" + (rf", $\kappa = {kappa:.4g}$" if kappa else "")


def label_axes(axes: Any, x: str, y: str, **settings: Any) -> None:
    axes.set(xlabel=x, ylabel=y, **settings)
    axes.grid(alpha=0.25)


def draw_map(axes: Any, values: Any, title: str, **colours: Any) -> Any:
    """A field over x and t. Returns the image, for a colour bar."""
    image = axes.imshow(values, origin="lower", aspect="auto", **colours)
    axes.set(xlabel="$x$", ylabel="$t$")
    axes.set_title(title, fontsize="medium")
    axes.locator_params(integer=True)
    return image


def _label_work(axes: Any) -> None:
    label_axes(axes, "applications of $Q$", "relative residual", yscale="log")
    axes.set_xlim(left=0)
    axes.ticklabel_format(axis="x", style="sci", scilimits=(-4, 4), useMathText=True)


@checked
def draw_convergence(axes: Any, report: Report | Result) -> None:
    """Plot each method's residual, true residual and bound against the applications of Q.

    Parameters
    ----------
    axes : matplotlib.axes.Axes
        The axes to draw on.
    report : Comparison or mapping
        The result of `compare_methods`, or the report of the ``compare`` command.
    """
    report = _as_report(axes, report, "compare_check_every", "compare_methods")
    sampled = report["compare_check_every"] > 1
    dotted = (
        {"ls": "", "marker": "o", "ms": 7, "mfc": "none"} if sampled else {"ls": ":", "lw": 2.4}
    )
    for index, method in enumerate(report["methods"]):
        style = line_style(index)
        for place, sweep in enumerate(s for s in method["sweeps"] if not s["correction"]):
            work, true = (
                np.array(sweep[key], float) for key in ("wilson_applications", "true_residual")
            )
            label, spacing = None if place else method["label"], (0.03 * index, 0.15)
            axes.plot(work, sweep["residual"], lw=1.1, markevery=spacing, label=label, **style)
            axes.plot(work, true, color=style["color"], **dotted)
            axes.plot(work, sweep["residual_bound"], "--", lw=0.9, color=style["color"])
    axes.plot([], [], color=GUIDE, label="true residual", **dotted)
    axes.plot([], [], "--", lw=0.9, color=GUIDE, label="bound")
    _label_work(axes)
    axes.legend(fontsize="small", loc="lower left")
    axes.set_title(rf"{caption(report)}, $\rho = {report['overlap_rho']:.4g}$")


@checked
def draw_spectrum(axes: Any, report: Report | Result, operator: str) -> None:
    """Plot the eigenvalues of one operator, with the bounds of Arnold et al.

    Parameters
    ----------
    axes : matplotlib.axes.Axes
        The axes to draw on.
    report : Spectrum or mapping
        The result of `overlap_spectrum`, or the report of the ``spectrum`` command.
    operator : {"M", "Q", "D_u", "D_h", "D_n"}
        The operator. The eigenvalues of M and D_u are drawn in the complex plane.
    """
    report = _as_report(axes, report, "eigenvalues", "overlap_spectrum")
    require_choice("the operator", operator, report["eigenvalues"])
    values, rho = np.array(report["eigenvalues"][operator]), report["overlap_rho"]
    dots = {"s": 4 if len(values) > 200 else 24, "color": COLOURS[0], "lw": 0, "zorder": 3}
    guide = {"color": COLOURS[1], "lw": 0.9, "ls": "--"}
    if values.ndim == 2:
        axes.scatter(*values.T, rasterized=True, **dots)
        label_axes(axes, r"Re $\lambda$", r"Im $\lambda$")
        axes.set_aspect("equal", "datalim")
    else:
        axes.scatter(np.sort(values), np.arange(1, len(values) + 1), rasterized=True, **dots)
        label_axes(axes, r"$\lambda$", "number of the eigenvalue")
    if operator == "D_u":
        circle = rho + np.exp(2j * np.pi * np.linspace(0, 1, 400))
        axes.plot(circle.real, circle.imag, label=r"$|z - \rho| = 1$", **guide)
        axes.legend(fontsize="small", loc="center")
    elif operator in ("D_h", "D_n"):
        ends = np.array([rho - 1, rho + 1])
        ends = np.concatenate([-ends, ends]) if operator == "D_h" else ends**2
        lines = [axes.axvline(end, **guide) for end in ends]
        text = r"$\pm(\rho \pm 1)$" if operator == "D_h" else r"$(\rho \pm 1)^2$"
        axes.legend(lines[:1], [text], fontsize="small", loc="upper left", bbox_to_anchor=(0.07, 1))
    axes.set_title(SYMBOLS[operator])


def compare_figure(figure: Any, report: Report) -> None:
    figure.set_size_inches(7, 4.8)
    draw_convergence(figure.subplots(), report)


def spectrum_figure(figure: Any, report: Report) -> None:
    figure.set_size_inches(11, 7)
    for place, operator in enumerate(report["eigenvalues"]):
        cell = place + 1 + (operator.startswith("D")) * (6 - len(report["eigenvalues"]))
        draw_spectrum(figure.add_subplot(2, 3, cell), report, operator)
    extent = "whole spectra" if report["spectrum_range"] == "all" else "ends of the spectra"
    figure.suptitle(rf"{caption(report)}, $\rho = {report['overlap_rho']:.4g}$: {extent}")


def near_axis_figure(figure: Any, report: Report) -> None:
    figure.set_size_inches(7, 4.5)
    axes, values = figure.subplots(), np.array(report["q_eigenvalues"])
    axes.plot(*values.T, ls="", label=f"{len(values)} eigenvalues of $Q$", **line_style(0))
    axes.axvline(0, color=COLOURS[1], lw=1, ls="--", label="where sign($Q$) is not defined")
    reach = 1.15 * np.abs(values).max(axis=0) + 1e-3 * np.abs(values).max()
    axes.set(xlim=(-reach[0], reach[0]), ylim=(-1.3 * reach[1], 1.3 * reach[1]))
    label_axes(axes, r"Re $\lambda$", r"Im $\lambda$")
    axes.legend(fontsize="small", ncol=2, loc="upper center")
    potential = report["wilson_chemical_potential"]
    axes.set_title(f"{caption(report)}, chemical potential {potential:g}")


def solve_figure(figure: Any, report: Report) -> None:
    figure.set_size_inches(7, 4.5)
    axes = figure.subplots()
    work, residual = np.array(report["history"], float).reshape(-1, 2).T
    axes.plot(work, residual, label="the KSP's residual", **line_style(0))
    final = report["wilson_applications"], report["true_residual"]
    axes.plot(*final, label="true residual", ls="", **line_style(1))
    if report["ksp_rtol"]:
        axes.axhline(report["ksp_rtol"], color=GUIDE, ls="--", lw=0.9, label="tolerance")
    _label_work(axes)
    axes.legend(fontsize="small")
    axes.set_title(f"{report['method']}\n{caption(report)}", fontsize="medium")


def propagator_figure(figure: Any, report: Report) -> None:
    figure.set_size_inches(13, 4.2)
    left, right, third = figure.subplots(1, 3, sharex=True)
    flagged = False
    for index, mass in enumerate(report["masses"]):
        style = {"label": rf"$\mu = {mass['mu']:.4g}$", "lw": 0.8, **line_style(index)}
        left.plot(mass["pion"], **style)
        for axes, key in (left, "pion"), (right, "effective_mass"):
            times = mass["undecided_slices"]
            label = "error bound above 1 %" if times and not flagged else None
            axes.plot(times, np.array(mass[key], float)[times], "x", color="k", ms=8, label=label)
        flagged |= bool(mass["undecided_slices"])
        if mass.get("pion_averaged"):
            hollow = {
                "label": None if index else "low-mode averaged",
                "ls": "--",
                "mfc": "none",
                "markersize": 8,
            }
            left.plot(mass["pion_averaged"], **style | hollow)
        right.plot(np.array(mass["effective_mass"], float), **style)
        third.plot(np.abs(np.array(mass["nucleon"]["positive"], float)[:, 0]), **style)
    for index, pair in enumerate(report["mixed_masses"][:DRAWN_PAIRS], len(report["masses"])):
        label = r"$\mu = {:.4g}, {:.4g}$".format(*pair["mus"])
        style = {"label": label, "lw": 0.8, "ls": ":", **line_style(index)}
        left.plot(np.array(pair["mesons"]["pseudoscalar"], float)[:, 0], **style)
        right.plot(np.array(pair["effective_mass"], float), **style)
    meson = "pseudoscalar" if report["mixed_masses"] else "pion"
    label_axes(left, "$t$", f"{meson} correlator", yscale="log")
    label_axes(third, "$t$", "|Re nucleon|, positive parity", yscale="log")
    label_axes(right, "$t$", f"the {meson}'s effective mass")
    left.xaxis.get_major_locator().set_params(integer=True)
    left.legend(fontsize="small")
    figure.suptitle(caption(report))


def _draw_on_circle(axes: Any, report: Report, size: float) -> None:
    """The modes on the whole Ginsparg-Wilson circle, with markers of `size`."""
    circle = 1 + np.exp(2j * np.pi * np.linspace(0, 1, 2000))
    axes.plot(circle.real, circle.imag, color=GUIDE, lw=0.8, label=r"$|\lambda - 1| = 1$")
    paired = np.array(report["eigenvalues"])[np.array(report["chiralities"]) == 0]
    style = line_style(0) | {"ls": "", "markersize": size}
    axes.plot(*np.vstack([paired, paired * [1, -1]]).T, label="conjugate pairs", **style)
    if zero_modes := sum(report["zero_modes"].values()):
        style |= line_style(1) | {"markersize": 1.5 * size}
        axes.plot(0, 0, label=f"{zero_modes} zero mode(s)", **style)
    axes.set(xlim=(-0.15, 2.15), ylim=(-1.15, 1.15), aspect="equal")


def _draw_low_modes(axes: Any, report: Report) -> None:
    """Modes that fill only a short arc are magnified, with the whole circle as an inset."""
    _draw_on_circle(axes, report, 4.5)
    reach = 1.15 * max(*report["moduli"], 0.02)
    is_magnified = reach < 0.7
    if is_magnified:
        axes.set(xlim=(-0.25 * reach, 1.75 * reach), ylim=(-reach, reach))
        inset = axes.inset_axes((0.55, 0.3, 0.4, 0.4), xticks=(0, 1, 2), yticks=(-1, 0, 1))
        _draw_on_circle(inset, report, 2)
        inset.tick_params(labelsize="small")
    label_axes(axes, r"Re $\lambda$", r"Im $\lambda$")
    axes.set_title("eigenvalues on the Ginsparg-Wilson circle", fontsize="medium")
    axes.legend(fontsize="small", loc="upper right" if is_magnified else "center")


def modes_figure(figure: Any, report: Report) -> None:
    figure.set_size_inches(11, 5.2)
    left, right = figure.subfigures(1, 2, width_ratios=(1, 1.3))
    _draw_low_modes(left.subplots(), report)
    for place, density in enumerate(report["density_maps"]):
        title = rf"$|\lambda| = {report['moduli'][place]:.4f}$, IPR {report['ipr'][place]:.2f}"
        right.colorbar(draw_map(right.add_subplot(2, 2, place + 1), density, title, vmin=0))
    right.suptitle("density, summed over $y$ and $z$", fontsize="medium")
    index = "undetermined" if report["index"] is None else report["index"]
    figure.suptitle(f"{caption(report)}: index {index}")


def flow_figure(figure: Any, report: Report) -> None:
    figure.set_size_inches(12, 3.8)
    flow, panels = report["flow"], figure.subplots(1, 3, sharex=True)
    time = np.array(flow["time"])
    curves = {
        "plaquette": flow["plaquette"],
        "$t^2 E$": time**2 * flow["energy"],
        "topological charge": flow["charge"],
    }
    for axes, (label, values) in zip(panels, curves.items(), strict=True):
        axes.plot(time, values, markevery=len(time) // 25 + 1, **line_style(0))
        label_axes(axes, "flow time $t$", label)
    if flow["t0"]:
        panels[1].axvline(flow["t0"], color=COLOURS[1], ls="--", label=f"$t_0 = {flow['t0']:.4g}$")
    if flow["w0"]:
        label = f"$w_0^2$, with $w_0 = {flow['w0']:.4g}$"
        panels[1].axvline(flow["w0"] ** 2, color=COLOURS[2], ls=":", label=label)
    if flow["t0"] or flow["w0"]:
        panels[1].legend(fontsize="small")
    figure.suptitle(f"{caption(report)}: Wilson flow")
