"""The one model of memory, of work and of errors, for admission, planning and forecasts.

No program fits its constants. Each is of one of three kinds:
- derived: it follows from the arrays that the code holds, or from a formula;
- estimated: a round number that was adjusted to measured runs. A script of benchmarks/ that is
  named beside it repeats such runs, and shows their totals but not the constant itself;
- chosen: a margin or a limit that no measurement decides.
None of them decides whether a result is right.
"""
