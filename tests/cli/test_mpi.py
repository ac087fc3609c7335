import numpy as np
import pytest
from dense import distance
from launch import python

FIELD = ["-lattice_dims", "2,2,4,6", "-gauge_sweeps", 6, "-overlap_rho", 2]


@pytest.mark.parametrize(("count", "method"), [(2, "sumr"), (3, "fast"), (4, "cg_chiral")])
def test_solutions_do_not_depend_on_the_ranks(command, count, method):
    options = [*FIELD, "-source_type", "random", "-options_file", method, "-sign_deflate", 5]
    options += ["-sign_modes_file", "modes.h5"]
    report = command("solve", *options, "-solution_file", "many.npy", on=count).report
    alone = command("solve", *options, "-solution_file", "one.npy")
    assert "5 low modes read" in alone.err
    assert report["ranks"] == count
    assert abs(report["iterations"] - alone.report["iterations"]) <= 1
    assert distance(np.load("many.npy"), np.load("one.npy")) < 1e-7


def test_the_heat_bath_gives_the_same_bits(command):
    field = ["-lattice_dims", "3,4,2,6", "-gauge_sweeps", 10, "-gauge_output_format", "npy"]
    command("gauge", *field, "-gauge_output", "many.npy", on=3)
    command("gauge", *field, "-gauge_output", "one.npy")
    np.testing.assert_array_equal(np.load("many.npy"), np.load("one.npy"))


def test_correlators_do_not_depend_on_the_ranks(command):
    options = [*FIELD, "-source_type", "z2", "-source_position", "0,0,0,4"]
    (many,) = command("propagator", *options, on=2).report["masses"]
    (one,) = command("propagator", *options).report["masses"]
    np.testing.assert_allclose(many["mesons"]["axial"], one["mesons"]["axial"], atol=1e-6)
    np.testing.assert_allclose(many["pion"], one["pion"], rtol=1e-6)


@pytest.mark.parametrize("extent", ["ends", "all"])
def test_spectra_do_not_depend_on_the_ranks(command, extent):
    options = ["-lattice_dims", "2,2,2,2", "-gauge_type", "random", "-spectrum_range", extent]
    many, one = command("spectrum", *options, on=2).report, command("spectrum", *options).report
    lowest = [np.sort(report["eigenvalues"]["D_n"])[:6] for report in (many, one)]
    np.testing.assert_allclose(*lowest, atol=1e-9)
    assert many["abs_q_min"] == pytest.approx(one["abs_q_min"])


@pytest.mark.parametrize(
    ("options", "status", "cause"),
    [
        ("-lattice_dims 4,4,4,4", 2, "counts that work include 1, 2, 4"),
        ("-gauge_file nowhere", 2, "nowhere"),
        ("-lattice_dims 2,2,2,6 -gauge_type random -sign_max_it 2", 1, "multishift CG stopped"),
    ],
)
def test_a_shared_error_is_told_once(command, options, status, cause):
    done = command("solve", *options.split(), status=status, on=3)
    assert done.err.count(cause) == 1
    assert "Traceback" not in done.err


def test_an_error_on_one_rank_ends_all():
    done = python("tests/programs/one_rank_fails.py", "-gauge_type", "unit", ranks=2, status=1)
    assert "error on rank 1" in done.stderr
    assert "only here" in done.stderr


def test_sub_communicators_and_one_sided_garbage_collection():
    assert python("tests/programs/guest.py", ranks=3).stdout.count("finished") == 3
