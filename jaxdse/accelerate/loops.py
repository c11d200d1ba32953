"""`lax.scan`, unrolled where that repays its compile time and checkpointed where it is long."""

import contextlib
import contextvars
import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, PyTree

from jaxdse.accelerate.fallback import attempt
from jaxdse.accelerate.jaxprs import Traced, first_row
from jaxdse.accelerate.unrolling.steps import unrolled_scan

MAX_STORED = 2**25  # numbers that a gradient may keep before it recomputes instead: 256 MiB
_KEPT = "kept"


class _Budget(NamedTuple):
    """A step of up to `operations` repays unrolling from so many steps.

    `in_one_call` counts if nobody knows how many calls will follow.
    """

    operations: int
    in_all: int
    in_one_call: int


_BUDGETS = (_Budget(25_000, 10_000_000, 2_000_000), _Budget(4_000, 2_000_000, 20_000))


class _Expectation(NamedTuple):
    runs: int
    in_all: bool


_expected = contextvars.ContextVar("expected", default=_Expectation(runs=1, in_all=False))  # noqa: B039


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


@contextlib.contextmanager
def expecting(runs: int, in_all: bool = True) -> Iterator[None]:
    """Say how often the loops traced in this block will run: in all, or else in each call."""
    token = _expected.set(_Expectation(runs, in_all))
    try:
        yield
    finally:
        _expected.reset(token)


def budget(length: int) -> int:
    """The largest step worth unrolling in a loop of this length, in scalar operations."""
    runs, in_all = _expected.get()
    steps = length * runs if on_cpu() else 0
    for operations, least_in_all, least_in_one_call in _BUDGETS:
        if steps >= (least_in_all if in_all else least_in_one_call):
            return operations
    return 0


def scan(
    step: Callable, carry: PyTree, xs: PyTree, *, reverse: bool = False, limit: int | None = None
) -> tuple[PyTree, PyTree]:
    """What `lax.scan` returns. `limit` stands in for `budget` in code that is cached by `jit`."""
    length = len(jax.tree.leaves(xs)[0])
    carry = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), carry)
    runs, in_all = _expected.get()
    with expecting(runs * length, in_all):
        traced = Traced(step, carry, first_row(xs))
    limit = budget(length) if limit is None else limit
    in_blocks = functools.partial(_in_blocks, reverse=reverse)
    if limit and (results := attempt(unrolled_scan, in_blocks, traced, carry, xs, limit)):
        return results

    body: Callable = traced.__call__
    if length * traced.entries > MAX_STORED:
        policy = jax.checkpoint_policies.save_only_these_names(_KEPT)
        body = jax.checkpoint(body, prevent_cse=False, policy=policy)
    return in_blocks(body, carry, xs)


def worth_keeping(x: Array) -> Array:
    """`x`, which a gradient through `scan` stores even where it recomputes the rest of a step."""
    return checkpoint_name(x, _KEPT)


def _in_blocks(body: Callable, carry: PyTree, xs: PyTree, reverse: bool) -> tuple:
    """A scan whose gradient keeps only every so many states, if all of them would be too much."""
    length = len(jax.tree.leaves(xs)[0])

    def plain(carry: PyTree, xs: PyTree) -> tuple:
        return jax.lax.scan(body, carry, xs, reverse=reverse)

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
