"""Whether a run went through, and if not, where it stopped and what to try."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

_MESSAGES = (
    "The run succeeded.",
    "The prediction is not finite at step {step}. Look for NaN in u, shorten the steps that f "
    "takes if it is unstable, and check that Q and the prior's covariance are semidefinite.",
    "The predicted measurement is not finite at step {step}. Check that h and its derivative are "
    "defined at the predicted state, that u holds no NaN and that y holds no infinity.",
    "The update is not finite at step {step}: the innovation's covariance is singular or "
    "indefinite. Give every channel a positive variance in R.",
    "A variance is negative at step {step}. Add process noise, use float64, and choose settings "
    "that keep the covariance positive, such as kappa >= 0 in an unscented filter.",
    "The smoother is not finite at step {step}: the predicted covariance is indefinite. Add a "
    "little process noise to every state.",
    "Precision is lost at step {step}: beside variances so much larger than the sensors' noise, "
    "rounding erases the small ones. Give the prior smaller variances, or run in square-root form, "
    "with dataclasses.replace(filter, square_root=True).",
)


class Status(eqx.Module):
    """A result code and the first step that failed (-1 if none did), for each run of a batch.

    It compares equal to its code: `out.status == dse.Status.OK`.

    Attributes:
        code: One of the constants below.
        step: The first that failed, from 0. The rows from there on are not to be used.
        OK: The run succeeded.
        PREDICTION_NOT_FINITE: An unstable step of f, NaN in u, or an indefinite Q or prior.
        MEASUREMENT_NOT_FINITE: h is undefined at the prediction, or a sample is infinite.
        UPDATE_NOT_FINITE: The innovation's covariance is singular.
        NEGATIVE_VARIANCE: Most often from a negative sigma-point weight, or from float32.
        SMOOTHER_NOT_FINITE: A predicted covariance is indefinite.
        PRECISION_LOST: The variances are so large that rounding erases what the sensors tell.
    """

    code: Int[Array, "*batch"]
    step: Int[Array, "*batch"]

    OK: ClassVar[int] = 0
    PREDICTION_NOT_FINITE: ClassVar[int] = 1
    MEASUREMENT_NOT_FINITE: ClassVar[int] = 2
    UPDATE_NOT_FINITE: ClassVar[int] = 3
    NEGATIVE_VARIANCE: ClassVar[int] = 4
    SMOOTHER_NOT_FINITE: ClassVar[int] = 5
    PRECISION_LOST: ClassVar[int] = 6

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether the run succeeded."""
        return self.code == Status.OK

    @property
    def message(self) -> str:
        """What went wrong, and a remedy."""
        codes, steps = np.ravel(self.code), np.ravel(self.step)
        failed = np.flatnonzero(codes)
        if not failed.size:
            return "Every run succeeded." if self.code.ndim else _MESSAGES[Status.OK]
        first = _MESSAGES[codes[failed[0]]].format(step=steps[failed[0]])
        count = f"{failed.size} of {codes.size} runs failed. Run {failed[0]}: "
        return count + first if self.code.ndim else first

    def __str__(self) -> str:
        return self.message

    def __int__(self) -> int:
        return int(self.code)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.code, dtype)

    def __eq__(self, other: Any) -> Any:
        return self.code == (other.code if isinstance(other, Status) else other)

    def __ne__(self, other: Any) -> Any:
        return ~(self == other)


def succeeded() -> Status:
    return Status(jnp.int32(Status.OK), jnp.int32(-1))


def record(status: Status, step: Int[Array, ""], passed: dict[int, Bool[Array, ""]]) -> Status:
    """The status after a step's checks, by code. The first failure of a run is the one kept."""
    code = jnp.int32(Status.OK)
    for failure, is_fine in reversed(passed.items()):
        code = jnp.where(is_fine, code, failure)
    is_first = status.ok & (code != Status.OK)
    return Status(jnp.where(is_first, code, status.code), jnp.where(is_first, step, status.step))
