"""The public functions answer bad arguments with InputError, before any work."""

import numpy as np
import pytest

import petsc_overlap as po

CALLS = {
    "po.wilson_mat('x')": "GaugeField",
    "po.wilson_matrix(gauge, '0.2')": "real number",
    "po.wilson_matrix(gauge, bc='open')": "boundary",
    "po.write_hopping_matrix(gauge, 'd.mtx.gz')": "plain text",
    "po.solve_propagator(po.wilson_mat(gauge), [0.1])": "needs a sign_mat",
    "po.solve_propagator(sign, [])": "at least one mass",
    "po.solve_propagator(sign, [0.1, 1.5])": "mu",
    "po.solve_propagator(sign, '0.1')": "real number",
    "po.solve_propagator(sign, 0.1, columns=13)": "columns",
    "po.solve_propagator(sign, 0.1, strategy='all')": "strategy",
    "po.solve_propagator(sign, 0.1, position=3)": "four coordinates",
    "po.solve_propagator(sign, 0.1, source=np.ones(5))": "shape",
    "po.solve_propagator(sign, 0.1, source=np.full((4, 2, 3, 2), np.nan))": "out of range",
    "po.solve_propagator(sign, 0.1, file='no/folder/p.h5')": "does not exist",
    "po.solve_propagator(sign, 0.1, method='cg_squared')": "squared",
    "po.mode_number(sign, [0.5, 2])": "threshold",
    "po.mode_number(sign, [])": "at least one threshold",
    "po.mode_number(sign, 0.5, noise=0)": "noise vectors",
    "po.mode_number(sign, 0.5, resolution=0)": "resolution",
    "po.mode_number(sign, 0.5, modes=3)": "OverlapModes",
    "po.quark_loops(sign, 0.1, noise=0)": "noise vectors",
    "po.quark_loops(sign, [0.1, 0])": "mass",
    "po.quark_loops(sign, 0.1, dilution='time')": "dilution",
    "po.quark_loops(sign, 0.1, cheap_rtol=1)": "cheap solves",
    "po.quark_loops(sign, 0.1, method='cg_squared')": "squared",
    "po.quark_loops(sign, 0.1, file='no/folder/l.h5')": "does not exist",
    "po.index_density(sign, probing=-1)": "probing",
    "po.index_density(sign, flow_time=-1)": "flow time",
    "po.index_density(sign, file='no/folder/q.npy')": "does not exist",
    "po.three_point_correlators(sign, 'p.h5', 0.1, sink_time=1)": "Propagator",
    "po.wilson_mat(gauge, chemical_potential=0.1j)": "boundary phase",
    "po.wilson_matrix(gauge, chemical_potential=np.nan)": "chemical potential",
    "po.eigenvalues_near_axis(po.wilson_mat(gauge), 0)": "number of eigenvalues",
    "po.read_matrix('no.mat')": "no.mat",
    "po.read_propagator(3)": "path",
    "po.meson_correlators('p.h5', 0.1)": "Propagator",
    "po.overlap_spectrum(sign, 0.5)": "rho",
    "po.compare_methods(sign, 1.1, np.ones(576))": "spinor Vec",
    "po.compare_methods(sign, 1.1, b, methods=['gmres'])": "no method",
    "po.compare_methods(sign, 1.1, b, check_every=0)": "iterates",
    "po.solve_propagator(sign, 0.1, groups=2)": "equal groups",
    "po.forecast_job((8, 8, 8))": "four extents",
    "po.time_kernel(sign, columns=0)": "columns",
}


@pytest.mark.parametrize("call", CALLS)
def test_the_cause_is_named(small, call):
    gauge, sign = small.gauge, small.sign_mat()
    names = {"po": po, "np": np, "gauge": gauge, "sign": sign, "b": po.make_source(gauge.lattice)}
    with pytest.raises(po.InputError, match=CALLS[call]):
        eval(call, names)
    assert sign.getPythonContext().q.applications == 0
