"""One function over many seeds, on every device, in the layout that suits the device."""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, PyTree

from jaxdse._internals import Tracer
from jaxdse.accelerate.jaxprs import Traced, first_row
from jaxdse.accelerate.lanes.primitive import NAME as LANE_LOOP
from jaxdse.accelerate.loops import MAX_STORED
from jaxdse.accelerate.outlook import expecting, on_cpu
from jaxdse.accelerate.placement import untied

_LANES = 8  # of the widest vectors


def map_seeds(
    fn: Callable, batch: PyTree, *shared: PyTree, runs: int | None = None, plain: bool = False
) -> PyTree:
    """`fn(row, *shared)` for each row of `batch`, as `vmap` would return it.

    Args:
        fn: A function of one seed's slice of `batch`, and of `shared`.
        batch: Arrays with the seeds on their first axis.
        shared: What all seeds have in common. `fn` may close over it instead, unless it is traced
            and may come from another batch: JAX cannot bring such a closure onto each device.
        runs: How many seeds the compiled code will see in all its calls, if that is known.
        plain: Use `vmap` and none of the tricks for CPUs, as is done on any other device.
    """
    count = len(jax.tree.leaves(batch)[0])
    plain = plain or not on_cpu()
    devices = _devices(count)
    share = math.ceil(count / len(devices))
    busy = math.ceil(count / share)

    arrays, rest = eqx.partition(shared, lambda x: isinstance(x, Tracer))
    # By their shapes alone: a tracer's type also says which devices it lies on.
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=jax.typeof(x).weak_type), arrays
    )
    with expecting(in_lanes=not plain, calls=runs and math.ceil(runs / count)):
        traced = Traced(
            lambda row, arrays: fn(row, *eqx.combine(arrays, rest)), first_row(batch), shapes
        )

    def work(batch: PyTree, arrays: PyTree) -> PyTree:
        def one(row: PyTree) -> PyTree:
            return traced(row, arrays)

        return jax.vmap(one)(batch) if plain else _side_by_side(one, traced, share, batch)

    def idle(*_: PyTree) -> PyTree:
        return jax.tree.map(lambda x: jnp.zeros((share, *x.shape), x.dtype), traced.out_shapes)

    def on_device(batch: PyTree, arrays: PyTree) -> PyTree:
        if busy == len(devices):
            return work(batch, arrays)
        return jax.lax.cond(jax.lax.axis_index("seeds") < busy, work, idle, batch, arrays)

    if len(devices) == 1:
        return work(batch, arrays)
    mesh, split = _mesh(devices), PartitionSpec("seeds")
    sharded = jax.shard_map(
        on_device, mesh=mesh, in_specs=(split, PartitionSpec()), out_specs=split, check_vma=False
    )
    results = sharded(jax.tree.map(lambda x: _padded(x, share * len(devices)), batch), arrays)
    results = jax.tree.map(lambda x: x[:count], results)
    if jax.process_count() > 1:  # every process needs all of the result
        return jax.lax.with_sharding_constraint(results, NamedSharding(mesh, PartitionSpec()))
    return results


def call_batch(compiled: Callable, count: int, *args: PyTree) -> PyTree:
    """Call a `jit` that maps `count` seeds, with arguments that are traced or tied to no device.

    On a CPU the results are tied to no device, so that they combine with any other array.
    """
    devices = _devices(count)
    if len(devices) > 1 and jax.process_count() == 1:
        everywhere = NamedSharding(_mesh(devices), PartitionSpec())
        # Outside `jit`, what `grad` or `vmap` traces lies on a device too.
        args = jax.tree.map(
            lambda x: jax.device_put(x, everywhere) if isinstance(x, Tracer) else x, args
        )
    results = compiled(*args)
    return untied(results) if on_cpu() else results


def _mesh(devices: list) -> Mesh:
    return Mesh(np.array(devices), ("seeds",))


def _devices(count: int) -> list:
    """One device or all: JAX will not combine arrays that lie on different sets of several."""
    if not jax.sharding.get_abstract_mesh().empty:  # the user shares out the work
        return jax.devices()[:1]
    if jax.process_count() > 1:
        return jax.devices()
    is_chosen = getattr(jax.config, "jax_default_device", None) is not None
    return jax.devices()[:1] if count == 1 or is_chosen else jax.devices()


@custom_vmap
def any_seed(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """`flag`, or under `vmap` whether it holds for any seed.

    A `cond` on it stays a branch under `vmap`, where it would otherwise compute both sides.
    """
    return flag


@any_seed.def_vmap
def _any_of_batch(size: int, is_batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return any_seed(flags.any()), False


def _side_by_side(one: Callable, traced: Traced, share: int, batch: PyTree) -> PyTree:
    """One device's seeds, a block at a time."""
    size = _block_size(traced, share)
    blocks = math.ceil(share / size)
    block = jax.vmap(one) if size > 1 else one
    if blocks == 1 and size > 1:
        return block(batch)
    if blocks > 1 and share * traced.entries > 4 * MAX_STORED:
        block = jax.checkpoint(block, prevent_cse=False)
    if size == 1:
        return jax.lax.map(block, batch)
    batch = jax.tree.map(lambda x: _padded(x, blocks * size), batch)
    batch = jax.tree.map(lambda x: x.reshape(blocks, size, *x.shape[1:]), batch)
    results = jax.lax.map(block, batch)
    return jax.tree.map(lambda x: x.reshape(blocks * size, *x.shape[2:])[:share], results)


def _block_size(traced: Traced, share: int) -> int:
    """How many seeds go through the arithmetic side by side."""
    # Batched factorisations gain nothing on a CPU, and two large ones at once can deadlock.
    if LANE_LOOP not in traced.primitives or traced.calls_lapack:
        return 1
    # Enough to fill the lanes, unless a single seed takes a great deal of memory.
    fitting = MAX_STORED / max(1, traced.entries)
    most = int(max(1, min(_LANES, 16 * fitting), fitting // _LANES * _LANES))
    if share <= most:
        return share
    size = math.ceil(share / math.ceil(share / most))
    return min(most, _LANES * math.ceil(size / _LANES))


def _padded(x: jax.Array, count: int) -> jax.Array:
    """Filled up with copies of the last seed, which cannot fail in a way that it does not."""
    extra = count - len(x)
    return jnp.concatenate([x, jnp.broadcast_to(x[-1:], (extra, *x.shape[1:]))]) if extra else x
