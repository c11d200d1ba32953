"""What each instruction of the tape does.

The tape is 32-bit numbers. An instruction is its code, how many rows it has, how long they are, any
settings, and then the rows. A row lists its results and then its operands, each as the distance in
bytes from the first register. A routine returns the address of the next instruction.
"""

import dataclasses
import enum
import functools
from collections.abc import Callable, Sequence

from llvmlite import ir

from jaxdse.accelerate.machine.assembler import (
    FLOAT,
    INDEX,
    INT,
    Value,
    do_while,
    of_lanes,
    stacked,
)
from jaxdse.accelerate.machine.formulas import FORMULAS, Formula, products, truth
from jaxdse.accelerate.scalars.products import TILES, Tile

HEAD = 3  # numbers before the settings


class Status(enum.IntEnum):
    """Where a run stands, in bytes before the first register."""

    ARGUMENTS = 8  # these two are XLA's lists of buffers
    RESULTS = 16
    SEED = 24  # that of the first lane
    STEP = 32


@dataclasses.dataclass
class Instruction:
    """The one that a routine has been called on."""

    lanes: int
    address: Value
    registers: Value

    def number(self, address: Value, k: int = 0) -> Value:
        return (address + 4 * k).load(INDEX).cast("sext", INT)

    def settings(self, count: int) -> list[Value]:
        return [self.number(self.address, HEAD + k) for k in range(count)]

    def after(self, settings: int) -> Value:
        return self.address + 4 * (HEAD + settings)

    @property
    def row_bytes(self) -> Value:
        return 4 * self.number(self.address, 2)

    def register(self, row: Value, k: int) -> Value:
        return self.registers + self.number(row, k)

    def read(self, row: Value, k: int, element: ir.Type = FLOAT) -> Value:
        return self.register(row, k).load(of_lanes(element, self.lanes))

    def status(self, which: Status) -> Value:
        return self.registers - int(which)

    def each_row(self, work: Callable[[Value], Sequence[Value]], settings: int = 0) -> Value:
        """Put what `work(row)` returns into each row's results."""
        first, length = self.after(settings), self.row_bytes
        end = first + length * self.number(self.address, 1)

        def turn(row: Value) -> tuple[Value, list[Value]]:
            for k, result in enumerate(work(row)):
                self.register(row, k).store(result)
            return (following := row + length) < end, [following]

        do_while(turn, first)
        return end


Routine = Callable[[Instruction], Value]


def _formula(formula: Formula, at: Instruction) -> Value:
    return at.each_row(lambda row: formula(lambda k, kind: at.read(row, formula.results + k, kind)))


def _sum(at: Instruction) -> Value:
    length = at.row_bytes

    def work(row: Value) -> Sequence[Value]:
        end = row + length

        def add(term: Value, total: Value) -> tuple[Value, list[Value]]:
            return (following := term + 4) < end, [following, total + at.read(term, 0)]

        return do_while(add, row + 8, at.read(row, 1))[1:]

    return at.each_row(work)


def _product(tile: Tile, at: Instruction) -> Value:
    length, count = at.row_bytes, tile.rows + tile.columns

    def factors(term: Value) -> list[Value]:
        return [at.read(term, k) for k in range(count)]

    def work(row: Value) -> Sequence[Value]:
        first, end = row + 4 * tile.rows * tile.columns, row + length

        def add(term: Value, *totals: Value) -> tuple[Value, list[Value]]:
            following = term + 4 * count
            return following < end, [following, *products(tile.rows, factors(term), totals)]

        return do_while(add, first + 4 * count, *products(tile.rows, factors(first)))[1:]

    return at.each_row(work)


def _pick(at: Instruction) -> Value:
    """Operands: an index, and the cases. Each lane takes its own."""
    last = (at.row_bytes >> 2) - 3

    def work(row: Value) -> list[Value]:
        indices = (index.clipped(0, last) for index in at.read(row, 1, INT).split())
        cases = (at.register(row + 4 * index, 2) for index in indices)
        return [stacked([(case + 8 * lane).load() for lane, case in enumerate(cases)])]

    return at.each_row(work)


def _constant(at: Instruction) -> Value:
    """A row is a register and the 64 bits to fill it with."""
    return at.each_row(lambda row: [stacked([(row + 4).load()] * at.lanes)])


@dataclasses.dataclass(frozen=True)
class _Stored:
    """A type as XLA stores it, and LLVM's conversions to and from the 64 bits of a register."""

    type: ir.Type
    widen: str = "sext"
    narrow: str = "trunc"
    wide: ir.Type = INT

    @property
    def bytes(self) -> int:
        return 4 if self.wide == FLOAT else self.type.width // 8


_STORED = {
    "bool": _Stored(ir.IntType(8), "zext"),
    "float32": _Stored(ir.FloatType(), "fpext", "fptrunc", FLOAT),
    "float64": _Stored(INT),
    **{f"int{bits}": _Stored(ir.IntType(bits)) for bits in (8, 16, 32, 64)},
    **{f"uint{bits}": _Stored(ir.IntType(bits), "zext") for bits in (8, 16, 32)},
}
DATA = 24  # where an XLA_FFI_Buffer has its address


def _starts(at: Instruction, buffers: Status, stored: _Stored) -> list[Value]:
    """Where each lane's entries begin at this step. Spare lanes repeat the last seed."""
    buffer, last_seed, per_seed, per_step = at.settings(4)
    data = ((at.status(buffers).load() + 8 * buffer).load() + DATA).load()
    data += stored.bytes * per_step * at.status(Status.STEP).load()
    seeds = (at.status(Status.SEED).load() + lane for lane in range(at.lanes))
    return [data + stored.bytes * per_seed * seed.clipped(0, last_seed) for seed in seeds]


def _load(name: str, at: Instruction) -> Value:
    """A row is a register and the number of an entry."""
    stored = _STORED[name]
    starts = _starts(at, Status.ARGUMENTS, stored)

    def work(row: Value) -> list[Value]:
        offset = stored.bytes * at.number(row, 1)
        values = stacked([(start + offset).load(stored.type) for start in starts])
        values = values.cast(stored.widen, stored.wide)
        return [truth(values.nonzero()) if name == "bool" else values]

    return at.each_row(work, settings=4)


def _store(name: str, at: Instruction) -> Value:
    stored = _STORED[name]
    starts = _starts(at, Status.RESULTS, stored)

    def work(row: Value) -> list[Value]:
        register, offset = at.register(row, 0), stored.bytes * at.number(row, 1)
        for lane, start in enumerate(starts):
            value = (register + 8 * lane).load(stored.wide).cast(stored.narrow, stored.type)
            (start + offset).store(value & 1 if name == "bool" else value)
        return []

    return at.each_row(work, settings=4)


def _if(at: Instruction) -> Value:
    """Skip so many bytes, unless the one operand is true in some lane."""
    (distance,), row = at.settings(1), at.after(1)
    return (at.read(row, 0, INT) < 0).any().where(row + 4, at.address + distance)


def _begin(which: Status, at: Instruction) -> Value:
    at.status(which).store(*at.settings(1))
    return at.after(1)


def _repeat(which: Status, at: Instruction) -> Value:
    """Count on, and go back so many bytes unless that was the last turn."""
    distance, stride, last = at.settings(3)
    count = at.status(which).load()
    at.status(which).store(count + stride)
    return count.equals(last).where(at.after(3), at.address + distance)


ROUTINES: dict[str, Routine] = {
    **{name: functools.partial(_formula, formula) for name, formula in FORMULAS.items()},
    **{tile.operation: functools.partial(_product, tile) for tile in TILES},
    **{f"load_{name}": functools.partial(_load, name) for name in _STORED},
    **{f"store_{name}": functools.partial(_store, name) for name in _STORED},
    "constant": _constant,
    "pick": _pick,
    "sum": _sum,
    "if": _if,
    "begin_seeds": functools.partial(_begin, Status.SEED),
    "begin_steps": functools.partial(_begin, Status.STEP),
    "repeat_seeds": functools.partial(_repeat, Status.SEED),
    "repeat_steps": functools.partial(_repeat, Status.STEP),
    "stop": lambda at: at.address.like(0),
}
