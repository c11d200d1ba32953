"""The filters of the textbooks."""

from jaxtyping import ScalarLike

from jaxdse.filters.core.moments import Cubature, Unscented
from jaxdse.filters.core.recursion import Filter
from jaxdse.filters.plain.iterated import Iterated


def ekf() -> Filter:
    """The extended Kalman filter, with Jacobians by forward mode."""
    return Filter()


def iterated_ekf(iterations: int = 3) -> Filter:
    """The EKF, linearising h again about each new estimate. One iteration is the EKF."""
    return Filter(update=Iterated(iterations))


def ukf(alpha: ScalarLike = 1.0, beta: ScalarLike = 2.0, kappa: ScalarLike | None = 0.0) -> Filter:
    """The unscented Kalman filter. `kappa=None` stands for 3 - n."""
    return Filter(moments=Unscented(alpha, beta, kappa))


def ckf() -> Filter:
    """The cubature Kalman filter."""
    return Filter(moments=Cubature())
