"""Everything that can be found wrong with a problem before it is compiled."""

from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from jaxdse._errors import InputError
from jaxdse.filters.core.model import Gaussian, Model
from jaxdse.filters.core.parameters import is_concrete
from jaxdse.filters.core.recursion import Filter, stages

_KINDS = {"filter": Filter, "model": Model, "prior": Gaussian}
_NEEDS_NUMBERS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


def check_kinds(*arguments: Any) -> None:
    """Of a filter, a model and perhaps a prior."""
    for (name, kind), value in zip(_KINDS.items(), arguments, strict=False):
        if not isinstance(value, kind):
            hint = " Call it first, as in ekf()." if kind is Filter and callable(value) else ""
            raise InputError(f"{name} must be a {kind.__name__}, not {type(value).__name__}.{hint}")


def check_inputs(u: PyTree, y_shape: tuple[int, ...]) -> None:
    for path, leaf in jax.tree.leaves_with_path(u):
        if np.shape(leaf)[:1] != y_shape[:1]:
            raise InputError(
                f"u{jax.tree_util.keystr(path)} has shape {np.shape(leaf)}, but y has shape "
                f"{y_shape}: every array in u needs one row for each sample."
            )


def _result_of(name: str, function: Callable, x: Array, u: PyTree) -> Any:
    """The shape of what one of the user's functions returns."""
    try:
        return jax.eval_shape(lambda x, u: function(x, u), x, u)
    except (TypeError, ValueError) as error:
        if not any(isinstance(e, _NEEDS_NUMBERS) for e in (error, error.__cause__)):
            raise
        raise InputError(
            f"{name} needs the numbers in x or u, but JAX calls it with placeholders. Write it "
            "with jax.numpy in place of NumPy or math, and with jnp.where in place of if."
        ) from error


def count_channels(model: Model, prior: Gaussian, u: PyTree, samples: tuple | None = None) -> int:
    """Check the shapes of a model against each other. `u` is one step's, `samples` y's shape."""
    x = prior.mean
    if x.ndim != 1 or not x.size or prior.cov.shape != x.shape * 2:
        raise InputError(
            f"The prior's mean has shape {x.shape} and its covariance {prior.cov.shape}, "
            "but they must be (n,) and (n, n)."
        )
    moved = _result_of("f", model.transition, x, u)
    read = _result_of("h", model.readings, x, u)
    if moved.shape != x.shape:
        raise InputError(f"f returns shape {moved.shape} for a state of shape {x.shape}.")
    if read.ndim != 1:
        raise InputError(f"h returns shape {read.shape}, but it must return a vector, (m,).")
    _check_noise("Q", model, x, u, size=x.size, samples=samples)
    _check_noise("R", model, x, u, size=read.size, samples=samples)
    _check_indices("angles", model.angles, read.size)
    _check_indices("state_angles", model.state_angles, x.size)
    _check_indices("unknown_inputs", dict(model.unknown_inputs).values(), x.size)
    return read.size


def _check_noise(
    name: str, model: Model, x: Array, u: PyTree, size: int, samples: tuple | None
) -> None:
    noise = getattr(model, name)
    allowed: list[tuple] = [(size, size)]
    if callable(noise):
        method = model.process_noise if name == "Q" else model.sensor_noise
        shape = _result_of(name, method, x, u).shape
    else:
        shape = noise.shape
        steps = (samples or shape)[:1]  # a live filter takes any number of them
        allowed.append((*steps, size, size))
    if shape not in allowed:
        source = "the state" if name == "Q" else "h"
        record = f" and y has shape {samples}" if samples else ""
        wanted = " or ".join(map(str, allowed if samples else allowed[:1]))
        raise InputError(
            f"{name} has shape {shape}, but {source} gives shape {(size,)}{record}, "
            f"so it must be {wanted}."
        )


def _check_indices(name: str, indices: Iterable[int], size: int) -> None:
    for index in indices:
        if not 0 <= index < size:
            raise InputError(f"{name} holds the index {index}, outside 0 to {size - 1}.")


@eqx.filter_jit  # so that a problem seen before is not traced again
def check_record(model: Model, prior: Gaussian, y_shape: tuple[int, ...], u: PyTree) -> PyTree:
    """Check the shapes of a whole record, and return its first input."""
    if len(y_shape) != 2 or not y_shape[0]:
        channels = "m" if callable(model.R) or not model.R.shape else model.R.shape[-1]
        raise InputError(
            f"y has shape {y_shape}, but it must be (T, {channels}): a row for each sample, even "
            f"if there is one sample or one channel, such as (1, {channels})."
        )
    check_inputs(u, y_shape)
    first = jax.tree.map(lambda x: x[0], u)
    channels = count_channels(model, prior, first, y_shape)
    if channels != y_shape[1]:
        raise InputError(f"y has shape {y_shape}, but h returns shape ({channels},).")
    return first


def check_values(filter: Filter, model: Model, prior: Gaussian, u: PyTree) -> None:
    """What can be seen in the numbers that no transformation hides. `u` is one step's."""
    for name, cov in (("Q", model.Q), ("R", model.R), ("The prior's covariance", prior.cov)):
        if eqx.is_array(cov) and is_concrete(cov):
            _check_covariance(name, np.asarray(cov))
    with filter._snapshot.restored(), model._snapshot.restored():
        for stage in stages(filter):
            stage.check_model(model, prior, u)


def _check_covariance(name: str, cov: np.ndarray) -> None:
    if cov.ndim < 2 or cov.shape[-1] != cov.shape[-2]:
        return  # the check of shapes has the better message
    variances = np.diagonal(cov, axis1=-2, axis2=-1)
    if (variances < 0).any():
        raise InputError(f"{name} has a negative variance, {variances.min():g}.")
    scale = np.sqrt(variances[..., :, None] * variances[..., None, :])
    with np.errstate(invalid="ignore"):
        if (np.abs(cov - cov.mT) > 1e-4 * scale + 1e-12 * np.abs(cov).max()).any():
            raise InputError(f"{name} is not symmetric. Is it a factor of the covariance?")
