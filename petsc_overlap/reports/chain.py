"""The log, the summary and the picture of a Markov chain."""

from typing import Any

import numpy as np

from petsc_overlap.lattice.geometry import format_dims
from petsc_overlap.reports.plots import COLOURS, GUIDE, caption
from petsc_overlap.reports.text import rows, table
from petsc_overlap.runtime.results import Report

PANELS = {
    "plaquette": "plaquette",
    "delta_h": r"$\Delta H$",
    "index": "index",
    "lowest_q": r"lowest $|Q|$",
}


def _shown(value: float | None, style: str) -> str:
    return "unknown" if value is None else format(value, style)


def chain_heading(report: Report) -> str:
    c1, flavours = report["gauge_c1"], ",".join(f"{mu:g}" for mu in report.get("hmc_mu", ()))
    texts = {
        "gauge action": f"{format_dims(report['lattice_dims'])}, beta {report['gauge_beta']:g}"
        + f", rectangles of weight {c1:.4g}" * bool(c1),
        "quarks": f"mu {flavours}" if flavours else "none",
    }
    if "wilson_kappa" in report:
        twist = report.get("hmc_twist")
        texts["kernel"] = f"kappa {report['wilson_kappa']:.6g}, {report['smearing'] or 'unsmeared'}"
        texts["topology"] = f"fixed, with the twisted mass {twist:g}" if twist else "free"
    texts["integrator"] = f"length {report['hmc_length']:g}; {report['integrator']}"
    return rows(texts | {"folder": f"{report['hmc_folder']}, seed {report['hmc_seed']}"})


def trajectory_line(record: Report) -> str:
    parts = [
        f"trajectory {record['number']}: {'accepted' if record['accepted'] else 'rejected'}",
        f"delta H {record['delta_h']:+.4f}",
        f"plaquette {record['plaquette']:.6f}",
    ]
    if record["lowest_q"] is not None:
        parts += [f"index {_shown(record['index'], 'd')}", f"lowest |Q| {record['lowest_q']:.3g}"]
    if record["reversal"]:
        parts.append(f"reversible to {record['reversal']['links']:.0e}")
    return ", ".join([*parts, f"{record['steps']} steps", f"{record['seconds']:.3g} s"])


def chain_text(report: Report) -> str:
    def with_error(name: str, style: str) -> str:
        return f"{_shown(report[name], style)} +- {_shown(report[f'{name}_error'], style)}"

    count, skipped = report["hmc_trajectories"], report["hmc_thermalisation"]
    times = [f"{name} {time:.1f}" for name, time in report["autocorrelation_times"].items() if time]
    texts = {
        "trajectories": f"{count}" + f", of which {min(skipped, count)} thermalise" * bool(skipped),
        "acceptance": _shown(report["acceptance"], ".0%"),
        "exp(-delta H)": with_error("mean_exp_minus_delta_h", ".4g"),
        "plaquette": with_error("mean_plaquette", ".6f"),
        "autocorr. time": (", ".join(times) or "unknown")
        + "; the chain is too short to be sure of it" * (not report["is_long_enough"]),
    }
    if reversal := report["reversal"]:
        texts["reversibility"] = f"links to {reversal['links']:.0e}, H to {reversal['delta_h']:.0e}"
    keys = "rms", "largest", "evaluations", "seconds"
    body = [[name, *(f"{own[key]:.3g}" for key in keys)] for name, own in report["forces"].items()]
    header = "force", "rms on a link", "largest", "in a trajectory", "seconds each"
    return rows(texts) + (table(header, body) if body else "")


def chain_figure(figure: Any, report: Report) -> None:
    series = {name: np.array(report[name], float) for name in PANELS}
    shown = [name for name in PANELS if name == "plaquette" or np.isfinite(series[name]).any()]
    numbers, accepted = np.arange(len(report["accepted"])) + 1, np.array(report["accepted"], bool)
    figure.set_size_inches(7, 1 + 1.6 * len(shown))
    panels = figure.subplots(len(shown), sharex=True, squeeze=False)[:, 0]
    for axes, name in zip(panels, shown, strict=True):
        values = series[name]
        if name == "delta_h":
            axes.plot(numbers[accepted], values[accepted], ".", c=COLOURS[0], label="accepted")
            axes.plot(numbers[~accepted], values[~accepted], "x", c=COLOURS[1], label="rejected")
            if np.abs(values).max() > 5:
                axes.set_yscale("symlog", linthresh=1)
            axes.legend(fontsize="small", ncol=2)
        else:
            axes.plot(numbers, values, ".-", ms=3, lw=0.8, c=COLOURS[0])
        if name == "index":
            axes.set_ylim(np.nanmin(values) - 1.2, np.nanmax(values) + 1.2)
            axes.locator_params(axis="y", integer=True)
        if skipped := report["hmc_thermalisation"]:
            axes.axvspan(0.5, min(skipped, len(numbers)) + 0.5, color=GUIDE, alpha=0.15, lw=0)
        axes.set_ylabel(PANELS[name])
        axes.grid(alpha=0.25)
    panels[-1].set_xlabel("trajectory" + " (shaded: thermalisation)" * bool(skipped))
    panels[-1].locator_params(axis="x", integer=True)
    flavours = ", ".join(f"{mu:g}" for mu in report.get("hmc_mu", ()))
    quarks = rf"$\mu = {flavours}$" if flavours else "quenched"
    figure.suptitle(rf"{caption(report)}, $\beta = {report['gauge_beta']:g}$, {quarks}")
