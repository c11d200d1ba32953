"""A name for a program that is the same in every process, and that no other program has."""

import enum
import hashlib
from typing import Any

import numpy as np

from jaxdse.accelerate.fallback import TooGeneral
from jaxdse.accelerate.jaxprs import Program
from jaxdse.accelerate.scalars.vocabulary import CALLS, understood

_PLAIN = (int, str, type(None), enum.Enum, np.dtype)  # whose text is all there is to them
# The other parameters of these say how to compile or to differentiate them.
_MEANINGFUL = {name: [function] for name, function in CALLS.items()}
_MEANINGFUL["scan"] = ["jaxpr", "length", "reverse"]


def digest(program: Program) -> str:
    """Of all that decides its value. Raises `TooGeneral` for a parameter that it cannot read."""
    return _Reader().program(program)


class _Reader:
    def __init__(self) -> None:
        self._inner: dict[int, str] = {}  # by the ids of jaxprs, which the outermost keeps alive

    def program(self, program: Program) -> str:
        numbers: dict[Any, int] = {}

        def declared(var: Any) -> tuple:
            numbers[var] = len(numbers)
            return var.aval.shape, var.aval.dtype

        def read(var: Any) -> Any:
            return (self._value(var.val), var.aval.dtype) if hasattr(var, "val") else numbers[var]

        lines: list[Any] = [declared(var) for var in program.arguments]
        lines += [(declared(var), _array(x)) for var, x in program.constants.items()]
        for eqn in program.needed:
            operands = [*map(read, eqn.invars)]
            results = [*map(declared, eqn.outvars)]
            lines.append((eqn.primitive.name, self._parameters(eqn), operands, results))
        lines.append([*map(read, program.jaxpr.outvars)])
        return hashlib.sha256(repr(lines).encode()).hexdigest()

    def _parameters(self, eqn: Any) -> dict[str, Any]:
        params = understood(eqn)
        names = _MEANINGFUL.get(eqn.primitive.name) or sorted(params)
        return {name: self._value(params[name]) for name in names}

    def _value(self, x: Any) -> Any:
        if isinstance(x, _PLAIN):
            return x
        if isinstance(x, float):
            return x.hex()
        if isinstance(x, tuple | list):
            return [*map(self._value, x)]
        if hasattr(x, "eqns"):
            if id(x) not in self._inner:
                self._inner[id(x)] = self.program(Program.whole(x))
            return self._inner[id(x)]
        return _array(x)


def _array(x: Any) -> tuple:
    array = np.asarray(x)
    if array.dtype == object:
        raise TooGeneral(f"a parameter of the type {type(x).__name__}")
    return array.shape, array.dtype, hashlib.sha256(array.tobytes()).hexdigest()
