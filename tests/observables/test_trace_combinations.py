"""Every pair of the choices of loops and density, against a dense model with the same noise."""

import combinations
import model
import numpy as np
import pytest
from combinations import DIMS, TRACE_CHOICES, options_of, words_of
from estimates import flat, pieces_of
from pairwise import covering

import petsc_overlap as po
from petsc_overlap.cli.main import load_command

VOLUME, SEED = np.prod(DIMS), 4
QUICK = {name: next(iter(values)) for name, values in TRACE_CHOICES.items()} | {
    "ranks": 2,
    "kernel": "clover",
    "boundary": "twisted",
    "modes": "file",
    "history": "extended",
    "index": "some",
    "density": "coarse",
}
ALL = [
    pytest.param(each, marks=pytest.mark.exhaustive) for each in covering(TRACE_CHOICES, 1, bool)
]


@pytest.mark.parametrize("combination", [QUICK, *ALL])
def test_a_combination_equals_the_model(combination, command):
    def run(name, noise, *more):
        own = {o.name for o in load_command(name).options} if name == "density" else options
        given = {k: v for k, v in options.items() if k in own and not k.startswith(foreign[name])}
        if name == "density" and combination["modes"] == "off":
            del given["overlap_modes"]
        line = ["-gauge_format", "npy", "-noise_vectors", noise, "-noise_seed", SEED, *more]
        return command(name, *words_of(given), *line, on=combination["ranks"]).report

    print(combination)
    combinations.write_inputs(combination)
    options, foreign = options_of(combination, TRACE_CHOICES), {"loops": "density", "density": "-"}
    overlap = model.Overlap(combinations.model_kernel(combination, options)[0])
    if combination["history"] == "extended":
        assert run("loops", 1)["masses"][0]["condensate_error"] is None
    report, lattice = run("loops", 2), po.Lattice(DIMS)
    assert report["resumed_vectors"] == (combination["history"] == "extended")
    low = (
        overlap.low_projector(report["overlap_modes"])
        if report["overlap_modes"]
        else 0 * overlap.one
    )
    noise = pieces_of(lattice, 2, SEED, combination["dilution"], options.get("loops_probing", 0))
    for mass in report["masses"]:
        samples = model.loop_estimates(overlap.subtracted(mass["mu"]), low, noise, mass["mu"], DIMS)
        np.testing.assert_allclose(flat(mass, VOLUME), samples.mean(axis=0), 1e-6, 1e-5)
        np.testing.assert_allclose(flat(mass, VOLUME, "_error"), samples.std(axis=0), 1e-6, 1e-4)

    if combination["index"] != "none":
        b, sign = (
            pieces_of(lattice, 2, SEED, "spin_colour", 1),
            model.times_gamma5(2 * overlap.d0 - overlap.one),
        )
        samples = -(b.conj() * (b @ sign.T)).real.reshape(2, -1, VOLUME, 12).sum(axis=(1, 3)) / 2
        expected = np.transpose([samples.mean(axis=0), samples.std(axis=0)])
        np.testing.assert_allclose(np.load("q.npy").reshape(-1, 3)[:, :2], expected, atol=1e-5)
        assert report["index_density"]["index"] == pytest.approx(samples.sum() / 2, abs=1e-4)

    report = run("density", 2)
    squares, vectors = np.linalg.eigh(model.dagger(overlap.d0) @ overlap.d0)
    known = np.einsum("ia,ij,ja->a", vectors.conj(), low, vectors, optimize=True).real > 0.5
    weights = np.where(known, 1, (np.abs(noise.sum(axis=1) @ vectors.conj()) ** 2).mean(axis=0))
    for threshold, found in zip(report["thresholds"], report["mode_number"], strict=True):
        least, most = (weights[4 * squares < (threshold + d) ** 2].sum() for d in (-0.05, 0.05))
        assert 0.97 * least - 0.01 < found < 1.03 * most + 0.01
