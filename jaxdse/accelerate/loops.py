"""`lax.scan`, run by the machine if its step is small enough, and checkpointed where it is long."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, PyTree

from jaxdse.accelerate import outlook
from jaxdse.accelerate.fallback import attempt
from jaxdse.accelerate.jaxprs import Traced, first_row
from jaxdse.accelerate.lanes.scan import Scan, lane_scan

MAX_STORED = 2**25  # numbers that a gradient may keep before it recomputes instead: 256 MiB
MOST_OPERANDS = 8_000_000  # in a step for the machine
_KEPT = "kept"


def scan(step: Callable, carry: PyTree, xs: PyTree, *, reverse: bool = False) -> tuple:
    """What `lax.scan` returns."""
    length = len(jax.tree.leaves(xs)[0])
    carry = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), carry)
    calls = outlook.current().calls
    with outlook.expecting(calls=calls and calls * length):
        traced = Traced(step, carry, first_row(xs))
    if in_lanes := attempt(lane_scan, traced, carry, xs, MOST_OPERANDS, reverse):
        return _in_blocks(in_lanes, carry, xs, reverse)

    body: Callable = traced.__call__
    if length * traced.entries > MAX_STORED:
        policy = jax.checkpoint_policies.save_only_these_names(_KEPT)
        body = jax.checkpoint(body, prevent_cse=False, policy=policy)
    return _in_blocks(functools.partial(jax.lax.scan, body, reverse=reverse), carry, xs, reverse)


def worth_keeping(x: Array) -> Array:
    """`x`, which a gradient through `scan` stores even where it recomputes the rest of a step."""
    return checkpoint_name(x, _KEPT)


def _in_blocks(plain: Scan, carry: PyTree, xs: PyTree, reverse: bool) -> tuple:
    """A scan whose gradient keeps only every so many states, if all of them would be too much."""
    length = len(jax.tree.leaves(xs)[0])
    if reverse or length * sum(x.size for x in jax.tree.leaves(carry)) <= MAX_STORED:
        return plain(carry, xs)
    # A size that divides the length spares compiling a second loop for the steps left over.
    root = math.isqrt(length)
    size = min(
        range(root // 2 + 1, 4 * root), key=lambda size: (length % size > 0, abs(size - root))
    )
    whole = length - length % size
    blocks = jax.tree.map(lambda x: x[:whole].reshape(whole // size, size, *x.shape[1:]), xs)
    carry, rows = jax.lax.scan(jax.checkpoint(plain, prevent_cse=False), carry, blocks)
    rows = jax.tree.map(lambda x: x.reshape(whole, *x.shape[2:]), rows)
    if whole < length:
        carry, rest = plain(carry, jax.tree.map(lambda x: x[whole:], xs))
        rows = jax.tree.map(lambda *parts: jnp.concatenate(parts), rows, rest)
    return carry, rows
