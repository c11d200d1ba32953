"""A model's unknown inputs, and whether one sample can show them all: rank(H G) = p."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxdse._errors import InputError
from jaxdse.filters.core.model import Gaussian, Model
from jaxdse.filters.core.parameters import is_concrete
from jaxdse.numerics.jacobians import jacobian, sparsity

_DEPENDENT = 1e-9


def input_columns(model: Model, belief: Gaussian) -> Float[np.ndarray, "n p"]:
    """The columns of the identity that belong to the unknown inputs."""
    if not model.unknown_inputs:
        raise InputError(
            "This filter needs a model with unknown inputs. Make them states that f holds "
            'constant, and name them, as in Model(..., unknown_inputs={"force": 2}).'
        )
    eye = np.eye(len(belief.mean), dtype=belief.mean.dtype)
    return eye[:, [index for _, index in model.unknown_inputs]]


def _readings(model: Model, x: Array, u: PyTree) -> Float[Array, " 2*m"]:
    """What is read of a state at once, and what is read of it one step later."""
    return jnp.concatenate([model.readings(x, u), model.readings(model.transition(x, u), u)])


@eqx.filter_jit
def _slopes(model: Model, prior: Gaussian, u: PyTree) -> Float[Array, "2*m n"]:
    # Off the mean, where a slope is often zero by symmetry.
    x = prior.mean + jnp.sqrt(jnp.diagonal(prior.cov)) / 8
    return jacobian(lambda x: _readings(model, x, u), x)


def check_rank(model: Model, prior: Gaussian, u: PyTree) -> None:
    """Refuse a model with an input that the next sample does not show apart from the others."""
    columns = input_columns(model, prior)
    if is_concrete((model, prior, u)):
        slopes = np.asarray(_slopes(model, prior, u))
    else:  # The numbers are hidden, so find the highest rank that the dependences allow.
        pattern = sparsity(lambda x: _readings(model, x, u), prior.mean)
        if pattern.all():
            return
        slopes = pattern * np.random.default_rng(0).uniform(1, 2, pattern.shape)
    if not np.isfinite(slopes).all():
        return  # the run's status has the better message

    names = [name for name, _ in model.unknown_inputs]
    direct, HG = np.split(slopes @ columns, 2)
    if direct.any():
        raise InputError(
            f"h reads the unknown input {names[direct.any(axis=0).argmax()]!r} directly, but this "
            "filter needs inputs that act only through f. Use random_walk."
        )
    for axis in (0, 1, 0):  # so that units do not matter
        HG = HG / np.maximum(np.abs(HG).max(axis=axis, keepdims=True), np.finfo(HG.dtype).tiny)
    tolerance = max(_DEPENDENT, 100 * float(np.finfo(HG.dtype).eps))
    for k, name in enumerate(names):
        if np.linalg.matrix_rank(HG[:, : k + 1], tolerance) <= k:
            others = f" apart from {', '.join(map(repr, names[:k]))}" * bool(HG[:, k].any())
            raise InputError(
                f"The unknown input {name!r} cannot be seen{others} in the next sample: H G has "
                f"rank {np.linalg.matrix_rank(HG, tolerance)}, and needs {len(names)}. Measure a "
                "state that it drives, or use random_walk."
            )
