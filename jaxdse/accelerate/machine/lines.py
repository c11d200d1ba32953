"""A loop over seeds and steps, written out as instructions on nodes."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxdse.accelerate.machine.schedule import Schedule
from jaxdse.accelerate.scalars.graph import Graph, Nodes

NO_ROWS = np.zeros((0, 0), np.intp)
_PER_SEED = 2  # which of the settings of a load that is


class Buffer(NamedTuple):
    """One of XLA's arrays. Its axes are the seeds and steps, if it has them, and the entries."""

    nodes: Int[np.ndarray, " entries"]
    dtype: np.dtype
    has_seeds: bool
    has_steps: bool


class Job(NamedTuple):
    """A loop to run. After each step, the nodes in `carried` take the values of those in `next`.

    Attributes:
        calls: How many times it will run, if that is known.
        patience: How much longer than for a filter its user expects to wait for the compiler.
    """

    graph: Graph
    arguments: Sequence[Buffer]
    results: Sequence[Buffer]
    carried: Nodes
    next: Nodes
    seeds: int
    steps: range
    calls: int | None
    patience: int


class Line(NamedTuple):
    """An instruction whose nodes have no registers yet. `numbers` end each row as they are."""

    operation: str
    results: np.ndarray = NO_ROWS
    operands: np.ndarray = NO_ROWS
    numbers: np.ndarray | None = None
    settings: tuple[int, ...] = ()


def copy(targets: Nodes, sources: Nodes) -> Line:
    return Line("copy", targets[:, None], sources[:, None])


def written_out(job: Job, plan: Schedule, lanes: int) -> tuple[list[Line], int]:
    """The whole program, and how many nodes it knows. Its last copy moves the state on."""

    def transfers(verb: str, buffers: Sequence[Buffer], has_steps: bool) -> Iterator[Line]:
        for number, buffer in enumerate(buffers, 1):  # after the tape, or after the registers
            if buffer.has_steps == has_steps and plan.is_read[buffer.nodes].any():
                yield _transfer(verb, number, buffer, plan, job)

    constants = ~np.flatnonzero(plan.is_read[job.graph.size :][::-1])
    bits = job.graph.bits(constants).view(np.int32).reshape(-1, 2)
    # A state that takes the value of another has to read it before that one changes.
    is_swapped = np.isin(job.next, job.carried)
    spare = job.graph.size + np.arange(np.count_nonzero(is_swapped))
    sources = job.next.copy()
    sources[is_swapped] = spare

    stores = list(transfers("store", job.results, has_steps=True))
    is_early = [np.isin(line.operands, job.carried).all() for line in stores]  # to free the state
    loads = list(transfers("load", job.arguments, has_steps=False))
    is_shared = [
        not (x.settings[_PER_SEED] or np.isin(x.results, job.carried).any()) for x in loads
    ]
    last_block = (job.seeds - 1) // lanes * lanes
    lines = [
        *([Line("constant", constants[:, None], numbers=bits)] if constants.size else []),
        *itertools.compress(loads, is_shared),
        *itertools.starmap(Line, plan.once),
        Line("begin_seeds", settings=(0,)),
        *itertools.compress(loads, np.logical_not(is_shared)),
        *itertools.starmap(Line, plan.each_seed),
        Line("begin_steps", settings=(job.steps[0],)),
        *itertools.compress(stores, is_early),
        *transfers("load", job.arguments, has_steps=True),
        *itertools.starmap(Line, plan.each_step),
        *itertools.compress(stores, np.logical_not(is_early)),
        copy(spare, job.next[is_swapped]),
        copy(job.carried, sources),
        Line("repeat_steps", settings=(job.steps.step, job.steps[-1])),
        *transfers("store", job.results, has_steps=False),
        Line("repeat_seeds", settings=(lanes, last_block)),
        Line("stop"),
    ]
    return lines, len(plan.is_read) + len(spare)


def _transfer(verb: str, number: int, buffer: Buffer, plan: Schedule, job: Job) -> Line:
    (entries,) = np.nonzero(plan.is_read[buffer.nodes])
    per_step = buffer.nodes.size * buffer.has_steps
    per_seed = buffer.nodes.size * (len(job.steps) if buffer.has_steps else 1) * buffer.has_seeds
    settings = number, job.seeds - 1, per_seed, per_step
    nodes = buffer.nodes[entries, None]
    results, operands = (nodes, NO_ROWS) if verb == "load" else (NO_ROWS, nodes)
    return Line(f"{verb}_{buffer.dtype}", results, operands, entries[:, None], settings)
