"""Without a seed each gauge field gets noise of its own, and a stored run keeps its noise."""

from contextlib import suppress
from unittest.mock import patch

import numpy as np
import pytest

import petsc_overlap as po
from petsc_overlap.formats.stored.resuming import PropagatorFile
from petsc_overlap.operators.field_seed import field_seed


def field(seed):
    return po.generate_gauge(po.Lattice((2, 2, 2, 4)), seed=seed, sweeps=1)


def sign_of(gauge):
    return po.sign_mat(po.wilson_mat(gauge, 0.1, bc="antiperiodic"), deflate=0)


def seeds_of(number):
    """Of a field, of the same one smeared, and of its kernel as a Mat without links."""
    gauge = field(number)
    own = po.sign_mat(po.wilson_matrix(gauge), lattice=gauge.lattice)
    signs = sign_of(gauge), sign_of(po.smear_links(gauge, "hyp").gauge), own
    return [field_seed(sign.getPythonContext().kernel) for sign in signs]


def test_the_seed_follows_the_unsmeared_field_on_any_ranks(ranks):
    first, second = seeds_of(1), seeds_of(2)
    assert first[0] == first[1] and len({*first, *second}) == 4
    assert ranks(2, seeds_of, 1) == [first, first]


ESTIMATES = {
    "condensate": lambda s, **k: po.quark_loops(s, 0.9, noise=2, modes=0, **k),
    "mode_number": lambda s, **k: po.mode_number(s, 1.9, noise=2, resolution=0.4, **k),
    "index": lambda s, **k: po.index_density(s, probing=0, noise=2, flow_time=0, **k),
}


@pytest.mark.parametrize("name", ESTIMATES)
def test_the_reported_seed_repeats_the_result(name):
    sign = sign_of(field(1))
    seed = field_seed(sign.getPythonContext().kernel)
    reports = [ESTIMATES[name](sign, **how).report() for how in ({}, {"seed": seed}, {"seed": 1})]
    assert [report["noise_seed"] for report in reports] == [seed, seed, 1]
    default, same, other = (report.get("masses", [report])[0][name] for report in reports)
    assert default == pytest.approx(same, 1e-6) and default != pytest.approx(other, 1e-6)


@pytest.mark.parametrize(
    "kind",
    ["z2", *(pytest.param(k, marks=pytest.mark.exhaustive) for k in ("z4", "z3grid", "random"))],
)
def test_a_propagators_source_has_the_fields_noise(command, kind):
    po.write_gauge(field(1), "links.npy", format="npy")
    line = (
        "-gauge_file",
        "links.npy",
        "-wilson_kappa",
        0.1,
        "-overlap_mu",
        0.9,
        "-source_type",
        kind,
    )
    sign = sign_of(po.read_gauge("links.npy")[0])
    report = command("propagator", *line, "-lattice_bc", "antiperiodic").report
    seed = field_seed(sign.getPythonContext().kernel)
    assert report["source_seed"] == seed
    again = po.solve_propagator(sign, 0.9, source=kind, seed=seed)
    np.testing.assert_allclose(report["masses"][0]["pion"], again.masses[0].pion, 1e-6)


@pytest.mark.parametrize("seed, states_seed", [(7, True), (1, False)])
def test_a_stored_propagator_keeps_its_noise(tmp_path, seed, states_seed):
    """The checkpoints of release c335397 state no seed, and its default was 1."""

    def dying(self, *column):
        if not states_seed:
            self.source_seed = None
        save(self, *column)
        raise KeyboardInterrupt

    sign, save = sign_of(field(1)), PropagatorFile.save
    how = {"source": "z4", "file": tmp_path / "p.h5"}
    with patch.object(PropagatorFile, "save", dying), suppress(KeyboardInterrupt):
        po.solve_propagator(sign, 0.9, seed=seed, **how)
    for columns in 1, 12:
        report = po.solve_propagator(sign, 0.9, **how).report()
        assert (report["source_seed"], report["resumed_columns"]) == (seed, columns)


@pytest.mark.exhaustive
def test_loops_that_vanish_over_an_ensemble_do():
    rows = []
    for number in range(100):
        gauge = po.generate_gauge(po.Lattice((2, 2, 2, 4)), beta=5.7, seed=number, sweeps=5)
        sign = po.sign_mat(po.wilson_mat(gauge, bc="antiperiodic"))
        with pytest.warns(UserWarning, match="single noise vector"):
            loops = po.quark_loops(sign, 0.8, noise=1, modes=0, options={"ksp_rtol": 1e-4})
        rows.append([v.imag for k, v in loops.masses[0].loops.items() if k.startswith("tensor")])
    assert (np.abs(np.mean(rows, 0)) < 4 * np.std(rows, 0, ddof=1) / 10).all()
