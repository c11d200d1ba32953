"""The filters of the textbooks."""

from jaxtyping import ScalarLike

from jaxdse.filters.core.moments import Cubature, Unscented
from jaxdse.filters.core.recursion import Filter
from jaxdse.filters.plain.iterated import Iterated


def ekf() -> Filter:
    """The extended Kalman filter, with Jacobians by forward mode.

    With F and H the Jacobians of f at the last estimate and of h at the prediction,

        x⁻ = f(x)          P⁻ = F P Fᵀ + Q
        v = y − h(x⁻)      S = H P⁻ Hᵀ + R       K = P⁻ Hᵀ S⁻¹
        x = x⁻ + K v       P = (I − K H) P⁻

    On a linear model it is the filter of Kalman, *A New Approach to Linear Filtering and Prediction
    Problems*, 1960.
    """
    return Filter()


def iterated_ekf(iterations: int = 3) -> Filter:
    """The EKF, linearising h again about each new estimate.

    From x₀ = x⁻, with the slope Hᵢ and the gain Kᵢ taken at xᵢ,

        xᵢ₊₁ = x⁻ + Kᵢ (y − h(xᵢ) − Hᵢ (x⁻ − xᵢ))

    Bell and Cathey, *The Iterated Kalman Filter Update as a Gauss-Newton Method*, 1993.

    Args:
        iterations: At least 1, which is the EKF.
    """
    return Filter(update=Iterated(iterations))


def ukf(alpha: ScalarLike = 1.0, beta: ScalarLike = 2.0, kappa: ScalarLike | None = 0.0) -> Filter:
    """The unscented Kalman filter, which passes 2n + 1 points through f and h.

    With Lᵢ the columns of the covariance's Cholesky factor, and c = α² (n + κ),

        x̄ ± √c Lᵢ    each has the weight 1 / (2c)
        x̄            has 1 − n / c in the mean, and 1 − α² + β more in the covariance

    The points are drawn afresh after Q is added, and Kalman's update follows. Julier, *The Scaled
    Unscented Transformation*, 2002.

    Args:
        alpha: α, above 0, which scales how far out the points lie.
        beta: β, at least 0. Two suits a Gaussian.
        kappa: κ, above −n. None stands for 3 − n.
    """
    return Filter(moments=Unscented(alpha, beta, kappa))


def ckf() -> Filter:
    """The cubature Kalman filter, which passes 2n points through f and h.

    With Lᵢ the columns of the covariance's Cholesky factor,

        x̄ ± √n Lᵢ    each has the weight 1 / (2n)

    The points are drawn afresh after Q is added, and Kalman's update follows. Arasaratnam and
    Haykin, *Cubature Kalman Filters*, 2009.
    """
    return Filter(moments=Cubature())
