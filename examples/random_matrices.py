"""The lowest overlap eigenvalue at index 0 and 1, beside chiral random matrix theory.

    python examples/random_matrices.py FOLDER [PLOT]

FOLDER holds the results of `petsc-overlap modes -gauge_files ...` on small quenched fields.
"""

import sys

import numpy as np
import pyerrors
from matplotlib.figure import Figure
from scipy.special import iv

import petsc_overlap as po

# By the modulus of the index: the distribution of z = lambda Sigma V (hep-th/9803007), and its mean
DENSITIES = {
    0: lambda z: z / 2 * np.exp(-(z**2) / 4),
    1: lambda z: z / 2 * np.exp(-(z**2) / 4) * iv(2, z),
}
MEANS = {0: 1.7725, 1: 3.1078}

ensemble = po.read_ensemble(sys.argv[1], "modes")
sectors, moduli = np.abs(ensemble.array("index")), ensemble.array("moduli")
lowest = np.where(ensemble.array("chiralities") == 0, moduli, np.inf).min(axis=1)
lowest /= np.sqrt(1 - np.minimum(lowest, 1.999) ** 2 / 4)  # from the circle to the imaginary axis


def average(values):
    return pyerrors.Obs([values.astype(float)], ["fields"], idl=[ensemble.numbers.tolist()])


# The mean within a sector is a ratio of two means over the whole chain, which keeps its order.
chosen = {index: (sectors == index) & np.isfinite(lowest) for index in MEANS}
means = {n: average(np.where(own, lowest, 0)) / average(own) for n, own in chosen.items()}
ratio = means[1] / means[0]
for each in ratio, *means.values():
    each.gamma_method()
for index, mean in means.items():
    print(f"index {index}: {chosen[index].sum()} fields, lowest eigenvalue {mean}")
print(f"ratio {ratio}, and {MEANS[1] / MEANS[0]:.3f} in random matrix theory")

figure, z = Figure(figsize=(6, 3.4), layout="constrained"), np.linspace(0, 7.5, 200)
axes, scale = figure.subplots(), MEANS[0] / means[0].value  # Sigma V, from index 0 alone
for index, own in chosen.items():
    style = {"color": f"C{index}", "label": f"|index| = {index}, {own.sum()} fields"}
    axes.hist(scale * lowest[own], np.arange(0, 7.6, 0.5), density=True, alpha=0.4, **style)
    axes.plot(z, DENSITIES[index](z), color=f"C{index}")
axes.set(xlabel=r"$\lambda \Sigma V$", ylabel="probability density", xlim=(0, 7.5))
axes.legend(title="curves: random matrix theory")
figure.savefig(sys.argv[2] if len(sys.argv) > 2 else "random_matrices.png", dpi=110)
