"""One function over many seeds, on every device, in the layout that suits the device."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, PyTree

from jaxdse.numerics.jaxprs import Traced, first_row
from jaxdse.numerics.loops import MAX_STORED, expecting, on_cpu

_MAX_LANES = 64


def map_seeds(
    fn: Callable, batch: PyTree, *, runs: int | None = None, plain: bool = False
) -> PyTree:
    """What `vmap(fn)(batch)` returns.

    Args:
        fn: A function of one seed's slice of `batch`.
        batch: Arrays with the seeds on their first axis.
        runs: How many seeds the compiled code will see in all its calls, if that is known.
        plain: Use `vmap` and none of the tricks for CPUs, as is done on any other device.
    """
    count = len(jax.tree.leaves(batch)[0])
    plain = plain or not on_cpu()
    with expecting(0 if plain else runs or count, in_all=bool(runs)):
        traced = Traced(fn, first_row(batch))
    devices = jax.devices() if jax.process_count() > 1 else jax.devices()[:count]
    share = math.ceil(count / len(devices))
    lanes = share if plain else _lanes(traced, share)
    blocks = math.ceil(share / lanes)

    def on_device(batch: PyTree) -> PyTree:
        block = jax.vmap(traced) if plain or lanes > 1 else traced.__call__
        if plain:
            return block(batch)
        if blocks > 1 and share * traced.entries > 4 * MAX_STORED:
            block = jax.checkpoint(block, prevent_cse=False)
        if lanes == 1:
            return jax.lax.map(block, batch)
        batch = jax.tree.map(lambda x: _padded(x, blocks * lanes), batch)
        batch = jax.tree.map(lambda x: x.reshape(blocks, lanes, *x.shape[1:]), batch)
        results = jax.lax.map(block, batch)
        return jax.tree.map(lambda x: x.reshape(blocks * lanes, *x.shape[2:])[:share], results)

    if len(devices) == 1:
        return on_device(batch)
    mesh, split = Mesh(np.array(devices), ("seeds",)), PartitionSpec("seeds")
    sharded = jax.shard_map(on_device, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
    results = sharded(jax.tree.map(lambda x: _padded(x, share * len(devices)), batch))
    results = jax.tree.map(lambda x: x[:count], results)
    if jax.process_count() > 1:  # every process needs all of the result
        return jax.lax.with_sharding_constraint(results, NamedSharding(mesh, PartitionSpec()))
    return results


@custom_vmap
def any_seed(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """`flag`, or under `vmap` whether it holds for any seed.

    A `cond` on it stays a branch under `vmap`, where it would otherwise compute both sides.
    """
    return flag


@any_seed.def_vmap
def _any_of_batch(size: int, is_batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return any_seed(flags.any()), False


def _lanes(traced: Traced, share: int) -> int:
    """How many seeds go through the arithmetic side by side."""
    # Batched factorisations gain nothing on a CPU, and two large ones at once can deadlock.
    if "scalar_kernel" not in traced.primitives or traced.calls_lapack:
        return 1
    most = max(1, min(_MAX_LANES, 16 * MAX_STORED // traced.entries))
    lanes = math.ceil(share / math.ceil(share / most))
    return lanes if lanes < 4 else 4 * math.ceil(lanes / 4)


def _padded(x: jax.Array, count: int) -> jax.Array:
    """Filled up with copies of the last seed, which cannot fail in a way that it does not."""
    extra = count - len(x)
    return jnp.concatenate([x, jnp.broadcast_to(x[-1:], (extra, *x.shape[1:]))]) if extra else x
