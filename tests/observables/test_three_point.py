"""General sources and their use. The test of combinations checks each insertion against a model."""

import shutil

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
        (instanton.sign, {"sink_time": [1, 4]}, "sink time must be"),
        (instanton.sign, {"sink_time": [1, 2, 1]}, "none of them twice"),
        (instanton.sign, {"sink_time": []}, "at least one sink time"),
        (instanton.sign, {"hadron": "pion", "sink_mu": 0.1}, "no mu 0.1"),
        (instanton.sign, {"sink": "wall", "sink_momentum": (1, 0, 0)}, "wall sink"),
    ):
        with pytest.raises(po.InputError, match=cause):
            po.three_point_correlators(sign, quark, MU, **{"sink_time": 1} | keywords)


def test_a_missed_tolerance_is_no_success(instanton, quark):
    wanted = {"sink_time": 1, "hadron": "pion", "options": {"ksp_max_it": 1}}
    assert not po.three_point_correlators(instanton.sign, quark, MU, **wanted).converged


def test_the_report_names_the_field_the_operator_and_the_source(instanton, quark):
    wanted = {"sink_time": 1, "hadron": "pion", "options": {"ksp_rtol": 1e-5}}
    report = po.three_point_correlators(instanton.sign, quark, MU, **wanted).report()
    assert report["gauge_fingerprint"] == instanton.gauge.fingerprint()
    assert (report["overlap_mu"], report["ksp_rtol"]) == (MU, 1e-5)
    for key in "gauge_ancestors", "lattice_dims", "lattice_bc", "wilson_kappa", "source_position":
        assert report[key] == quark.report()[key]


@pytest.mark.parametrize(
    "more", [[], pytest.param(["-propagator_every_slice"], marks=pytest.mark.exhaustive)]
)
def test_sequential_propagators_resume_on_other_ranks(small_options, command, tmp_path, more):
    line = ["propagator", *small_options, "-overlap_mu", 0.8, "-propagator_file", "p.h5", *more]
    line += ["-three_point_sink_time", 1, "-three_point_hadron", "pion", "-sink_smear_width", 1]

    def run(*options, on=1):
        (entry,) = command(*line, *options, on=on).report["three_point"]
        return entry, len(list(tmp_path.glob("p.h5.sequential/sequential-*")))

    first, _ = run("-ksp_rtol", 1e-5)
    (tmp_path / "p.h5").unlink()  # so that the source differs in more than its last bits
    again, files = run("-ksp_rtol", 1e-5, on=2)
    assert files == 1 and again["wilson_applications"] <= first["wilson_applications"] * bool(more)
    change = np.subtract(again["u"]["vector_t"], first["u"]["vector_t"]) @ [1, 1j]
    assert (np.abs(change) <= again["u_error"]).all()
    finer, files = run("-ksp_rtol", 1e-10)
    assert files == 2 and max(finer["u_error"]) < 1e-3 * max(first["u_error"])


def test_a_killed_sequential_solve_resumes_and_a_damaged_source_is_replaced(
    instanton, quark, tmp_path, monkeypatch
):
    def run(propagator):
        wanted = {"sink_time": 1, "hadron": "pion", "folder": tmp_path / "kept"}
        return po.three_point_correlators(instanton.sign, propagator, MU, **wanted)

    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr("petsc_overlap.propagator.column_store.ColumnStore.write", lambda *_: 1 / 0)
        run(quark)
    other = po.solve_propagator(
        instanton.sign, MU, position=(1, 0, 1, 3), columns=2, file=tmp_path / "p.h5"
    )
    assert not np.array_equal(other.array(MU), quark.array(MU))
    resumed = run(po.read_propagator(tmp_path / "p.h5"))
    assert resumed.converged and resumed.wilson_applications == 0
    (source,) = tmp_path.glob("kept/source-*")
    shutil.copy(tmp_path / "p.h5", source)
    assert run(quark).u["scalar"] == pytest.approx(resumed.u["scalar"], rel=1e-6)


def test_the_command_warns_of_a_far_sink_or_fails(command):
    line = ["propagator", "-gauge_type", "unit", "-lattice_dims", "2,2,2,16", "-wilson_mass", -1]
    line += ["-lattice_bc", "antiperiodic", "-overlap_mu", 0.8, "-ksp_rtol", 1e-3]
    line += ["-three_point_sink_time", 7, "-three_point_hadron", "pion"]
    run = command(*line)
    assert "the pion's three-point functions exceeds 1 %" in run.err
    assert "t = 0 UNDECIDED" in run.out.partition("Re C3 / C2")[2]
    # A wall has no overlap with a moving pion on unit links, so only rounding is left of C3.
    line += ["-source_type", "wall", "-three_point_sink_momentum", "1,0,0", "-ksp_rtol", 1e-6]
    run = command(*line, "-propagator_every_slice", status=1)
    assert "in the three-point functions, rounding" in run.err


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
