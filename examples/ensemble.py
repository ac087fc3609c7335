"""The pion and the nucleon on an ensemble, with errors that include autocorrelation.

    mpiexec -n 4 python examples/ensemble.py conf.*.lime --mu 0.05 --folder results

Each field's result is kept in the folder, and a field that has one is skipped. A field is known by
its links, whatever its file is called. The analysis needs the package pyerrors.
"""

import argparse
from functools import partial
from pathlib import Path

from petsc4py import PETSc

import petsc_overlap as po

comm = PETSc.COMM_WORLD.tompi4py()


def quarks(configuration, *, mu, wilson_mass, smear):
    """Each field has its own position of the source, which lowers the autocorrelation."""
    gauge = po.smear_links(configuration.gauge, smear).gauge
    q = po.wilson_mat(gauge, po.kappa_from_wilson_mass(wilson_mass), bc="antiperiodic")
    propagator = po.solve_propagator(
        po.sign_mat(q), mu, position=configuration.position, keep=False
    )
    PETSc.Sys.Print(f"{configuration.path}: {'solved' if propagator.converged else 'failed'}")
    return propagator


def summarise(folder, name):
    analysis = po.analyse(folder, name)
    (found,) = analysis.masses
    for key in "pion_mass", "pion_decay_constant", "pcac_mass", "nucleon_mass":
        if found[key] is not None:
            error = f"{found[f'{key}_error']:.5f}" if found[f"{key}_error"] else "unknown"
            print(f"{key}: {found[key]:.5f} +- {error}" + " (doubtful)" * (key in found["doubts"]))
    po.write_analysis(analysis, plot=folder / "effective_mass.png")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--mu", type=float, default=0.05)
    parser.add_argument("--wilson-mass", type=float, default=-1.4)
    parser.add_argument("--smear", default="hex")
    parser.add_argument("--bin", type=int, help="not needed: the errors include autocorrelation")
    parser.add_argument("--folder", type=Path, default=Path("ensemble"))
    arguments = parser.parse_args()
    if arguments.bin:
        PETSc.Sys.Print("--bin has no effect, since the errors include autocorrelation")
    options = {key: vars(arguments)[key] for key in ("smear", "wilson_mass", "mu")}
    name = "_".join(map(str, options.values()))  # so that other choices can share the folder
    po.show_progress()
    try:
        run = po.measure_ensemble(
            partial(quarks, **options),
            arguments.files,
            arguments.folder,
            name=name,
            options=options,
        )
        for number in run.stored:
            PETSc.Sys.Print(f"configuration {number}: done before")
        if comm.rank == 0:
            summarise(arguments.folder, name)
    except po.InputError as error:
        parser.exit(2, f"error: {error}\n" * (comm.rank == 0))
    if run.left_out:
        parser.exit(1)


if __name__ == "__main__":
    main()
