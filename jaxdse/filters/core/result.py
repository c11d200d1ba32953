"""What a run hands back."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxdse._errors import InputError, notify, unknown
from jaxdse._summary import Summarised, Summary
from jaxdse.filters.core.dataframes import by_sample, by_state
from jaxdse.filters.core.model import Gaussian
from jaxdse.filters.core.parameters import is_concrete
from jaxdse.filters.core.status import Status

if TYPE_CHECKING:
    import pandas as pd

DEFAULT = ("mean", "cov", "loglik", "nis")
_LEFT_OUT: Any = None


class Result(eqx.Module, Summarised):
    """The estimates of one record, or with one more axis in front, of a batch.

    A field that `keep` did not name is None. From a failed step on, the rows are not to be used.

    Attributes:
        status: Whether the run succeeded, and if not, the step and a remedy. Always kept.
        final: The belief after the last sample: the prior of a record that follows. Always kept.
        mean: The estimates.
        cov: Their covariances.
        var: The diagonals of `cov`, for less memory. `sd` is the root of either.
        loglik: The log-likelihood of the whole record.
        step_loglik: That of each sample, given those before it.
        nis: The normalised innovation squared. Its mean should be the number of channels read.
        innovation: Each sample less its prediction, and zero where it is missing.
        innovation_var: The variance that each innovation should have.
        predicted_mean: The estimates before each sample.
        predicted_cov: Their covariances.
        diagnostics: Whatever the filter's parts report, by name, with time first.
    """

    status: Status
    final: Gaussian = _LEFT_OUT
    mean: Float[Array, "*batch T n"] = _LEFT_OUT
    cov: Float[Array, "*batch T n n"] = _LEFT_OUT
    var: Float[Array, "*batch T n"] = _LEFT_OUT
    loglik: Float[Array, "*batch"] = _LEFT_OUT
    step_loglik: Float[Array, "*batch T"] = _LEFT_OUT
    nis: Float[Array, "*batch T"] = _LEFT_OUT
    innovation: Float[Array, "*batch T m"] = _LEFT_OUT
    innovation_var: Float[Array, "*batch T m"] = _LEFT_OUT
    predicted_mean: Float[Array, "*batch T n"] = _LEFT_OUT
    predicted_cov: Float[Array, "*batch T n n"] = _LEFT_OUT
    diagnostics: dict[str, Array] = _LEFT_OUT

    @property
    def sd(self) -> Float[Array, "*batch T n"]:
        """The standard deviation of each estimate."""
        if self.var is not None:
            return jnp.sqrt(jnp.maximum(self.var, 0))
        if self.cov is None:
            raise InputError('Standard deviations need "var" or "cov" in keep.')
        return jnp.sqrt(jnp.maximum(jnp.diagonal(self.cov, axis1=-2, axis2=-1), 0))

    def to_dataframe(
        self, time: ArrayLike | None = None, states: Sequence[str] | None = None
    ) -> "pd.DataFrame":
        """A row for each sample: each state, its deviation as `NAME_sd`, and `nis` if it was kept.

        A batch has the record's number as an outer level of the index. From a failed step on, the
        rows are NaN.

        Args:
            time: The index: seconds, dates, or the index of the table that held the samples.
            states: Their names. The default is x0, x1 and so on.

        Example:
            ```python
            out.to_dataframe(time=table.index, states=["angle", "speed"]).plot(y="angle")
            ```
        """
        if self.mean is None:
            raise InputError('A table needs "mean" in keep.')
        sd = None if self.var is None and self.cov is None else self.sd
        return by_sample(self.mean, sd, self.nis, self.status, time, states)

    def _summary(self) -> Summary:
        if not is_concrete(self):
            return Summary(["A result that is being traced."])
        kept = [name for name in OUTPUTS[2:] if getattr(self, name) is not None]
        lines = [self.status.message, f"Kept: {', '.join(kept) or 'only the final belief'}."]
        if self.mean is not None:
            *batch, samples, states = self.mean.shape
            records = f"{math.prod(batch)} records of " if batch else ""
            lines.insert(0, f"{records}{samples} samples, {states} states.")
        scores = {"Log-likelihood": self.loglik, "Mean NIS": self.nis}
        held = np.asarray(self.status.ok)
        for name, values in scores.items():
            if values is not None and held.any():
                lines.append(f"{name}: {np.asarray(values)[held].mean():.5g}")
        if self.final is None or held.ndim or not held:
            return Summary(lines)
        return Summary(lines, by_state(self.final))


OUTPUTS = tuple(Result.__dataclass_fields__)


def outputs(keep: Sequence[str]) -> tuple[str, ...]:
    """The names in `keep`, checked, in an order that does not make `jit` compile again."""
    keep = [keep] if isinstance(keep, str) else list(keep)
    for name in keep:
        if name not in OUTPUTS:
            raise unknown("output", name, OUTPUTS)
    return tuple(name for name in OUTPUTS if name in keep)


def reported(result: Result) -> Result:
    """Tell the user of a failure, unless a transformation is tracing and none can be seen."""
    if is_concrete(result.status) and np.asarray(result.status.code).any():
        notify(result.status.message)
    return result
