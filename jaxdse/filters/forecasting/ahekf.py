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
    """Static weighted least squares. Each sample's Gauss-Newton starts from the last estimate.

        x minimises (y − h(x))ᵀ R⁻¹ (y − h(x))        P = (Hᵀ R⁻¹ H)⁻¹

    Schweppe and Wildes, *Power System Static-State Estimation, Part I: Exact Model*, 1970.

    Args:
        iterations: Gauss-Newton steps for each sample, at least 1.
    """
    return Filter(update=LeastSquares(iterations))


def holt_ekf(holt_alpha: ScalarLike = ALPHA, holt_beta: ScalarLike = BETA) -> Filter:
    """The EKF with Holt's forecast in place of the model's transition.

    From the last estimate x and the last forecast x⁻, with the level a and the trend t,

        a′ = α x + (1 − α) x⁻        t ← β (a′ − a) + (1 − β) t        a ← a′
        x⁻ ← a + t                   P⁻ = α² (1 + β)² P + Q

    The covariance takes the last forecast to be exact. Leite da Silva, Do Coutto Filho and de
    Queiroz, *State Forecasting in Electric Power Systems*, 1983.

    Args:
        holt_alpha: α, from 0 to 1. It is how far the forecast's level follows the last estimate.
        holt_beta: β, from 0 to 1. It is how far its trend follows the level's change.
    """
    return Filter(prediction=Holt(holt_alpha, holt_beta))


def hekf(
    holt_alpha: ScalarLike = ALPHA,
    holt_beta: ScalarLike = BETA,
    h_infinity_lambda: ScalarLike = 1.0,
) -> Filter:
    """`holt_ekf` with the H-infinity covariance for a fixed attenuation level, and L = I.

    After Kalman's update,

        P ← (P⁻¹ − I / λ²)⁻¹

    It is a comparator in Wang, Sun and Dinavahi, *Robust Forecasting-Aided State Estimation for
    Power System Against Uncertainties*, 2020.

    Args:
        holt_alpha: α, from 0 to 1. It is how far the forecast's level follows the last estimate.
        holt_beta: β, from 0 to 1. It is how far its trend follows the level's change.
        h_infinity_lambda: λ, the attenuation level, in the states' units. It must exceed every
            deviation in P.
    """
    return Filter(prediction=Holt(holt_alpha, holt_beta), update=HInfinity(h_infinity_lambda))


def ahekf(
    holt_alpha: ScalarLike = ALPHA,
    holt_beta: ScalarLike = BETA,
    sage_husa_b: ScalarLike = 0.98,
    h_infinity_phi: ScalarLike = 0.01,
) -> Filter:
    """The adaptive H-infinity EKF, as published.

    It is `holt_ekf` with running estimates of Q and R, and a switch on P. At the k-th sample,

        Rᵢᵢ ← Rᵢᵢ exp |vᵢ|                     before the gain
        C ← (0.98 C + v vᵀ) / 1.98
        P ← φ² I                               unless S − C is positive definite
        Q ← (1 − d) Q + d (K v vᵀ Kᵀ + P)      d = (1 − b) / (1 − bᵏ)

    Its R cannot fall, and its switch resets P at nearly every step. See `ahekf_repaired`.

    Wang, Sun and Dinavahi, *Robust Forecasting-Aided State Estimation for Power System Against
    Uncertainties*, 2020.

    Args:
        holt_alpha: α, from 0 to 1. It is how far the forecast's level follows the last estimate.
        holt_beta: β, from 0 to 1. It is how far its trend follows the level's change.
        sage_husa_b: b, the forgetting factor, from 0 to 1. About 1 / (1 − b) samples count.
        h_infinity_phi: φ, the bound on each state's deviation, in the states' units. At least 0.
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

    With the residual r = y − h(x) after the update, at the k-th sample,

        P⁻ ← P⁻ + φ² I                         if vᵀ S⁻¹ v passes its 0.999 quantile
        Q ← (1 − d) Q + d (K v vᵀ Kᵀ + P)      d = (1 − b) / (1 − bᵏ)
        Rᵢᵢ ← (1 − d) Rᵢᵢ + d (rᵢ² + (H P Hᵀ)ᵢᵢ)

    The gate waits five samples. This is an adaptive EKF, and carries no H-infinity guarantee. The
    repair is ours, to Wang, Sun and Dinavahi, *Robust Forecasting-Aided State Estimation for Power
    System Against Uncertainties*, 2020.

    Args:
        holt_alpha: α, from 0 to 1. It is how far the forecast's level follows the last estimate.
        holt_beta: β, from 0 to 1. It is how far its trend follows the level's change.
        sage_husa_b: b, the forgetting factor, from 0 to 1. About 1 / (1 − b) samples count.
        gate_phi: φ, the size of a jump, in the states' units.
    """
    return Filter(
        prediction=Holt(holt_alpha, holt_beta),
        update=InnovationGate(gate_phi, delay=5),
        adaptation=SageHusa(sage_husa_b),
    )
