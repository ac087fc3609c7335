import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from petsc_overlap.sign.zolotarev import poles_needed, zolotarev


@pytest.mark.parametrize(("ratio", "poles"), [(1.5, 1), (10, 3), (1e3, 8), (1e7, 5), (1e7, 30)])
def test_equioscillation(ratio, poles):
    """2n + 1 alternating extremes of one height prove the approximation optimal."""
    rational = zolotarev(2.5 / ratio, 2.5, poles)
    error = rational(np.geomspace(2.5 / ratio, 2.5, 200_001)) - 1
    runs = np.split(error, np.flatnonzero(np.diff(np.sign(error))) + 1)
    assert len(runs) == 2 * poles + 1
    np.testing.assert_allclose([np.abs(run).max() for run in runs], rational.error, rtol=1e-4)


@pytest.mark.parametrize("ratio", [2, 1e3, 1e7])
def test_shifts_match_elliptic_functions_in_high_precision(ratio):
    with mpmath.workdps(50):
        m = 1 - mpmath.mpf(ratio) ** -2
        arguments = [order * mpmath.ellipk(m) / 24 for order in range(1, 24, 2)]
        exact = [float(mpmath.ellipfun("sc", u, m=m).real ** 2) for u in arguments]
    np.testing.assert_allclose(zolotarev(1.0, ratio, 12).shifts, exact, rtol=1e-12)


@given(decades=st.floats(0, 7), digits=st.floats(1, 14))
def test_the_pole_count_is_the_least_that_reaches_the_accuracy(decades, digits):
    high, wanted = 10**decades, 10**-digits
    poles = poles_needed(1.0, high, wanted)
    x = np.geomspace(1, high, 5000)
    assert np.abs(zolotarev(1.0, high, poles)(x) - 1).max() <= wanted + 3e-15
    assert poles == 1 or zolotarev(1.0, high, poles - 1).error > 0.9 * wanted
