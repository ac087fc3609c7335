"""The heat bath's mean plaquette, going on from a thermalised field.

python benchmarks/plaquette.py GAUGE_FILE BETA SWEEPS
"""

import sys

import numpy as np

import petsc_overlap as po
from petsc_overlap.gluonic.heatbath import HeatBath

BIN = 4  # sweeps, against autocorrelation

gauge, _ = po.read_gauge(sys.argv[1])
bath, samples = HeatBath(gauge, float(sys.argv[2]), seed=2), []
for _ in range(int(sys.argv[3]) // BIN * BIN):
    bath.sweep()
    samples.append(gauge.plaquette())
bins = np.reshape(samples, (-1, BIN)).mean(axis=1)
if gauge.lattice.comm.rank == 0:
    print(f"plaquette {bins.mean():.5f} +- {bins.std(ddof=1) / np.sqrt(len(bins)):.5f}")
