"""The pion's effective mass on an ensemble, with jackknife errors. It needs `pip install resample`.

    mpiexec -n 4 python examples/ensemble.py conf.*.lime --mu 0.05 --folder results

Each field's report is kept in the folder, and a field that has one is skipped. A field is known by
its links, whatever its file is called. The fields are taken to be independent; --bin joins so many
neighbours.
"""

import argparse
import json
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from petsc4py import PETSc
from resample import jackknife

import petsc_overlap as po

comm = PETSc.COMM_WORLD.tompi4py()


def stored_pions(arguments):
    """The correlators in the folder that are for these choices, by the hash of their links."""
    kappa, pions = po.kappa_from_wilson_mass(arguments.wilson_mass), {}
    for path in arguments.folder.glob("*.json"):
        report = json.loads(path.read_text())
        same = report.get("overlap_mu") == [arguments.mu] and report["wilson_kappa"] == kappa
        if same and report.get("gauge_ancestors") and f" {arguments.smear} " in report["smearing"]:
            pions[report["gauge_ancestors"][-1]] = report["masses"][0]["pion"]
    return pions


def pion(path, arguments, known):
    """The `known` correlator of the field in that file, or a new one."""
    gauge = po.read_gauge(path)[0]
    if (name := gauge.fingerprint()) in known:
        PETSc.Sys.Print(f"{path}: done before")
        return known[name]
    gauge = po.smear_links(gauge, arguments.smear).gauge
    kappa = po.kappa_from_wilson_mass(arguments.wilson_mass)
    sign = po.sign_mat(po.wilson_mat(gauge, kappa, bc="antiperiodic"))
    propagator = po.solve_propagator(sign, arguments.mu, keep=False)
    if not propagator.converged:
        raise po.ConvergenceError(f"{path}: {propagator.reason}")
    if comm.rank == 0:
        choices = f"{arguments.smear}_{arguments.wilson_mass}_{arguments.mu}"
        save(arguments.folder / f"{name}_{choices}.json", propagator.report())
    PETSc.Sys.Print(f"{path}: solved")
    return propagator.masses[0].pion


def save(path, report):
    """The file is renamed once it is whole, so that a killed run leaves no half."""
    (part := path.with_suffix(".part")).write_text(json.dumps(report))
    try:
        part.replace(path)
    except FileNotFoundError:  # NFS may say so of a rename that it has carried out
        if not path.exists():
            raise


def effective_mass(correlators):
    """Of the mean correlator, folded about T / 2, for t = 1 ... T / 2."""
    mean = np.mean(correlators, axis=0)
    mean = (mean + np.roll(mean[::-1], 1)) / 2
    with np.errstate(invalid="ignore"):
        masses = np.arccosh((np.roll(mean, 1) + np.roll(mean, -1)) / (2 * mean))
    return masses[1 : len(mean) // 2 + 1]


def summarise(pions, arguments):
    count = len(pions) // arguments.bin
    bins = np.reshape(pions[: count * arguments.bin], (count, arguments.bin, -1)).mean(axis=1)
    masses, errors = effective_mass(bins), np.sqrt(jackknife.variance(effective_mass, bins))
    times = np.arange(1, len(masses) + 1)
    for row in zip(times, masses, errors, strict=True):
        print("t = {}: {:.5f} +- {:.5f}".format(*row))
    figure = Figure(layout="constrained")
    axes = figure.subplots()
    axes.errorbar(times, masses, errors, fmt="o", capsize=3)
    axes.set(xlabel="$t$", ylabel="the pion's effective mass", xticks=times)
    axes.set_title(rf"$\mu = {arguments.mu}$, {count * arguments.bin} fields")
    figure.savefig(arguments.folder / "effective_mass.png", dpi=150)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--mu", type=float, default=0.05)
    parser.add_argument("--wilson-mass", type=float, default=-1.4)
    parser.add_argument("--smear", default="hex")
    parser.add_argument("--bin", type=int, default=1)
    parser.add_argument("--folder", type=Path, default=Path("ensemble"))
    arguments = parser.parse_args()
    if not 1 <= arguments.bin <= len(arguments.files) / 2:
        parser.error("a jackknife needs at least two bins of fields")
    arguments.folder.mkdir(parents=True, exist_ok=True)
    po.show_progress()
    known = comm.bcast(stored_pions(arguments) if comm.rank == 0 else None)
    try:
        pions = [pion(path, arguments, known) for path in arguments.files]
    except (po.InputError, po.ConvergenceError) as error:
        parser.exit(1 + isinstance(error, po.InputError), f"error: {error}\n" * (comm.rank == 0))
    if comm.rank == 0:
        summarise(pions, arguments)


if __name__ == "__main__":
    main()
