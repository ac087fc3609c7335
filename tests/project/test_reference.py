"""Other people's numbers on other people's gauge files."""

import pytest

import petsc_overlap as po

DENSE = [
    "conf6_0-4x4-30.mat",
    "conf5.0-00l4x4-1000.mtx.gz",
    "ddalphaamg_4x4x4x4b6.0000id3n1",
    "milc_lat.sample.inst",
]


@pytest.mark.parametrize("name", DENSE)
def test_dense_norms_and_iteration_counts(data, reference, name):
    entry, gauge = reference["dense"][name], po.read_gauge(data / name)[0]
    sign = po.sign_mat(po.wilson_mat(gauge, entry["kappa"], bc=entry["lattice_bc"]))
    b = po.make_source(gauge.lattice)
    for rho, known in entry["solves"].items():
        for method, count, norm in (
            ("sumr", "sumr", "norm_x"),
            ("minres", "minres", "norm_x"),
            ("cg_squared", "cg", "norm_y_squared_system"),
        ):
            solution = po.OverlapSolver(sign, float(rho), method=method).solve(b)
            assert solution.converged
            assert solution.solution_norm == pytest.approx(known[norm], rel=1e-6)
            assert solution.iterations == pytest.approx(known[count], rel=0.1)


@pytest.mark.parametrize("name", DENSE)
def test_spectral_ends_and_index(data, reference, command, name):
    entry = reference["dense"][name]
    options = ["-wilson_kappa", entry["kappa"], "-lattice_bc", entry["lattice_bc"], "-eps_nev", 1]
    report = command("spectrum", "-gauge_file", data / name, *options).report
    assert report["abs_q_min"] == pytest.approx(entry["abs_q_min"], rel=1e-5)
    assert report["abs_q_max"] == pytest.approx(entry["abs_q_max"], rel=1e-6)
    assert report["index"] == -entry["trace_sign_q"] / 2
    assert report["bounds_hold"]


def test_grids_solution_norms(data, reference, command):
    peer = reference["peers"]["grid"]
    for rho, norm in peer["norm_x"].items():
        report = command("solve", "-gauge_file", data / peer["file"], "-overlap_rho", rho).report
        assert report["solution_norm"] == pytest.approx(norm, rel=peer["rtol"])


def peer_masses(command, data, peer, *options):
    names = {"lattice_bc": "lattice_bc", "wilson_mass": "wilson_mass", "mu": "overlap_mu"}
    given = [word for key, option in names.items() for word in (f"-{option}", peer[key])]
    run = command("propagator", "-gauge_file", data / peer["file"], *given, *options)
    return run.report["masses"][0]


def test_bridge_pion(data, reference, command):
    peer = reference["peers"]["bridge"]
    mass = peer_masses(command, data, peer, "-lattice_dims", "4,4,4,8")
    assert mass["pion_unsubtracted"][0] == pytest.approx(
        peer["pion_unsubtracted_t0"], rel=peer["rtol"]
    )


def test_chroma_pion(data, reference, command):
    peer = reference["peers"]["chroma"]
    assert peer_masses(command, data, peer)["pion"] == pytest.approx(peer["pion"], rel=peer["rtol"])


def test_a_boundary_sign_in_the_links_is_applied_once(data, command):
    file = ["-gauge_file", data / "simulateqcd_ildg.l8t4b3360_QUDA"]
    quick = ["-stout_steps", 6, "-overlap_rho", 2, "-ksp_rtol", 1e-4, "-wilson_kappa", 0.13]
    noticed = command("solve", *file, *quick).report
    command("gauge", *file, "-gauge_output", "plain")
    stated = command("solve", "-gauge_file", "plain", "-lattice_bc", "antiperiodic", *quick).report
    assert noticed["lattice_bc"] == "antiperiodic"
    assert noticed["solution_norm"] == pytest.approx(stated["solution_norm"], rel=1e-12)


def test_a_rough_fields_isolated_modes_are_projected_for_one_solve(data):
    gauge = po.read_gauge(data / "conf5.0-00l4x4-1000.mtx.gz")[0]
    q, b = po.wilson_mat(gauge), po.make_source(gauge.lattice)
    chosen, plain = (po.OverlapSolver(po.sign_mat(q, deflate=n)).solve(b) for n in (None, 0))
    assert chosen.wilson_applications < plain.wilson_applications / 2
