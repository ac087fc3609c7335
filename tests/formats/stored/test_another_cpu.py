"""Stored work survives the rounding of another CPU, and is still refused for another field."""

import json
import shutil
from pathlib import Path

import launch
import numpy as np
import other_cpu
import pytest
from dense import Dense, distance, noise
from other_cpu import MU, WORK

import petsc_overlap as po
from petsc_overlap.formats.stored.identity import difference
from petsc_overlap.formats.stored.overlap_modes import ModesFile
from petsc_overlap.formats.stored.resuming import PropagatorFile

LINKS = launch.ROOT / "tests/released/872e3bf/links.npy"


def without_cpu_features():
    """NumPy has sines of its own only for AVX-512. It otherwise calls those of the C library."""
    core = np._core if hasattr(np, "_core") else np.core
    dispatched, present = (
        getattr(core._multiarray_umath, f"__cpu_{name}__") for name in ("dispatch", "features")
    )
    return {
        "NPY_DISABLE_CPU_FEATURES": " ".join(filter(present.get, dispatched)),
        "GLIBC_TUNABLES": "glibc.cpu.hwcaps=-AVX2,-FMA,-FMA4",
    }


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(launch, "ENVIRONMENT", launch.ENVIRONMENT | without_cpu_features())
        launch.python(other_cpu.__file__, LINKS, cwd=(path := tmp_path_factory.mktemp("cpu")))
    return path


@pytest.fixture(scope="module")
def fields(tiny):
    return other_cpu.fields(tiny.gauge)


@pytest.fixture
def gauge(written, folder, fields):
    """The field of the files, which are now in the working folder."""
    shutil.copytree(written, folder, dirs_exist_ok=True)
    return fields["fixed and smeared"]


def moved(gauge, size):
    """The field with noise of that size on all links, which works on any CPU."""
    other = gauge.copy()
    with other.edit() as links:
        links += size * noise(links.size).reshape(links.shape)
    other.remember(gauge.unsmeared, gauge.smearing)
    return other


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*.h5")}


def test_each_kind_of_field_is_known_again_and_told_from_the_others(written, fields):
    for name, theirs in json.loads((written / "fields.json").read_text()).items():
        assert [kind for kind in fields if not difference(theirs, fields[kind].identity())] == [
            name
        ]


@pytest.mark.parametrize("size", [0, 1e-15])
def test_each_format_is_used_and_stays_unchanged(gauge, size):
    before = contents()
    propagator, modes, loops, _ = (work(moved(gauge, size)) for work in WORK)
    assert (propagator.resumed_columns, loops.resumed_vectors) == (12, 2)
    assert propagator.wilson_applications == 0 and modes.converged
    assert contents() == before


def test_rounding_that_was_amplified_is_judged_by_residuals(gauge):
    near, before = moved(gauge, 3e-11), contents()
    assert other_cpu.propagator(near).resumed_columns == 12
    assert other_cpu.loops(near).resumed_vectors == 2
    modes = other_cpu.modes(near)
    vector, overlap = modes.vectors.ravel(), Dense(near, 0.21, "antiperiodic").overlap(1)
    assert np.linalg.norm(overlap @ vector - modes.eigenvalues * vector) < 1e-8
    assert contents() == before
    Path("propagator.h5").unlink()
    other_cpu.propagator(gauge, options={"ksp_rtol": 1e-13})
    with pytest.raises(po.InputError, match="another gauge field"):
        other_cpu.propagator(near)


@pytest.mark.parametrize("work", WORK)
def test_another_field_is_refused(gauge, fields, work):
    before = contents()
    for other in moved(gauge, 1e-7), fields["hyp"]:
        with pytest.raises(po.InputError, match="another gauge field"):
            work(other)
    assert contents() == before


def test_another_source_is_refused(gauge):
    for how in {"seed": 2}, {"source_smearing": po.GaussianSmearing(0.8)}:
        with pytest.raises(po.InputError, match="another source"):
            other_cpu.propagator(gauge, **how)


def test_checkpoints_resume(gauge, monkeypatch):
    def killed(*arguments):
        raise KeyboardInterrupt

    for name in "propagator.h5", "modes.h5":
        Path(name).unlink()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(PropagatorFile, "join", killed)
        other_cpu.propagator(gauge)
    assert other_cpu.propagator(moved(gauge, 1e-15)).resumed_columns == 12
    rows = noise(192).reshape(2, -1)
    ModesFile(Path("modes.h5"), gauge.lattice, gauge.identity()).search.save(rows, None)
    file = ModesFile(Path("modes.h5"), gauge.lattice, moved(gauge, 1e-15).identity())
    np.testing.assert_array_equal(file.search.load(), rows)


def test_the_links_of_a_sinks_smearing(gauge, fields):
    smearing = po.GaussianSmearing(
        0.8, links=po.GaugeField.of(gauge.lattice, moved(gauge, 1e-15).links)
    )
    read = po.read_propagator("propagator.h5", sink_smearing=smearing)
    Path("propagator.h5").unlink()
    solved = other_cpu.propagator(gauge, contract=True, sink_smearing=smearing)
    assert distance(read.masses[0].pion, solved.masses[0].pion) < 1e-7
    with pytest.raises(po.InputError, match="another gauge"):
        po.read_propagator("propagator.h5", sink_smearing=other_cpu.smearing_on(fields["coulomb"]))


def test_averaged_correlators_are_read_and_formed_again(gauge):
    near, smearing = moved(gauge, 1e-15), po.GaussianSmearing(0.8, links=gauge)
    ends = {"source_smearing": smearing, "sink_smearing": smearing}
    modes = other_cpu.modes(gauge)
    how = {"modes": modes, "low_mode_average": True}
    first = po.solve_propagator(other_cpu.sign_of(gauge), MU, file="p.h5", **ends, **how)
    ends = dict.fromkeys(ends, po.GaussianSmearing(0.8, links=near))
    read = po.read_propagator("p.h5", sink_smearing=ends["sink_smearing"])
    for again in (
        read,
        po.contract_propagator(read, **ends, **how | {"modes": other_cpu.modes(near)}),
    ):
        assert distance(again.masses[0].pion_averaged, first.masses[0].pion_averaged) < 1e-12
    with pytest.raises(po.InputError, match="smeared as the source was"):
        po.contract_propagator(read, source_smearing=other_cpu.smearing_on(gauge), **how)
