"""Which trials a seed stands for, and simulating them a chunk at a time."""

import enum
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, Int, PRNGKeyArray

from jaxdse._errors import InputError
from jaxdse.accelerate.seeds import map_seeds
from jaxdse.filters.closures.snapshot import Current
from jaxdse.studies.harness.estimators import Trial
from jaxdse.studies.harness.scenarios import Scenario

_ROOM_FOR_A_RUN = 4  # times that of its data: its results take about three times as much


class Purpose(enum.IntEnum):
    """No two purposes share a trial, whatever their seeds."""

    SCORING = 0
    TRAINING = 1
    HELD_OUT = 2
    VALIDATION = 3  # of a network, as it is trained
    CHECKING = 4  # for harm


Simulator = Callable[[Purpose, np.ndarray, int], Trial]


def trial_key(seed: ArrayLike, purpose: ArrayLike, index: ArrayLike) -> PRNGKeyArray:
    """Each trial has its own key, so its data depend neither on the chunk nor on the device."""
    family = jax.random.fold_in(jax.random.key(seed), purpose)
    return jax.random.fold_in(family, index)


def as_seed(seed: int) -> np.ndarray:
    if not 0 <= seed < 2**32:
        raise InputError(f"The seed must be from 0 to {2**32 - 1}, not {seed}.")
    return np.array(seed, np.uint32)


def trials(
    scenario: Scenario, seed: int, purpose: Purpose, indices: np.ndarray, runs: int = 1
) -> Trial:
    """A batch of trials. `runs` is how many will be simulated in all the calls."""
    return simulator(scenario, seed)(purpose, indices, runs)


def simulator(scenario: Scenario, seed: int) -> Simulator:
    """`trials` for many calls, which then look only once at what the scenario's code reads."""
    simulate, family = Current(scenario.trial), as_seed(seed)

    def batch(purpose: Purpose, indices: np.ndarray, runs: int) -> Trial:
        return _trials(simulate, family, np.uint32(purpose), indices.astype(np.uint32), runs)

    return batch


@eqx.filter_jit
def _trials(
    simulate: Current, seed: ArrayLike, purpose: ArrayLike, indices: Int[ArrayLike, " B"], runs: int
) -> Trial:
    return map_seeds(lambda index: simulate(trial_key(seed, purpose, index)), indices, runs=runs)


class Chunk(NamedTuple):
    """All chunks have equally many `indices`, so one compilation serves. The first `used` count."""

    indices: np.ndarray
    used: int


def chunks(scenario: Scenario, seeds: int, memory: float) -> Iterator[Chunk]:
    """As few as fit `memory`, in MiB."""
    if seeds < 1 or not memory > 0:
        raise InputError(f"The seeds and the memory must be positive, not {seeds} and {memory}.")
    one = eqx.filter_eval_shape(Current(scenario.trial), jax.eval_shape(trial_key, 0, 0, 0))
    data_bytes = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(one))
    fitting = int(memory * 2**20 // (_ROOM_FOR_A_RUN * data_bytes))
    size = even_share(seeds, most=max(jax.device_count(), fitting))
    for first in range(0, seeds, size):
        yield Chunk(first + np.arange(size), min(size, seeds - first))


def even_share(total: int, most: int) -> int:
    """The size of the fewest equal parts of `total` that hold no more than `most` each."""
    parts = math.ceil(total / most)
    return math.ceil(total / parts)
