"""petsc-overlap spectrum"""

from pathlib import Path

import numpy as np

from petsc_overlap.cli import report
from petsc_overlap.cli.command import Command
from petsc_overlap.cli.problem import PROBLEM_OPTIONS, load_operator, rehearse_sign
from petsc_overlap.formats.stored.eigenpairs import write_eigenpairs
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.overlap.operator import wilson_of, wilson_sign
from petsc_overlap.reports import plots
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.options import PATH, SWITCH, Option, choice, count, number
from petsc_overlap.runtime.ranks import Comm
from petsc_overlap.runtime.vectors import COMPLEX_BUILD_COMMAND, COMPLEX_PETSC
from petsc_overlap.spectral.eigensolver import rehearse_eigensolver
from petsc_overlap.studies.chiral_blocks import block_pairs
from petsc_overlap.studies.overlap_spectrum import overlap_spectrum
from petsc_overlap.studies.statements import violations
from petsc_overlap.studies.wilson_spectrum import Eigenpairs, m_spectrum, q_spectrum

MOST_SITES = 512
RANGE = Option(
    "spectrum_range", choice("ends", "all"), f"all takes at most {MOST_SITES} sites", "ends"
)
COUNT = Option(
    "eps_nev", count(1, 1000), "low eigenvalues of each chiral block, beyond its zero modes", 4
)
WITH_M = Option("spectrum_wilson_m", SWITCH, "include M, which no bound needs", True)
TOLERANCE = Option("spectrum_tol", number(0, 1), "the violation that a statement may show", 1e-6)
VECTORS_FILE = Option("spectrum_vectors_file", PATH, "the eigenpairs as HDF5")
SIGNS_FOR_ENDS = 800
SIGN_TOLERANCE = 1e-12


def _rehearse(comm: Comm) -> None:
    for prefix in "", "top_", "m_", "q_":
        rehearse_eigensolver(comm, prefix)
    rehearse_sign(comm)


def _admit(lattice: Lattice) -> None:
    if RANGE.get() == "all" and lattice.volume > MOST_SITES:
        raise InputError(
            f"-spectrum_range all takes dense matrices, and at most {MOST_SITES} sites "
            f"(4x4x4x8); this lattice has {lattice.volume}"
        )


def _run(comm: Comm) -> str | None:
    if not COMPLEX_PETSC:
        raise InputError(f"spectrum needs a PETSc with complex scalars: {COMPLEX_BUILD_COMMAND}")
    report.require_outputs(comm, VECTORS_FILE)
    operator = load_operator(comm, _admit, spinors=130 + 10 * COUNT.get())
    report.print_rows(comm, operator.summary())
    sign, rho, whole = wilson_sign(operator.sign()), operator.rhos[0], RANGE.get() == "all"
    sign.set_up(3 * sign.q.global_size if whole else SIGNS_FOR_ENDS)
    sign.tol = sign.tol or SIGN_TOLERANCE
    pairs = {"M": m_spectrum(wilson_of(sign), whole)} if WITH_M.get() else {}
    pairs["Q"] = q_spectrum(sign, whole)
    blocks = [block_pairs(sign, c, None if whole else COUNT.get()) for c in (1, -1)]
    spectrum = overlap_spectrum(sign, rho, blocks, VECTORS_FILE.given())
    pairs |= spectrum.pairs
    tolerance = TOLERANCE.get()
    statements = [
        {
            "statement": text,
            "violation": value,
            "margin": tolerance - value,
            "holds": bool(value <= tolerance),
        }
        for text, value in violations(sign, rho, blocks, spectrum, whole).items()
    ]
    positive, negative = (block.zero_modes for block in blocks)
    results = {
        **{option.name: option.get() for option in (RANGE, COUNT, TOLERANCE)},
        "abs_q_min": np.abs(pairs["Q"].values).min(),
        "abs_q_max": np.abs(pairs["Q"].values).max(),
        "zero_modes": {"positive_chirality": positive, "negative_chirality": negative},
        "index": positive - negative,
        "bounds_hold": all(entry["holds"] for entry in statements),
        "statements": statements,
        "eigenvalues": {name: found.values for name, found in pairs.items()},
        "residuals": {name: found.residuals for name, found in pairs.items()},
    }
    results = report.new_report(comm, "spectrum", operator.settings(), sign.settings(), results)
    _print(comm, results, pairs, statements)
    if VECTORS_FILE.given():
        kept = {
            n: (p.values, p.vectors, p.residuals) for n, p in pairs.items() if p.vectors is not None
        }
        write_eigenpairs(Path(VECTORS_FILE.get()), operator.lattice, results, kept)
    report.publish(comm, results, plots.spectrum_figure)
    failed = [str(entry["statement"]) for entry in statements if not entry["holds"]]
    return f"{len(failed)} statements fail, the first: {failed[0]}" if failed else None


def _print(
    comm: Comm,
    results: report.Report,
    pairs: dict[str, Eigenpairs],
    statements: list[report.Report],
) -> None:
    positive, negative = results["zero_modes"].values()
    modes = f"{positive} of chirality +1, {negative} of chirality -1: index {results['index']}"
    report.print_rows(comm, {"sign function": report.sign_summary(results), "zero modes": modes})
    rows = []
    for name, found in pairs.items():
        size = found.values.real if name in ("M", "D_u") else np.abs(found.values)
        ends = [
            (f"{found.values[i]:.8g}", f"{found.residuals[i]:.0e}")
            for i in (size.argmin(), size.argmax())
        ]
        rows.append([name, len(size), *ends[0], *ends[1]])
    report.print_table(
        comm, ["operator", "found", "low end", "residual", "high end", "residual"], rows
    )
    rows = [
        [s["statement"], f"{s['violation']:.1e}", "holds" if s["holds"] else "FAILS"]
        for s in statements
    ]
    report.print_table(
        comm, ["statement", f"violation (limit {TOLERANCE.get():g})", "verdict"], rows
    )


OWN_OPTIONS = (RANGE, COUNT, WITH_M, TOLERANCE, VECTORS_FILE, report.REPORT_FILE, report.PLOT_FILE)
COMMAND = Command("spectrum", (*PROBLEM_OPTIONS, *OWN_OPTIONS), _rehearse, _run)
