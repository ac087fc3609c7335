"""Ranks whose CPUs differ. Rank 1 is given one without AVX, or without 16-bit storage."""

from unittest import mock

import numpy as np
import pytest
from dense import distance, noise, times

import petsc_overlap as po
from petsc_overlap.stencil import _loops
from petsc_overlap.stencil.packed import simd_paths
from petsc_overlap.stencil.simd import agrees_with_portable

pytestmark = pytest.mark.skipif(len(simd_paths()) < 2, reason="needs two SIMD paths")


def results(query, answer, simd="auto"):
    """Q x, a smeared source and a solution as local arrays, and the path; or the refusal."""
    gauge = po.generate_gauge(po.Lattice((4, 2, 2, 4)), "random")
    own = answer if gauge.lattice.comm.rank else getattr(_loops, query)()
    with mock.patch.object(_loops, query, lambda: own):
        try:
            q = po.wilson_mat(gauge, 0.14, simd=simd)
        except po.InputError as error:
            return str(error)
        x = po.GaussianSmearing(1.0, links=gauge).apply(po.make_source(gauge.lattice, "random"))
        solution = po.OverlapSolver(po.sign_mat(q), 3, options={"ksp_rtol": 1e-7}).solve(x)
        return [v.array.copy() for v in (x, q * x, solution.x)], q.getPythonContext().simd


def test_ranks_agree_on_the_width_and_the_storage(ranks):
    alike = ranks(2, results, "vector_bytes", _loops.vector_bytes())
    for *cpu, path in ("vector_bytes", 16, "portable"), ("has_half", False, simd_paths()[0]):
        for (arrays, used), (expected, _) in zip(ranks(2, results, *cpu), alike, strict=True):
            assert used == path
            np.testing.assert_allclose(arrays, expected, atol=1e-5)


def test_all_refuse_a_path_that_one_cannot_run(ranks):
    refusals = ranks(2, results, "vector_bytes", 16, "avx2")
    assert refusals == ["this CPU cannot run avx2; it offers portable"] * 2


@pytest.fixture
def faulty_loop(monkeypatch):
    """Spoils one number of what a compiled loop writes on the widest path, in one precision."""

    def spoil(name, itemsize):
        loop, widest = getattr(_loops, name), _loops.vector_bytes()

        def faulty(out, *arguments):
            result, lanes = (
                loop(out, *arguments),
                arguments[-1] if name == "combine" else out.shape[-1],
            )
            if out.itemsize == itemsize and lanes * max(itemsize, 4) == widest:
                out.flat[5] += 1
            return result

        monkeypatch.setattr(_loops, name, faulty)

    agrees_with_portable.cache_clear()
    yield spoil
    agrees_with_portable.cache_clear()


@pytest.mark.parametrize(
    ("name", "itemsize"), [("hop", 8), ("hop", 4), ("hop", 2), ("transpose", 4), ("combine", 4)]
)
def test_a_path_that_computes_wrongly_is_not_used(small, faulty_loop, name, itemsize):
    if itemsize == 2 and not _loops.has_half():
        pytest.skip("this build has no 16-bit storage")
    faulty_loop(name, itemsize)
    with pytest.warns(UserWarning, match=f"the {simd_paths()[0]} code differs from the portable"):
        q = po.wilson_mat(small.gauge, small.kappa, bc=small.bc)
        assert q.getPythonContext().simd == simd_paths()[1]
        assert distance(times(q, x := noise(576)), small.q @ x) < 1e-14


def test_every_path_of_this_cpu_passes_the_check():
    assert all(map(agrees_with_portable, simd_paths()))
