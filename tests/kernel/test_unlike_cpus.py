"""Ranks whose CPUs differ. Rank 1 is given one without AVX, or without 16-bit storage."""

from unittest import mock

import numpy as np
import pytest

import petsc_overlap as po
from petsc_overlap.kernel import _loops
from petsc_overlap.kernel.packed import simd_paths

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
