"""The text of a command's -help, with its options grouped by topic."""

import re
import textwrap

from petsc_overlap.cli.commands import COMMANDS
from petsc_overlap.cli.common.command import Command
from petsc_overlap.runtime.options import Option

WIDTH, INDENT = 88, " " * 6
# In the order of the help. Each option's name matches the start of exactly one pattern.
TOPICS = {
    "Gauge field": "gauge_(?!fix|output|files)|lattice_(dims|ranks)",
    "Ensemble": "gauge_files|ensemble_",
    "Link smearing and gauge fixing": "stout_|smear_|gauge_fix",
    "Wilson flow": "flow_",
    "Dirac operator": "wilson_|lattice_(bc|phases)|overlap_(rho|mu)",
    "Sign function": "sign_",
    "Source": "source_",
    "Sink and contractions": "sink_|low_mode_|propagator_mixed",
    "Solver": "ksp_|overlap_(system|form|chiral|relax|mixed|recycle)|propagator_(?!file|mixed)",
    "Preconditioner": "pc_",
    "Low modes of the overlap operator": "overlap_modes",
    "Three-point functions": "three_point_",
    "Noise and its estimates": "noise_|density_|(loops|index)_(?!file)",
    "Markov chain": "hmc_",
    "Analysis": "analyse_",
    "Comparison": "compare_",
    "Spectrum": "spectrum_(?!vectors)|eps_",
    "Benchmark and forecast": "bench_",
    "Output": "(gauge|matrix)_output|"
    "(solution|propagator|loops|index|spectrum_vectors|pyerrors|gvar|report|plot)_file",
}
OPTIONS_FILE = "Read options from this file, or from a shipped one such as sumr.opts."


def help_text(command: Command) -> str:
    """What comes before PETSc's own help."""
    blocks = [
        f"usage: petsc-overlap {command.name} [options]",
        COMMANDS[command.name],
        "General:\n" + _entry("options_file PATH", OPTIONS_FILE),
    ]
    for topic, pattern in TOPICS.items():
        options = [o for o in (*command.options, *command.prefixed) if re.match(pattern, o.name)]
        if options:
            blocks.append("\n".join([f"{topic}:", *map(_option_entry, options)]))
    return "\n\n".join([*blocks, "PETSc's and SLEPc's options follow.\n"])


def _option_entry(option: Option) -> str:
    default = f"(default: {option.default_text or str(option.default).lower()})"
    entry = _entry(f"{option.name} {option.kind.placeholder}", option.help)
    fits = len(f"{entry.splitlines()[-1]} {default}") <= WIDTH
    return entry + (" " if fits else f"\n{INDENT}") + default


def _entry(heading: str, text: str) -> str:
    lines = textwrap.wrap(text, WIDTH - len(INDENT), break_on_hyphens=False)
    return f"\n{INDENT}".join([f"  -{heading}", *lines])
