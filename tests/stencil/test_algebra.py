"""The compiled algebra on links: its checks, and its two instruction sets."""

import model
import numpy as np
import pytest
from gradients import field_of, noise

from petsc_overlap.gluonic.link_maps import Stout
from petsc_overlap.operators.wilson_derivative import wilson_derivative
from petsc_overlap.stencil import _algebra
from petsc_overlap.stencil.packed import aligned_zeros


def test_the_portable_loops_agree_with_the_widest(monkeypatch):
    gauge, spinors = field_of(model.rough_links((3, 3, 2, 3), 1)), noise((2, 3, 12 * 54), 2)

    def forces():
        mapped = Stout(0.7).forward(gauge)
        return [
            mapped.pull_back(wilson_derivative(mapped.gauge, "periodic", 0.2, 1, *each))
            for each in (spinors, spinors.astype(np.complex64))
        ]

    widest = forces()
    for name in "paths", "rotate", "unrotate", "interleave", "outer":
        loop = getattr(_algebra, name)
        monkeypatch.setattr(_algebra, name, lambda *given, loop=loop: loop(*given[:-1], False))
    assert np.abs(np.subtract(forces(), widest)).max() < 1e-13 * np.abs(widest).max()


def colours(sites=2, slots=1):
    return np.zeros((sites, slots, 3, 3), complex)


def table(*rows):
    return np.array(rows, np.int32)


def paths(step=(0, 0, 0, 0, 0), neighbours=(0, 1)):
    _algebra.paths(colours(), (colours(),), table(neighbours), table(step), np.ones(1), False)


def outer(product=(0, 2) + (3,) * 8, neighbours=(1, 2)):
    tables = table(neighbours), table(product), np.ones((1, 4), complex)
    _algebra.outer(colours(), aligned_zeros((3, 2, 24, 4), float), *tables, False)


def test_indices_out_of_range_are_refused():
    paths(), outer()
    for step in (6, 0, 0, 0, 0), (0, 1, 0, 0, 0), (1, 0, 1, 0, 0), (1, 0, 0, 1, 0), (5, 0, 0, 1, 0):
        with pytest.raises(ValueError, match="steps"):
            paths(step)
    for call, neighbours in (paths, (0, 2)), (paths, (-1, 0)), (outer, (0, 3)):
        with pytest.raises(ValueError, match="neighbours"):
            call(neighbours=neighbours)
    for product in (1, 2) + (3,) * 8, (0, 3) + (3,) * 8, (0, 2) + (3,) * 7 + (4,):
        with pytest.raises(ValueError, match="products"):
            outer(product)
    for shape in (0, 3, 12), (5, 3, 12), (4, 4, 12):
        fields = np.zeros((2, *shape), complex)
        with pytest.raises(ValueError, match="shape"):
            _algebra.interleave(aligned_zeros((3, 2, 24, 4), float), *fields, False, False)
    with pytest.raises(ValueError, match="directions"):
        _algebra.rotate(colours(), 1, colours(), colours(), table(1), False)
    with pytest.raises(ValueError, match="shape"):
        _algebra.unrotate(colours(), colours(1), colours(), colours(), False)
