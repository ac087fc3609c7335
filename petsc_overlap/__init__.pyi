# The public API: the one list that type checkers, editors and __init__.py all read.

from petsc_overlap.cli.common.problem import Problem as Problem
from petsc_overlap.cli.main import run_solve as run_solve
from petsc_overlap.formats.gauge.files import read_gauge as read_gauge
from petsc_overlap.formats.gauge.files import write_gauge as write_gauge
from petsc_overlap.formats.gauge.matrixmarket import write_hopping_matrix as write_hopping_matrix
from petsc_overlap.formats.stored.spinor import read_spinor as read_spinor
from petsc_overlap.formats.stored.spinor import write_spinor as write_spinor
from petsc_overlap.lattice.gauge import GaugeField as GaugeField
from petsc_overlap.lattice.geometry import Lattice as Lattice
from petsc_overlap.lattice.heatbath import generate_gauge as generate_gauge
from petsc_overlap.lattice.smearing import stout_smear as stout_smear
from petsc_overlap.lattice.sources import make_source as make_source
from petsc_overlap.lowmodes.finding import overlap_modes as overlap_modes
from petsc_overlap.lowmodes.result import OverlapModes as OverlapModes
from petsc_overlap.measure.propagator import Propagator as Propagator
from petsc_overlap.measure.propagator import meson_correlators as meson_correlators
from petsc_overlap.measure.propagator import read_propagator as read_propagator
from petsc_overlap.measure.solving import solve_propagator as solve_propagator
from petsc_overlap.operators.assembled import wilson_matrix as wilson_matrix
from petsc_overlap.operators.wilson import wilson_mat as wilson_mat
from petsc_overlap.overlap.masses import kappa_from_wilson_mass as kappa_from_wilson_mass
from petsc_overlap.overlap.masses import mu_from_rho as mu_from_rho
from petsc_overlap.overlap.masses import quark_mass as quark_mass
from petsc_overlap.overlap.masses import rho_from_mu as rho_from_mu
from petsc_overlap.overlap.masses import rho_from_quark_mass as rho_from_quark_mass
from petsc_overlap.overlap.masses import wilson_mass_from_kappa as wilson_mass_from_kappa
from petsc_overlap.overlap.operator import overlap_mat as overlap_mat
from petsc_overlap.overlap.sign import sign_mat as sign_mat
from petsc_overlap.reports.plots import draw_convergence as draw_convergence
from petsc_overlap.reports.plots import draw_spectrum as draw_spectrum
from petsc_overlap.runtime.errors import ConvergenceError as ConvergenceError
from petsc_overlap.runtime.errors import InputError as InputError
from petsc_overlap.runtime.progress import show_progress as show_progress
from petsc_overlap.solvers.nested_pc import NestedPC as NestedPC
from petsc_overlap.solvers.solver import OverlapSolver as OverlapSolver
from petsc_overlap.solvers.solver import Solution as Solution
from petsc_overlap.solvers.sumr import SUMR as SUMR
from petsc_overlap.solvers.wilson_pc import WilsonPC as WilsonPC
from petsc_overlap.studies.comparison import Comparison as Comparison
from petsc_overlap.studies.comparison import compare_methods as compare_methods
from petsc_overlap.studies.spectrum import Spectrum as Spectrum
from petsc_overlap.studies.spectrum import overlap_spectrum as overlap_spectrum
from petsc_overlap.timing.kernel import Timings as Timings
from petsc_overlap.timing.kernel import time_kernel as time_kernel

__version__: str
