"""A small network that learns what a model's f lacks."""

import dataclasses
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxdse._errors import InputError
from jaxdse.filters.core.model import Model
from jaxdse.filters.core.parameters import Network
from jaxdse.filters.learned.layers import silent
from jaxdse.numerics.angles import difference
from jaxdse.numerics.arrays import floats, recorded_inputs

_SHARE = 0.3  # of a typical step, which an output of one stands for


class ResidualNetwork(Network):
    """The last three are not trained. They are here so that they are saved with the weights."""

    hidden: eqx.nn.Linear
    output: eqx.nn.Linear
    centre: Float[Array, " features"]
    spread: Float[Array, " features"]
    scale: Float[Array, " n"]

    def __call__(self, features: Float[Array, " features"]) -> Float[Array, " n"]:
        centre, spread, scale = jax.lax.stop_gradient((self.centre, self.spread, self.scale))
        standard = (features - centre) / spread
        return scale * self.output(jnp.concatenate([jnp.tanh(self.hidden(standard)), standard]))


class Residual(eqx.Module):
    known: Callable
    features: Callable | None
    net: ResidualNetwork
    angles: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, x: Float[Array, " n"], u: PyTree) -> Float[Array, " n"]:
        moved = floats(self.known(x, u), "The result of f")
        return moved + self.net(_features(self.features, x, u, difference(moved, x, self.angles)))


def _features(own: Callable | None, x: Array, u: PyTree, step: Array) -> Float[Array, " features"]:
    return jnp.concatenate([step, x if own is None else jnp.ravel(floats(own(x, u), "features"))])


def with_residual(
    model: Model,
    states: Float[ArrayLike, "*B T n"],
    u: PyTree = None,
    *,
    features: Callable[[Array, PyTree], ArrayLike] | None = None,
    exact: Sequence[int] = (),
    width: int = 8,
    seed: int = 0,
) -> Model:
    """The model with a network `net` added to its f. That starts at zero, and `tune` trains it.

        f(x, u) + s ⊙ net(f(x, u) − x, features(x, u))

    It is a layer of tanh units beside a linear one. The scale s follows each state's typical step,
    so a state that f holds constant stays so. Trained by likelihood, it improves the estimates only
    if h is right and the sensors pin every state: docs/results/learning.md shows both outcomes.

    Args:
        model: What is known.
        states: Typical states, such as a plain filter's estimates. They only set the scales.
        u: Their inputs, with the same leading axes as `states`, or with time alone.
        features: What the network reads besides the step of f. The default is the state.
        exact: The states whose equations are surely right, such as that an angle integrates a
            speed. Name them, or the network may give a state another meaning.
        width: The number of tanh units.
        seed: For the starting weights.

    Example:
        ```python
        plain = dse.run_batch(dse.ekf(), model, prior, ys)
        learning = dse.with_residual(model, plain.mean)
        fit = dse.tune(dse.ekf(), learning, prior, ys, free=["net", "Q"])
        ```
    """
    states, u = floats(states, "states"), recorded_inputs(u)
    if states.ndim not in (2, 3) or width < 1:
        raise InputError(f"states must be (T, n) or (B, T, n), not {states.shape}; width positive.")

    def at(x: Array, u: PyTree) -> Array:
        return _features(features, x, u, difference(model.transition(x, u), x, model.state_angles))

    seen = np.asarray(jax.jit(jax.vmap(at))(*_as_rows(states, u)))
    seen = seen[np.isfinite(seen).all(axis=1)]
    if len(seen) < 2:
        raise InputError("Fewer than two of the states give finite features.")
    centre, spread, n = seen.mean(axis=0), seen.std(axis=0), states.shape[-1]
    is_constant = spread <= 1e-9 * np.abs(centre)
    if not set(exact) <= set(range(n)):
        raise InputError(f"exact must list states from 0 to {n - 1}, not {exact}.")
    scale = np.where(np.isin(range(n), exact), 0, _SHARE * np.hypot(centre, spread)[:n])

    keys = jax.random.split(jax.random.key(seed))
    hidden = eqx.nn.Linear(len(centre), width, key=keys[0])
    fixed = map(floats, (centre, np.where(is_constant, 1, spread), scale))
    net = ResidualNetwork(hidden, silent(width + len(centre), n, keys[1]), *fixed)
    with model._snapshot.restored():
        return dataclasses.replace(model, f=Residual(model.f, features, net, model.state_angles))


def _as_rows(states: Float[Array, "*B T n"], u: PyTree) -> tuple[Float[Array, "rows n"], PyTree]:
    lead = states.shape[:-1]
    shapes = [leaf.shape for leaf in jax.tree.leaves(u)]
    if not all(shape[: len(lead)] == lead for shape in shapes):
        if not all(shape[:1] == lead[-1:] for shape in shapes):
            raise InputError(f"Every array in u must begin with the axes {lead}, or {lead[-1:]}.")
        u = jax.tree.map(lambda x: jnp.broadcast_to(x, (*lead[:-1], *x.shape)), u)
    return jax.tree.map(lambda x: x.reshape(np.prod(lead), *x.shape[len(lead) :]), (states, u))
