"""The Rauch-Tung-Striebel smoother, for any moment rule."""

import dataclasses
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxdse._errors import InputError
from jaxdse.filters.drivers import drive, result_of, scan_record
from jaxdse.filters.filter import Filter
from jaxdse.filters.model import Gaussian, Model
from jaxdse.filters.result import DEFAULT, Result
from jaxdse.filters.status import Status, record
from jaxdse.numerics import linalg, loops
from jaxdse.numerics.angles import difference

_NEEDED = ("mean", "cov", "predicted_mean", "predicted_cov", "cross")


def smooth(
    filter: Filter,
    model: Model,
    prior: Gaussian,
    y: Float[ArrayLike, "T m"],
    u: PyTree = None,
    *,
    keep: Sequence[str] = DEFAULT,
) -> Result:
    """Estimate each state from the whole record. The arguments are those of `run`.

    `mean`, `cov` and `var` are smoothed. The other fields are those of the forward pass.
    """
    return drive(_smooth, filter, model, prior, y, u, keep)


@eqx.filter_jit
def _smooth(
    filter: Filter, model: Model, prior: Gaussian, y: Array, u: PyTree, keep: tuple, limit: int
) -> Result:
    state, rows = scan_record(filter, model, prior, y, u, keep + _NEEDED, limit)
    if rows["cross"] is None:
        raise InputError(f"A filter with {type(filter.prediction).__name__} cannot be smoothed.")

    def look_back(later: Gaussian, step: tuple) -> tuple[Gaussian, Gaussian]:
        filtered, predicted, cross = step
        gain = linalg.solve(predicted.cov, cross.T).T
        mean = filtered.mean + gain @ difference(later.mean, predicted.mean, model.state_angles)
        cov = linalg.symmetric(filtered.cov + gain @ (later.cov - predicted.cov) @ gain.T)
        return Gaussian(mean, cov), later

    filtered = Gaussian(rows["mean"], rows["cov"])
    before = jax.tree.map(lambda x, xs: jnp.concatenate([x[None], xs[:-1]]), prior, filtered)
    steps = before, Gaussian(rows["predicted_mean"], rows["predicted_cov"]), rows["cross"]
    _, smoothed = loops.scan(look_back, state.belief, steps, reverse=True, limit=limit)

    var = jnp.diagonal(smoothed.cov, axis1=1, axis2=2)
    broken = jnp.sum(~jnp.isfinite((smoothed.mean + var).sum(axis=1)), dtype=jnp.int32)
    status = record(state.status, broken - 1, {Status.SMOOTHER_NOT_FINITE: broken == 0})
    rows |= {"mean": smoothed.mean, "cov": smoothed.cov, "var": var}
    return result_of(dataclasses.replace(state, status=status), rows, keep)
