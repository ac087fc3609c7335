"""General sources and their use. The test of combinations checks each insertion against a model."""

import h5py
import model
import numpy as np
import pytest

import petsc_overlap as po

MU = 0.5


@pytest.fixture(scope="module")
def quark(instanton):
    return po.solve_propagator(instanton.sign, MU, position=(1, 0, 1, 3))


@pytest.mark.parametrize("hadron", ["nucleon", "pion"])
def test_the_scalar_insertions_sum_to_the_derivative_by_the_mass(
    instanton, quark, hadron, tmp_path
):
    def two_point(up, down):
        u, d = (instanton.overlap.subtracted(mu)[:, 12 * 43 : 12 * 44] for mu in (up, down))
        if hadron == "pion":
            return model.meson(u, d, model.G5, model.G5)[12:24].sum()
        return (
            -np.einsum("xij,ji", model.nucleon_matrix(u, d), np.eye(4) + model.G4)[12:24].sum() / 2
        )

    def run(**more):
        wanted = {"sink_time": 2, "hadron": hadron, "folder": tmp_path / "sequential"}
        return po.three_point_correlators(instanton.sign, quark, MU, **wanted, **more)

    found, step = run(), 1e-4
    assert found.converged and found.two_point == pytest.approx(two_point(MU, MU))
    for flavour, shift in ("u", np.array([step, 0])), ("d", np.array([0, step])):
        slope = (two_point(*MU + shift) - two_point(*MU - shift)) / (2 * step)
        assert found[flavour]["scalar"].sum() == pytest.approx(-slope, rel=1e-5)
    again = run(momenta=[(0, 0, 0)])
    assert found.wilson_applications > again.wilson_applications == 0
    assert again.momenta[0]["d"]["axial_z"] == pytest.approx(found.d["axial_z"])


def test_bad_sinks_and_other_fields_are_refused(instanton, quark):
    other = po.generate_gauge(instanton.gauge.lattice, "random")
    for sign, keywords, cause in (
        (po.sign_mat(po.wilson_mat(other, 0.235, bc="antiperiodic")), {}, "another gauge field"),
        (po.sign_mat(po.wilson_mat(instanton.gauge, 0.235)), {}, "another lattice_bc"),
        (instanton.sign, {"sink_time": 4}, "sink time"),
        (instanton.sign, {"hadron": "pion", "polarisation": "z"}, "no spin"),
        (instanton.sign, {"source": "wall"}, "no argument"),
    ):
        with pytest.raises(po.InputError, match=cause):
            po.three_point_correlators(sign, quark, MU, **{"sink_time": 1} | keywords)


def test_a_missed_tolerance_is_no_success(instanton, quark):
    wanted = {"sink_time": 1, "hadron": "pion", "options": {"ksp_max_it": 1}}
    assert not po.three_point_correlators(instanton.sign, quark, MU, **wanted).converged


def test_any_twelve_spinors_are_solved_stored_and_resumed(instanton, tmp_path):
    b = np.random.default_rng(1).normal(size=(4, 2, 2, 3, 4, 3, 4, 3, 2)) @ [1, 1j]
    b[..., 2, 1] = 0
    path, plain = tmp_path / "p.h5", {"contract": False, "options": {"pc_type": "none"}}
    solved = po.solve_propagator(instanton.sign, [MU, 0.7], source=b, file=path, **plain)
    expected = instanton.overlap.inverse(0.7) @ b.reshape(-1, 12)
    for each in solved, po.read_propagator(path, contract=False):
        np.testing.assert_allclose(each.array(0.7).reshape(-1, 12), expected, atol=1e-6)
    again = po.solve_propagator(instanton.sign, MU, source=b, file=path, contract=False)
    assert again.resumed_columns == 12
    with h5py.File(path) as file:
        assert file.attrs["format_version"] == 4
    with pytest.raises(po.InputError, match="another source"):
        po.solve_propagator(instanton.sign, MU, source=b[..., ::-1], file=path, contract=False)
    with pytest.raises(po.InputError, match="lies on 4 time slices"):
        po.solve_propagator(instanton.sign, MU, source=b)
