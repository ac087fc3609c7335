"""The geometry of the plots."""

import numpy as np
import pytest
from matplotlib.figure import Figure

from petsc_overlap.reports.plots import modes_figure


@pytest.mark.parametrize("largest_angle", [0.05, 3.0])
def test_the_ginsparg_wilson_circle_is_round_and_the_modes_fill_the_plot(largest_angle):
    values = 1 - np.exp(-1j * np.linspace(0, largest_angle, 4))
    report = {
        "lattice_dims": [4, 4, 4, 4],
        "eigenvalues": np.c_[values.real, values.imag],
        "moduli": np.abs(values),
        "chiralities": [1, 0, 0, 0],
        "zero_modes": {"positive_chirality": 1, "negative_chirality": 0},
        "index": 1,
        "density_maps": [],
    }
    modes_figure(figure := Figure(), report)
    axes = figure.axes[0]
    axes.apply_aspect()
    width, height = np.ptp(axes.transData.transform(axes.lines[0].get_xydata()), axis=0)
    assert width == pytest.approx(height, rel=1e-3)
    shown = (axes.transData - axes.transAxes).transform(axes.lines[1].get_xydata())
    assert ((shown > 0) & (shown < 1)).all() and np.ptp(shown[:, 1]) > 0.7
