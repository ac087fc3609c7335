"""Reports as the summaries that commands print."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from petsc_overlap.lattice.boundary import boundary_text
from petsc_overlap.lattice.geometry import format_dims
from petsc_overlap.runtime.memory import GIB
from petsc_overlap.runtime.progress import duration
from petsc_overlap.runtime.results import Report
from petsc_overlap.stencil.stencil import flops_per_site

FLOW_ROWS = 20


def rows(texts: Mapping[str, str]) -> str:
    return "\n".join(f"{label:<15}{text}" for label, text in texts.items())


def table(header: Sequence[str], body: Sequence[Sequence[object]]) -> str:
    """After a blank line: the first column to the left, the others to the right."""
    cells = [[str(cell) for cell in row] for row in (header, *body)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells
    ]
    return "\n\n" + "\n".join(lines)


def field_row(report: Report) -> dict[str, str]:
    if "gauge_file" in report:
        origin = f"{report['gauge_file']} ({report['gauge_format']})"
    elif "gauge_beta" in report:
        origin = f"heat bath at beta {report['gauge_beta']:g}"
    else:
        origin = f"{report['gauge_type']} links"
    text = f"{format_dims(report['lattice_dims'])}, {origin}, plaquette {report['plaquette']:.6f}"
    if report["stout_steps"]:
        text += f", {report['stout_steps']} stout steps of {report['stout_rho']:g}"
    texts = {"gauge field": text}
    if "gauge_fix" in report:
        texts["gauge fixing"] = (
            f"{report['gauge_fix']}, functional {report['gauge_fix_functional']:.12f}, "
            f"theta {report['gauge_fix_theta']:.1e} after {report['gauge_fix_sweeps']} sweeps"
        )
    return texts | ({"smearing": report["smearing"]} if "smear_type" in report else {})


def problem_text(report: Report) -> str:
    parts = [f"kappa {report['wilson_kappa']:.6g}", boundary_text(report["lattice_phases"])]
    if "overlap_rho" in report:
        rhos, mus = (
            ",".join(f"{x:.6g}" for x in np.ravel(report[key]))
            for key in ("overlap_rho", "overlap_mu")
        )
        parts.insert(1, f"rho {rhos} (mu {mus})")
    if csw := report.get("wilson_csw"):
        parts.insert(1, f"c_sw {csw:.6g}")
    if potential := report.get("wilson_chemical_potential"):
        parts.insert(-1, f"chemical potential {potential:.6g}")
    return rows(field_row(report) | {"operator": ", ".join(parts)})


def sign_row(report: Report) -> dict[str, str]:
    if report.get("sign_error_is_estimate"):
        arnoldi = f"Arnoldi with a polynomial of degree {report['sign_degree']}"
        method = "SLEPc's MFN" if report["sign_method"] == "mfn" else arnoldi
        return {
            "sign function": f"{method}, {report['sign_deflate']} modes projected",
            "its error": "an estimate, not a bound; checked by a second one and by sign(Q)^2 = 1",
        }
    low, high = report["sign_interval"]
    return {
        "sign function": f"{report['sign_poles']} poles on [{low:.3g}, {high:.3g}], "
        f"{report['sign_deflate']} low modes projected"
    } | _deflation_row(report)


def _deflation_row(report: Report) -> dict[str, str]:
    count = report.get("overlap_modes") if "ksp_type" in report else 0
    return {"deflation": f"{count} overlap modes"} if count else {}


def _products(report: Report) -> str:
    return f"{report['wilson_applications']} applications of Q"


def work_text(report: Report) -> str:
    return f"{report['sign_applications']} sign applications, {_products(report)}"


def _time(report: Report) -> str:
    return f"{report['setup_seconds']:.2f} s set-up, {report['solve_seconds']:.2f} s solve"


def verdict(report: Report) -> str:
    atol = f" or {report['ksp_atol']:g} absolute" if report["ksp_atol"] else ""
    return f"tolerance {report['ksp_rtol']:g}{atol}: {_outcome(report)}"


def _outcome(report: Report) -> str:
    return "converged" if report["converged"] else "NOT CONVERGED"


def number_text(value: float | None, format: str) -> str:
    return "-" if value is None else f"{value:{format}}"


def solve_text(report: Report) -> str:
    system = "D_n y" if report["overlap_system"] == "squared" else "D_u x"
    outer = f" in {report['passes']} outer iterations" if report["passes"] > 1 else ""
    texts = {
        "method": f"{system} = b by {report['method']}",
        "work": f"{report['iterations']} iterations{outer}, {work_text(report)}",
        "time": _time(report),
        "solution norm": number_text(report["solution_norm"], ".9g"),
        "true residual": f"{number_text(report['true_residual'], '.2e')}, {verdict(report)}",
    }
    return rows(sign_row(report) | texts)


def propagator_text(report: Report) -> str:
    worst = max(mass["true_residual"] for mass in report["masses"])
    texts = {
        "method": f"{report['method']}; "
        f"{report['propagator_columns']} right-hand side(s) at a time",
        "work": work_text(report),
        "time": _time(report),
        "true residual": f"{worst:.2e} at worst, {verdict(report)}",
    }
    if report["propagator_groups"] > 1:
        texts["method"] += f" in each of {report['propagator_groups']} groups"
    if report["low_mode_substitution"]:
        texts["low modes"] = "substituted for each point of the grid"
    if report["sink_type"] == "wall":
        texts["sink"] = "a wall, which sums each quark over the time slice"
    tables = "".join(map(_mass_table, report["masses"]))
    tables += "".join(map(_mixed_table, report["mixed_masses"])) + _momentum_tables(report)
    return rows(sign_row(report) | texts) + tables + _gamma_tables(report)


def _gamma_tables(report: Report) -> str:
    return "".join(
        table(
            [f"{_masses_label(entry)}; {name}", "real part", "imaginary part"],
            [
                [f"t = {t}", *(number_text(part, ".8e") for part in value)]
                for t, value in enumerate(entry["mesons"][name])
            ],
        )
        for entry in report["masses"] + report["mixed_masses"]
        for name in report["sink_source_gammas"]
    )


def _mixed_table(pair: Report) -> str:
    values = zip(pair["mesons"]["pseudoscalar"], pair["effective_mass"], strict=True)
    body = [
        [f"t = {t}", number_text(real, ".8e"), number_text(mass, ".5f")]
        for t, ((real, _), mass) in enumerate(values)
    ]
    return table([_masses_label(pair), "Re pseudoscalar", "effective mass"], body)


def _masses_label(entry: Report) -> str:
    return "mu " + ",".join(f"{mu:g}" for mu in entry.get("mus") or [entry["mu"]])


def _momentum_tables(report: Report) -> str:
    columns = {}
    for entry in report["masses"] + report["mixed_masses"]:
        for moving in entry["momenta"]:
            momentum = ",".join(map(str, moving["momentum"]))
            columns[f"{_masses_label(entry)}; p {momentum}"] = moving["mesons"]["pseudoscalar"]
    names = list(columns)
    return "".join(
        table(
            ["Re pseudoscalar", *some],
            [
                [f"t = {t}", *(number_text(columns[name][t][0], ".8e") for name in some)]
                for t in range(report["lattice_dims"][3])
            ],
        )
        for some in (names[start : start + 4] for start in range(0, len(names), 4))
    )


def _mass_table(mass: Report) -> str:
    columns = {
        "pion": ("pion", ".8e"),
        "error bound": ("pion_error", ".0e"),
        "effective mass": ("effective_mass", ".5f"),
        "PCAC mass": ("ward_identity_mass", ".5f"),
    }
    if mass["pion_averaged"]:
        columns["averaged pion"] = "pion_averaged", ".8e"
    body = [
        [
            _time_label(t, mass),
            *(number_text(mass[key][t], format) for key, format in columns.values()),
            number_text(mass["nucleon"]["positive"][t][0], ".6e"),
        ]
        for t in range(len(mass["pion"]))
    ]
    header = [f"mu {mass['mu']:.6g}", *columns, "Re nucleon"]
    return table(header, body) + _legend(mass, "the pion correlator")


def _time_label(time: int, entry: Report) -> str:
    return f"t = {time}" + " UNDECIDED" * (time in entry["undecided_slices"])


def _legend(entry: Report, value: str) -> str:
    legend = f"\nOn the UNDECIDED time slices, the error bound exceeds 1 % of {value}."
    return legend if entry["undecided_slices"] else ""


def three_point_text(report: Report) -> str:
    """The real part of the ratios to the two-point function, for the usual insertions."""
    text = ""
    for entry in report.get("three_point", []):
        axis, two_point = entry["three_point_polarisation"], complex(*entry["two_point"]) or np.nan
        channel, factor = (f"axial_{axis}", 1j) if axis else ("vector_t", 1)
        shown = [("scalar", 1)] * (not axis) + [(channel, factor)]
        columns = {
            f"{flavour}: {'i ' * (factor != 1)}{name}": (
                factor * np.array(entry[flavour][name], float) @ [1, 1j] / two_point
            ).real
            for name, factor in shown
            for flavour in "ud"
        }
        errors = np.array([entry["u_error"], entry["d_error"]], float).max(axis=0) / abs(two_point)
        body = [
            [_time_label(t, entry), *(f"{ratio:.6f}" for ratio in ratios), f"{error:.0e}"]
            for t, (error, *ratios) in enumerate(zip(errors, *columns.values(), strict=True))
        ]
        title = f"mu {entry['mu']:.6g}, {entry['three_point_hadron']}"
        if not entry["mu"] == entry["sink_mu"] == entry["spectator_mu"]:
            title = "mu {mu:.6g} to {sink_mu:.6g}, spectator {spectator_mu:.6g}".format(**entry)
        title += f", sink at {entry['sink_time']}: Re C3 / C2"
        title += " NOT CONVERGED" * (not entry["converged"])
        text += table([title, *columns, "error bound"], body) + _legend(
            entry, "the largest possible C3"
        )
    return text


def compare_text(report: Report) -> str:
    header = ["method", "iterations", "predicted", "sign(Q) x", "Q x", "seconds", "true residual"]
    counts = ["iterations", "predicted_iterations", "sign_applications", "wilson_applications"]
    runs = [
        [
            run["label"],
            *(run[name] for name in counts),
            f"{run['solve_seconds']:.2f}",
            number_text(run["true_residual"], ".1e")
            + ("" if run["converged"] else " NOT CONVERGED"),
        ]
        for run in report["methods"]
    ]
    bounds = [
        [
            f"{run['label']}: {name}",
            number_text(ratio, ".2g"),
            "holds" if ratio is not None and ratio <= 1 else "VIOLATED",
        ]
        for run in report["methods"]
        for name, ratio in run["bound_ratios"].items()
    ]
    return (
        rows(sign_row(report["methods"][0]))
        + table(header, runs)
        + table(["bound", "largest measured / allowed", "verdict"], bounds)
    )


def _zero_modes_row(report: Report) -> dict[str, str]:
    positive, negative = report["zero_modes"].values()
    counts = f"{positive} of chirality +1, {negative} of chirality -1"
    if report["index"] is None:
        return {"zero modes": f"{counts} so far: index UNDETERMINED, as {report['index_doubt']}"}
    return {"zero modes": f"{counts}: index {report['index']}"}


def modes_text(report: Report) -> str:
    texts = {
        "work": f"{_products(report)}, {report['seconds']:.2f} s",
        "true residual": f"{max(report['residuals']):.2e} at worst, "
        f"tolerance {report['overlap_modes_tol']:g}: {_outcome(report)}",
    }
    columns = (report[key] for key in ("moduli", "chiralities", "residuals", "ipr"))
    body = [
        [
            i,
            f"{modulus:.10f}",
            f"{chirality:+d}" if chirality else "pair",
            f"{residual:.1e}",
            f"{ipr:.3f}",
        ]
        for i, (modulus, chirality, residual, ipr) in enumerate(zip(*columns, strict=True), 1)
    ]
    header = ["mode", "|lambda|", "chirality", "residual", "IPR"]
    return rows(sign_row(report) | _zero_modes_row(report) | texts) + table(header, body)


def spectrum_text(report: Report) -> str:
    ends = []
    for name, listed in report["eigenvalues"].items():
        values, residuals = np.array(listed), report["residuals"][name]
        values = values @ [1, 1j] if values.ndim == 2 else values
        size = values.real if name in ("M", "D_u") else np.abs(values)
        low, high = (
            (f"{values[i]:.8g}", number_text(residuals[i], ".0e"))
            for i in (size.argmin(), size.argmax())
        )
        ends.append([name, len(size), *low, *high])
    statements = [
        [s["statement"], number_text(s["violation"], ".1e"), "holds" if s["holds"] else "FAILS"]
        for s in report["statements"]
    ]
    limit = f"violation (limit {report['spectrum_tol']:g})"
    return (
        rows(sign_row(report) | _zero_modes_row(report))
        + table(["operator", "found", "low end", "residual", "high end", "residual"], ends)
        + table(["statement", limit, "verdict"], statements)
    )


def near_axis_text(report: Report) -> str:
    texts = {
        "whole spectrum": f"|Re lambda| <= {report['real_bound']:.4g}, "
        f"|Im lambda| <= {report['imaginary_bound']:.4g}",
        "nearest found": f"{report['axis_distance']:.6g} from the imaginary axis",
        "work": _products(report),
    }
    found = zip(report["q_eigenvalues"], report["q_residuals"], strict=True)
    body = [[i, f"{x:.10f}", f"{y:.10f}", f"{r:.0e}"] for i, ((x, y), r) in enumerate(found, 1)]
    return rows(texts) + table(["eigenvalue of Q", "real part", "imaginary part", "residual"], body)


def gauge_text(report: Report) -> str:
    texts = field_row(report) | {
        "format": f"{report['format']}, {report['precision']}-bit precision",
        "extents": format_dims(report["lattice_dims"]),
        "plaquette": f"{report['plaquette']:.12f}",
        "link trace": f"{report['link_trace']:.12f}",
        "unitarity": f"|U U^H - 1| <= {report['unitarity_defect']:.1e}",
    }
    if "gauge_file" in report:
        texts |= {"checksum": report["checksum"], "header values": report["header_plaquette"]}
    if "smeared_plaquette" in report:
        texts["after smearing"] = f"plaquette {report['smeared_plaquette']:.12f}"
    if not (flow := report.get("flow")):
        return rows(texts)
    for name in "t0", "w0":
        texts[name] = "not reached" if flow[name] is None else f"{flow[name]:.6f}"
    steps = zip(*(flow[key] for key in ("time", "plaquette", "energy", "charge")), strict=True)
    body = [
        [f"{t:g}", f"{p:.10f}", f"{e:.8f}", f"{t * t * e:.6f}", f"{q:.6f}"] for t, p, e, q in steps
    ]
    shown = body[: -1 : len(body) // FLOW_ROWS + 1] + body[-1:]
    return rows(texts) + table(["flow time", "plaquette", "E", "t^2 E", "charge"], shown)


def bench_text(report: Report) -> str:
    shape = f"{report['ranks']} rank(s), {report['bench_columns']} right-hand side(s)"
    texts = field_row(report) | {"stencil": f"{report['wilson_simd']}, {shape}"}
    texts["stencil"] += ", with a clover term" * bool(report["wilson_csw"])
    if report["csr_seconds"]:
        texts["SciPy CSR"] = f"{1e3 * report['csr_seconds']:.3f} ms"
    flops = flops_per_site(bool(report["wilson_csw"])) * math.prod(report["lattice_dims"])
    for name in "double", "single", "half":
        gflops, ratio = report[f"wilson_gflops_{name}"], report[f"csr_ratio_{name}"]
        milliseconds = flops / gflops / 1e6
        texts[name] = f"{milliseconds:.3f} ms, {gflops:.1f} GFlop/s"
        texts[name] += f", {ratio:.1f} x CSR" if ratio else ""
    if report["sign_seconds"]:
        texts["sign function"] = (
            f"{1e3 * report['sign_seconds']:.1f} ms for "
            f"{report['sign_wilson_applications']} applications of Q, "
            f"{report['sign_share_outside_stencil']:.0%} of it outside the stencil"
        )
    return rows(texts | _forecast_rows(report["forecast"]))


def _forecast_rows(forecast: Report) -> dict[str, str]:
    available = forecast["available_bytes"]
    texts = {
        "forecast": f"{format_dims(forecast['lattice_dims'])} at mu {forecast['overlap_mu']:.3g} "
        f"on {forecast['ranks']} rank(s), with {available / GIB:.1f} GiB each"
    }
    counts = {
        "propagator": f"{forecast['mass_count']} mass(es)",
        "modes": forecast["overlap_modes"],
    }
    for name in "solve", "propagator", "modes":
        needed, seconds = forecast[f"{name}_bytes"], forecast[f"{name}_seconds"]
        text = f"{counts[name]}: " if name in counts else ""
        text += f"{needed / GIB:.2f} GiB per rank{' (DOES NOT FIT)' * (needed > available)}"
        texts[f"  {name}"] = f"{text}; about {duration(seconds)}"
        if (factor := forecast["rough_factor"]) > 1:
            texts[f"  {name}"] += f", or up to {duration(factor * seconds)} on an unsmeared field"
    return texts
