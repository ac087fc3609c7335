"""The command, its files, and what it doubts or refuses."""

import sys

import numpy as np
import pytest
from synthetic import SETTINGS, analysed, chain, cosh, pion, quark, store, wobble

import petsc_overlap as po
from petsc_overlap.analysis.estimates import covering_error
from petsc_overlap.runtime.averages import pyerrors


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    rng = np.random.default_rng(0)
    pions, index = pion(0.02, 0.3, 0.09, 1) * wobble(rng, 60, 0.5, 0.1), chain(rng, 60, 0.5)
    reports = [
        SETTINGS | {"masses": [quark(0.02, c)], "index": round(2 * q), "loop": complex(q, 1 + q)}
        for c, q in zip(pions, index, strict=True)
    ]
    return store(tmp_path_factory.mktemp("results"), "mine", reports, range(10, 610, 10))


def test_the_command_and_its_files(command, folder, tmp_path):
    files = ["-plot_file", "fits.svg", "-pyerrors_file", "all.json.gz", "-gvar_file", "all.txt"]
    done = command("analyse", "-ensemble_folder", folder, *files)
    (entry,) = done.report["masses"]
    assert abs(entry["pion_mass"] - 0.3) < 3 * entry["pion_mass_error"] < 0.01
    assert "pion_mass" not in entry["doubts"] and entry["fits"]["pion_mass"]["range"][0] > 4
    assert f"{entry['pion_mass']:.4f}" in done.out and (tmp_path / "fits.svg").exists()
    assert done.err.count("warning: ") == len(done.report["warnings"])
    loaded = pyerrors().input.json.load_json_dict("all.json.gz", verbose=False)["masses"][0]
    loaded["pion_mass"].gamma_method()
    assert covering_error(loaded["pion_mass"]) == pytest.approx(entry["pion_mass_error"])
    pions = po.read_ensemble(folder).array("pion")
    assert loaded["pion"][3].value == pytest.approx(pions[:, 3].mean())
    table = pytest.importorskip("gvar").dataset.Dataset("all.txt")
    np.testing.assert_array_equal(table["mine/mu=0.02/pion"], pions)


def test_a_range_is_kept_and_judged(command, folder):
    done = command("analyse", "-ensemble_folder", folder, "-analyse_pion_range", "1,9")
    (entry,) = done.report["masses"]
    assert entry["fits"]["pion_mass"]["range"] == entry["fits"]["pion_decay_constant"]["range"]
    assert entry["fits"]["pion_mass"]["range"] == [1, 9]
    assert "the fit is poor" in done.err and "pion mass (?)" in done.out


@pytest.mark.exhaustive
def test_two_ranks_give_the_same(command, folder):
    one, two = (command("analyse", "-ensemble_folder", folder, on=n) for n in (1, 2))
    assert (one.out, one.err) == (two.out, two.err)
    command("analyse", "-ensemble_folder", "nowhere", on=2, status=2)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("-analyse_pion_range 4,17", "must end by the time slice 16"),
        ("-analyse_pion_range 4,4", "the last time slice of the pion"),
        ("-analyse_pcac_range 5,4", "two rising numbers"),
        ("-analyse_first 1000", "no configuration from 1000 on"),
        ("-ensemble_name other", "has no measurement 'other'"),
        ("-pyerrors_file out.txt", "end in .json or .json.gz"),
        ("-overlap_mu 0.1", "not of analyse"),
    ],
)
def test_bad_input(command, folder, words, cause):
    assert cause in command("analyse", "-ensemble_folder", folder, *words.split(), status=2).err


def test_without_pyerrors_or_a_folder(command, folder, monkeypatch):
    assert "needs -ensemble_folder" in command("analyse", status=2).err
    assert "holds no results" in command("analyse", "-ensemble_folder", ".", status=2).err
    monkeypatch.setitem(sys.modules, "pyerrors", None)
    assert "pip install pyerrors" in command("analyse", "-ensemble_folder", folder, status=2).err


def test_an_ensemble_hands_out_the_objects_of_pyerrors(folder):
    ensemble, pe = po.read_ensemble(folder), pyerrors()
    correlator, loop = ensemble.observable("pion", mu=0.02), ensemble.observable("loop")
    assert isinstance(correlator, pe.Corr) and isinstance(loop, pe.CObs)
    assert list(correlator[2].idl.values()) == [range(10, 610, 10)]
    assert correlator[2].value == pytest.approx(ensemble.array("pion")[:, 2].mean())
    (difference := loop.imag - loop.real).gamma_method()
    assert difference.dvalue < 1e-12 < loop.real.dvalue
    effective = correlator.symmetric().m_eff("cosh")[6]
    effective.gamma_method()
    (ours,) = analysed(folder, pion_range=(6, 7)).masses
    wanted = pytest.approx((effective.value, covering_error(effective)), 1e-6)
    assert (ours["pion_mass"], ours["pion_mass_error"]) == wanted
    with pytest.raises(po.InputError, match="at least 5 fields"):
        po.read_ensemble(folder, first=570).observable("index")


def hadrons(correlator=None, **settings):
    entry = quark(0.02, cosh(0.3) if correlator is None else correlator)
    entry["nucleon"] = {"positive": cosh(0.9), "negative": -cosh(0.9)}
    return SETTINGS | {"masses": [entry | settings.pop("entry", {})]} | settings


@pytest.mark.parametrize(
    ("report", "choices", "text"),
    [
        (hadrons(cosh(0.3) + cosh(0.4)), {}, "there is no plateau"),
        (hadrons(np.ones(32)), {}, "no time slice has a signal for pion_mass"),
        (hadrons(entry={"undecided_slices": [17]}), {}, "-propagator_every_slice"),
        (hadrons(lattice_phases=[0.5, 0, 0, 1]), {}, "make the nucleon move"),
        (hadrons(source_type="z2"), {}, "z2 noise average to zero"),
        (hadrons(source_type="random"), {}, "fills all time slices"),
        (hadrons(), {"sqrt_t0": 0.15}, "the physical t0 has no effect"),
        (hadrons(), {"three_point_skip": 0}, "three-point functions has no effect"),
        ({"index": 1}, {}, "the index is 1 on every field"),
        ({"index": None}, {}, "the index is unknown"),
        ({"index": 0.9}, {}, "no whole number"),
        ({"flow": {"time": [0, 1, 2], "energy": [1, 0.1, 0.01]}}, {}, "does not reach 0.3"),
        ({"flow": {"time": [0], "energy": [1], "smearing": "hex"}}, {}, "flow of smeared links"),
    ],
)
def test_what_would_be_wrong_is_named(command, tmp_path, report, choices, text):
    store(tmp_path / "results", "p", [report] * 5)
    words = [word for name, value in choices.items() for word in (f"-analyse_{name}", value)]
    done = command("analyse", "-ensemble_folder", "results", *words)
    assert text in done.err and text in "".join(done.report["warnings"])


def test_kernels_are_not_mixed(tmp_path):
    store(tmp_path, "a", [hadrons()] * 5)
    found = analysed(store(tmp_path, "b", [hadrons(wilson_mass=-1.0)] * 5))
    assert [entry["bare_mass"] for entry in found.masses] == pytest.approx([0.056, 0.04])
    assert "a and b have different kernels" in found.warnings[0]
    store(tmp_path, "b", [hadrons()] * 4 + [hadrons(wilson_mass=-1.0)])
    with pytest.raises(po.InputError, match="different wilson_mass"):
        analysed(tmp_path, "b")


def test_uneven_numbers_keep_the_autocorrelation(tmp_path):
    index = np.round(3 * chain(np.random.default_rng(2), 60, 3)).tolist()
    numbers = [1, 2, *range(100, 5900, 100)]
    found = analysed(store(tmp_path, "p", [{"index": q} for q in index], numbers))
    assert "too uneven" in found.warnings[0]
    even = analysed(store(tmp_path / "even", "p", [{"index": q} for q in index]))
    assert found.autocorrelation_times == even.autocorrelation_times
    assert found.autocorrelation_times["topological_susceptibility"] > 0.8


def test_an_open_boundary_is_refused(command, tmp_path):
    gauge = po.generate_gauge(po.Lattice((2, 2, 2, 4)), sweeps=1)
    with gauge.edit() as links:
        links[gauge.lattice.coordinates()[3] == 3, 3] = 0
    po.write_gauge(gauge, "conf1")
    command("gauge", "-gauge_files", "conf1", "-ensemble_folder", "flow", "-flow_time", 0.1)
    store(tmp_path / "quarks", "p", [hadrons(open_slices=[[], [], [], [31]])] * 5)
    for name in "flow", "quarks":
        assert "an open boundary" in command("analyse", "-ensemble_folder", name, status=2).err
