"""How a tolerance is shared among the errors that make it up.

A solve has converged only if its true residual plus the bound on that residual's own error meets
the target. So these shares decide the speed, and never the correctness. The shares of one whole
add up to less than 1. All are chosen, and benchmarks/methods.py shows the effect of a change.
"""

# One sign application. The multishift CG has what the rational approximation leaves.
RATIONAL_SHARE = 0.25
SINGLE_TAIL_SHARE = 0.25  # of the CG's part, for rounding once it goes on in single precision
DROPPED_SHIFTS_SHARE = 0.2  # of the CG's part, for all shifts that it drops

# One correction: the KSP's own residual, and the inexact sign functions in its products.
KSP_SHARE, SIGN_SHARE = 0.85, 0.1
# A preconditioned solve has few products, and each errs about five times less than its bound.
PRECONDITIONED_SIGN_SHARE = 1.5
# The same in the search space of many masses, and the error of solving on the low modes there.
MULTIMASS_SIGN_SHARE, LOW_MODES_SHARE = 0.7, 1.0

# The error of the true residual itself. A check that updates the last one adds to its error, so
# after UNCERTAINTY_SHARE the residual is computed afresh. That keeps the sum below 1 - KSP_SHARE.
CHECK_SHARE, UNCERTAINTY_SHARE = 0.035, 0.075
# For many masses at once: one mass rarely meets the errors of all the vectors that they share.
MULTIMASS_CHECK_SHARE, MULTIMASS_UNCERTAINTY_SHARE = 0.1, 0.3
SLICE_CHECK_SHARE = 0.05  # of the smallest time slice's target
MODE_CHECK_SHARE = 0.05  # of the tolerance of an overlap mode
