"""Running a tape from within a JAX program, through XLA's foreign function interface."""

import ctypes
import functools
import hashlib
import threading
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxdse.accelerate.fallback import TooGeneral
from jaxdse.accelerate.machine.assembler import INDEX, Value, compiled, do_while, features, seldom
from jaxdse.accelerate.machine.lines import Job
from jaxdse.accelerate.machine.routines import DATA, Instruction, Routine, Status
from jaxdse.accelerate.machine.tape import Tape, record

# Where things lie in the structures of XLA's c_api.h, in bytes.
_EXTENSION, _ARGUMENTS, _RESULTS = 8, 72, 112  # of XLA_FFI_CallFrame
_KIND, _METADATA = 8, 24  # of XLA_FFI_Metadata_Extension
_MAJOR, _MINOR, _TRAITS = 24, 28, 32  # of XLA_FFI_Metadata
_VERSION = 0, 3
_PREFIX = "jaxdse"
_LINE = 64  # bytes of the cache. Registers start on one, and the status has the one before.

_lock = threading.Lock()
_addresses: dict[tuple[str, int], int] = {}  # of the routines, by their names and lanes
_tables: dict[str, Any] = {}  # of each target's routines


def most_lanes() -> int:
    return 8 if features().get("avx512f") else 4


def run(
    job: Job, args: Sequence[Array], results: Sequence[jax.ShapeDtypeStruct]
) -> Sequence[Array]:
    if not job.seeds:
        raise TooGeneral("a batch of no seeds")
    lanes = min(most_lanes(), 2 ** (job.seeds - 1).bit_length())
    tape = record(job, lanes)
    registers = jax.ShapeDtypeStruct((tape.register_bytes + 2 * _LINE,), np.uint8)
    return jax.ffi.ffi_call(_target(tape), [registers, *results])(tape.numbers, *args)[1:]


def _target(tape: Tape) -> str:
    """The name by which XLA finds the tape's routines. It is the same in every process."""
    keys = [(operation, tape.lanes) for operation in tape.routines]
    name = f"{_PREFIX}_{hashlib.sha256(repr(keys).encode()).hexdigest()[:32]}"
    with _lock:
        if name not in _tables:
            table = (ctypes.c_uint64 * len(keys))()
            missing = [key for key in keys if key not in _addresses]
            routines = [functools.partial(_call, tape.routines[x], lanes) for x, lanes in missing]
            if missing:
                _addresses.update(zip(missing, compiled(routines, keep=True), strict=True))
            table[:] = [_addresses[key] for key in keys]
            (entry,) = compiled([functools.partial(_handle, ctypes.addressof(table))])
            jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(ctypes.c_void_p(entry)))
            _tables[name] = table
    return name


def _call(routine: Routine, lanes: int, address: Value, registers: Value) -> Value:
    return routine(Instruction(lanes, address, registers))


def _handle(table: int, frame: Value) -> Value:
    """XLA calls this once to ask which version of its interface we use, and then for each run."""
    extension = (frame + _EXTENSION).load()
    is_asked = extension.nonzero()
    (is_asked,) = seldom(is_asked, lambda: [(extension + _KIND).load(INDEX).equals(1)], [is_asked])
    with frame.builder.if_else(is_asked.raw) as (if_asked, otherwise):
        with if_asked:
            metadata = (extension + _METADATA).load()
            for place, number in zip((_MAJOR, _MINOR, _TRAITS), (*_VERSION, 0), strict=True):
                (metadata + place).store(frame.like(number).cast("trunc", INDEX))
        with otherwise:
            _play(table, (frame + _ARGUMENTS).load(), (frame + _RESULTS).load())
    return frame.like(0)  # no error


def _play(table: int, arguments: Value, results: Value) -> None:
    """The first argument is the tape, and the first result has room for the registers."""
    tape, room = ((buffers.load() + DATA).load() for buffers in (arguments, results))
    registers = room + (2 * _LINE - 1) & -_LINE
    (registers - int(Status.ARGUMENTS)).store(arguments)
    (registers - int(Status.RESULTS)).store(results)

    def obey(instruction: Value) -> tuple[Value, list[Value]]:
        code = instruction.load(INDEX).cast("zext", instruction.raw.type)
        following = (8 * code + table).load().jump(instruction, registers)
        return following.nonzero(), [following]

    do_while(obey, tape)
