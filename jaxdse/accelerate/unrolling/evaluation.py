"""Writing a graph out as JAX operations, in a way that XLA compiles well."""

import collections
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxdse.accelerate.unrolling.graph import Node

_CHEAP = 6  # operations that are better repeated than stored
_SINCOS = 40  # operations in the one node that has two results, and so no dtype


def evaluate(
    nodes: Sequence[Node], given: dict[Node, Array], outputs: Sequence[Node]
) -> list[Array]:
    """The outputs' values, from those of the inputs. Each node must follow its arguments.

    XLA computes a value anew inside every expression that uses it. So the cost of doing that is
    counted here, and a value that is dear enough is stored.
    """
    uses = collections.Counter(arg for node in nodes for arg in set(node.args))
    uses.update(outputs)
    floats = (value for node, value in given.items() if uses[node] and node.dtype.kind == "f")
    always = _hidden_truth(next(floats, 0.0))

    values: dict[Node, Any] = dict(given)
    cost: dict[Node, int] = collections.Counter()
    for node in nodes:
        if node.value is not None:
            values[node] = jnp.asarray(node.value)
        elif node.compute is not None:
            values[node] = node.compute(*(values[arg] for arg in node.args))
            own_cost = 1 if node.dtype else _SINCOS
            cost[node] = own_cost + sum(cost[arg] for arg in set(node.args))
            if node.dtype and cost[node] * (uses[node] - 1) > _CHEAP:
                values[node] = _stored(values[node], always)
                cost[node] = 0
    return [values[node] for node in outputs]


def _hidden_truth(number: Any) -> Array:
    """True, though XLA cannot see it."""
    return jnp.logical_not((number < 0) & (number > 0))


def _stored(x: Array, always: Array) -> Array:
    """Keep the compiler from computing `x` anew inside every expression that uses it."""
    if jax.__version_info__ >= (0, 12) or not jnp.issubdtype(x.dtype, jnp.floating):
        return jax.lax.optimization_barrier(x)
    # Older ones drop barriers before they fuse, but never repeat a division. XLA cannot see that
    # this one is by one. LLVM can, and removes it afterwards.
    return jax.lax.div(x, jax.lax.convert_element_type(always, x.dtype))
