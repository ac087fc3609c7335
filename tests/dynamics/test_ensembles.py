"""Whole chains, against quenched fields that are reweighted with exact determinants."""

import numpy as np
import pytest

import petsc_overlap as po
from petsc_overlap.dynamics.usual import usual_integrator

LONG = pytest.mark.exhaustive


def agrees(gauge, actions, length, plaquette, error, time=1.0):
    chain = po.HMC(
        gauge,
        usual_integrator(gauge.lattice, actions, time),
        length=time,
        seed=1,
        thermalisation=20,
    )
    list(chain.run(length + 20))
    found = chain.history()
    print(f"plaquette {found.mean_plaquette:.5f} +- {found.mean_plaquette_error:.5f}")
    assert abs(found.mean_plaquette - plaquette) < 3 * np.hypot(found.mean_plaquette_error, error)
    assert abs(found.mean_exp_minus_delta_h - 1) < 3 * found.mean_exp_minus_delta_h_error
    return found


@pytest.mark.parametrize(
    ("mus", "length", "plaquette", "error"),
    [
        (None, 400, 0.4850, 7e-4),
        pytest.param(None, 20000, 0.4850, 7e-4, marks=LONG),
        pytest.param((), 3000, 0.4950, 6e-4, marks=LONG),
        pytest.param((0.3,), 1000, 0.4817, 8e-4, marks=LONG),
        pytest.param((0.3, 0.3), 1000, 0.4688, 11e-4, marks=LONG),
        pytest.param((0.2, 0.2, 0.5), 1000, 0.4564, 15e-4, marks=LONG),
    ],
)
def test_the_smallest_lattice_at_index_zero(mus, length, plaquette, error):
    kernel, actions = po.WilsonKernel(-1.5, "antiperiodic", po.Stout(0.1)), [po.GaugeAction(5.0)]
    actions += [po.TopologyFixing(kernel, 0.2)] if mus is not None else []
    actions += [po.OverlapQuarks(kernel, mus)] if mus else []
    found = agrees(
        po.generate_gauge(po.Lattice((2, 2, 2, 2)), beta=5), actions, length, plaquette, error
    )
    assert mus is None or not found.index.any()


@LONG
def test_tmlqcds_plaquette_with_the_topology_fixed():
    fixing = po.TopologyFixing(po.WilsonKernel(-1.6, "antiperiodic"), 0.2)
    gauge = po.generate_gauge(po.Lattice((4, 4, 4, 4)), beta=6)
    agrees(gauge, [po.GaugeAction(2.3, "iwasaki"), fixing], 1000, 0.62597, 8e-5)
