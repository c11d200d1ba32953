"""From a loop to the numbers that the machine reads, with a register for each node."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Int, Int32

from jaxdse.accelerate.fallback import TooGeneral
from jaxdse.accelerate.machine import fusion
from jaxdse.accelerate.machine.lines import NO_ROWS, Job, Line, copy, written_out
from jaxdse.accelerate.machine.routines import HEAD, ROUTINES, Routine
from jaxdse.accelerate.machine.schedule import schedule

Registers = Int[np.ndarray, " nodes"]


class Tape(NamedTuple):
    """An instruction's code is the place of its routine in `routines`."""

    numbers: Int32[np.ndarray, " length"]
    routines: dict[str, Routine]
    lanes: int
    register_bytes: int


def record(job: Job, lanes: int) -> Tape:
    is_moved = job.carried != job.next
    by_seed = np.concatenate([job.carried, *(x.nodes for x in job.arguments if x.has_seeds)])
    job = job._replace(carried=job.carried[is_moved], next=job.next[is_moved])
    by_step = np.concatenate([job.carried, *(x.nodes for x in job.arguments if x.has_steps)])
    wanted = np.concatenate([job.next, *(x.nodes for x in job.results)])
    plan, known = schedule(job.graph, by_seed, by_step, wanted), ROUTINES
    turns = len(job.steps) * math.ceil(job.seeds / lanes)
    if fusion.repays(plan.each_step, turns, job.calls, job.patience):
        each_step, stretches = fusion.fused(job.graph, plan.each_step, wanted)
        plan, known = plan._replace(each_step=each_step), known | stretches

    lines, count = written_out(job, plan, lanes)
    registers = _registers(lines, count)
    lines = _without_idle_copies(lines, registers)
    routines = {name: known[name] for name in sorted({line.operation for line in lines} - {"end"})}
    numbers = _encoded(lines, 8 * lanes * registers, list(routines))
    if numbers.max() >= 2**31:
        raise TooGeneral("an array too long for the tape's numbers")
    return Tape(numbers.astype(np.int32), routines, lanes, 8 * lanes * (int(registers.max()) + 1))


class _Lives(NamedTuple):
    """For each node, the first line that writes it and the last that reads it, or else -1."""

    born: Int[np.ndarray, " nodes"]
    last_read: Int[np.ndarray, " nodes"]

    @classmethod
    def within(cls, lines: list[Line], count: int) -> "_Lives":
        born, last_read = np.full(count, -1), np.full(count, -1)
        for k, line in enumerate(lines):
            born[line.results] = last_read[line.results] = last_read[line.operands] = k
        return cls(born, last_read)


def _registers(lines: list[Line], count: int) -> Registers:
    operations = [line.operation for line in lines]
    seeds_begin, steps_begin = map(operations.index, ("begin_seeds", "begin_steps"))
    step_ends = operations.index("repeat_steps") - 1  # at the copy that moves the state on
    step, rest = lines[:step_ends], lines[step_ends:]
    lives = _Lives.within(step, count)

    is_kept = np.zeros(count, bool)
    for line in rest:
        is_kept[line.operands] = True
    for begin in (seeds_begin, steps_begin):  # each turn of the loop reads these again
        is_kept |= (lives.born < begin) & (lives.last_read > begin)
    registers = _allocated(step, deaths=np.where(is_kept, len(lines), lives.last_read))

    # A new state is computed straight into the old one's register, if nobody reads that later.
    old, new = rest[0].results[:, 0], rest[0].operands[:, 0]
    is_direct = lives.born[new] > np.maximum(lives.last_read[old], steps_begin)
    registers[new[is_direct]] = registers[old[is_direct]]
    return registers


def _allocated(lines: list[Line], deaths: Int[np.ndarray, " nodes"]) -> Registers:
    """A register is used again as soon as its node is done with, while the cache still holds it."""
    by_death = np.argsort(deaths, kind="stable")
    firsts = np.searchsorted(deaths[by_death], np.arange(len(lines) + 1)).tolist()
    registers, fresh = np.zeros(len(deaths), np.intp), itertools.count()
    free: list[int] = []
    for k, line in enumerate(lines):
        if needed := line.results.size:
            free[:0] = itertools.islice(fresh, max(0, needed - len(free)))
            registers[line.results.ravel()] = free[-needed:]
            del free[-needed:]
        free += registers[by_death[firsts[k] : firsts[k + 1]]].tolist()
    return registers


def _without_idle_copies(lines: list[Line], registers: Registers) -> list[Line]:
    kept = []
    for line in lines:
        if line.operation != "copy":
            kept.append(line)
        elif (moves := registers[line.results] != registers[line.operands]).any():
            kept.append(copy(line.results[moves], line.operands[moves]))
    return kept


def _encoded(lines: list[Line], offsets: Registers, operations: list[str]) -> np.ndarray:
    """An instruction that jumps gets the distance, in bytes, as its first setting."""
    pieces: list = []
    opened: list[tuple[int, list[int]]] = []
    position = 0
    for line in lines:
        if line.operation == "end":
            start, head = opened.pop()
            head[HEAD] = 4 * (position - start)
            continue
        columns = [offsets[nodes] for nodes in (line.results, line.operands) if nodes.size]
        columns += [] if line.numbers is None else [line.numbers]
        rows = np.concatenate(columns, axis=1) if columns else NO_ROWS
        head = [operations.index(line.operation), *rows.shape, *line.settings]
        if line.operation == "if":
            head.append(0)
            opened.append((position, head))
        elif line.operation.startswith("begin"):
            opened.append((position + len(head), head))
        elif line.operation.startswith("repeat"):
            head.insert(HEAD, 4 * (opened.pop()[0] - position))
        pieces += head, rows.ravel()
        position += len(head) + rows.size
    return np.concatenate(pieces)
