"""Redraw the five figures of Arnold et al., "Optimal Krylov Subspace Methods" (hep-lat/0311025).

    python examples/paper_figures.py --a conf6.0-00l4x4-2000.mtx --b conf5.0-00l4x4-2600.mtx

Without --a and --b, the heat bath makes 4^4 fields at the same couplings. Each run is a
petsc-overlap command whose report is kept in the output folder, so the script resumes where it
was interrupted. The slowest solves run only with --slow: those on B in figure 3, and those on
the 16^4 lattice in figure 4.
"""

import argparse
import hashlib
import json
import math
import subprocess
import sys
from pathlib import Path

from matplotlib.figure import Figure

import petsc_overlap as po

PROPAGATOR_METHODS = ("sumr", "minres", "cgne")
RHOS = (1.01, 1.1)
POLES = {"A": 10, "B": 20}
BETAS = {"A": 6.0, "B": 5.0}
CHECK_EVERY = {"A": 1, "B": 16}  # a check costs a sign application, which is expensive on B
PROJECTED_MODES = {8: 120, 16: 19}  # fixed, so that the counts do not follow the automatic choice


def parse_arguments():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--a", help="configuration A, in any format that petsc-overlap reads")
    parser.add_argument("--b", help="configuration B")
    parser.add_argument("--kappa-a", type=float, default=0.2129)
    parser.add_argument("--kappa-b", type=float, default=0.2809)
    parser.add_argument("--figures", type=int, nargs="+", choices=range(1, 6), default=range(1, 6))
    parser.add_argument("--slow", action="store_true", help="add B to figure 3, and 16^4 to 4")
    parser.add_argument("--ranks", type=int, default=1, help="MPI ranks for 8^4 and 16^4")
    parser.add_argument("--output", type=Path, default=Path("paper_figures"))
    return parser.parse_args()


def tag(words):
    """A hash of a command, in which a gauge file counts by its content and not by its name."""
    digest = hashlib.sha1()
    for option, word in zip(["", *words], words, strict=False):
        is_field = option == "-gauge_file" and Path(word).is_file()
        digest.update(Path(word).read_bytes() if is_field else f"{word} ".encode())
    return digest.hexdigest()[:8]


def run(label, command, *options, ranks=1):
    """The report of a petsc-overlap command, which runs unless its report is already there."""
    words = [command, *map(str, options)]
    path = ARGS.output / f"{label}-{tag(words)}.json"
    if command == "gauge" or not path.exists():  # a report does not bring back a lost field
        print(f"\n== {label}", flush=True)
        launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
        line = [*launcher, sys.executable, "-m", "petsc_overlap", *words, "-report_file", path]
        if status := subprocess.run(line).returncode:
            path.unlink(missing_ok=True)
            sys.exit(status)
    return json.loads(path.read_text())


def small_field(name):
    file, kappa = (ARGS.a, ARGS.kappa_a) if name == "A" else (ARGS.b, ARGS.kappa_b)
    links = ["-gauge_file", file] if file else ["-gauge_beta", BETAS[name]]
    return [*links, "-wilson_kappa", kappa]


def large_field(extent, beta):
    """A generated field and its low modes, both kept for the next run."""
    stem = ARGS.output / f"beta{beta}_{extent}"
    links, dims = f"{stem}.nersc", ",".join([str(extent)] * 4)
    if not Path(links).exists():
        options = ["-lattice_dims", dims, "-gauge_beta", beta, "-gauge_output", links]
        run(f"gauge-{extent}", "gauge", *options, ranks=ARGS.ranks)
    modes = ["-sign_deflate", PROJECTED_MODES[extent], "-sign_modes_file", f"{stem}_modes.h5"]
    return ["-gauge_file", links, *modes]


def compare(label, methods, *options, ranks=1):
    return run(label, "compare", "-compare_methods", ",".join(methods), *options, ranks=ranks)


def poles(name):
    """The paper's count, or the fewest that reach 1e-8 on this field if that is more."""
    brief = ["-sign_tol", 1e-8, "-sign_deflate", 0, "-options_file", "sumr", "-ksp_rtol", 0.9]
    probe = run(f"interval-{name}", "solve", *small_field(name), *brief)
    gain_per_pole = math.log(4 / probe["sign_rational_error"]) / probe["sign_poles"]
    return max(POLES[name], math.ceil(math.log(4 / 1e-8) / gain_per_pole))


def papers_sign(name, rho):
    """Sign to 1e-8 with no projection, and a solve that goes on past that accuracy."""
    sign = ["-sign_tol", 1e-8, "-sign_poles", poles(name), "-sign_deflate", 0]
    solve = ["-ksp_rtol", 1e-10, "-compare_check_every", CHECK_EVERY[name]]
    return [*small_field(name), "-overlap_rho", rho, *sign, *solve]


def whole_spectrum(name):
    options = [*small_field(name), "-overlap_rho", 1.01, "-spectrum_range", "all"]
    return run(f"spectrum-{name}", "spectrum", *options)


def panels(rows, columns):
    figure = Figure(figsize=(5.2 * columns, 4 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def retitle(axes, text):
    axes.set_title(f"{text}: {axes.get_title()}")


def wilson_spectra():
    figure, grid = panels(1, 2)
    for axes, name in zip(grid[0], "AB", strict=True):
        po.draw_spectrum(axes, whole_spectrum(name), "M")
        retitle(axes, name)
    return figure


def overlap_spectra():
    figure, grid = panels(2, 2)
    for row, name in zip(grid, "AB", strict=True):
        for axes, operator in zip(row, ("D_u", "D_h"), strict=True):
            po.draw_spectrum(axes, whole_spectrum(name), operator)
            retitle(axes, rf"{name}, $\rho = 1.01$")
    return figure


def three_methods():
    names = "AB" if ARGS.slow else "A"
    figure, grid = panels(len(names), 2)
    for row, name in zip(grid, names, strict=True):
        for axes, rho in zip(row, RHOS, strict=True):
            report = compare(f"{name}-{rho}", PROPAGATOR_METHODS, *papers_sign(name, rho))
            po.draw_convergence(axes, report)
            retitle(axes, f"{name}, {poles(name)} poles")
    return figure


def large_lattices():
    cases = [(8, 5.6)] + [(16, 6.0)] * ARGS.slow
    figure, grid = panels(1, len(cases))
    for axes, (extent, beta) in zip(grid[0], cases, strict=True):
        options = [*large_field(extent, beta), "-wilson_kappa", 0.2, "-overlap_rho", 1.06]
        options += ["-compare_check_every", 2 * extent]
        if extent == 16:
            options += ["-overlap_relax", "-overlap_mixed_precision"]
        po.draw_convergence(axes, compare(extent, PROPAGATOR_METHODS, *options, ranks=ARGS.ranks))
        retitle(axes, rf"$\beta = {beta}$" + ", relaxed" * (extent == 16))
    return figure


def squared_system():
    figure, grid = panels(1, 2)
    for axes, rho in zip(grid[0], RHOS, strict=True):
        # A random source has both chiralities, so CG pays two sign applications an iteration.
        options = [*papers_sign("A", rho), "-overlap_system", "squared", "-source_type", "random"]
        po.draw_convergence(axes, compare(f"A-{rho}", ("sumr_squared", "cg_squared"), *options))
        retitle(axes, "A")
    return figure


if __name__ == "__main__":
    ARGS = parse_arguments()
    ARGS.output.mkdir(parents=True, exist_ok=True)
    FIGURES = wilson_spectra, overlap_spectra, three_methods, large_lattices, squared_system
    for number in ARGS.figures:
        target = ARGS.output / f"figure{number}.png"
        FIGURES[number - 1]().savefig(target, dpi=130)
        print(f"\nwrote {target}", flush=True)
