"""The filters of forecasting-aided state estimation.

Wang, Sun and Dinavahi, Robust Forecasting-Aided State Estimation for Power System Against
Uncertainties, 2020.
"""

from jaxtyping import ScalarLike

from jaxdse.filters.core.recursion import Filter
from jaxdse.filters.forecasting.h_infinity import HInfinity, SwitchedHInfinity
from jaxdse.filters.forecasting.holt import ALPHA, BETA, Holt
from jaxdse.filters.forecasting.innovation_gate import InnovationGate
from jaxdse.filters.forecasting.sage_husa import ExponentialSageHusa, SageHusa
from jaxdse.filters.plain.least_squares import LeastSquares


def wls(iterations: int = 5) -> Filter:
    """Static weighted least squares. Each sample's Gauss-Newton starts from the last estimate."""
    return Filter(update=LeastSquares(iterations))


def holt_ekf(holt_alpha: ScalarLike = ALPHA, holt_beta: ScalarLike = BETA) -> Filter:
    """The EKF with Holt's forecast in place of the model's transition."""
    return Filter(prediction=Holt(holt_alpha, holt_beta))


def hekf(
    holt_alpha: ScalarLike = ALPHA,
    holt_beta: ScalarLike = BETA,
    h_infinity_lambda: ScalarLike = 1.0,
) -> Filter:
    """`holt_ekf` with the H-infinity covariance for a fixed attenuation level, and L = I."""
    return Filter(prediction=Holt(holt_alpha, holt_beta), update=HInfinity(h_infinity_lambda))


def ahekf(
    holt_alpha: ScalarLike = ALPHA,
    holt_beta: ScalarLike = BETA,
    sage_husa_b: ScalarLike = 0.98,
    h_infinity_phi: ScalarLike = 0.01,
) -> Filter:
    """The adaptive H-infinity EKF of Wang, Sun and Dinavahi (2020), as published.

    Its R cannot fall, and its switch resets P at nearly every step. See `ahekf_repaired`.
    """
    return Filter(
        prediction=Holt(holt_alpha, holt_beta),
        update=SwitchedHInfinity(h_infinity_phi),
        adaptation=ExponentialSageHusa(sage_husa_b),
    )


def ahekf_repaired(
    holt_alpha: ScalarLike = ALPHA,
    holt_beta: ScalarLike = BETA,
    sage_husa_b: ScalarLike = 0.95,
    gate_phi: ScalarLike = 0.01,
) -> Filter:
    """`ahekf` with R learnt from residuals, and a chi-square gate that acts on the same sample.

    It is an adaptive EKF, and carries no H-infinity guarantee.
    """
    return Filter(
        prediction=Holt(holt_alpha, holt_beta),
        update=InnovationGate(gate_phi, delay=5),
        adaptation=SageHusa(sage_husa_b),
    )
