"""mypy sees the public API from a user's program, outside the checkout."""

import re

from launch import python

RIGHT = """
import petsc_overlap as po
from petsc_overlap import Propagator

gauge: po.GaugeField = po.read_gauge("conf")[0]
sign = po.sign_mat(po.wilson_mat(gauge, kappa=0.2))
propagator: Propagator = po.solve_propagator(sign, [0.1, 0.2], file="p.h5")
done: bool = propagator.converged and po.overlap_spectrum(sign, 1.1).index == 0
pion = po.meson_correlators(propagator, 0.1)["pseudoscalar"]
"""
WRONG = """import petsc_overlap as po
po.wilson_mat("x")
po.solve_propagators
po.read_propagator("p.h5").true_residual
text: str = po.rho_from_mu(0.1)
"""


def test_a_right_program_passes_and_each_mistake_is_found(tmp_path):
    (tmp_path / "right.py").write_text(RIGHT)
    (tmp_path / "wrong.py").write_text(WRONG)
    line = ["-m", "mypy", "--cache-dir", "/dev/null", "right.py", "wrong.py"]
    errors = re.findall(r"^(\S+):(\d+): error", python(*line, cwd=tmp_path, status=1).stdout, re.M)
    assert errors == [("wrong.py", str(number)) for number in (2, 3, 4, 5)]
