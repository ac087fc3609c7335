from pathlib import Path

import numpy as np
import pytest
import scipy.io
from dense import hopping, noise
from reading import assert_refused

import petsc_overlap as po


@pytest.mark.parametrize(
    ("dims", "bc", "count"), [((3, 4, 3, 3), "periodic", 2), ((2, 3, 2, 2), "antiperiodic", 3)]
)
def test_scipy_and_our_reader_take_it(command, dims, bc, count):
    gauge = po.generate_gauge(po.Lattice(dims), "random")
    po.write_gauge(gauge, "u")
    command("gauge", "-gauge_file", "u", "-lattice_bc", bc, "-matrix_output", "many.mtx", on=count)
    po.write_hopping_matrix(gauge, "d.mtx", bc=bc)
    assert Path("many.mtx").read_bytes() == Path("d.mtx").read_bytes()
    matrix, x = scipy.io.mmread("d.mtx"), noise(12 * gauge.lattice.volume)
    assert matrix.nnz == matrix.tocsr().nnz
    np.testing.assert_allclose(matrix @ x, hopping(gauge, x[None], bc)[0], atol=1e-13)
    again, info = po.read_gauge("d.mtx")
    np.testing.assert_allclose(again.links, gauge.links, atol=1e-15)
    assert info.boundary_sign == (bc == "antiperiodic")


def test_damage_shows_where_two_hops_share_a_block(tmp_path):
    po.write_hopping_matrix(po.generate_gauge(po.Lattice((2, 2, 2, 2)), "random"), tmp_path / "d")
    text = (tmp_path / "d").read_bytes()
    assert_refused(text[:-50] + b" 0.5 0.5\n", "do not rebuild")
    assert_refused(text.replace(b"version 1", b"version 2"), "newer")
    assert_refused(text.replace(b"2x2x2x2", b"2x2x2x4"), "do not fit")
