"""Every report names its gauge field and its operator."""

import pytest

import petsc_overlap as po
from petsc_overlap.runtime.results import Result

MU = 0.8


def propagator(sign):
    return po.solve_propagator(sign, MU)


def source():
    return po.make_source(po.Lattice((2, 2, 2, 2)))


ON_LINKS = {
    "Flow": lambda gauge: po.wilson_flow(gauge, 0.02),
    "SmearedLinks": lambda gauge: po.smear_links(gauge, "ape"),
    "FixedGauge": lambda gauge: po.fix_gauge(gauge, "coulomb", tol=1e-4),
}
OF_MANY_FIELDS = "Trajectory", "Chain", "EnsembleRun", "Analysis"  # their folders name the fields
ON_OPERATOR = {
    "KernelModes": lambda sign: po.kernel_modes(sign, 1),
    "Solution": lambda sign: po.OverlapSolver(sign, 9).solve(source()),
    "Propagator": propagator,
    "ThreePoint": lambda sign: po.three_point_correlators(
        sign, propagator(sign), MU, sink_time=1, hadron="pion"
    ),
    "OverlapModes": lambda sign: po.overlap_modes(sign, 1, tol=1e-3),
    "ModeNumber": lambda sign: po.mode_number(sign, [0.5], noise=2),
    "IndexDensity": lambda sign: po.index_density(sign, noise=2),
    "QuarkLoops": lambda sign: po.quark_loops(sign, MU, noise=2, modes=0),
    "Comparison": lambda sign: po.compare_methods(sign, 9, source(), methods=["sumr"]),
    "Spectrum": lambda sign: po.overlap_spectrum(sign, 1.1, count=1, wilson_m=False),
    "AxisSpectrum": lambda sign: po.eigenvalues_near_axis(sign.getPythonContext().q.as_mat(), 2),
    "Timings": lambda sign: po.time_kernel(sign, seconds=0.01, with_sign=False),
    "Forecast": lambda sign: po.forecast_job((2, 2, 2, 2), seconds=0.01, sign=sign),
}


@pytest.fixture(scope="module")
def gauge():
    return po.stout_smear(po.generate_gauge(po.Lattice((2, 2, 2, 2)), sweeps=3))


@pytest.fixture(scope="module")
def sign(gauge):
    return po.sign_mat(po.wilson_mat(gauge, 0.21, csw=0.5, bc="antiperiodic"))


def test_no_kind_of_result_is_left_out():
    classes = [each for name in po.__all__ if isinstance(each := getattr(po, name), type)]
    assert {each.__name__ for each in classes if issubclass(each, Result)} == {
        *ON_LINKS,
        *ON_OPERATOR,
        *OF_MANY_FIELDS,
    }


@pytest.mark.parametrize("kind", ON_LINKS)
def test_work_on_links_names_the_field_that_it_was_given(gauge, kind):
    result = ON_LINKS[kind](gauge)
    report, named = result.report(), gauge if kind == "Flow" else result.gauge
    assert type(result).__name__ == kind
    assert (report["gauge_fingerprint"], report["smearing"]) == (
        named.fingerprint(),
        named.smearing,
    )
    hashes = (
        report["gauge_fingerprint"],
        *report["gauge_ancestors"],
        report.get("unfixed_fingerprint"),
    )
    assert gauge.fingerprint() in hashes


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", ON_OPERATOR)
def test_work_with_an_operator_names_it(gauge, sign, kind):
    result = ON_OPERATOR[kind](sign)
    expected = {
        "gauge_fingerprint": gauge.fingerprint(),
        "gauge_ancestors": [gauge.unsmeared.fingerprint()],
        "smearing": "1 stout step(s) of alpha 0.6",
        "wilson_kappa": 0.21,
        "wilson_csw": 0.5,
        "lattice_bc": "antiperiodic",
    }
    assert type(result).__name__ == kind
    assert {key: result.report().get(key) for key in expected} == expected


def test_the_gauge_command_names_the_field_as_a_solve_does(command):
    line = [
        "-lattice_dims",
        "2,2,2,2",
        "-gauge_sweeps",
        1,
        "-gauge_fix",
        "landau",
        "-stout_steps",
        1,
    ]
    flowed = command("gauge", *line, "-flow_time", 0.02).report
    solved = command("solve", *line, "-overlap_mu", MU, "-lattice_bc", "antiperiodic").report
    for key in "gauge_fingerprint", "gauge_ancestors", "smearing":
        assert flowed[key] == flowed["flow"][key] == solved[key] is not None
