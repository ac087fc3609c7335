"""The convergence bounds of Arnold et al., which hold for every gauge field."""

import math


def decay(krylov: str, rho: float, iteration: int) -> float:
    """2 rho^-k for SUMR's residual and CG's energy norm; MINRES gains a factor every other step."""
    return 2 * rho ** -(iteration // 2 if krylov == "MINRES" else iteration)


def residual_bound(krylov: str, rho: float, iteration: int) -> float:
    """Of |r_k| / |r_0|. For CG it is also that of the error's 2-norm, through cond(D_u)."""
    return decay(krylov, rho, iteration) * ((rho + 1) / (rho - 1) if krylov == "CG" else 1)


def predicted_iterations(krylov: str, rho: float, eps: float) -> int:
    """k(eps, rho), after which the error is below eps |r_0|. The paper misprints a sign in it."""
    steps = math.ceil((math.log(1 / eps) + math.log(2 / (rho - 1))) / math.log(rho))
    return max(steps, 0) * (2 if krylov == "MINRES" else 1)
