"""The ratios of neighbouring level spacings of the overlap operator, over an ensemble.

    python examples/level_spacings.py --modes 20 conf.100 conf.200 ...

The ratio r = min(s_n, s_n+1) / max(s_n, s_n+1) needs no unfolding of the spectrum. Its mean is near
0.60 for the extended modes of the unitary ensemble, and 2 ln 2 - 1 for localised ones.
"""

import argparse

import numpy as np
from matplotlib.figure import Figure
from petsc4py import PETSc

import petsc_overlap as po

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("gauge_files", nargs="+")
parser.add_argument("--modes", type=int, default=20)
parser.add_argument("--wilson-mass", type=float, default=-1.4)
arguments = parser.parse_args()

ratios = []
for path in arguments.gauge_files:
    gauge = po.stout_smear(po.read_gauge(path)[0], 0.125, steps=3)
    q = po.wilson_mat(gauge, po.kappa_from_wilson_mass(arguments.wilson_mass), bc="antiperiodic")
    modes = po.overlap_modes(po.sign_mat(q), arguments.modes, tol=1e-4)
    if not modes.converged:
        raise SystemExit(f"{path}: the modes have not converged")
    spacings = np.diff(modes.moduli[modes.chiralities == 0])  # one of each pair, and no zero mode
    ratios.append(np.minimum(spacings[1:], spacings[:-1]) / np.maximum(spacings[1:], spacings[:-1]))

# The ratios of one field are correlated, so the error comes from the scatter between fields.
means = np.array([each.mean() for each in ratios])
error = means.std(ddof=1) / np.sqrt(len(means)) if len(means) > 1 else np.nan
PETSc.Sys.Print(f"mean ratio over {len(means)} fields: {means.mean():.4f} +- {error:.4f}")

r, figure = np.linspace(0, 1, 100), Figure(layout="constrained")
axes = figure.subplots()
axes.hist(
    np.concatenate(ratios), bins=8, range=(0, 1), density=True, color="0.8", label="overlap modes"
)
surmise = 81 * 3**0.5 / (2 * np.pi) * (r + r**2) ** 2 / (1 + r + r**2) ** 4
axes.plot(r, surmise, label="unitary ensemble")
axes.plot(r, 2 / (1 + r) ** 2, "--", label="Poisson")
axes.set(xlabel="ratio $r$ of neighbouring spacings", ylabel="$P(r)$")
axes.legend()
if gauge.lattice.comm.rank == 0:
    figure.savefig("level_spacings.png")
