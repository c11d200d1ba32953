"""`lax.scan`, unrolled where that repays its compile time and checkpointed where it is long."""

import contextlib
import contextvars
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, PyTree

from jaxdse.numerics.fallback import TooGeneral, attempt
from jaxdse.numerics.jaxprs import Traced, first_row
from jaxdse.numerics.kernel import Kernel, kernels_work

MAX_STORED = 2**25  # numbers that a gradient may keep before it recomputes instead: 256 MiB
# A step of up to this many scalar operations repays unrolling from this many steps in all, or
# from this many in one call if nobody knows how many calls will follow.
_BUDGETS = ((25_000, 10_000_000, 2_000_000), (4_000, 2_000_000, 20_000))
_TINY = 1_000  # scalar operations, which compile no slower than the arrays that they stand for
_MAX_TABLE = 64  # entries: unrolled, a look-up goes through all of them
_KEPT = "kept"
_runs = contextvars.ContextVar("runs", default=(1, False))


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


@contextlib.contextmanager
def expecting(runs: int, in_all: bool = True) -> Iterator[None]:
    """Say how often the loops traced in this block will run: in all, or else in each call."""
    token = _runs.set((runs, in_all))
    try:
        yield
    finally:
        _runs.reset(token)


def budget(length: int) -> int:
    """The largest step worth unrolling in a loop of this length, in scalar operations."""
    runs, in_all = _runs.get()
    steps = length * runs if on_cpu() else 0
    return next((size for size, total, each in _BUDGETS if steps >= (total if in_all else each)), 0)


def scan(
    step: Callable, carry: PyTree, xs: PyTree, *, reverse: bool = False, limit: int | None = None
) -> tuple[PyTree, PyTree]:
    """What `lax.scan` returns. `limit` stands in for `budget` in code that is cached by `jit`."""
    length = len(jax.tree.leaves(xs)[0])
    carry = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), carry)
    runs, in_all = _runs.get()
    with expecting(runs * length, in_all):
        traced = Traced(step, carry, first_row(xs))
    limit = budget(length) if limit is None else limit
    if limit and (results := attempt(_unrolled_scan, traced, carry, xs, reverse, limit)):
        return results
    is_heavy = length * traced.entries > MAX_STORED
    policy = jax.checkpoint_policies.save_only_these_names(_KEPT)
    body = (
        jax.checkpoint(traced.__call__, prevent_cse=False, policy=policy)
        if is_heavy
        else traced.__call__
    )
    return _in_blocks(body, carry, xs, reverse)


def worth_keeping(x: Array) -> Array:
    """`x`, which a gradient through `scan` stores even where it recomputes the rest of a step."""
    return checkpoint_name(x, _KEPT)


def as_one_kernel(fn: Callable) -> Callable:
    """`fn` under `jit`, in a loop of one turn: XLA fuses only a loop into a single kernel.

    A tiny `fn` is unrolled too.
    """

    def compiled(*args: PyTree) -> PyTree:
        traced = Traced(fn, *args)
        results = attempt(_looped, traced, *args) if on_cpu() else None
        return traced(*args) if results is None else results

    return jax.jit(compiled)


def _looped(traced: Traced, /, *args: PyTree) -> PyTree:
    if traced.captured:
        raise TooGeneral("a derivative rule cannot see what is closed over")
    if traced.calls_lapack:
        raise TooGeneral("a call of LAPACK is never fused")
    looped = jax.custom_jvp(functools.partial(_in_one_turn, traced))
    looped.defjvp(functools.partial(jax.jvp, traced))
    return looped(*args)


def _in_one_turn(traced: Traced, /, *args: PyTree) -> PyTree:
    once = attempt(_unrolled, traced, args, _TINY) or traced
    first = next(x for x in jax.tree.leaves(args) if jnp.size(x)).ravel()[0]
    turns = 1 + ((first < 0) & (first > 0))  # one, but the compiler must not know
    blank = jax.tree.map(jnp.zeros_like, traced.out_shapes)

    def turn(_: Array, carry: tuple) -> tuple:
        return jax.lax.optimization_barrier((carry[0], once(*carry[0])))

    return jax.lax.fori_loop(0, turns, turn, (args, blank))[1]


def _scalars(arrays: Sequence[Array]) -> list[Array]:
    return [entry for x in arrays if jnp.size(x) for entry in jnp.unstack(jnp.ravel(x))]


def _arrays(scalars: Sequence[Array], like: Sequence[Any]) -> list[Array]:
    remaining = iter(scalars)
    return [
        jnp.stack([next(remaining) for _ in range(x.size)]).reshape(x.shape)
        if x.size
        else jnp.zeros(x.shape, x.dtype)
        for x in like
    ]


def _kernel(traced: Traced, args: PyTree, limit: int) -> Kernel:
    """It takes every entry of the captured values, then of the arguments."""
    leaves = [*traced.captured, *jax.tree.leaves(args)]
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves]
    if sum(x.size for x in shapes) > limit // 4:
        raise TooGeneral("too many arguments")
    if not kernels_work():
        raise TooGeneral("this version of JAX")
    fn = traced.closure_free()
    dtypes = [x.dtype for x in shapes for _ in range(x.size)]
    kernel = Kernel(lambda *scalars: _scalars(fn(*_arrays(scalars, shapes))), dtypes)
    if len(kernel.nodes) > limit:
        raise TooGeneral(f"{len(kernel.nodes)} operations, where {limit} would pay")
    if any(len(node.args) > 1 + _MAX_TABLE for node in kernel.nodes):
        raise TooGeneral("a look-up in a long table")
    return kernel


def _unrolled(traced: Traced, args: PyTree, limit: int) -> Callable:
    kernel = _kernel(traced, args, limit)
    shapes, structure = jax.tree.flatten(traced.out_shapes)

    def fn(*args: PyTree) -> PyTree:
        results = kernel(*_scalars([*traced.captured, *jax.tree.leaves(args)]))
        return jax.tree.unflatten(structure, _arrays(results, shapes))

    return fn


def _types(tree: PyTree) -> tuple:
    leaves, structure = jax.tree.flatten(tree)
    return structure, [(x.shape, x.dtype) for x in leaves]


def _unrolled_scan(step: Traced, carry: PyTree, xs: PyTree, reverse: bool, limit: int) -> tuple:
    if _types(carry) != _types(step.out_shapes[0]):
        raise TooGeneral("the carry changes its type")
    kernel = _kernel(step, (carry, first_row(xs)), limit)
    carried, row = map(jax.tree.leaves, step.out_shapes)
    # Under vmap this gives every seed its own copy of what they share. The gradient is then
    # summed over the seeds once, and not at every step.
    per_seed = jnp.stack([x.ravel()[0] != 0 for x in jax.tree.leaves(xs) if x.size]).any()
    captured = _scalars([jnp.where(per_seed, x, x) for x in step.captured])

    def body(state: list[Array], x: PyTree) -> tuple[list[Array], list[Array]]:
        results = kernel(*captured, *state, *_scalars(jax.tree.leaves(x)))
        return results[: len(state)], _arrays(results[len(state) :], row)

    state, rows = _in_blocks(body, _scalars(jax.tree.leaves(carry)), xs, reverse)
    return jax.tree.unflatten(jax.tree.structure(step.out_shapes), _arrays(state, carried) + rows)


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
