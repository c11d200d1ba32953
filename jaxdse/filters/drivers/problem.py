"""The arguments of a run: converted, checked, and split by what differs between records."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jaxtyping import Array, Float, PyTree

from jaxdse._config import require_precision
from jaxdse._errors import InputError, unknown
from jaxdse.filters.core.model import Gaussian, Model
from jaxdse.filters.core.noise import with_noise
from jaxdse.filters.core.recursion import Filter
from jaxdse.filters.drivers import checks, forms
from jaxdse.numerics.arrays import in_precision, inputs, recorded_inputs, samples

_MAY_DIFFER = ("filter", "model", "prior", "u")


class Problem(NamedTuple):
    """What `run` is given, in JAX's arrays."""

    filter: Filter
    model: Model
    prior: Gaussian
    y: Float[Array, "*batch T m"]
    u: PyTree

    def in_form(self, square_root: bool | None) -> "Problem":
        return self._replace(filter=forms.in_form(self.filter, square_root))


class Batch(NamedTuple):
    """A problem in two halves, which `eqx.combine` joins. `own` has a row for each record."""

    own: Problem
    shared: Problem


def converted(filter: Filter, model: Model, prior: Gaussian, y: Any, u: PyTree) -> Problem:
    """Every driver's way in."""
    require_precision()
    checks.check_kinds(filter, model, prior)
    if y is None:  # a live filter's start
        u = inputs(u)
    else:
        y, u = samples(y), recorded_inputs(u)
    return Problem(in_precision(filter), model_in_precision(model), in_precision(prior), y, u)


def model_in_precision(model: Model) -> Model:
    """The arrays in a model's functions keep the type that their author chose."""
    noises = {name: getattr(model, name) for name in ("Q", "R")}
    return with_noise(
        model, {name: in_precision(x) for name, x in noises.items() if not callable(x)}
    )


def check(problem: Problem) -> None:
    filter, model, prior, y, u = problem
    first_input = checks.check_record(model, prior, jax.numpy.shape(y), u)
    checks.check_values(filter, model, prior, first_input)


def split_by_seed(problem: Problem, per_seed: Sequence[str]) -> Batch:
    """The problem of many records, checked on the first of them."""
    shape = jax.numpy.shape(problem.y)
    if len(shape) != 3 or not shape[0]:
        raise InputError(f"ys has shape {shape}, but it must be (B, T, m). One record is [y].")
    per_seed = [per_seed] if isinstance(per_seed, str) else per_seed
    for name in per_seed:
        if name not in _MAY_DIFFER:
            raise unknown("argument in per_seed", name, _MAY_DIFFER)
        _check_rows(name, getattr(problem, name), shape)
    is_own: dict[str, Any] = {name: name in per_seed and eqx.is_array for name in _MAY_DIFFER}
    batch = Batch(*eqx.partition(problem, Problem(y=eqx.is_array, **is_own)))  # type: ignore[arg-type]
    check(eqx.combine(jax.tree.map(lambda x: x[0], batch.own), batch.shared))
    return batch


def _check_rows(name: str, tree: PyTree, ys_shape: tuple[int, ...]) -> None:
    for path, leaf in jax.tree.leaves_with_path(eqx.filter(tree, eqx.is_array)):
        if leaf.shape[:1] != ys_shape[:1]:
            raise InputError(
                f"{name}{jax.tree_util.keystr(path)} has shape {leaf.shape}, but ys has shape "
                f"{ys_shape}: per_seed asks for one row for each record."
            )
